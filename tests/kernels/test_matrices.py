"""The factorisations of many small matrices, against NumPy's."""

import gc
import weakref

import numpy as np
import pytest
import tensorflow as tf
from support import assert_close, complex_normal, eagerly, in_graph

from ddlayers.kernels.jacobi import converged_eigh, eigh
from ddlayers.kernels.small_matrices import invert, whitener

#: An eager call has other code than a graph.
either_way = pytest.mark.parametrize("run", [eagerly, in_graph])


def covariances(size, rank):
    draws = complex_normal(np.random.default_rng(size), 3, size, rank)
    return draws @ draws.conj().swapaxes(1, 2)


@either_way
@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_the_whitener_is_the_inverse_cholesky_factor(size, run):
    matrix = covariances(size, size + 2)
    assert_close(
        run(whitener, tf.constant(matrix)), np.linalg.inv(np.linalg.cholesky(matrix)), 1e-10
    )


@pytest.mark.parametrize("snr_db", [20, 40, 60, 80])
def test_rounding_grows_no_faster_than_the_condition_number(snr_db):
    """On the covariance of a narrow spectrum, whose pivots fall steeply."""
    cycles = np.outer(np.arange(32), np.random.default_rng(0).uniform(-0.1, 0.2, 30))
    lines, snr = np.exp(2j * np.pi * cycles), 10 ** (snr_db / 10)
    matrix = (snr / 30 * lines @ lines.conj().T + np.eye(32))[None]
    assert_close(invert(tf.constant(matrix)), np.linalg.inv(matrix), 1e-13 * snr)
    white = in_graph(whitener, tf.constant(matrix))
    assert_close(white, np.linalg.inv(np.linalg.cholesky(matrix)), 1e-13 * snr)


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (2, 2), (3, 1), (6, 9), (7, 3)])
def test_jacobi_finds_the_eigenvalues_and_their_vectors(size, rank):
    matrix = covariances(size, rank)
    values, vectors = map(np.asarray, eigh(tf.constant(matrix), 6))
    assert_close(np.sort(values), np.linalg.eigvalsh(matrix), 1e-9)
    assert_close(vectors * values[:, None] @ vectors.conj().swapaxes(1, 2), matrix, 1e-9)


@either_way
@pytest.mark.parametrize(("size", "rank"), [(2, 2), (3, 1), (23, 8), (23, 30)])
def test_values_over_ten_decades_are_found_to_the_end(size, rank, run):
    rng = np.random.default_rng(size)
    vectors = np.linalg.qr(complex_normal(rng, 3, size, size))[0]
    values = np.geomspace(1, 1e-10, size) * (np.arange(size) < rank)
    matrix = vectors * values @ vectors.conj().swapaxes(1, 2)
    values, vectors = run(converged_eigh, tf.constant(matrix))
    assert_close(vectors @ vectors.conj().swapaxes(1, 2), np.tile(np.eye(size), (3, 1, 1)), 1e-10)
    assert_close(vectors * values[:, None] @ vectors.conj().swapaxes(1, 2), matrix, 1e-8)


@either_way
@pytest.mark.parametrize("function", [invert, whitener, converged_eigh])
def test_a_nan_stays_in_its_matrix(function, run):
    matrix = covariances(7, 9) * np.array([1, np.nan, 1])[:, None, None]
    found = tf.nest.flatten(run(function, tf.constant(matrix)))[0]
    assert np.isnan(found[1]).any() and np.isfinite(found[::2]).all()


def rebuilt(function):
    """A function of the matrix that depends on every value and vector, but on no phase."""

    def root(matrix):
        values, vectors = function(matrix)
        roots = tf.complex(tf.sqrt(tf.math.real(values)), tf.constant(0, tf.float64))
        return tf.matmul(vectors * roots[:, None], vectors, adjoint_b=True)

    return root


@pytest.mark.parametrize("size", [2, 5, 10])
@pytest.mark.parametrize(
    ("ours", "tensorflows"),
    [
        (invert, tf.linalg.inv),
        (whitener, lambda x: tf.linalg.inv(tf.linalg.cholesky(x))),
        (rebuilt(converged_eigh), rebuilt(tf.linalg.eigh)),
    ],
)
def test_the_closed_form_gradients_are_tensorflows(ours, tensorflows, size):
    rng = np.random.default_rng(size)
    draws, weights = (tf.constant(complex_normal(rng, 3, size, n)) for n in (size + 3, size))

    def gradient(function):
        with tf.GradientTape() as tape:
            tape.watch(draws)
            loss = tf.math.real(weights * function(tf.matmul(draws, draws, adjoint_b=True)))
        return tape.gradient(loss, draws)

    assert_close(gradient(ours), gradient(tensorflows), 1e-7)


def test_a_graph_with_such_a_gradient_is_freed_with_its_function():
    function = tf.function(lambda x: invert(x)).get_concrete_function(covariances(5, 7))
    graph = weakref.ref(function.graph)
    del function
    gc.collect()
    assert graph() is None


def test_equal_eigenvalues_leave_the_gradient_finite():
    matrix = tf.eye(4, batch_shape=[1], dtype=tf.complex128)
    with tf.GradientTape() as tape:
        tape.watch(matrix)
        values, _ = eigh(matrix, 2)
    assert_close(tape.gradient(values, matrix), matrix, 1e-9)
