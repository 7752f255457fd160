"""CFOs in the operator, the Legendre coefficients and the filter, against dense NumPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import tensorflow as tf
from support import assert_close, complex_normal

from ddlayers.estimation.cfo_estimate import CFOEstimate
from ddlayers.estimation.cfo_evidence import (
    DIFFERENCE_LAG,
    FirstOrderCFO,
    PhaseRotation,
    extrapolate_back,
)
from ddlayers.estimation.doppler_estimate import ChannelSnapshot
from ddlayers.estimation.doppler_model import DopplerModel
from ddlayers.kernels.bases import legendre_basis
from ddlayers.kernels.cfo import SymbolCFO, with_cfo
from ddlayers.kernels.operator import SymbolChannel


def times(size):
    return (np.arange(size) + 0.5) / size - 0.5


def parts(x, axis):
    return tf.constant(np.stack([x.real, x.imag], axis))


def test_the_operator_of_two_users_with_two_layers():
    rng, size, angles = np.random.default_rng(0), 16, np.array([2.8, 2.8, -1.0, -1.0])
    responses, x, y = (complex_normal(rng, *shape, size) for shape in ((4, 1, 3), (4,), (1, 1)))
    shapes, dft, read = (
        legendre_basis(size, 3),
        scipy.linalg.dft(size, "sqrtn"),
        np.arange(size) < 13,
    )
    turned = shapes * np.exp(1j * np.outer(angles, times(size)))[:, None]
    h = read[:, None, None] * np.einsum(
        "jn,spn,kn,spk->jsk", dft, turned, dft.conj(), responses[:, 0]
    )
    symbol_cfo = SymbolCFO.of(tf.constant(angles), 2, size, tf.zeros([1, 1], tf.float64))
    channel = SymbolChannel(*map(tf.constant, (shapes, responses, read * 1.0)), 4, symbol_cfo)
    assert_close(channel.apply(tf.constant(x))[0, 0], np.einsum("jsk,sk->j", h, x), 1e-12)
    adjoint = np.einsum("jsk,j->sk", h.conj(), y[0, 0])
    assert_close(channel.adjoint(tf.constant(y * read)), adjoint, 1e-12)


@pytest.mark.parametrize("size", [12, 64, 290])
def test_a_cfo_rotates_each_sample_of_each_symbol(size):
    angles, centres = np.array([2.8, -1.0]), np.array([[0.0, 1.07, -13.5]])
    symbol_cfo = SymbolCFO.of(tf.constant(angles), 1, size, tf.constant(centres))
    expected = np.exp(1j * angles[:, None, None] * (centres[..., None] + times(size)))
    assert_close(symbol_cfo.factors, expected, 1e-12)


def test_coefficients_under_a_cfo_are_the_nearest_polynomial():
    terms, shapes = complex_normal(np.random.default_rng(0), 4), legendre_basis(4096, 4)
    expected = shapes @ (terms @ shapes * np.exp(-2.8j * times(4096))) / 4096
    turned = with_cfo(parts(terms[None], 2), tf.constant([-2.8], tf.float64))
    assert_close(turned, parts(expected[None], 2), 1e-5)


def test_remapped_states_are_those_of_the_same_tone():
    def states(doppler):
        orders = np.arange(6)
        weights = (
            1j**orders * np.sqrt(2 * orders + 1) * scipy.special.eval_legendre(orders, doppler)
        )
        return parts(weights[None], 2)

    model, (angle, stretch, shift) = (
        DopplerModel(6, 64, 2),
        tf.constant([[0.3], [0.8], [-0.1]], "float64"),
    )
    later = model.transition(angle) @ states(0.7)
    assert_close(later[0, 0], np.array([np.cos(0.21), np.sin(0.21)]), 1e-6)
    assert_close(model.remap(states(0.7), stretch, shift), states(0.46), 1e-10)


@pytest.mark.parametrize(("cfo", "spread"), [(0, 0.7), (0, 0.05), (2.8, 0.7), (-0.3, 0.01)])
def test_the_cfo_of_a_jakes_process_is_found_within_its_error(cfo, spread):
    rng, symbols, noise = np.random.default_rng(0), np.arange(30), 1e-3
    covariance = scipy.special.j0(spread * (symbols[:, None] - symbols)) / 2
    values = [1, 1j] @ rng.multivariate_normal(0.0 * symbols, covariance, (200, 1, 6, 2))
    values = values * np.exp(1j * cfo * symbols) + noise**0.5 * complex_normal(rng, *values.shape)
    one = tf.ones([200, 1], tf.float64)

    def rotation(symbol):
        pair = (
            ChannelSnapshot(parts(values[..., s], 1), noise * one, None)
            for s in (symbol - 1, symbol)
        )
        return PhaseRotation.between(*pair, one * np.ones(6), one, 1)

    coarse = FirstOrderCFO(cfo + 0.5 * rng.normal(size=200), *[0.25 * one[:, 0]] * 3)
    first = PhaseRotation(*(x[:, None] for x in rotation(1)))
    estimate = CFOEstimate.from_pilots(coarse, first, np.ones(1), one, 0.0)
    for symbol in symbols[2:]:
        estimate = estimate.add(rotation(symbol), one[:, 0], 1.0, 1.0)
    deviations = abs(estimate.mean - cfo) / estimate.error
    assert 0.2 < np.median(deviations) < 0.8 and np.mean(deviations > 3) < 0.02
    assert np.mean(abs(estimate.hypothesis_test().separated - cfo) < spread / 2 + 0.02) > 0.98


@pytest.mark.parametrize("direction", [1.0, -1.0])
def test_a_symbols_first_order_shows_the_cfo_in_either_direction(direction):
    value, cfo, fitted_under = complex_normal(np.random.default_rng(0), 1, 1, 8), 0.5, 0.3
    terms = np.stack([value, 1j * (cfo - fitted_under) / 12**0.5 * value], 1)
    measured = tf.constant(np.stack([terms.real, terms.imag], 2))
    earlier = extrapolate_back(measured, tf.constant([fitted_under], tf.float64), direction).numpy()
    expected = value * np.exp(-1j * direction * DIFFERENCE_LAG * cfo)
    assert_close(earlier[:, 0] + 1j * earlier[:, 1], expected, 0.01)


@pytest.mark.parametrize(("spread", "cfo"), [(1.3, 0.0), (0.5, 0.4), (0.0, 0.4)])
def test_the_first_order_shows_the_spread_apart_from_the_cfo_and_the_noise(spread, cfo):
    rng, noise, one = np.random.default_rng(0), 0.01, tf.ones([500, 1], tf.float64)
    value, fading, *errors = (complex_normal(rng, 500, 1, 40) for _ in range(4))
    first_order = 1j * cfo / 12**0.5 * value + spread / 24**0.5 * fading
    measured = parts(np.stack([value, first_order], 1) + noise**0.5 * np.stack(errors, 1), 2)
    values = (extrapolate_back(measured, 0 * one[:, 0], 1.0), measured[:, 0])
    rotation = PhaseRotation.between(
        *(ChannelSnapshot(x, noise * one, None) for x in values), one * np.ones(40), one, 1
    )
    assert np.mean(rotation.squared_spread(DIFFERENCE_LAG)) == pytest.approx(
        spread**2, rel=0.05, abs=0.02
    )


def test_a_rotation_that_fading_hides_does_not_outweigh_the_first_order():
    one = tf.ones([2, 1])
    first_order = FirstOrderCFO(*(x * one[:, 0] for x in (-0.1, 1e-5, 0.003, 0.0)))
    steady_by_chance = PhaseRotation(*(x * one for x in (-2.2, 7.0, 5.0, 3.0, 0.15, 0.0)))
    is_hidden = tf.constant([[0.0], [1.0]])
    found = CFOEstimate.from_pilots(first_order, steady_by_chance, np.ones(1), one, is_hidden).mean
    assert found.numpy() == pytest.approx([-2.2, -0.1], abs=0.1)


def test_a_fast_channel_needs_more_evidence_for_a_certain_cfo():
    # As the first pilots can show by chance at 1300 km/h, where believing it loses the frame.
    one = tf.ones(1)
    estimate = CFOEstimate.empty(one)._replace(mean=one, error=0.22 * one, num_components=30 * one)
    slow, fast = estimate.hypothesis_test(), estimate.hypothesis_test(2.5)
    assert fast.certain < 0.01 < 0.95 < slow.certain
    assert fast.possible == slow.possible
