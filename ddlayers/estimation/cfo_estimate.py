"""Each user's carrier frequency offset (CFO): the centre of their Doppler spectrum.

The first pilots give a likelihood on a grid, since the phase rotation between distant pilots is
ambiguous. A scalar Kalman filter then follows the CFO. A few fades resemble a CFO, so hypothesis
tests decide how much of the estimate is used.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .cfo_evidence import DIFFERENCE_LAG, FirstOrderCFO, PhaseRotation

#: The normalised CFOs that are tested: a little over 0.45 subcarrier spacings either way.
CANDIDATES = np.linspace(-2.95, 2.95, 513)
#: The prior is about flat up to this CFO, and falls beyond it.
USUAL_CFO = 0.2
#: The prior odds that a phase rotation between symbols also acts within each symbol.
INTRA_SYMBOL_ODDS = 100.0
#: Phases carry no information once the moduli have changed by this share of the power.
INCOHERENT = 1 / 3
#: The multiples of the noise that are subtracted from the scatter of order 1, and of the phases.
FIRST_ORDER_NOISE_SLACK, PHASE_NOISE_SLACK = 2.5, 2.0
#: The CFO's process noise in one symbol: about that of a train which passes a mast.
DRIFT = 0.003
#: The fading's averaging length, and the longest lag that the filter uses, in symbols.
FADING_MEMORY, LONGEST_LAG = 30, 2.0
#: A symbol's noise enters two rotations with opposite signs, so only this share of it counts.
NOISE_SHARE = 0.25
#: An innovation is clipped at so many deviations plus radians. A larger one is a cycle slip.
LARGEST_DEVIATION, LARGEST_SURPRISE = 4.0, 0.05
#: The variance of a Jakes spectrum's measured centre, over that from independent draws.
JAKES_SCATTER = 3.0
#: By chance, fading changes a component up to this many times as much as its modulus tells.
STEADY_SLACK = 1.3
#: Standard errors that are subtracted from the largest recent CFO, and its decay in each symbol.
REACH_DEVIATIONS, REACH_DECAY = 0.5, 0.99
#: The prior odds of a CFO in each test, and the exponent on the posterior odds.
POSSIBLE_ODDS, CERTAIN_ODDS, SHARPNESS = 0.5, 0.15, 2.0
#: The CFO over the spread: up to the first value it may be a line of sight, from the second not.
ASYMMETRIC, SEPARATED = 0.8, 1.4
#: A wider spread counts as this one there: no line of sight shifts by a third of a subcarrier.
WIDEST_ASYMMETRIC = 1.2
#: Each radian of spread beyond that lowers the log-odds of a certain CFO by this. The measured
#: centre of so fast a channel scatters widely, and the filter needs its whole band.
FAST_CAUTION = 10.0


class CFOTest(NamedTuple):
    """The CFO under three ever stricter hypothesis tests. It is zero where it fails one."""

    #: It is plausible; fading cannot explain it; an asymmetric spectrum around zero cannot either.
    possible: tf.Tensor
    certain: tf.Tensor
    separated: tf.Tensor


class CFOEstimate(NamedTuple):
    """``[batch * stream]``, equal among a user's layers."""

    mean: tf.Tensor
    #: The variance if fading were independent between symbols, and the true standard error.
    variance: tf.Tensor
    error: tf.Tensor
    #: One modulus' squared change in a symbol, without noise: a quarter of the squared spread.
    fading: tf.Tensor
    #: The same for a component itself, with the CFO removed: half of the squared spread.
    change: tf.Tensor
    num_components: tf.Tensor
    #: The effective numbers of symbols in ``mean`` and in ``fading``.
    count: tf.Tensor
    fading_count: tf.Tensor
    #: The largest recent CFO.
    reach: tf.Tensor

    @classmethod
    def empty(cls, like: tf.Tensor) -> "CFOEstimate":
        """Before any symbol."""
        zero = tf.zeros_like(like)
        return cls(zero, zero + 1, zero + 1, zero, zero, zero + 1, zero, zero, zero)

    @classmethod
    def from_pilots(
        cls,
        first_order: FirstOrderCFO,
        rotations: PhaseRotation,
        lags: np.ndarray,
        is_seen: tf.Tensor,
        is_hidden: tf.Tensor,
    ) -> "CFOEstimate":
        """The first estimate, from the ``rotations`` over ``lags`` to each group that ``is_seen``.

        Where ``is_hidden`` is 1, their phases are random. All have the groups on their last axis.
        """
        spacing = CANDIDATES[1] - CANDIDATES[0]
        components = tf.maximum(tf.reduce_max(rotations.num_components, 1), 1)
        excess = tf.maximum(first_order.variance - FIRST_ORDER_NOISE_SLACK * first_order.noise, 0)
        first_order_change = excess * components**0.5 * len(lags)
        change = tf.maximum(
            rotations.change - rotations.noise, first_order_change[:, None] * lags**2
        )

        # Sionna's OFDMChannel rotates between symbols, but not within one.
        time_varying, block_fading = (
            -((first_order.cfo[:, None] - candidates) ** 2) / (2 * first_order.variance[:, None])
            for candidates in (CANDIDATES, 0 * CANDIDATES)
        )
        logits = tf.reduce_logsumexp([time_varying + np.log(INTRA_SYMBOL_ODDS), block_fading], 0)
        coherence = is_seen * (1 - is_hidden) * tf.maximum(1 - change / INCOHERENT, 0)
        sharpness = coherence * rotations.power / (change + rotations.noise)
        sharpness = tf.minimum(sharpness, (lags * spacing) ** -2)[..., None]
        match = tf.cos(rotations.phase[..., None] - np.outer(lags, CANDIDATES)) - 1
        logits += tf.reduce_sum(sharpness * match, 1) - 2 * np.log(abs(CANDIDATES) + USUAL_CFO)

        posterior, count = tf.nn.softmax(logits), 1 + tf.reduce_sum(is_seen, 1)
        mean = tf.reduce_sum(posterior * CANDIDATES, 1)
        variance = tf.reduce_sum(posterior * (mean[:, None] - CANDIDATES) ** 2, 1) + spacing**2 / 4
        fading = (first_order_change + tf.reduce_sum(is_seen * change / lags**2, 1)) / count
        known = (mean, variance, variance, fading, 2 * fading, components, count, count, 0 * mean)
        return cls(*known)._with_error()

    def add(
        self, rotation: PhaseRotation, age: tf.Tensor, direction: tf.Tensor, certainty: tf.Tensor
    ) -> "CFOEstimate":
        """The update with a rotation over ``age`` symbol lengths, in the ``direction`` 1 or -1."""
        is_near = tf.cast(age < LONGEST_LAG, age.dtype)
        lag = tf.cast(direction, age.dtype) * tf.maximum(age, DIFFERENCE_LAG)
        fading_count = tf.minimum(self.fading_count + is_near, FADING_MEMORY)
        rate, noise = is_near / fading_count, rotation.noise / lag**2
        in_modulus, components = (
            rotation.change / lag**2 - noise,
            tf.maximum(rotation.num_components, 1),
        )
        # The common phase takes up one component's share of the change in phase.
        in_phase = (in_modulus + noise + rotation.phase_scatter / lag**2) / components
        change = in_modulus + in_phase - PHASE_NOISE_SLACK * noise
        fading = self.fading + rate * (in_modulus - self.fading)

        variance = self.variance + DRIFT**2
        scatter = (tf.maximum(fading, 0) + NOISE_SHARE * noise) / (
            rotation.power * certainty + 1e-6
        )
        surprise = rotation.phase - self.mean * lag
        surprise = tf.atan2(tf.sin(surprise), tf.cos(surprise)) / lag
        limit = LARGEST_DEVIATION * tf.sqrt(variance + scatter) + LARGEST_SURPRISE
        gain = is_near * variance / (variance + scatter)
        return self._replace(
            mean=self.mean + gain * tf.maximum(tf.minimum(surprise, limit), -limit),
            variance=(1 - gain) * variance,
            fading=fading,
            change=self.change + rate * (change - self.change),
            num_components=self.num_components + is_near * (components - self.num_components),
            count=(1 - gain) * self.count + is_near,
            fading_count=fading_count,
            reach=REACH_DECAY * self.reach,
        )._with_error()

    def _draws(self) -> tf.Tensor:
        """The independent fades so far. A channel decorrelates over a phase of about pi."""
        spread = 2 * tf.sqrt(tf.maximum(self.fading, 1e-12))
        return self.num_components * (1 + self.count * spread / np.pi)

    def _with_error(self) -> "CFOEstimate":
        fading = tf.maximum(self.fading, 0)
        # Paths that each keep a Doppler of their own do not fade, and time does not average them.
        steady = tf.maximum(self.change - STEADY_SLACK * 2 * fading, 0) / self.num_components
        error = tf.sqrt(self.variance + JAKES_SCATTER * fading / self._draws() + steady)
        reach = tf.maximum(self.reach, abs(self.mean) - REACH_DEVIATIONS * error)
        return self._replace(error=error, reach=reach)

    def hypothesis_test(self, least_spread: tf.Tensor = 0.0) -> CFOTest:
        """Test against a CFO of zero, by the Savage-Dickey ratio under Student's law."""
        # A CFO that sweeps through zero stays significant.
        size, error = tf.maximum(abs(self.mean), self.reach), self.error
        freedom = 1 + self._draws() + self.count * self.variance / error**2
        evidence = (freedom + 1) / 2 * tf.math.log1p((size / error) ** 2 / freedom)
        evidence += tf.math.log(error / (error + USUAL_CFO))
        spread = tf.sqrt(tf.maximum(2 * self.change, 1e-12))
        caution = FAST_CAUTION * tf.maximum(tf.maximum(spread, least_spread) - WIDEST_ASYMMETRIC, 0)
        possible, certain = (
            self.mean * tf.sigmoid(SHARPNESS * (evidence + log_odds))
            for log_odds in (np.log(POSSIBLE_ODDS), np.log(CERTAIN_ODDS) - caution)
        )
        spread = tf.minimum(spread, WIDEST_ASYMMETRIC)
        separation = tf.clip_by_value((size / spread - ASYMMETRIC) / (SEPARATED - ASYMMETRIC), 0, 1)
        return CFOTest(possible, certain, separation * certain)


class IgnoredCFO(CFOEstimate):
    """For a link without a CFO. It is measured and reported, but always treated as fading."""

    def hypothesis_test(self, least_spread: tf.Tensor = 0.0) -> CFOTest:
        return CFOTest(*[tf.zeros_like(self.mean)] * 3)
