r"""The Doppler, and whether the channel moves within a symbol, as a likelihood on a grid.

A component of power :math:`p` with a Jakes spectrum up to the angle :math:`\theta` a symbol has

.. math::
    \mathrm E[c(t + d)\, c(t)^*] = p\, J_0(\theta d), \qquad
    \mathrm E |c_1|^2 = p\, \theta^2 / 24

where :math:`c_1` is its linear term within a symbol. Each symbol adds the log-likelihood
of its value given the last symbol's, of its value given an older anchor's, and of its slope. The
anchor resolves slow channels in noise, and the slope fast ones between distant pilots. Sionna's
``OFDMChannel`` holds the channel still within a symbol, so each angle is also tried with no slope.
All of it is measured around the user's frequency offset.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.cfo import turn, with_offset
from ..kernels.numerics import where_example
from .delay_profile import rotate

#: Symbols over which the estimate forgets: longer is steadier, and slower to follow a change.
MEMORY = 100
#: The grid, in radians a symbol. Its spacing is the prior, which so favours slow channels.
ANGLES = 4.0 * ((np.arange(64) + 0.5) / 64) ** 3
#: Beyond this angle the prior falls steeply. It matters only where pilots bound the Doppler from
#: below: higher follows faster channels at once, and slips more on the others.
USUAL_ANGLE = 0.6
#: The prior odds that the channel moves within a symbol, as every real one does.
MOVING_ODDS = 4.0
#: The slope's power over the value's in a channel that is held still: room for model error.
HELD_SLOPE = 1e-5
#: Symbols after which the anchor moves up: longer resolves slower channels.
ANCHOR_AGE = 9.0
#: A component's say halves at this share of the total power, or this multiple of its noise. Above
#: them all count alike, so that a slow line of sight does not hide fast scatterers.
WEAK_SHARE, WEAK_SNR = 0.03, 2.0
#: Student's exponent, and the scale that keeps it unbiased on Gaussian data. A lower one lets a
#: slipped symbol count for less, and is slower to give up too low a Doppler.
TAIL, TAIL_SCALE = 5.0, 3.2
#: The variance of a measurement that was not made.
UNMEASURED = 1e6


def _decorrelation(angle: tf.Tensor) -> tf.Tensor:
    """``1 - J0(angle)`` up to its first 1, and 1 from there: sidelobes would alias."""
    x = tf.minimum(angle, 2.5) ** 2 / 4
    return tf.minimum(x * (1 - x / 4 * (1 - x / 9)), 1)


def _log_student(energy: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
    # Without the usual ratio, whose division and log1p cost a few percent of the tracker's time.
    return (TAIL - 1) * tf.math.log(variance) - TAIL * tf.math.log(variance + energy / TAIL_SCALE)


def component_weights(power: tf.Tensor, variance: tf.Tensor, shares: tf.Tensor) -> tf.Tensor:
    """``[batch, antenna, component]``: each one's say, which is at most about 1."""
    power = power[:, None]
    weak = WEAK_SHARE * tf.reduce_sum(power, 2, keepdims=True) + WEAK_SNR * variance[..., None]
    return (shares * shares.shape[1])[..., None] * power / (power + weak + 1e-12)


class Sighting(NamedTuple):
    """An earlier symbol's constant term."""

    #: ``[batch, part, antenna, component]``.
    value: tf.Tensor
    #: ``[batch, antenna]``.
    variance: tf.Tensor
    #: ``[batch]``, in symbol lengths.
    age: tf.Tensor

    def log_likelihood(self, now: "Sighting", power: tf.Tensor, offset: tf.Tensor) -> tf.Tensor:
        """Of ``now`` given this one, ``[batch, antenna, component, angle]``."""
        lost = _decorrelation(self.age[:, None] * ANGLES)[:, None, None]
        then_noise, now_noise = (s.variance[:, :, None, None] for s in (self, now))
        value = turn(self.value, offset * self.age, axis=1)
        change = now.value - value
        changed, crossed, held = (
            tf.reduce_sum(x, 1)[..., None] for x in (change**2, change * value, value**2)
        )
        # Written in the change, which single precision would lose beside the value.
        decay = (then_noise + power * lost) / (power + then_noise)
        variance = power * (power * lost * (2 - lost) + then_noise) / (power + then_noise)
        return _log_student(changed + decay * (2 * crossed + decay * held), variance + now_noise)


class Centre(NamedTuple):
    """What the Doppler is measured around."""

    #: 1, or -1 if the earlier sightings are of later symbols.
    direction: tf.Tensor
    #: ``[batch]``: the user's frequency offset, and the one under which the symbol was fitted.
    offset: tf.Tensor
    inner_offset: tf.Tensor


class DopplerEstimate(NamedTuple):
    """The evidence so far."""

    #: ``[batch, moving or held, angle]``.
    log_likelihood: tf.Tensor
    #: ``[batch]``: the symbols behind it, and the components that had a say in the last.
    count: tf.Tensor
    num_components: tf.Tensor
    last: Sighting
    anchor: Sighting

    @classmethod
    def empty(cls, like: tf.Tensor) -> "DopplerEstimate":
        """Before any symbol; ``like`` is ``[batch, part, antenna, component]``."""
        value = tf.zeros_like(like)
        zero = value[:, 0, 0, 0]
        unseen = Sighting(value, value[:, 0, :, 0] + UNMEASURED, zero + ANCHOR_AGE)
        return cls(zero[:, None, None] + np.zeros((2, len(ANGLES))), zero, zero, unseen, unseen)

    def advance(self, elapsed: tf.Tensor, remember: tf.Tensor = True) -> "DopplerEstimate":
        """Let ``elapsed`` symbol lengths pass, and maybe forget the earlier symbols' values."""
        elapsed = tf.cast(elapsed, self.count.dtype)
        unseen = self.empty(self.last.value).last
        last, anchor = (
            where_example(tf.reshape(remember, [-1]), s._replace(age=s.age + elapsed), unseen)
            for s in (self.last, self.anchor)
        )
        return self._replace(last=last, anchor=anchor)

    def turn(self, rotation: tf.Tensor) -> "DopplerEstimate":
        """Follow the delay profile's axes."""
        last, anchor = (
            s._replace(value=rotate(s.value, rotation)) for s in (self.last, self.anchor)
        )
        return self._replace(last=last, anchor=anchor)

    def add(
        self,
        measured: tf.Tensor,
        variance: tf.Tensor,
        power: tf.Tensor,
        shares: tf.Tensor,
        resolves_slope: tf.Tensor,
        centre: Centre,
    ) -> "DopplerEstimate":
        """Take in ``measured [batch, term, part, antenna, component]``.

        Its ``variance`` and the antennas' ``shares`` are ``[batch, antenna]``, the profile's
        ``power`` is ``[batch, component]``, and ``resolves_slope [batch]`` is 1 or 0.
        """
        variance = variance + 1e-12
        now = Sighting(measured[:, 0], variance, tf.zeros_like(self.count))
        weights = component_weights(power, variance, shares)[..., None]
        power, noise = power[:, None, :, None], variance[:, :, None, None]
        direction, offset, inner_offset = (tf.cast(x, variance.dtype) for x in centre)

        def total(log_likelihood: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(weights * log_likelihood, [1, 2])

        is_older = tf.cast(self.anchor.age > self.last.age, variance.dtype)[:, None]
        between = total(self.last.log_likelihood(now, power, direction * offset))
        between += is_older * total(self.anchor.log_likelihood(now, power, direction * offset))

        def of_slope(around: tf.Tensor, share: np.ndarray | float) -> tf.Tensor:
            slope = with_offset(measured, inner_offset - around)[:, 1]
            return total(_log_student(tf.reduce_sum(slope**2, 1)[..., None], power * share + noise))

        moving, held = of_slope(offset, ANGLES**2 / 24), of_slope(0.0, HELD_SLOPE)
        within = tf.stack([moving - held, tf.zeros_like(moving)], 1)
        added = between[:, None] + resolves_slope[:, None, None] * within
        evidence = (1 - 1 / MEMORY) * self.log_likelihood + added
        return DopplerEstimate(
            evidence - tf.stop_gradient(tf.reduce_max(evidence, [1, 2], keepdims=True)),
            (1 - 1 / MEMORY) * self.count + 1,
            tf.reduce_sum(weights, [1, 2, 3]),
            now,
            where_example(self.anchor.age >= ANCHOR_AGE, now, self.anchor),
        )

    def posterior(self) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """``[batch]``: the angle, its standard error, and how probably the channel moves.

        The likelihood takes all symbols for independent draws, but a channel renews itself only
        once it has turned by about pi, and the power takes up one of those draws.
        """
        log_prior = np.log([[MOVING_ODDS], [1.0]]) - np.log1p((ANGLES / USUAL_ANGLE) ** 4)
        logits = tf.reshape(self.log_likelihood + log_prior, [-1, log_prior.size])
        joint = tf.reshape(tf.nn.softmax(logits), [-1, *log_prior.shape])
        marginal = tf.reduce_sum(joint, 1)
        mean = tf.reduce_sum(marginal * ANGLES, 1)
        squares = (mean[:, None] - ANGLES) ** 2 + np.gradient(ANGLES) ** 2 / 12
        draws = self.num_components * (1 + self.count * mean / np.pi)
        variance = tf.reduce_sum(marginal * squares, 1) + mean**2 / (2 * tf.maximum(draws - 1, 1))
        return mean, tf.sqrt(variance), tf.reduce_sum(joint[:, 0], 1)
