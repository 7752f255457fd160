r"""What a site's channels have in common, as a prior on each slot's delay-Doppler spectrum.

Each power :math:`p_i` that a slot has learnt is pooled with the prior's :math:`e^{w_i}`,

.. math::
    p_i \leftarrow p_i^{1 - \lambda}\, e^{w_i}

and their sum is then restored. With :math:`\lambda = 1` the shape is the prior's alone, and with
:math:`\lambda = w = 0` the slot's. The :math:`w_i` are interpolated between knots that no grant
changes, so one prior serves every allocation of a numerology.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import double, ratio

NUM_KNOTS = 33
#: Powers with less of the sum are pooled like this one, since they say only that nothing is there.
LEAST_SHARE = 1e-7


def _knots(last: float, fine: float) -> np.ndarray:
    """Evenly spaced within ``fine`` of zero, and geometrically beyond."""
    return fine * np.sinh(np.arcsinh(last / fine) * np.linspace(-1, 1, NUM_KNOTS))


#: In symbol durations, and in subcarrier spacings.
DELAY_KNOTS, DOPPLER_KNOTS = _knots(0.25, 0.002), _knots(0.55, 0.03)


def _pooled(
    powers: tf.Tensor, places: np.ndarray, knots: np.ndarray, logits: tf.Tensor, share: tf.Tensor
) -> tf.Tensor:
    interpolation = np.stack([np.interp(places, knots, hat) for hat in np.eye(len(knots))])
    total = tf.reduce_sum(powers, -1, keepdims=True)
    own = tf.math.log(ratio(powers, total) + LEAST_SHARE)
    pooled = powers * tf.exp(double(logits)[None] @ interpolation - double(share) * own)
    return pooled * ratio(total, tf.reduce_sum(pooled, -1, keepdims=True))


class SpectrumPrior(NamedTuple):
    """With zeros, it changes nothing."""

    #: ``[knot]``: the logarithms :math:`w`.
    delay: tf.Tensor
    doppler: tf.Tensor
    #: :math:`\lambda` for each of the two.
    shares: tf.Tensor

    def on_paths(self, powers: tf.Tensor, delays: np.ndarray) -> tf.Tensor:
        """Pool a power delay profile ``[batch * stream, path]``."""
        return _pooled(powers, delays, DELAY_KNOTS, self.delay, self.shares[0])

    def on_lines(self, powers: tf.Tensor, dopplers: np.ndarray) -> tf.Tensor:
        """Pool a Doppler spectrum ``[batch * stream, line]``."""
        return _pooled(powers, dopplers, DOPPLER_KNOTS, self.doppler, self.shares[1])
