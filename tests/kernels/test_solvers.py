"""Cheaper forms of a product or a solve, against dense linear algebra."""

import numpy as np
import pytest
import tensorflow as tf
from support import assert_close, complex_normal, relative_error

from ddlayers.kernels.conjugate_gradient import conjugate_gradient
from ddlayers.kernels.piecewise import Piecewise


@pytest.mark.parametrize("dtype", [tf.float32, tf.float64])
@pytest.mark.parametrize(("size", "is_cut"), [(1024, True), (1272, True), (1021, False)])
def test_piecewise_products_are_the_matrixs_to_rounding(dtype, size, is_cut):
    rng, real = np.random.default_rng(size), dtype.as_numpy_dtype
    matrix = np.cos(np.pi * np.outer(np.arange(60), np.arange(size)) / size)
    form, tolerance = Piecewise.of(matrix, dtype), 30 * np.finfo(real).eps
    if dtype == tf.float32:
        assert (form.shapes is not None) == is_cut
    x, y = (rng.normal(size=(2, 3, length)).astype(real) for length in matrix.shape)
    assert_close(form.apply(tf.constant(x)), x @ matrix, tolerance)
    assert_close(form.adjoint(tf.constant(y)), y @ matrix.T, tolerance)


def test_a_rough_matrix_is_left_whole():
    assert Piecewise.of(np.random.default_rng(0).normal(size=(60, 512)), tf.float32).shapes is None


def test_late_steps_on_a_nearby_matrix_still_approach_the_first_ones_solution():
    rng = np.random.default_rng(0)
    root, error, b = (complex_normal(rng, rows, 40) for rows in (80, 40, 1))
    exact = root.conj().T @ root / 80
    near = exact + 1e-3 * (error + error.conj().T)

    def miss(*stages):
        products = [(lambda x, m=m: x @ tf.constant(m), steps) for m, steps in stages]
        x, _ = conjugate_gradient(products, tf.constant(0 * b), tf.constant(b))
        return relative_error(x, b @ np.linalg.inv(exact))

    assert miss((exact, 45)) < 1e-9
    assert miss((exact, 8), (near, 20)) < 0.2 * min(miss((exact, 8)), miss((near, 28)))


def test_each_system_stops_at_its_own_tolerance_and_without_a_jump():
    rng, calls = np.random.default_rng(0), []
    root, b = complex_normal(rng, 80, 40), np.tile(complex_normal(rng, 1, 40), (400, 1))
    matrix, enough = root.conj().T @ root / 80, np.geomspace(1e-4, 1, 400)[:, None]

    def solve(rows):
        stages = [(lambda x: calls.append(x) or x @ tf.constant(matrix), 40)]
        start = tf.constant(0 * b[rows])
        return conjugate_gradient(stages, start, tf.constant(b[rows]), enough=enough[rows])[0]

    x = solve(slice(None)).numpy()
    left = np.sum(abs(b - x @ matrix) ** 2, 1, keepdims=True) / enough
    assert len(calls) < 25 and left.min() > 0.1 and left.max() < 2.5
    # A whole step would move it by about the root of the residual's power.
    assert np.max(np.linalg.norm(np.diff(x, axis=0), axis=1) / np.sqrt(enough[1:, 0])) < 0.2
    assert_close(solve(slice(399, None)), x[399:], 1e-12)
