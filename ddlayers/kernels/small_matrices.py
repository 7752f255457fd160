"""Many small matrices at once, as ``[batch, row, column, ...]``.

Written element by element, which XLA fuses and vectorises. Its factorisations take one at a time.
"""

import numpy as np
import tensorflow as tf

from .numerics import scale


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


def invert(matrix: tf.Tensor) -> tf.Tensor:
    """By Gauss-Jordan elimination in place. Positive definite matrices need no pivoting."""
    size, one = matrix.shape[1], tf.constant(1, matrix.dtype)
    for i in range(size):
        in_column = (np.arange(size) == i).reshape(size, *[1] * (matrix.shape.rank - 3))
        in_row, row = in_column[:, None], matrix[:, i : i + 1]
        row = scale(1 / tf.math.real(row[:, :, i : i + 1]), tf.where(in_column, one, row))
        column = tf.where(in_row, -one, matrix[:, :, i : i + 1])
        matrix = tf.where(in_row | in_column, 0 * one, matrix) - column * row
    return matrix
