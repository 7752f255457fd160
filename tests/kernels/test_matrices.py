"""The factorisations of many small matrices, against NumPy's."""

import numpy as np
import pytest
import tensorflow as tf
from support import assert_close, complex_normal

from ddlayers.kernels.jacobi import eigh
from ddlayers.kernels.small_matrices import invert, whitener


def covariances(size, rank):
    draws = complex_normal(np.random.default_rng(size), 3, size, rank)
    return draws @ draws.conj().swapaxes(1, 2)


@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_the_whitener_is_the_inverse_cholesky_factor(size):
    matrix = covariances(size, size + 2)
    assert_close(whitener(tf.constant(matrix)), np.linalg.inv(np.linalg.cholesky(matrix)), 1e-10)


@pytest.mark.parametrize("snr_db", [20, 40, 60, 80])
def test_rounding_grows_no_faster_than_the_condition_number(snr_db):
    """On the covariance of a narrow spectrum, whose pivots fall steeply."""
    cycles = np.outer(np.arange(32), np.random.default_rng(0).uniform(-0.1, 0.2, 30))
    lines, snr = np.exp(2j * np.pi * cycles), 10 ** (snr_db / 10)
    matrix = (snr / 30 * lines @ lines.conj().T + np.eye(32))[None]
    assert_close(invert(tf.constant(matrix)), np.linalg.inv(matrix), 1e-13 * snr)
    white = whitener(tf.constant(matrix))
    assert_close(white, np.linalg.inv(np.linalg.cholesky(matrix)), 1e-13 * snr)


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
