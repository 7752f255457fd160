r"""The likelihood of the Doppler on a grid, for a time-varying and for a block-fading channel.

A component of power :math:`p` with a Jakes spectrum up to the normalised Doppler :math:`\theta` has

.. math::
    \mathrm E[c(t + d)\, c(t)^*] = p\, J_0(\theta d), \qquad
    \mathrm E |c_1|^2 = p\, \theta^2 / 24

where :math:`c_1` is its first-order Legendre coefficient within a symbol. Each symbol adds three
log-likelihoods: of its value given the last symbol's, of its value given an older reference, and of
:math:`c_1`. The reference resolves slow channels in noise, and :math:`c_1` fast ones between
distant pilots. Sionna's ``OFDMChannel`` is block fading, so each Doppler is also tested with
:math:`c_1 = 0`. The Doppler is measured around the user's CFO.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.cfo import rotate_phase, with_cfo
from ..kernels.numerics import where_example
from .delay_profile import change_basis

#: The averaging length in symbols. Longer is steadier, and follows a change more slowly.
MEMORY = 100
#: The normalised Dopplers that are tested. Their density is the prior, which favours slow channels.
DOPPLERS = 4.0 * ((np.arange(64) + 0.5) / 64) ** 3
#: The prior falls steeply beyond this Doppler. That matters only where pilots give just a lower
#: bound: a higher value acquires fast channels sooner, and causes more cycle slips on the others.
USUAL_DOPPLER = 0.6
#: The prior odds that the channel varies within a symbol, as every real channel does.
TIME_VARYING_ODDS = 4.0
#: The relative power of order 1 under block fading, which allows for model error.
BLOCK_FADING_RESIDUAL = 1e-5
#: Symbols after which the reference is replaced. A longer time resolves slower channels.
REFERENCE_AGE = 9.0
#: A component's weight halves at this share of the total power, or at this SNR. Stronger components
#: have equal weights, so that a slow line of sight does not hide fast scatterers.
WEAK_SHARE, WEAK_SNR = 0.03, 2.0
#: The exponent of Student's law, and the scale that keeps it unbiased on Gaussian data. A lower one
#: is more robust to a cycle slip, and slower to reject too low a Doppler.
TAIL, TAIL_SCALE = 5.0, 3.2
#: The variance of a measurement that was not made.
UNMEASURED = 1e6


def _decorrelation(doppler: tf.Tensor) -> tf.Tensor:
    """``1 - J0(doppler)`` until it reaches 1, and then 1, since sidelobes would alias."""
    x = tf.minimum(doppler, 2.5) ** 2 / 4
    return tf.minimum(x * (1 - x / 4 * (1 - x / 9)), 1)


def _log_student(energy: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
    # Without the usual ratio, whose division and log1p cost a few percent of the tracker's time.
    return (TAIL - 1) * tf.math.log(variance) - TAIL * tf.math.log(variance + energy / TAIL_SCALE)


def component_weights(
    power: tf.Tensor, variance: tf.Tensor, antenna_weights: tf.Tensor
) -> tf.Tensor:
    """``[batch, antenna, component]``: each component's weight, which is at most about 1."""
    power = power[:, None]
    weak = WEAK_SHARE * tf.reduce_sum(power, 2, keepdims=True) + WEAK_SNR * variance[..., None]
    return (antenna_weights * antenna_weights.shape[1])[..., None] * power / (power + weak + 1e-12)


class ChannelSnapshot(NamedTuple):
    """An earlier symbol's mean channel: its Legendre coefficient of order 0."""

    #: ``[batch, part, antenna, component]``.
    value: tf.Tensor
    #: ``[batch, antenna]``.
    variance: tf.Tensor
    #: ``[batch]``, in symbol lengths.
    age: tf.Tensor

    def log_likelihood(self, now: "ChannelSnapshot", power: tf.Tensor, cfo: tf.Tensor) -> tf.Tensor:
        """Of ``now`` given this snapshot, ``[batch, antenna, component, Doppler]``."""
        lost = _decorrelation(self.age[:, None] * DOPPLERS)[:, None, None]
        then_noise, now_noise = (s.variance[:, :, None, None] for s in (self, now))
        value = rotate_phase(self.value, cfo * self.age, axis=1)
        change = now.value - value
        changed, crossed, block_fading = (
            tf.reduce_sum(x, 1)[..., None] for x in (change**2, change * value, value**2)
        )
        # This form uses the difference, which single precision would otherwise lose to rounding.
        decay = (then_noise + power * lost) / (power + then_noise)
        variance = power * (power * lost * (2 - lost) + then_noise) / (power + then_noise)
        return _log_student(
            changed + decay * (2 * crossed + decay * block_fading), variance + now_noise
        )


class Centre(NamedTuple):
    """The frequency around which the Doppler is measured."""

    #: 1, or -1 if the tracker runs backward in time.
    direction: tf.Tensor
    #: ``[batch]``: the user's CFO, and the CFO that was compensated when the symbol was fitted.
    cfo: tf.Tensor
    intra_symbol_cfo: tf.Tensor


class DopplerEstimate(NamedTuple):
    """The evidence so far."""

    #: ``[batch, time-varying or block fading, Doppler]``.
    log_likelihood: tf.Tensor
    #: ``[batch]``: the effective numbers of symbols so far, and of components in the last one.
    count: tf.Tensor
    num_components: tf.Tensor
    last: ChannelSnapshot
    reference: ChannelSnapshot

    @classmethod
    def empty(cls, like: tf.Tensor) -> "DopplerEstimate":
        """Before any symbol; ``like`` is ``[batch, part, antenna, component]``."""
        value = tf.zeros_like(like)
        zero = value[:, 0, 0, 0]
        unseen = ChannelSnapshot(value, value[:, 0, :, 0] + UNMEASURED, zero + REFERENCE_AGE)
        return cls(zero[:, None, None] + np.zeros((2, len(DOPPLERS))), zero, zero, unseen, unseen)

    def advance(self, elapsed: tf.Tensor, remember: tf.Tensor = True) -> "DopplerEstimate":
        """Let ``elapsed`` symbol lengths pass. Unless ``remember`` holds, drop the snapshots."""
        elapsed = tf.cast(elapsed, self.count.dtype)
        unseen = self.empty(self.last.value).last
        last, reference = (
            where_example(tf.reshape(remember, [-1]), s._replace(age=s.age + elapsed), unseen)
            for s in (self.last, self.reference)
        )
        return self._replace(last=last, reference=reference)

    def in_basis(self, rotation: tf.Tensor) -> "DopplerEstimate":
        """The estimate with its snapshots in a rotated Karhunen-Loeve basis."""
        last, reference = (
            s._replace(value=change_basis(s.value, rotation)) for s in (self.last, self.reference)
        )
        return self._replace(last=last, reference=reference)

    def add(
        self,
        measured: tf.Tensor,
        variance: tf.Tensor,
        power: tf.Tensor,
        antenna_weights: tf.Tensor,
        resolves_first_order: tf.Tensor,
        centre: Centre,
    ) -> "DopplerEstimate":
        """The update with ``measured [batch, order, part, antenna, component]``.

        Its ``variance`` and the ``antenna_weights`` are ``[batch, antenna]``, the profile's
        ``power`` is ``[batch, component]``, and ``resolves_first_order [batch]`` is 1 or 0.
        """
        variance = variance + 1e-12
        now = ChannelSnapshot(measured[:, 0], variance, tf.zeros_like(self.count))
        weights = component_weights(power, variance, antenna_weights)[..., None]
        power, noise = power[:, None, :, None], variance[:, :, None, None]
        direction, cfo, intra_symbol_cfo = (tf.cast(x, variance.dtype) for x in centre)

        def total(log_likelihood: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(weights * log_likelihood, [1, 2])

        is_older = tf.cast(self.reference.age > self.last.age, variance.dtype)[:, None]
        between = total(self.last.log_likelihood(now, power, direction * cfo))
        between += is_older * total(self.reference.log_likelihood(now, power, direction * cfo))

        def of_first_order(around: tf.Tensor, share: np.ndarray | float) -> tf.Tensor:
            first_order = with_cfo(measured, intra_symbol_cfo - around)[:, 1]
            energy = tf.reduce_sum(first_order**2, 1)[..., None]
            return total(_log_student(energy, power * share + noise))

        time_varying = of_first_order(cfo, DOPPLERS**2 / 24)
        block_fading = of_first_order(0.0, BLOCK_FADING_RESIDUAL)
        within = tf.stack([time_varying - block_fading, tf.zeros_like(time_varying)], 1)
        added = between[:, None] + resolves_first_order[:, None, None] * within
        evidence = (1 - 1 / MEMORY) * self.log_likelihood + added
        return DopplerEstimate(
            evidence - tf.stop_gradient(tf.reduce_max(evidence, [1, 2], keepdims=True)),
            (1 - 1 / MEMORY) * self.count + 1,
            tf.reduce_sum(weights, [1, 2, 3]),
            now,
            where_example(self.reference.age >= REFERENCE_AGE, now, self.reference),
        )

    def posterior(self) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """``[batch]``: the Doppler, its standard error, and ``DopplerBand.time_varying``.

        The likelihood treats all symbols as independent draws. The error allows for the fact that a
        channel decorrelates only over a phase of about pi, and that estimating its power uses one
        draw.
        """
        log_prior = np.log([[TIME_VARYING_ODDS], [1.0]]) - np.log1p((DOPPLERS / USUAL_DOPPLER) ** 4)
        logits = tf.reshape(self.log_likelihood + log_prior, [-1, log_prior.size])
        joint = tf.reshape(tf.nn.softmax(logits), [-1, *log_prior.shape])
        marginal = tf.reduce_sum(joint, 1)
        mean = tf.reduce_sum(marginal * DOPPLERS, 1)
        squares = (mean[:, None] - DOPPLERS) ** 2 + np.gradient(DOPPLERS) ** 2 / 12
        draws = self.num_components * (1 + self.count * mean / np.pi)
        variance = tf.reduce_sum(marginal * squares, 1) + mean**2 / (2 * tf.maximum(draws - 1, 1))
        return mean, tf.sqrt(variance), tf.reduce_sum(joint[:, 0], 1)
