"""The factorisations of many small matrices, against NumPy's."""

import numpy as np
import pytest
import tensorflow as tf
from support import assert_close, complex_normal

from ddlayers.kernels.jacobi import eigh
from ddlayers.kernels.small_matrices import whitener


def covariances(size, rank):
    draws = complex_normal(np.random.default_rng(size), 3, size, rank)
    return draws @ draws.conj().swapaxes(1, 2)


@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_the_whitener_is_the_inverse_cholesky_factor(size):
    matrix = covariances(size, size + 2)
    assert_close(whitener(tf.constant(matrix)), np.linalg.inv(np.linalg.cholesky(matrix)), 1e-10)


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (2, 2), (3, 1), (6, 9), (7, 3)])
def test_jacobi_finds_the_eigenvalues_and_their_vectors(size, rank):
    matrix = covariances(size, rank)
    values, vectors = map(np.asarray, eigh(tf.constant(matrix), 6))
    assert_close(np.sort(values), np.linalg.eigvalsh(matrix), 1e-9)
    assert_close(vectors * values[:, None] @ vectors.conj().swapaxes(1, 2), matrix, 1e-9)


def test_equal_eigenvalues_leave_the_gradient_finite():
    matrix = tf.eye(4, batch_shape=[1], dtype=tf.complex128)
    with tf.GradientTape() as tape:
        tape.watch(matrix)
        values, _ = eigh(matrix, 2)
    assert_close(tape.gradient(values, matrix), matrix, 1e-9)
