"""The eigenvectors of Hermitian matrices, by Jacobi rotations in Brent and Luk's parallel order.

XLA's own routine stops when the whole batch has converged, so one example would change another's
result. Its gradient is also unbounded where eigenvalues coincide.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from .loops import repeat
from .numerics import abs2, as_complex, pad_to, scale, swap_axes, where_example
from .steps import with_gradient

#: Entries under this share of the trace are rounding error, and cause no rotation.
NEGLIGIBLE = 1e-12
#: This share of the trace makes a matrix definite, though single precision has rounded its factors.
SHIFT = 1e-6
#: These leave under 1e-8 of a Doppler covariance off the diagonal. Four of ``eigh`` leave 1e-4.
NUM_SWEEPS = 5
#: Between values this close, relatively, the gradient would be single precision's rounding.
ALIKE = 1e-6

#: A matrix's entry between the vectors of two rows.
Entry = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]


def eigh(matrix: tf.Tensor, num_sweeps: int) -> tuple[tf.Tensor, tf.Tensor]:
    """The values and column vectors of ``matrix [batch, n, n]``, in no order.

    The vectors are orthonormal after any number of sweeps.
    """
    size = matrix.shape[1]
    least = NEGLIGIBLE * tf.math.real(tf.linalg.trace(matrix))[:, None, None] + 1e-100
    # Row i holds vector i, and then the matrix times it.
    images = swap_axes(matrix, 1, 2)
    rows = tf.concat([tf.zeros_like(images) + np.eye(size), images], 2)

    def entry(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        return _inner(a[..., :size], b[..., size:])

    # One rotation diagonalises a 2 x 2 matrix.
    rows = _swept(rows, entry, least, min(size - 1, 1) if size <= 2 else num_sweeps)
    return tf.math.real(entry(rows, rows))[..., 0], swap_axes(rows[..., :size], 1, 2)


def converged_eigh(matrix: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Likewise for a positive semidefinite matrix, and a use that no vector's phase changes.

    Its gradient is first-order perturbation theory, which needs no loop.
    """

    def pull_back(found: tuple[tf.Tensor, tf.Tensor], gradients: tuple[tf.Tensor, ...]) -> Any:
        (values, vectors), (of_values, of_vectors) = found, gradients
        gaps, sizes = values[:, None] - values[..., None], abs(values)
        least = ALIKE * (sizes[:, None] + sizes[..., None])
        least += NEGLIGIBLE * tf.reduce_sum(sizes, 1)[:, None, None] + 1e-100
        mixing = scale(gaps / (gaps**2 + least**2), tf.matmul(vectors, of_vectors, adjoint_a=True))
        mixing += as_complex(of_values[:, None] * np.eye(values.shape[1]))
        return tf.matmul(vectors @ mixing, vectors, adjoint_b=True)

    solver = _one_sided if matrix.shape[1] > 2 else lambda x: eigh(x, 1)
    return with_gradient(_tensorflows if tf.executing_eagerly() else solver, pull_back, matrix)


def _tensorflows(matrix: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Outside XLA it takes each matrix alone, and is one operation. It would raise on NaN."""
    size = tf.reduce_sum(abs2(matrix), [1, 2])
    values, vectors = tf.linalg.eigh(
        where_example(tf.math.is_finite(size), matrix, tf.zeros_like(matrix))
    )
    return tf.math.real(values) + 0 * size[:, None], vectors


def _one_sided(matrix: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Veselić and Hari's method: rotate the pivoted Cholesky factor's columns until orthogonal.

    Where the values span many decades, it needs half the sweeps of :func:`eigh`.
    """
    eye, trace = np.eye(matrix.shape[1]), tf.math.real(tf.linalg.trace(matrix))[:, None] + 1e-100
    columns = _pivoted_cholesky(scale(1 / trace[..., None], matrix) + SHIFT * eye)
    columns = _swept(columns, _inner, NEGLIGIBLE * SHIFT, NUM_SWEEPS)
    powers = tf.math.real(_inner(columns, columns))
    vectors = swap_axes(scale(tf.math.rsqrt(powers), columns), 1, 2)
    # The weakest are the last to become orthogonal. Gram-Schmidt, to first order, moves only them.
    later = np.tri(len(eye)).T - eye / 2
    for _ in range(2):
        vectors -= vectors @ ((tf.matmul(vectors, vectors, adjoint_a=True) - eye) * later)
    return trace * (powers[..., 0] - SHIFT), vectors


def _pivoted_cholesky(matrix: tf.Tensor) -> tf.Tensor:
    """The factor's columns as rows, each for the largest diagonal entry that is left."""
    size, dtype = matrix.shape[1], matrix.dtype.real_dtype

    def eliminate(index: tf.Tensor, last: tuple[tf.Tensor, tf.Tensor]) -> tuple[tf.Tensor, ...]:
        rest, columns = last
        diagonal = tf.math.real(tf.linalg.diag_part(rest))
        row = tf.gather(rest, tf.argmax(diagonal, 1), batch_dims=1)[:, None]
        row = scale(tf.math.rsqrt(tf.reduce_max(diagonal, 1))[:, None, None], row)
        column = tf.math.conj(row)
        placed = scale(tf.one_hot(index, size, dtype=dtype)[:, None], column)
        return rest - swap_axes(column, 1, 2) * row, columns + placed

    return repeat(eliminate, (matrix, tf.zeros_like(matrix)), size)[1]


def _inner(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tf.math.conj(a) * b, -1, keepdims=True)


def _swept(rows: tf.Tensor, entry: Entry, least: tf.Tensor, num_sweeps: int) -> tf.Tensor:
    """In a sweep, each row meets every other. Row i meets row i + half, and then all move on."""
    size = rows.shape[1]
    half = (size + 1) // 2
    circle = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    following = np.arange(2 * half)
    following[circle] = np.roll(circle, 1)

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

    return repeat(rotate, pad_to(rows, 2 * half, axis=1), num_sweeps * len(circle))[:, :size]
