r"""The channel's uncorrelated components and their powers, learnt from the signal.

A covariance :math:`S` from few draws has too low a rank, so it is blended with that of independent
paths :math:`a`, whose powers are read through Capon's minimum-variance filters:

.. math::
    R = \beta S + (1 - \beta) \sum_a (w_a^T S w_a)\, a a^T, \qquad
    w_a = \frac{(R + \sigma^2 I)^{-1} a}{a^T (R + \sigma^2 I)^{-1} a}

Their sidelobes are far lower than a periodogram's, which keeps a stretch of subcarriers from
slipping alone.

XLA's eigendecomposition is slow, and its gradient is unbounded where powers coincide. The axes
turn towards the eigenvectors of :math:`R` by Jacobi rotations instead, a little with each symbol,
which also lets each component keep its Kalman filter.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import ratio, transform_rows

#: Symbols over which the profile forgets: longer is steadier, and slower to follow a change.
MEMORY = 400
#: The least power of a component over its measurement noise: more admits noise, less misses paths.
LEAST_POWER = 0.03
#: Independent draws at which the measured covariance counts for half, against independent paths.
HALF_TRUST = 10
#: Two powers count as alike, and their axes turn less, within this squared relative gap.
ALIKE_POWERS = 0.1
#: How much an axis that is in many rotations takes less of each: steadier, but slower to align.
ROTATION_DAMPING = 8
#: The most radians in one step. Much further, and the axes could not be kept orthogonal.
LARGEST_TURN = 1.0
#: An antenna's noise, over its power, at which its say in the profile halves.
HALF_SAY_NOISE = 0.05


def rotate(x: tf.Tensor, axes: tf.Tensor, back: bool = False) -> tf.Tensor:
    """Coefficients ``[batch, ..., component]`` onto ``axes``, or back from them."""
    flat = tf.reshape(x, [-1, x.shape[1:-1].num_elements(), x.shape[-1]])
    return tf.reshape(tf.matmul(flat, axes, transpose_b=not back), [-1, *x.shape[1:]])


def draw_weights(noise: tf.Tensor, counts: tf.Tensor = 1.0) -> tf.Tensor:
    """``[batch, draw]``, summing to 1: equal, but for an antenna that sees mostly noise."""
    weights = counts / (noise + HALF_SAY_NOISE)
    return weights / tf.reduce_sum(weights, 1, keepdims=True)


def _gram(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Of rows. On a CPU, XLA takes several times as long over columns."""
    return tf.matmul(a, b, transpose_b=True)


def _jacobi_rotation(covariance: tf.Tensor, power: tf.Tensor) -> tf.Tensor:
    """A nearly orthogonal matrix that takes ``covariance`` towards its diagonal, ``power``."""
    gap = power[..., None] - power[:, None]
    # Where two powers are alike the angle is ill-defined, and matters little.
    alike = ALIKE_POWERS * power[:, None] * power[..., None]
    angles = covariance * gap / (gap**2 + 4 * covariance**2 + alike)
    load = tf.reduce_sum(angles**2, -1)
    angles *= tf.math.rsqrt(1 + ROTATION_DAMPING * (load[:, None] + load[..., None]))
    square = angles @ angles
    # Hundreds of small angles can add up along one direction. This bounds that one's fourth power.
    largest = tf.reduce_sum(square**2, [1, 2], keepdims=True) / 2
    share = tf.maximum(largest / LARGEST_TURN**4, 1) ** -0.25
    return tf.eye(power.shape[-1], dtype=power.dtype) + share * angles + share**2 * square / 2


class DelayProfile(NamedTuple):
    """Running means over the symbols seen. Matrices are ``[batch, component, component]``."""

    #: The covariance of the measured coefficients, noise included.
    moment: tf.Tensor
    #: ``[batch]``: the variance of that noise.
    noise: tf.Tensor
    #: ``[batch]``: how many symbols stand behind them.
    count: tf.Tensor
    #: Orthogonal; a row for each uncorrelated component.
    axes: tf.Tensor
    #: ``[batch, component]``: the power along each axis.
    power: tf.Tensor

    @classmethod
    def empty(cls, like: tf.Tensor, axes: np.ndarray) -> "DelayProfile":
        """Before any symbol; ``like`` is ``[batch]``, and ``axes`` has them as columns."""
        zero = tf.zeros_like(like)
        first = zero[:, None, None] + tf.constant(axes.T, like.dtype)
        return cls(tf.zeros_like(first), zero, zero, first, tf.ones_like(first[:, 0]))

    def add(
        self, measured: tf.Tensor, noise: tf.Tensor, shares: tf.Tensor, weight: tf.Tensor
    ) -> "DelayProfile":
        """Take in ``measured [batch, part, draw, component]``, worth ``weight [batch]`` symbols.

        It lies on the present axes. ``noise`` and ``shares`` are ``[batch, draw]``.
        """
        measured = rotate(measured, self.axes, back=True)
        rows, weighted = (
            tf.reshape(x, [-1, 2 * x.shape[2], x.shape[3]])
            for x in (measured, measured * shares[:, None, :, None])
        )
        count = self.count * (1 - weight / MEMORY) + weight
        step = ratio(weight, count)
        moment = tf.matmul(rows, weighted, transpose_a=True)
        return self._replace(
            moment=self.moment + step[:, None, None] * (moment - self.moment),
            noise=self.noise + step * (tf.reduce_sum(shares * noise, 1) - self.noise),
            count=count,
        )

    def align(self, paths: np.ndarray, draws_per_symbol: tf.Tensor) -> "DelayProfile":
        """Update the powers, and turn the axes one step. ``paths`` is ``[path, component]``."""
        eye = tf.eye(paths.shape[1], dtype=self.moment.dtype)
        noise = self.noise[:, None] + 1e-7
        measured = _gram(self.axes @ self.moment, self.axes) - self.noise[:, None, None] * eye
        total = tf.maximum(tf.reduce_sum(measured * eye, [1, 2]), 0)[:, None]

        on_axes = transform_rows(self.axes, tf.constant(paths.T, eye.dtype))
        capon = on_axes / (self.power + noise)[..., None]
        capon /= tf.reduce_sum(capon * on_axes, 1, keepdims=True)
        path_power = tf.maximum(tf.reduce_sum(capon * (measured @ capon), 1), 0)
        path_power *= ratio(total, tf.reduce_sum(path_power * (paths**2).sum(1), -1)[:, None])
        independent = _gram(on_axes, path_power[:, None] * on_axes)

        draws = (self.count * draws_per_symbol)[:, None, None]
        covariance = independent + draws / (draws + HALF_TRUST) * (measured - independent)
        power = tf.maximum(tf.reduce_sum(covariance * eye, -1), 0) + LEAST_POWER * noise
        axes = _jacobi_rotation(covariance, power) @ self.axes
        # One Newton step keeps the axes orthogonal however long the stream.
        return self._replace(axes=(1.5 * eye - 0.5 * _gram(axes, axes)) @ axes, power=power)

    def rotation_from(self, old: "DelayProfile") -> tf.Tensor:
        """These axes, as seen from the ``old`` ones."""
        return _gram(self.axes, old.axes)
