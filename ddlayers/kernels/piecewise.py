"""Products with smooth functions, piece by piece.

On a short stretch of subcarriers, a few shapes span all of a channel's components to rounding
error. Going through those takes a fraction of the multiplications.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .numerics import transform_rows

#: The lengths of a piece that are tried.
SHORTEST_PIECE, LONGEST_PIECE = 32, 128
#: Two products must cost at most this share of one's multiplications, or they gain no time.
LARGEST_COST = 0.6


class Piecewise(NamedTuple):
    """A matrix ``[function, sample]``, as weights on the shapes of each piece."""

    #: ``[function, piece * shape]``; the matrix itself if there are no shapes.
    weights: np.ndarray
    #: ``[shape, sample of a piece]``.
    shapes: np.ndarray | None = None

    @classmethod
    def of(cls, matrix: np.ndarray, dtype: tf.DType) -> "Piecewise":
        """The cheapest form that equals ``matrix`` in this precision."""
        size, rounding = matrix.shape[1], np.finfo(dtype.as_numpy_dtype).eps
        best, least = cls(matrix), LARGEST_COST * matrix.size
        for length in range(SHORTEST_PIECE, min(LONGEST_PIECE, size // 2) + 1):
            if size % length:
                continue
            pieces = matrix.reshape(-1, length)
            _, strengths, shapes = np.linalg.svd(np.linalg.qr(pieces, "r"), full_matrices=False)
            shapes = shapes[strengths > rounding * np.linalg.norm(strengths)]
            weights = (pieces @ shapes.T).reshape(len(matrix), -1)
            if (cost := weights.size + len(shapes) * size) < least:
                best, least = cls(weights, shapes), cost
        return best

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """``x [..., function]`` times the matrix."""
        x = transform_rows(x, tf.constant(self.weights, x.dtype))
        return x if self.shapes is None else _on_each_piece(x, self.shapes)

    def adjoint(self, x: tf.Tensor) -> tf.Tensor:
        """``x [..., sample]`` times its transpose."""
        x = x if self.shapes is None else _on_each_piece(x, self.shapes.T)
        return transform_rows(x, tf.constant(self.weights.T, x.dtype))


def _on_each_piece(x: tf.Tensor, matrix: np.ndarray) -> tf.Tensor:
    product = tf.reshape(x, [-1, len(matrix)]) @ tf.constant(matrix, x.dtype)
    return tf.reshape(product, [-1, *x.shape[1:-1], x.shape[-1] // len(matrix) * matrix.shape[1]])
