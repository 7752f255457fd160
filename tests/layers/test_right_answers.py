"""Edge cases with a known answer, error variances against measured errors, and random grids."""

import numpy as np
import oracle
import pytest
import tensorflow as tf
from support import (
    assert_close,
    bit_error_rate,
    complex_normal,
    data_symbols,
    for_any_batch,
    in_graph,
    kronecker_grid,
    pilot_symbols,
    relative_error,
    srs_grid,
    transmit,
)

import ddlayers as dd
from ddlayers.kernels.operator import SymbolChannel

DOUBLE = {"precision": "double"}
each_detector = pytest.mark.parametrize("detector", [dd.SequentialDetector, dd.TrackingDetector])


def gain(estimate, truth):
    """1 for an unbiased estimate."""
    return np.vdot(truth, estimate) / np.vdot(truth, truth)


@each_detector
def test_a_static_single_tap_after_one_boosted_srs_slot(detector):
    rg = srs_grid(2, srs_slots=[0], boost=6)
    clean = transmit(rg, 0, 0, doppler=0, no=0, bits_per_symbol=4, batch_size=4)
    detect = for_any_batch(detector(rg, 0, 0, 0, 4, return_details=True), [clean.y, clean.no])
    for no in (0, 1e-12):
        llr, details = detect(clean.y, clean.no + no)
        assert np.isfinite(llr).all()
        assert bit_error_rate(llr, clean.bits) == 0
        assert_close([details["h"], details["x_hat"]], [clean.h, clean.data], 1e-3)

    noisy = transmit(rg, 0, 0, doppler=0, no=1e-3, bits_per_symbol=4, batch_size=4)
    _, details = detect(noisy.y, noisy.no)
    assert gain(details["x_hat"], noisy.data) == pytest.approx(1, abs=0.01)
    assert gain(details["h"], noisy.h) == pytest.approx(1, abs=0.01)


@each_detector
def test_a_moving_channel_without_noise_and_with_a_dead_antenna(detector):
    rg = srs_grid(2, 128)
    sent = transmit(rg, doppler=600, no=0, batch_size=8, num_antennas=2)
    detect = for_any_batch(detector(rg, 0, 4, 600, 2), [sent.y, sent.no])
    for y in (sent.y, sent.y * np.array([1e-7, 0])[:, None, None]):
        for no in (0, 1e-12 * np.mean(abs(y) ** 2)):
            llr = detect(y, sent.no + no)
            assert np.isfinite(llr).all()
            assert bit_error_rate(llr, sent.bits) < 1e-3


def test_the_sequential_detectors_own_steps_end_near_as_many_exact_ones():
    rg = srs_grid(2)
    sent = transmit(rg, doppler=1600, no=1e-3, batch_size=4)
    arguments, options = (rg, 0, 4, 1600, 2, False), {"return_details": True, **DOUBLE}
    own = dd.SequentialDetector(*arguments, **options)
    exact = dd.SequentialDetector(*arguments, num_iterations=own.num_iterations, **options)
    stored = [layer.get_config()["num_iterations"] for layer in (own, exact)]
    assert stored == [None, own.num_iterations]
    near, expected = (in_graph(layer, sent.y, sent.no)[1]["x_hat"] for layer in (own, exact))
    assert 0 < relative_error(near, expected) < 0.01 * relative_error(expected, sent.data)


def error_over_claim(estimate, truth, variance, axis=None):
    return np.mean(abs(estimate - truth) ** 2, axis) / np.mean(variance, axis)


def on_band(h, rg, l_min):
    """Each block's response on the effective subcarriers."""
    frequencies = np.asarray(rg.effective_subcarrier_ind) - rg.fft_size // 2
    lags = l_min + np.arange(h.shape[-1])
    return h @ np.exp(-2j * np.pi * np.outer(lags, frequencies) / rg.fft_size)


@pytest.mark.parametrize("guards", [(0, 0), (16, 16)])
@pytest.mark.parametrize("kind", ["fd", "dd", "virtual"])
def test_least_squares_is_unbiased_and_knows_its_error(kind, guards):
    rg = srs_grid(1, 128, boost=-3, num_guard_carriers=guards)
    no, blocks = np.array([0.01, 0.1]), 1 if kind == "fd" else 4
    sent = transmit(rg, -2, 4, 0, no, 4, batch_size=40, num_antennas=2, num_blocks=blocks)
    estimator = (dd.FDLSChannelEstimator if kind == "fd" else dd.DDLSChannelEstimator)(rg, -2, 4)
    symbols, inputs = pilot_symbols(rg), (sent.y, sent.no)
    if kind == "virtual":
        symbols = data_symbols(rg)
        inputs = (sent.y[..., symbols, :], sent.no, sent.grid[..., symbols, :])
    h, err_var = in_graph(estimator, *inputs)
    estimate, truth = on_band(h, rg, -2), on_band(sent.h[..., symbols, :, :], rg, -2)
    assert gain(estimate, truth) == pytest.approx(1, abs=0.01)
    ratio = error_over_claim(estimate, truth, err_var.sum(-1, keepdims=True), (0, 1, 3, 4, 5, 6, 7))
    assert ratio == pytest.approx(1, rel=0.08)


def test_the_predictor_knows_its_error_on_each_antenna_and_symbol():
    rg = srs_grid(2, 128)
    sent = transmit(rg, no=np.array([0.003, 0.3]), batch_size=100, num_antennas=2)
    estimator, predictor = dd.DDLSChannelEstimator(rg, 0, 4), dd.BEMPredictor(rg, 800)
    h, err_var = in_graph(lambda y, no: predictor(*estimator(y, no)), sent.y, sent.no)
    ratio = error_over_claim(h, sent.h, err_var, (0, 1, 3, 4, 6, 7))
    # The worst is on the pilot symbols of the quiet antenna, where noise is the lesser error.
    assert np.all((ratio > 0.5) & (ratio < 2))


def test_the_equalizer_is_unbiased_and_knows_its_error():
    rg = kronecker_grid(128)
    sent = transmit(rg, doppler=2270, no=0.02, bits_per_symbol=4, batch_size=30)
    x_hat, no_eff = in_graph(dd.ICIEqualizer(rg, 0, 4), sent.y, sent.h, 0.0, sent.no)
    assert gain(x_hat, sent.data) == pytest.approx(1, abs=0.01)
    assert np.mean(abs(x_hat - sent.data) ** 2 / no_eff) == pytest.approx(1, rel=0.05)


@each_detector
def test_a_detector_knows_its_error(detector):
    rg = srs_grid(2, 128)
    sent = transmit(rg, no=np.array([0.01, 0.1]), batch_size=16, num_antennas=2)
    _, details = in_graph(detector(rg, 0, 4, 800, 2, return_details=True), sent.y, sent.no)
    of_symbols = np.mean(abs(details["x_hat"] - sent.data) ** 2 / details["no_eff"])
    of_taps = error_over_claim(details["h"], sent.h, details["err_var"], (0, 1, 3, 4, 5, 6, 7))
    assert of_symbols == pytest.approx(1, rel=0.2)
    assert of_taps == pytest.approx(1, rel=0.2)


def random_link(seed):
    """A valid grid, its lags, and a random generator."""
    rng = np.random.default_rng(seed)
    comb = int(rng.choice([2, 4, 8]))
    width = comb * 6 * int(rng.integers(2, 7))
    guards = rng.integers(0, 2, 2) * comb * int(rng.integers(1, 3))
    num_symbols = int(rng.choice([1, 2, 4]))
    srs = dd.SRSConfig(
        comb=comb,
        comb_offset=int(rng.integers(comb)),
        cyclic_shift=int(rng.integers(6)),
        num_symbols=num_symbols,
        start_symbol=int(rng.integers(15 - num_symbols)),
        n_id=int(rng.integers(1024)),
        hopping=str(rng.choice(["neither", "groupHopping"])),
        power_boost_db=rng.uniform(-6, 6),
    )
    layout = (width + int(guards.sum()), 30e3, 7, tuple(guards), bool(rng.integers(2)), srs)
    rg = dd.SRSResourceGrid(1, [0], *layout, **DOUBLE)
    return rg, -int(rng.integers(3)), int(rng.integers(1, 5)), rng


@pytest.mark.parametrize("seed", range(12))
def test_the_transform_is_unitary(seed):
    rg, *_, rng = random_link(seed)
    transform = dd.DDTransform(rg.srs.comb, **DOUBLE)
    matrix = np.reshape(transform(np.eye(rg.fft_size) + 0j), (rg.fft_size, -1))
    assert_close(matrix @ matrix.conj().T, np.eye(rg.fft_size), 1e-12)
    x = complex_normal(rng, 2, rg.fft_size)
    assert_close(dd.InverseDDTransform(rg.srs.comb, **DOUBLE)(transform(x)), x, 1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_the_channel_operator_and_its_adjoint_are_the_dense_matrix(seed):
    rg, l_min, l_max, rng = random_link(seed)
    taps = complex_normal(rng, 1, 2, rg.srs.comb, l_max - l_min + 1)
    x, y = complex_normal(rng, 1, rg.fft_size), complex_normal(rng, 1, 2, rg.fft_size)
    occupied = np.fft.ifftshift(np.isin(np.arange(rg.fft_size), rg.effective_subcarrier_ind))
    channel = SymbolChannel.from_blocks(tf.constant(taps), tf.constant(1.0 * occupied))
    dense = np.vstack([occupied[:, None] * oracle.ofdm_matrix(t, rg.fft_size) for t in taps[0]])
    assert_close(np.ravel(channel.apply(tf.constant(x))), dense @ x[0], 1e-10)
    assert_close(channel.adjoint(tf.constant(occupied * y))[0], dense.conj().T @ y.ravel(), 1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_least_squares_recovers_a_planted_channel(seed):
    rg, l_min, l_max, _ = random_link(seed)
    estimator = dd.DDLSChannelEstimator(rg, l_min, l_max, **DOUBLE)
    sent = transmit(rg, l_min, l_max, doppler=0, no=0, num_blocks=estimator.num_blocks, seed=seed)
    h, _ = in_graph(estimator, sent.y, 0.0)
    assert relative_error(h, sent.h[..., pilot_symbols(rg), :, :]) < 1e-8


@pytest.mark.parametrize(
    ("detector", "seed"),
    [(dd.SequentialDetector, seed) for seed in range(6)]
    + [(dd.TrackingDetector, 6)]
    + [pytest.param(dd.TrackingDetector, seed, marks=pytest.mark.slow) for seed in (7, 8)],
)
def test_a_static_noiseless_link_has_no_errors(detector, seed):
    rg, l_min, l_max, _ = random_link(seed)
    bits, antennas = 2 + 2 * (seed % 4), 1 + seed % 2
    sent = transmit(rg, l_min, l_max, 0, 0, bits, batch_size=4, num_antennas=antennas, seed=seed)
    llr = in_graph(detector(rg, l_min, l_max, 0, bits), sent.y, 0.0)
    assert bit_error_rate(llr, sent.bits) == 0
