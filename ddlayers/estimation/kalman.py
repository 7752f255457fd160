r"""Independent Kalman filters, one for each antenna and channel component.

With the transition :math:`A`, the readout :math:`C`, the component's power :math:`p` and the
measurement's information :math:`\lambda`:

.. math::
    m \leftarrow A m, \quad P \leftarrow A (P - p I) A^T + p I, \qquad
    m \leftarrow m + P C^T u, \quad
    P \leftarrow P - \lambda P C^T (I + \lambda C P C^T)^{-1} C P

where :math:`u` is the innovation over its covariance: the score of the predicted channel.

All of it is in double precision: the arrays are small, and the covariance falls by ten orders
of magnitude at high SNR. Arrays are ``[batch, row, column, antenna, component]``. The columns of
a mean are its real and imaginary parts, since every matrix that acts on it is real.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.cfo import rotate_phase
from ..kernels.numerics import swap_axes
from ..kernels.small_matrices import invert, times

#: The share of a component's power under which its variances are rounding error.
ROUNDING = 1e-12


def _left(matrix: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """One ``matrix [batch, m, n]`` for all of an example's components."""
    return times(matrix[..., None, None], x)


def _right(x: tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
    """``x`` times the transpose of such a matrix."""
    return times(x, swap_axes(matrix, 1, 2)[..., None, None])


def _transposed(x: tf.Tensor) -> tf.Tensor:
    return swap_axes(x, 1, 2)


def identity(size: int) -> tf.Tensor:
    """The unit matrix for each component."""
    return tf.eye(size, dtype=tf.float64)[:, :, None, None]


def per_antenna(x: tf.Tensor) -> tf.Tensor:
    """``[batch, antenna]`` as a factor on these arrays."""
    return x[:, None, None, :, None]


def trace(x: tf.Tensor) -> tf.Tensor:
    """``[batch, antenna]``: summed over the diagonal and the components."""
    return tf.reduce_sum(x * identity(x.shape[1]), [1, 2, 4])


def shrinkage(covariance: tf.Tensor, information: tf.Tensor) -> tf.Tensor:
    """``(I + information * covariance)^-1``, for ``information [batch, antenna]``."""
    return invert(identity(covariance.shape[1]) + per_antenna(information) * covariance)


class KalmanState(NamedTuple):
    """The mean and the covariance of each component's state."""

    mean: tf.Tensor
    covariance: tf.Tensor

    def advance(self, transition: tf.Tensor, power: tf.Tensor) -> "KalmanState":
        """One step of a stationary process of this ``power [batch, antenna, component]``."""
        stationary = identity(transition.shape[1]) * power[:, None, None]
        moved = _right(_left(transition, self.covariance - stationary), transition)
        return KalmanState(_left(transition, self.mean), moved + stationary)

    def rotated(self, angle: tf.Tensor) -> "KalmanState":
        """The state times ``exp(j angle [batch])``."""
        return self._replace(mean=rotate_phase(self.mean, angle))

    def read(self, readout: tf.Tensor) -> tuple["KalmanState", tf.Tensor]:
        """The Gaussian of ``readout @ state``, and its cross-covariance with the state."""
        cross = _right(self.covariance, readout)
        return KalmanState(_left(readout, self.mean), _left(readout, cross)), cross

    def update(
        self,
        prior: "KalmanState",
        cross: tf.Tensor,
        score: tf.Tensor,
        information: tf.Tensor,
        coverage: tf.Tensor = 1.0,
    ) -> "KalmanState":
        """The update with a measurement that moved ``prior.mean`` by ``prior.covariance @ score``.

        A measurement that observes only the share ``coverage [batch, 1]`` of the channel's
        dimensions removes only that share of the variance.
        """
        gain = per_antenna(coverage * information) * shrinkage(prior.covariance, information)
        covariance = self.covariance - times(times(cross, gain), _transposed(cross))
        return KalmanState(
            self.mean + times(cross, score), (covariance + _transposed(covariance)) / 2
        )

    def reversed(self) -> "KalmanState":
        """The state with time reversed, which negates its entries of odd order."""
        signs = (-1.0) ** np.arange(self.mean.shape[1])[:, None, None, None]
        return KalmanState(self.mean * signs, self.covariance * (signs * signs[:, 0]))

    def join(self, other: "KalmanState", power: tf.Tensor) -> "KalmanState":
        """Combine with a state from other measurements, counting their common prior once."""
        stationary = identity(self.mean.shape[1]) * power[:, None, None]
        mine, theirs = (invert(b.covariance + ROUNDING * stationary) for b in (self, other))
        covariance = invert(mine + theirs - identity(self.mean.shape[1]) / power[:, None, None])
        return KalmanState(
            times(covariance, times(mine, self.mean) + times(theirs, other.mean)), covariance
        )
