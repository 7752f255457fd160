"""Many small matrices at once, as ``[batch, row, column, ...]``.

Written element by element, which XLA fuses and vectorises. Its factorisations take one at a time.
The factorisations' gradients are closed forms, so the backward pass has no loop over the pivots.
"""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from .loops import repeat
from .numerics import SHORT, scale, short_sum, swap_axes
from .steps import with_gradient

#: Beyond this size, a loop over the pivots both compiles and runs faster than their sequence.
LARGEST_UNROLLED = 3
#: A matrix product's overhead, in multiplications. A smaller product is written out.
PRODUCT_OVERHEAD = 200


def times(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """The matrix products."""
    return sum(a[:, :, i, None] * b[:, None, i] for i in range(b.shape[1]))


def diagonal(matrix: tf.Tensor) -> tf.Tensor:
    """``[batch, row, ...]``, real."""
    return tf.math.real(tf.stack([matrix[:, i, i] for i in range(matrix.shape[1])], 1))


def diagonal_matrix(entries: tf.Tensor) -> tf.Tensor:
    """Complex, from real ``entries [batch, row, ...]``."""
    size = entries.shape[1]
    eye = np.eye(size).reshape(size, size, *[1] * (entries.shape.rank - 2))
    real = entries[:, None] * eye
    return tf.complex(real, tf.zeros_like(real))


def matmul(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """``a @ b``, for matrices on the last two axes."""
    if a.shape[-2] * a.shape[-1] * b.shape[-1] > PRODUCT_OVERHEAD:
        return a @ b
    return short_sum(a[..., None] * b[..., None, :, :], -2)


def _product(*matrices: tf.Tensor) -> tf.Tensor:
    def of_two(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        if b.shape[1] > SHORT:
            return tf.einsum("bij...,bjk...->bik...", a, b)
        return short_sum(a[:, :, :, None] * b[:, None], 2)

    return functools.reduce(of_two, matrices)


def invert(matrix: tf.Tensor) -> tf.Tensor:
    """Of positive definite matrices, by Gauss-Jordan elimination in its Hermitian form."""
    return with_gradient(_invert, lambda inverse, g: -_product(inverse, g, inverse), matrix)


def whitener(covariance: tf.Tensor) -> tf.Tensor:
    """The inverse of the lower Cholesky factor, by Gaussian elimination in place."""
    size, ones = covariance.shape[1], [1] * (covariance.shape.rank - 3)
    lower = (np.tri(size) - np.eye(size) / 2).reshape(size, size, *ones)

    def pull_back(white: tf.Tensor, gradient: tf.Tensor) -> tf.Tensor:
        adjoint = tf.math.conj(swap_axes(white, 1, 2))
        return -_product(adjoint, _product(gradient, adjoint) * lower, white)

    is_one_operation = tf.executing_eagerly() and not ones and size > LARGEST_UNROLLED
    return with_gradient(_tensorflows if is_one_operation else _whitener, pull_back, covariance)


def _tensorflows(covariance: tf.Tensor) -> tf.Tensor:
    eye = tf.eye(covariance.shape[1], dtype=covariance.dtype)
    return tf.linalg.triangular_solve(tf.linalg.cholesky(covariance), eye)


def _invert(matrix: tf.Tensor) -> tf.Tensor:
    size, one = matrix.shape[1], tf.constant(1, matrix.dtype)
    places = np.arange(size, dtype=np.int32).reshape(size, *[1] * (matrix.shape.rank - 3))

    def eliminate(pivot: int | tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
        in_column, row = tf.equal(places, pivot), tf.gather(matrix, [pivot], axis=1)
        corner = tf.math.real(tf.gather(row, [pivot], axis=2))
        row = tf.where(in_column, -one, row)
        rest = tf.where(in_column[:, None] | in_column, 0 * one, matrix)
        return rest - _column(row) * scale(1 / corner, row)

    return -_for_each_pivot(eliminate, matrix)


def _whitener(covariance: tf.Tensor) -> tf.Tensor:
    size, one = covariance.shape[1], tf.constant(1, covariance.dtype)
    places = np.arange(size, dtype=np.int32).reshape(size, *[1] * (covariance.shape.rank - 3))

    def eliminate(pivot: int | tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
        in_column, is_later = tf.equal(places, pivot), tf.greater(places, pivot)
        row = tf.gather(matrix, [pivot], axis=1)
        root = tf.math.rsqrt(tf.math.real(tf.gather(row, [pivot], axis=2)))
        row = scale(root, tf.where(in_column, one, row))
        below = tf.where(in_column, 0 * one, matrix) - _column(row) * row
        above = tf.where(in_column[:, None], tf.where(is_later, 0 * one, row), matrix)
        return tf.where(is_later[:, None], below, above)

    return _for_each_pivot(eliminate, covariance)


def _column(row: tf.Tensor) -> tf.Tensor:
    """The matrix's own column differs by rounding, and each real pivot would amplify that."""
    return tf.math.conj(tf.expand_dims(row[:, 0], 2))


def on_last_axes(function: Callable[[tf.Tensor], tf.Tensor], matrices: tf.Tensor) -> tf.Tensor:
    """A ``function`` of this module, for ``matrices [batch, ..., row, column]``."""
    rank = matrices.shape.rank
    order = [0, rank - 2, rank - 1, *range(1, rank - 2)]
    return tf.transpose(function(tf.transpose(matrices, order)), np.argsort(order))


def _for_each_pivot(
    eliminate: Callable[[int | tf.Tensor, tf.Tensor], tf.Tensor], matrix: tf.Tensor
) -> tf.Tensor:
    if matrix.shape[1] > LARGEST_UNROLLED:
        return repeat(eliminate, matrix, matrix.shape[1])
    for pivot in range(matrix.shape[1]):
        matrix = eliminate(pivot, matrix)
    return matrix
