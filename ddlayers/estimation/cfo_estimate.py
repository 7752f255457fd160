"""Each user's frequency offset: the centre of their Doppler spectrum.

The first pilots give a likelihood on a grid, since distant ones leave the turn ambiguous. From its
mean, a scalar Kalman filter follows the offset. A few fades look much like an offset, so the
filter's mean is believed only as far as it stands out from its error.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .cfo_evidence import GLANCE, Slope, Turn

#: The offsets that the pilots are tested for: a little over 0.45 subcarriers either way.
CANDIDATES = np.linspace(-2.95, 2.95, 513)
#: Offsets under this angle are about equally likely, and larger ones ever less so.
USUAL_OFFSET = 0.2
#: The prior odds that a channel which turns from symbol to symbol does so within them too.
TURNING_ODDS = 100.0
#: Phases say nothing once the moduli have changed by this share of the power.
INCOHERENT = 1 / 3
#: The multiples of the noise that are taken off the scatter of slopes, and of phases.
SLOPE_NOISE_SLACK, PHASE_NOISE_SLACK = 2.5, 2.0
#: How far the offset may wander in one symbol: about that of a train which passes a mast.
DRIFT = 0.003
#: Symbols over which the fading is averaged, and the farthest that the filter compares.
FADING_MEMORY, LONGEST_LAG = 30, 2.0
#: A symbol's noise enters two turns with opposite signs, so only this share of it counts.
NOISE_SHARE = 0.25
#: A turn counts for at most so many deviations plus radians: beyond them it is a slip.
LARGEST_DEVIATION, LARGEST_SURPRISE = 4.0, 0.05
#: The variance of a Jakes spectrum's measured centre, over that from independent draws.
JAKES_SCATTER = 3.0
#: By chance, fading changes a component up to this many times as much as its modulus tells.
STEADY_SLACK = 1.3
#: Standard errors that are taken off the largest recent offset, and what it keeps in each symbol.
REACH_DEVIATIONS, REACH_DECAY = 0.5, 0.99
#: The prior odds of an offset in each test, and the power to which the posterior odds are raised.
POSSIBLE_ODDS, CERTAIN_ODDS, SHARPNESS = 0.5, 0.15, 2.0
#: An offset over its spread: up to the first it may be a line of sight, and from the second not.
LOPSIDED, APART = 0.8, 1.4
#: A wider spread counts as this one there: no line of sight shifts by a third of a subcarrier.
WIDEST_LOPSIDED = 1.2
#: Each radian of spread beyond that lowers the log-odds of a certain offset by this: the centre of
#: so fast a channel scatters widely, and its band cannot spare an edge.
FAST_CAUTION = 10.0


class Verdict(NamedTuple):
    """The offset under ever stricter tests, and zero where it fails them."""

    #: Something speaks for it; fading cannot explain it; nor can a lopsided spectrum around zero.
    possible: tf.Tensor
    certain: tf.Tensor
    apart: tf.Tensor


class OffsetEstimate(NamedTuple):
    """``[batch * stream]``, equal among a user's layers."""

    mean: tf.Tensor
    #: As if fading were independent from symbol to symbol; and the standard error without that.
    variance: tf.Tensor
    error: tf.Tensor
    #: One modulus' squared change in a symbol, without noise: a quarter of the squared spread.
    fading: tf.Tensor
    #: The same for a component itself, after the offset: half of the squared spread.
    change: tf.Tensor
    num_components: tf.Tensor
    #: The symbols behind the mean, and those behind ``fading``.
    count: tf.Tensor
    fading_count: tf.Tensor
    #: The largest offset of late.
    reach: tf.Tensor

    @classmethod
    def empty(cls, like: tf.Tensor) -> "OffsetEstimate":
        """Before any symbol."""
        zero = tf.zeros_like(like)
        return cls(zero, zero + 1, zero + 1, zero, zero, zero + 1, zero, zero, zero)

    @classmethod
    def from_pilots(
        cls, slope: Slope, turns: Turn, lags: np.ndarray, is_seen: tf.Tensor, is_hidden: tf.Tensor
    ) -> "OffsetEstimate":
        """``turns`` lead to each group of pilots over ``lags``, where ``is_seen`` is 1 and not 0.

        Where ``is_hidden`` is 1, their phases are chance. All have the groups on their last axis.
        """
        spacing = CANDIDATES[1] - CANDIDATES[0]
        components = tf.maximum(tf.reduce_max(turns.num_components, 1), 1)
        excess = tf.maximum(slope.variance - SLOPE_NOISE_SLACK * slope.noise, 0)
        sloping = excess * components**0.5 * len(lags)
        change = tf.maximum(turns.change - turns.noise, sloping[:, None] * lags**2)

        # Sionna's OFDMChannel turns from symbol to symbol, but not within one.
        moving, held = (
            -((slope.offset[:, None] - offsets) ** 2) / (2 * slope.variance[:, None])
            for offsets in (CANDIDATES, 0 * CANDIDATES)
        )
        logits = tf.reduce_logsumexp([moving + np.log(TURNING_ODDS), held], 0)
        coherence = is_seen * (1 - is_hidden) * tf.maximum(1 - change / INCOHERENT, 0)
        sharpness = coherence * turns.power / (change + turns.noise)
        sharpness = tf.minimum(sharpness, (lags * spacing) ** -2)[..., None]
        match = tf.cos(turns.phase[..., None] - np.outer(lags, CANDIDATES)) - 1
        logits += tf.reduce_sum(sharpness * match, 1) - 2 * np.log(abs(CANDIDATES) + USUAL_OFFSET)

        posterior, count = tf.nn.softmax(logits), 1 + tf.reduce_sum(is_seen, 1)
        mean = tf.reduce_sum(posterior * CANDIDATES, 1)
        variance = tf.reduce_sum(posterior * (mean[:, None] - CANDIDATES) ** 2, 1) + spacing**2 / 4
        fading = (sloping + tf.reduce_sum(is_seen * change / lags**2, 1)) / count
        known = (mean, variance, variance, fading, 2 * fading, components, count, count, 0 * mean)
        return cls(*known)._with_error()

    def add(
        self, turn: Turn, age: tf.Tensor, direction: tf.Tensor, certainty: tf.Tensor
    ) -> "OffsetEstimate":
        """Take in the turn over ``age`` symbol lengths, with a ``direction`` of 1 or -1."""
        is_near = tf.cast(age < LONGEST_LAG, age.dtype)
        lag = tf.cast(direction, age.dtype) * tf.maximum(age, GLANCE)
        fading_count = tf.minimum(self.fading_count + is_near, FADING_MEMORY)
        rate, noise = is_near / fading_count, turn.noise / lag**2
        in_modulus, components = turn.change / lag**2 - noise, tf.maximum(turn.num_components, 1)
        # The common phase takes up one component's share of the change in phase.
        in_phase = (in_modulus + noise + turn.astray / lag**2) / components
        change = in_modulus + in_phase - PHASE_NOISE_SLACK * noise
        fading = self.fading + rate * (in_modulus - self.fading)

        variance = self.variance + DRIFT**2
        scatter = (tf.maximum(fading, 0) + NOISE_SHARE * noise) / (turn.power * certainty + 1e-6)
        surprise = turn.phase - self.mean * lag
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
        """A channel renews itself once it has turned by about pi."""
        spread = 2 * tf.sqrt(tf.maximum(self.fading, 1e-12))
        return self.num_components * (1 + self.count * spread / np.pi)

    def _with_error(self) -> "OffsetEstimate":
        fading = tf.maximum(self.fading, 0)
        # Paths that each keep a Doppler of their own do not fade, and time does not average them.
        steady = tf.maximum(self.change - STEADY_SLACK * 2 * fading, 0) / self.num_components
        error = tf.sqrt(self.variance + JAKES_SCATTER * fading / self._draws() + steady)
        reach = tf.maximum(self.reach, abs(self.mean) - REACH_DEVIATIONS * error)
        return self._replace(error=error, reach=reach)

    def verdict(self, least_spread: tf.Tensor = 0.0) -> Verdict:
        """By Savage and Dickey's ratio, under Student's law."""
        # An offset that passes through zero is still one.
        size, error = tf.maximum(abs(self.mean), self.reach), self.error
        freedom = 1 + self._draws() + self.count * self.variance / error**2
        evidence = (freedom + 1) / 2 * tf.math.log1p((size / error) ** 2 / freedom)
        evidence += tf.math.log(error / (error + USUAL_OFFSET))
        spread = tf.sqrt(tf.maximum(2 * self.change, 1e-12))
        caution = FAST_CAUTION * tf.maximum(tf.maximum(spread, least_spread) - WIDEST_LOPSIDED, 0)
        possible, certain = (
            self.mean * tf.sigmoid(SHARPNESS * (evidence + log_odds))
            for log_odds in (np.log(POSSIBLE_ODDS), np.log(CERTAIN_ODDS) - caution)
        )
        spread = tf.minimum(spread, WIDEST_LOPSIDED)
        apartness = tf.clip_by_value((size / spread - LOPSIDED) / (APART - LOPSIDED), 0, 1)
        return Verdict(possible, certain, apartness * certain)


class IgnoredOffset(OffsetEstimate):
    """For a link that has none: measured and reported, but always taken for fading."""

    def verdict(self, least_spread: tf.Tensor = 0.0) -> Verdict:
        return Verdict(*[tf.zeros_like(self.mean)] * 3)
