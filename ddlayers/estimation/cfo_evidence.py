r"""What shows a frequency offset: the turn between two symbols, and the slope within one.

Over :math:`d` symbols, an offset :math:`\omega` turns every component by :math:`\omega d`. Fading
turns each at random, but changes its modulus just as much, which an offset does not. So the moduli
tell how far the phase can be trusted:

.. math::
    \hat\omega = \frac1d \arg \sum_i w_i\, c_i(t + d)\, c_i(t)^*, \qquad
    \operatorname{var} \hat\omega \approx \frac1{K^2 d^2} \sum_i w_i\, (|c_i(t + d)| - |c_i(t)|)^2

for :math:`K` components that the weights make equally strong. Within a symbol, the linear term is
:math:`j \omega / \sqrt{12}` times the constant one. That is coarser, but never ambiguous.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.cfo import turn
from ..kernels.numerics import inner, scale
from ..kernels.streams import sum_by_user
from .doppler_estimate import Sighting, component_weights

#: A step is sized as if the pilots showed at least this share of an offset. Less would overshoot.
LEAST_SHOWN = 0.65
#: Stands in for an offset's prior, where the pilots show nothing of it.
LEAST_CURVATURE = 0.01
#: Over this share of a symbol, its slope adds as much noise as a second sighting would.
GLANCE = 6**-0.5
#: Beyond this Doppler, fading hides the turn between symbols, and only their slopes show an offset.
COHERENT_ANGLE = 1.3


def glance_back(measured: tf.Tensor, offset: tf.Tensor, direction: tf.Tensor) -> tf.Tensor:
    """A symbol's value a ``GLANCE`` earlier, from the slope that it showed under ``offset``."""
    value = measured[:, 0] - direction * GLANCE * 12**0.5 * measured[:, 1]
    return turn(value, -direction * GLANCE * offset, axis=1)


class Slope(NamedTuple):
    """The offset that the first pilot symbols show, each within itself; ``[batch * stream]``."""

    offset: tf.Tensor
    #: Its variance from noise, and in all; huge if the pilots do not show it.
    noise: tf.Tensor
    variance: tf.Tensor
    #: A safe step towards it, from the offset under which it was measured.
    step: tf.Tensor

    @classmethod
    def measure(
        cls,
        offset: tf.Tensor,
        signal: tf.Tensor,
        sloped: tf.Tensor,
        noise: tf.Tensor,
        shown: tf.Tensor,
        total: Callable[[tf.Tensor], tf.Tensor],
    ) -> "Slope":
        """From each stream's ``signal`` as fitted under ``offset``, and the residual under a slope.

        Both are ``[row, antenna, subcarrier]``, with that ``noise``; ``shown`` is the row's
        ``shows_offset``. ``total`` sums ``[row, antenna]`` over all that belong to a user.
        """
        weights = tf.sign(shown) / noise / 12**0.5
        match = scale(weights, tf.reduce_sum(tf.math.conj(signal) * sloped, -1))
        energy, pull = weights * inner(signal, signal) / 12**0.5, total(tf.math.imag(match))
        curvature, cautious = (
            total(energy * share) + LEAST_CURVATURE
            for share in (shown, tf.maximum(shown, LEAST_SHOWN))
        )
        # Fading moves the real part as much as the imaginary one, and an offset does not move it.
        variance = tf.maximum(total(tf.math.real(match) ** 2) / curvature**2, 0.5 / curvature)
        step = tf.clip_by_value(offset + pull / cautious, -np.pi, np.pi) - offset
        return cls(offset + pull / curvature, 0.5 / curvature, variance, step)


class Turn(NamedTuple):
    """From one sighting to another, over a user's components; ``[batch * stream]``."""

    phase: tf.Tensor
    #: The components that have a say, and their present power, in units of their mean one.
    num_components: tf.Tensor
    power: tf.Tensor
    #: What their turns away from the common phase add to their squared change.
    astray: tf.Tensor
    #: In the same units: one modulus' squared change, and the part of it that noise explains.
    change: tf.Tensor
    noise: tf.Tensor

    @classmethod
    def between(
        cls, then: Sighting, now: Sighting, power: tf.Tensor, shares: tf.Tensor, num_layers: int
    ) -> "Turn":
        """``power`` and ``shares`` are as for ``DopplerEstimate.add``."""
        noise = (then.variance + now.variance) / 2
        say, noise = component_weights(power, noise, shares), noise[..., None]
        weights = say / (power[:, None] + noise + 1e-12)

        def total(x: tf.Tensor) -> tf.Tensor:
            return sum_by_user(tf.reduce_sum(x, [1, 2]), num_layers)

        (a, b), (c, d) = tf.unstack(then.value, axis=1), tf.unstack(now.value, axis=1)
        old, new = tf.sqrt(a**2 + b**2 + 1e-20), tf.sqrt(c**2 + d**2 + 1e-20)
        count = total(say) + 1e-12
        real, imaginary = total(weights * (a * c + b * d)) + 1e-12, total(weights * (a * d - b * c))
        phase = tf.atan2(imaginary, real)
        change = tf.reduce_sum((now.value - turn(then.value, phase, axis=1)) ** 2, 1)
        return cls(
            phase,
            count,
            total(weights * old * new),
            total(weights * (change - (new - old) ** 2)),
            total(weights * (new - old) ** 2) / count,
            total(weights * noise) / count + 1e-12,
        )

    def squared_spread(self, lag: float) -> tf.Tensor:
        """Of the Doppler around the common turn, for a ``lag`` too short to renew the channel."""
        return 2 * (self.change + self.astray / self.num_components - 2 * self.noise) / lag**2
