r"""Two measurements of a CFO: the phase rotation between symbols, and order 1 within a symbol.

Over :math:`d` symbols, a CFO :math:`\omega` rotates every component by :math:`\omega d`. Fading
rotates each at random, but changes its modulus just as much, which a CFO does not. So the moduli
give the variance of the estimate:

.. math::
    \hat\omega = \frac1d \arg \sum_i w_i\, c_i(t + d)\, c_i(t)^*, \qquad
    \operatorname{var} \hat\omega \approx \frac1{K^2 d^2} \sum_i w_i\, (|c_i(t + d)| - |c_i(t)|)^2

for :math:`K` components that the weights make equally strong. Within a symbol, the first-order
Legendre coefficient is :math:`j \omega / \sqrt{12}` times that of order 0. That measurement is
noisier, but never ambiguous.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.cfo import rotate_phase
from ..kernels.numerics import inner, scale
from ..kernels.streams import sum_by_user
from .doppler_estimate import ChannelSnapshot, component_weights

#: The step size assumes that the pilots observe at least this share of a CFO, so as not to
#: overshoot.
LEAST_SHOWN = 0.65
#: Regularises the estimate where the pilots do not observe the CFO.
LEAST_CURVATURE = 0.01
#: The lag, in symbols, of a finite difference that is as noisy as one between two snapshots.
DIFFERENCE_LAG = 6**-0.5
#: Beyond this Doppler, fading hides the rotation between symbols, and only order 1 shows a CFO.
COHERENT_DOPPLER = 1.3


def extrapolate_back(measured: tf.Tensor, cfo: tf.Tensor, direction: tf.Tensor) -> tf.Tensor:
    """A symbol's channel ``DIFFERENCE_LAG`` earlier, from its orders 0 and 1 under ``cfo``."""
    value = measured[:, 0] - direction * DIFFERENCE_LAG * 12**0.5 * measured[:, 1]
    return rotate_phase(value, -direction * DIFFERENCE_LAG * cfo, axis=1)


class FirstOrderCFO(NamedTuple):
    """The CFO from the first-order coefficients of the first pilots, ``[batch * stream]``."""

    cfo: tf.Tensor
    #: Its variance from noise, and in total. Both are huge if the pilots do not observe the CFO.
    noise: tf.Tensor
    variance: tf.Tensor
    #: A cautious step towards it, from the CFO under which it was measured.
    step: tf.Tensor

    @classmethod
    def measure(
        cls,
        cfo: tf.Tensor,
        signal: tf.Tensor,
        first_order_signal: tf.Tensor,
        noise: tf.Tensor,
        shown: tf.Tensor,
        total: Callable[[tf.Tensor], tf.Tensor],
    ) -> "FirstOrderCFO":
        """Correlate each stream's fitted ``signal`` with the residual's ``first_order_signal``.

        Both are ``[row, antenna, subcarrier]``, with that ``noise``; ``shown`` is the row's
        ``shows_cfo``. ``total`` sums ``[row, antenna]`` over all that belong to a user.
        """
        weights = tf.sign(shown) / noise / 12**0.5
        match = scale(weights, tf.reduce_sum(tf.math.conj(signal) * first_order_signal, -1))
        energy, gradient = weights * inner(signal, signal) / 12**0.5, total(tf.math.imag(match))
        curvature, cautious = (
            total(energy * share) + LEAST_CURVATURE
            for share in (shown, tf.maximum(shown, LEAST_SHOWN))
        )
        # Fading changes the real part as much as the imaginary one. A CFO changes only the latter.
        variance = tf.maximum(total(tf.math.real(match) ** 2) / curvature**2, 0.5 / curvature)
        step = tf.clip_by_value(cfo + gradient / cautious, -np.pi, np.pi) - cfo
        return cls(cfo + gradient / curvature, 0.5 / curvature, variance, step)


class PhaseRotation(NamedTuple):
    """The common rotation of a user's components between two snapshots, ``[batch * stream]``."""

    phase: tf.Tensor
    #: The effective number of components, and their present power in units of their mean power.
    num_components: tf.Tensor
    power: tf.Tensor
    #: The part of their squared change that is due to deviations from the common phase.
    phase_scatter: tf.Tensor
    #: In the same units: one modulus' squared change, and the part of it that noise explains.
    change: tf.Tensor
    noise: tf.Tensor

    @classmethod
    def between(
        cls,
        then: ChannelSnapshot,
        now: ChannelSnapshot,
        power: tf.Tensor,
        antenna_weights: tf.Tensor,
        num_layers: int,
    ) -> "PhaseRotation":
        """``power`` and ``antenna_weights`` are as for ``DopplerEstimate.add``."""
        noise = (then.variance + now.variance) / 2
        relevance, noise = component_weights(power, noise, antenna_weights), noise[..., None]
        weights = relevance / (power[:, None] + noise + 1e-12)

        def total(x: tf.Tensor) -> tf.Tensor:
            return sum_by_user(tf.reduce_sum(x, [1, 2]), num_layers)

        (a, b), (c, d) = tf.unstack(then.value, axis=1), tf.unstack(now.value, axis=1)
        old, new = tf.sqrt(a**2 + b**2 + 1e-20), tf.sqrt(c**2 + d**2 + 1e-20)
        count = total(relevance) + 1e-12
        real, imaginary = total(weights * (a * c + b * d)) + 1e-12, total(weights * (a * d - b * c))
        phase = tf.atan2(imaginary, real)
        change = tf.reduce_sum((now.value - rotate_phase(then.value, phase, axis=1)) ** 2, 1)
        return cls(
            phase,
            count,
            total(weights * old * new),
            total(weights * (change - (new - old) ** 2)),
            total(weights * (new - old) ** 2) / count,
            total(weights * noise) / count + 1e-12,
        )

    def squared_spread(self, lag: float) -> tf.Tensor:
        """The squared Doppler spread around the CFO, for a ``lag`` within the coherence time."""
        return (
            2 * (self.change + self.phase_scatter / self.num_components - 2 * self.noise) / lag**2
        )
