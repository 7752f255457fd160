r"""Nonlinear shrinkage of a sample covariance over the antennas towards a white floor.

In units of the floor, each eigenvalue :math:`\lambda` of the sample covariance becomes

.. math::
    \lambda - \frac{s^2}{1 + s} + \frac{s^2}{\lambda + s}

This flattens the eigenvalues that few samples scatter around the floor, keeps those far above it,
and never changes their order. The slack :math:`s` grows with that scatter. Linear shrinkage would
understate a strong direction as much as it flattens the others.
"""

import numpy as np
import tensorflow as tf

from ..kernels.numerics import as_complex, scale
from ..kernels.small_matrices import invert, on_last_axes

#: Roundings by which the diagonal is raised, so that the covariance stays positive.
ROUNDINGS = 100


def diagonal_covariance(powers: tf.Tensor) -> tf.Tensor:
    """``[..., antenna]`` to complex ``[..., antenna, antenna]``."""
    return as_complex(powers[..., None] * np.eye(powers.shape[-1]))


def scatter(num_antennas: int, num_samples: tf.Tensor) -> tf.Tensor:
    """About how far the eigenvalues of white noise stray, in units of its power."""
    load = num_antennas / (num_samples + 1)
    return load + tf.sqrt(load)


def shrunk(sample: tf.Tensor, floor: tf.Tensor, slack: tf.Tensor) -> tf.Tensor:
    """``floor`` is ``[..., antenna]``, and ``slack`` is ``[...]``."""
    count, white = floor.shape[-1], diagonal_covariance(floor)
    sample *= 1 + ROUNDINGS * np.finfo(floor.dtype.as_numpy_dtype).eps * np.eye(count)
    slack = slack[..., None, None]
    amplitudes = tf.sqrt(floor[..., None] * floor[..., None, :])
    inverse = on_last_axes(invert, scale(1 / amplitudes, sample + scale(slack, white)))
    # In this form, nothing cancels in a strong direction.
    return sample - scale(slack**2 / (1 + slack), white) + scale(slack**2 * amplitudes, inverse)
