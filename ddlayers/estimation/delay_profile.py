r"""The power delay profile, as the channel's Karhunen-Loeve (KL) basis and the powers along it.

The KL basis diagonalises the covariance of the channel's prolate coefficients. Its elements are
called components. A sample covariance :math:`S` from few draws has too low a rank, so it is shrunk
towards the covariance of independent paths :math:`a`, whose powers come from Capon's
minimum-variance filters:

.. math::
    R = \beta S + (1 - \beta) \sum_a (w_a^T S w_a)\, a a^T, \qquad
    w_a = \frac{(R + \sigma^2 I)^{-1} a}{a^T (R + \sigma^2 I)^{-1} a}

Capon's sidelobes are far lower than a periodogram's, which makes a cycle slip on a part of the band
less likely.

XLA's eigendecomposition is slow, and its gradient is unbounded where eigenvalues coincide. Subspace
tracking replaces it: small Jacobi rotations move the basis towards the eigenvectors of :math:`R`,
which also lets each component keep its Kalman filter.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import ratio, transform_rows

#: The averaging length in symbols. Longer is steadier, and follows a change more slowly.
MEMORY = 400
#: The least power of a component over its measurement noise: more admits noise, less misses paths.
LEAST_POWER = 0.03
#: The number of independent draws at which :math:`\beta` is one half.
HALF_TRUST = 10
#: Within this squared relative gap, two powers count as equal and their rotation is damped.
ALIKE_POWERS = 0.1
#: The damping of a basis vector that is part of many rotations. More is steadier, and slower.
ROTATION_DAMPING = 8
#: The largest rotation in one step, in radians. Much more would break the orthogonality.
LARGEST_ROTATION = 1.0
#: The noise-to-signal ratio at which an antenna's weight in the profile halves.
HALF_WEIGHT_NOISE = 0.05


def change_basis(x: tf.Tensor, kl_basis: tf.Tensor, back: bool = False) -> tf.Tensor:
    """Coefficients ``[batch, ..., component]`` in ``kl_basis``, or with ``back`` the inverse."""
    flat = tf.reshape(x, [-1, x.shape[1:-1].num_elements(), x.shape[-1]])
    return tf.reshape(tf.matmul(flat, kl_basis, transpose_b=not back), [-1, *x.shape[1:]])


def weights_from_noise(noise: tf.Tensor, counts: tf.Tensor = 1.0) -> tf.Tensor:
    """``[batch, draw]``, summing to 1. They are equal, except for antennas with mostly noise."""
    weights = counts / (noise + HALF_WEIGHT_NOISE)
    return weights / tf.reduce_sum(weights, 1, keepdims=True)


def _gram(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """The rows' Gram matrix. On a CPU, XLA takes several times as long for the columns'."""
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
    share = tf.maximum(largest / LARGEST_ROTATION**4, 1) ** -0.25
    return tf.eye(power.shape[-1], dtype=power.dtype) + share * angles + share**2 * square / 2


def rotated_towards(kl_basis: tf.Tensor, covariance: tf.Tensor, power: tf.Tensor) -> tf.Tensor:
    """One step towards the eigenvectors of ``covariance``, which is given in ``kl_basis``."""
    rotated = _jacobi_rotation(covariance, power) @ kl_basis
    # One Newton step keeps the basis orthogonal over any number of rotations.
    eye = tf.eye(power.shape[-1], dtype=power.dtype)
    return (1.5 * eye - 0.5 * _gram(rotated, rotated)) @ rotated


class PowerDelayProfile(NamedTuple):
    """Running means over the symbols seen. Matrices are ``[batch, component, component]``."""

    #: The covariance of the measured coefficients, noise included.
    moment: tf.Tensor
    #: ``[batch]``: the variance of that noise.
    noise: tf.Tensor
    #: ``[batch]``: the effective number of symbols in the means.
    count: tf.Tensor
    #: Orthogonal; a row for each uncorrelated component.
    kl_basis: tf.Tensor
    #: ``[batch, component]``: each component's power.
    power: tf.Tensor

    @classmethod
    def empty(cls, like: tf.Tensor, kl_basis: np.ndarray) -> "PowerDelayProfile":
        """Before any symbol. ``like`` is ``[batch]``, and ``kl_basis`` holds column vectors."""
        zero = tf.zeros_like(like)
        first = zero[:, None, None] + tf.constant(kl_basis.T, like.dtype)
        return cls(tf.zeros_like(first), zero, zero, first, tf.ones_like(first[:, 0]))

    def add(
        self, measured: tf.Tensor, noise: tf.Tensor, draw_weights: tf.Tensor, weight: tf.Tensor
    ) -> "PowerDelayProfile":
        """Average in ``measured [batch, part, draw, component]`` as ``weight [batch]`` symbols.

        ``measured`` is in the present basis. ``noise`` and ``draw_weights`` are ``[batch, draw]``.
        """
        measured = change_basis(measured, self.kl_basis, back=True)
        rows, weighted = (
            tf.reshape(x, [-1, 2 * x.shape[2], x.shape[3]])
            for x in (measured, measured * draw_weights[:, None, :, None])
        )
        count = self.count * (1 - weight / MEMORY) + weight
        step = ratio(weight, count)
        moment = tf.matmul(rows, weighted, transpose_a=True)
        return self._replace(
            moment=self.moment + step[:, None, None] * (moment - self.moment),
            noise=self.noise + step * (tf.reduce_sum(draw_weights * noise, 1) - self.noise),
            count=count,
        )

    def track_subspace(self, paths: np.ndarray, draws_per_symbol: tf.Tensor) -> "PowerDelayProfile":
        """Update the powers, and rotate the basis one step. ``paths`` is ``[path, component]``."""
        eye = tf.eye(paths.shape[1], dtype=self.moment.dtype)
        noise = self.noise[:, None] + 1e-7
        measured = (
            _gram(self.kl_basis @ self.moment, self.kl_basis) - self.noise[:, None, None] * eye
        )
        total = tf.maximum(tf.reduce_sum(measured * eye, [1, 2]), 0)[:, None]

        in_kl_basis = transform_rows(self.kl_basis, tf.constant(paths.T, eye.dtype))
        capon = in_kl_basis / (self.power + noise)[..., None]
        capon /= tf.reduce_sum(capon * in_kl_basis, 1, keepdims=True)
        path_power = tf.maximum(tf.reduce_sum(capon * (measured @ capon), 1), 0)
        path_power *= ratio(total, tf.reduce_sum(path_power * (paths**2).sum(1), -1)[:, None])
        independent = _gram(in_kl_basis, path_power[:, None] * in_kl_basis)

        draws = (self.count * draws_per_symbol)[:, None, None]
        covariance = independent + draws / (draws + HALF_TRUST) * (measured - independent)
        power = tf.maximum(tf.reduce_sum(covariance * eye, -1), 0) + LEAST_POWER * noise
        kl_basis = rotated_towards(self.kl_basis, covariance, power)
        return self._replace(kl_basis=kl_basis, power=power)

    def rotation_from(self, old: "PowerDelayProfile") -> tf.Tensor:
        """This basis, expressed in the ``old`` one."""
        return _gram(self.kl_basis, old.kl_basis)
