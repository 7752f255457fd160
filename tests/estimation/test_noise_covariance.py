"""The covariance of noise and interference, on residuals whose covariance is known."""

import functools

import numpy as np
import pytest
import tensorflow as tf
from support import assert_close, complex_normal, kronecker_grid

from ddlayers.estimation.channel_fit import SoftSymbols
from ddlayers.estimation.evidence import Evidence
from ddlayers.estimation.noise_covariance import NoiseCovariance
from ddlayers.estimation.slot_basis import SlotBasis, SymbolSet
from ddlayers.estimation.tiles import Tiles
from ddlayers.grid.frame import Frame

NO, SIZE = 0.01, 96
SENT = np.exp(2j * np.pi * np.random.default_rng(2).random((14, SIZE)))


@functools.cache
def symbol_set(chosen=tuple(range(14)), guards=(0, 0)):
    frame = Frame(kronecker_grid(SIZE, [2, 11], 14, num_guard_carriers=guards))
    mask = np.tile(frame.occupied, (len(chosen), 1))
    return SymbolSet(SlotBasis(frame, (0, 3), 0, 2), np.array(chosen), mask)


@pytest.mark.parametrize(("antennas", "height"), [(3, 2), (32, 4)])
@pytest.mark.parametrize("chosen", [tuple(range(14)), (2, 3, 11)])
def test_each_resource_element_meets_the_matrix_of_its_tile(antennas, height, chosen):
    symbols, rng = symbol_set(chosen, (5, 6)), np.random.default_rng(0)
    tiles = Tiles(symbols, antennas)
    matrices = complex_normal(rng, 1, *tiles.shape, antennas, antennas)
    x = complex_normal(rng, len(chosen), antennas, SIZE)
    bins, expected = symbols.basis.frame.bins, np.zeros_like(x)
    own = matrices[0, np.array(chosen)[:, None] // height, np.arange(len(bins)) // 4]
    expected[..., bins] = np.einsum("nkij,njk->nik", own, x[..., bins])
    assert_close(tiles.times(tf.constant(matrices), tf.constant(x)), expected, 1e-12)


def learnt(interference, antennas=4, given=0.0, error=0.0):
    """After a few steps on noise plus ``interference [symbol, antenna, subcarrier]``."""
    symbols, rng = symbol_set(), np.random.default_rng(0)
    residual = tf.constant(NO**0.5 * complex_normal(rng, 14, antennas, SIZE) + interference)
    one, like = tf.ones([14, SIZE], tf.float64), tf.ones([1, antennas], tf.float64)
    sent = SoftSymbols.known(tf.constant(SENT))
    evidence = Evidence(0 * residual[:, :, None], residual, sent, one, one, one[:, :1])
    noise = NoiseCovariance.white(symbols, like)
    for _ in range(6):
        whitened = error * tf.math.real(tf.linalg.trace(noise.precision[0, 0, 0])) * one[:, :1]
        noise = noise.learn(symbols, evidence, 0 * like[:, 0], whitened, given * like)
    return noise


def gains(noise, direction):
    """``[symbol, subcarrier]``: the whitening filter's power gain, over that for noise alone."""
    x = tf.constant(direction[:, None] * np.ones((14, 1, SIZE)))
    return NO * np.sum(abs(noise.whiten(symbol_set(), x)) ** 2, 1) / np.sum(abs(direction) ** 2)


@pytest.mark.parametrize("antennas", [1, 2, 16])
def test_white_noise_stays_white(antennas):
    noise = learnt(0, antennas)
    assert np.mean(noise.floor) == pytest.approx(NO, rel=0.06)
    assert np.std(gains(noise, np.ones(antennas, complex))) < 0.06
    assert np.mean(noise.spikes) < 1.01


@pytest.mark.parametrize("given", [0.0, NO, 6 * NO])
def test_a_neighbour_is_nulled_where_it_sends_and_nowhere_else(given):
    rng, beam = np.random.default_rng(1), np.exp(0.7j * np.arange(4))
    signal = complex_normal(rng, 14, 1, SIZE) * beam[:, None] * (100 * NO) ** 0.5
    signal[..., 24:], signal[:6] = 0, 0
    noise = learnt(signal, given=given)
    along, across = gains(noise, beam), gains(noise, beam * [1, -1, 1, -1])
    assert np.mean(along[8:, 4:20]) == pytest.approx(1 / 401, rel=0.4)
    assert np.mean(along[:, 36:84]) > 0.9 and np.mean(across[8:, 4:20]) > 0.9
    assert np.mean(noise.floor) == pytest.approx(NO, rel=0.1)


def test_what_the_channels_error_explains_is_hardly_nulled():
    beam = np.exp(0.7j * np.arange(4))
    residual = SENT[:, None] * beam[:, None] * NO**0.5
    unexpected, expected = (gains(learnt(residual, error=e), beam).mean() for e in (0, NO))
    assert unexpected < 0.3 and expected > 1.5 * unexpected


@pytest.mark.parametrize("antennas", [2, 3, 8])
@pytest.mark.parametrize("power", [3, 10, 100])
def test_the_floor_leaves_out_a_neighbour_on_any_array(antennas, power):
    signal = complex_normal(np.random.default_rng(1), 14, 1, SIZE) * (power * NO) ** 0.5
    assert np.mean(learnt(signal, antennas).floor) == pytest.approx(NO, rel=0.1)


def test_a_spike_is_erased_and_spares_the_subcarriers_beside_it():
    spike = np.zeros(SIZE)
    spike[20] = (1e4 * NO) ** 0.5
    found = gains(learnt(spike), np.ones(4, complex)).mean(0)
    assert found[20] < 1e-3 and np.delete(found, 20).min() > 0.8


def test_a_larger_given_variance_is_taken():
    assert np.mean(gains(learnt(0, given=5 * NO), np.ones(4, complex))) == pytest.approx(
        0.2, rel=0.05
    )
