"""The tracker on several streams, on any pilot pattern, and looking both ways."""

import functools

import cell
import numpy as np
import pytest
import tensorflow as tf
from layer_examples import seeded
from scipy.special import expit
from support import assert_close, bit_error_rate, complex_normal, in_graph, kronecker_grid, slow_if

import ddlayers as dd

NUM_TAPS = 6
RG = cell.two_shifts(3, 96)


@pytest.fixture(scope="module")
def detector():
    """Compiled once, for the frames of ``two_users``."""
    return dd.TrackingDetector(RG, 0, NUM_TAPS - 1, None, 2, return_details=True)


@functools.cache
def two_users(no=0.05, dopplers=1200.0, gains=1.0):
    return cell.transmit(RG, NUM_TAPS, no, dopplers, gains, num_antennas=2, batch_size=6)


def test_two_users_on_two_antennas_beat_linear_mmse_with_the_true_channel(detector):
    sent = two_users()
    llr, details = detector(sent.y)
    errors = bit_error_rate(llr, sent.bits)
    assert errors < 0.8 * sent.ber_of_linear_mmse(RG)
    assert errors == pytest.approx(expit(-abs(llr)).mean(), rel=0.4)
    assert not np.any(details["lost"])
    assert_close(details["h"], sent.h, 0.15)
    np.testing.assert_allclose(details["no"], sent.no, rtol=0.25)


def test_each_user_has_their_own_power_and_doppler(detector):
    sent = two_users(0.005, (1500.0, 150.0), (1.0, 0.3))
    llr, details = detector(sent.y)
    assert bit_error_rate(llr, sent.bits) < sent.ber_of_linear_mmse(RG)
    assert np.median(details["user_max_doppler"], 0) == pytest.approx([1500, 150], rel=0.3)
    assert np.array_equal(details["max_doppler"], details["user_max_doppler"][:, 0])
    for user in range(2):
        assert_close(details["h"][:, :, :, user], sent.h[:, :, :, user], 0.1)


@pytest.mark.parametrize("offsets", [(6700, 6700), (6700, -6700), (1740, 0)])
def test_each_user_has_their_own_frequency_offset(detector, offsets):
    options = {"rg": RG, "num_rx_ant": 2, "delay_spread": 400e-9}
    frames = seeded(dd.Link("ls_lmmse", 120, frequency_offset=offsets, **options).transmit)(6, 13)
    still = seeded(dd.Link("ls_lmmse", 120, **options).transmit)(6, 13)
    (llr, details), (reference, _) = detector(frames.y), detector(still.y)
    bits = np.reshape(frames.bits, llr.shape)
    assert bit_error_rate(llr, bits) < 1.5 * bit_error_rate(reference, bits)
    np.testing.assert_allclose(details["user_frequency_offset"], [offsets] * 6, atol=300)
    assert np.median(details["user_max_doppler"]) == pytest.approx(545, rel=0.3)
    assert_close(details["h"][..., :5], frames.h, 0.15)


def test_a_jammed_symbol_is_lost_for_every_stream(detector):
    sent = two_users()
    y = sent.y.copy()
    y[..., 35, :] += 10 * complex_normal(np.random.default_rng(0), *y[..., 35, :].shape)
    _, details = detector(y)
    assert np.all(details["lost_streams"][..., 35])
    assert not np.any(details["lost_streams"][..., :35])
    assert np.array_equal(details["lost"], np.any(details["lost_streams"], (1, 2)))


@pytest.mark.slow
def test_a_stream_of_two_users_equals_the_whole_frame(detector):
    y = two_users().y.astype(np.complex64)

    def streamed():
        (first, _), state = detector.start(y[..., :28, :])
        return tf.concat([first, detector.step(y[..., 28:, :], None, state)[0][0]], -1)

    assert_close(in_graph(streamed), detector(y)[0], 1e-2)


def marked(*stretches):
    mask = np.zeros((14, 72), bool)
    for symbols, subcarriers in stretches:
        mask[symbols, subcarriers] = True
    return mask


EVEN, ALTERNATING = slice(0, None, 2), (-1) ** np.arange(72)
GRIDS = {
    "two layers of two users": lambda: kronecker_grid(
        72, (2, 11), 14, num_tx=2, num_streams_per_tx=2
    ),
    "a cover code in frequency, between data": lambda: cell.patterned(
        marked(([2, 7, 11], EVEN)), [1, np.repeat(ALTERNATING[:36], 2)]
    ),
    "a cover code in time": lambda: cell.patterned(
        marked(([2, 3, 10, 11], slice(None))), [1, ALTERNATING[:14, None]]
    ),
    "scattered pilots": lambda: cell.patterned(
        marked(*((symbol, slice(4 * symbol % 16, None, 16)) for symbol in range(14))), [1]
    ),
}
QUICK_GRID = "a cover code in frequency, between data"


@pytest.mark.parametrize("name", slow_if(GRIDS, *(set(GRIDS) - {QUICK_GRID})))
def test_any_pilots_come_close_to_linear_mmse_with_the_true_channel(name):
    rg = GRIDS[name]()
    antennas = rg.num_tx * rg.num_streams_per_tx + 1
    sent = cell.transmit(rg, NUM_TAPS, 0.15, 500.0, num_antennas=antennas, batch_size=6)
    llr = in_graph(dd.TrackingDetector(rg, 0, NUM_TAPS - 1, None, 2), sent.y, sent.no)
    assert bit_error_rate(llr, sent.bits) < 1.4 * sent.ber_of_linear_mmse(rg)


@pytest.mark.slow
def test_later_symbols_improve_earlier_ones_only_if_not_causal():
    rg = kronecker_grid(48, (0, 1), 14)
    sent = cell.transmit(rg, NUM_TAPS, 0.2, 700.0, batch_size=16)
    changed = np.concatenate([sent.y, sent.y * (np.arange(14) < 9)[:, None]])
    errors, changes = {}, {}
    for causal in (True, False):
        detector = dd.TrackingDetector(rg, 0, 5, 700, 2, causal=causal, return_details=True)
        whole, cut = np.split(in_graph(detector, changed, sent.no)[1]["h"], 2)
        errors[causal] = np.sum(abs(whole - sent.h) ** 2)
        changes[causal] = abs(whole - cut)[..., :9, :, :].max()
    assert changes[True] < 1e-4 < 1e-2 < changes[False]
    assert errors[False] < 0.7 * errors[True]
