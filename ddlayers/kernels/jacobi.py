"""The eigenvectors of Hermitian matrices, by Jacobi rotations in Brent and Luk's parallel order.

XLA's own routine stops when the whole batch has converged, so one example would change another's
result. Its gradient is also unbounded where eigenvalues coincide.
"""

import numpy as np
import tensorflow as tf

from .loops import repeat
from .numerics import abs2, pad_to, scale, swap_axes

#: Entries under this share of the trace are rounding error, and cause no rotation.
NEGLIGIBLE = 1e-12


def eigh(matrix: tf.Tensor, num_sweeps: int) -> tuple[tf.Tensor, tf.Tensor]:
    """The values and column vectors of ``matrix [batch, n, n]``, in no order.

    The vectors are orthonormal after any number of sweeps.
    """
    size = matrix.shape[1]
    half = (size + 1) // 2
    least = NEGLIGIBLE * tf.math.real(tf.linalg.trace(matrix))[:, None, None] + 1e-100
    # Row i holds vector i, and then the matrix times it. Row i meets row i + half.
    images = swap_axes(matrix, 1, 2)
    rows = tf.concat([tf.zeros_like(images) + np.eye(size), images], 2)
    circle = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    following = np.arange(2 * half)
    following[circle] = np.roll(circle, 1)

    def entry(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.math.conj(a[..., :size]) * b[..., size:], -1, keepdims=True)

    def rotate(_: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        first, second = rows[:, :half], rows[:, half:]
        gap, coupling = (
            tf.math.real(entry(first, first) - entry(second, second)) / 2,
            entry(second, first),
        )
        root = tf.sqrt(gap**2 + abs2(coupling) + least**2)
        tangent = scale(1 / (gap + tf.where(gap < 0, -root, root)), coupling)
        rotated = tf.concat([first + tangent * second, second - tf.math.conj(tangent) * first], 1)
        cosine = tf.math.rsqrt(1 + abs2(tangent))
        return tf.gather(scale(tf.concat([cosine, cosine], 1), rotated), following, axis=1)

    # One rotation diagonalises a 2 x 2 matrix.
    count = size - 1 if size <= 2 else num_sweeps * len(circle)
    rows = repeat(rotate, pad_to(rows, 2 * half, axis=1), count)[:, :size]
    return tf.math.real(entry(rows, rows))[..., 0], swap_axes(rows[..., :size], 1, 2)
