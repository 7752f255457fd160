"""DoublySelectiveChannel and the block-tap conversions against Sionna's TimeChannel."""

import functools

import numpy as np
import oracle
import pytest
import sionna.phy
import tensorflow as tf
from layer_examples import seeded
from sionna.phy.channel import ApplyTimeChannel, RayleighBlockFading, TimeChannel
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray
from sionna.phy.nr import CarrierConfig
from sionna.phy.ofdm import OFDMDemodulator
from support import (
    assert_close,
    complex_normal,
    for_any_batch,
    in_graph,
    kronecker_grid,
    relative_error,
    small_grid,
    srs_grid,
    symbol_starts,
    transmit,
)

import ddlayers as dd

CARRIER = 4.9e9
MINUS_60_DB = 1e-3


def tdl(profile, speed_kmh, **options):
    return TDL(profile, 1e-6, CARRIER, min_speed=speed_kmh / 3.6, **options)


def cdl(profile, speed_kmh):
    ut = AntennaArray(1, 1, "single", "V", "omni", CARRIER)
    bs = AntennaArray(1, 1, "dual", "cross", "38.901", CARRIER)
    return CDL(profile, 1e-6, CARRIER, ut, bs, "uplink", min_speed=speed_kmh / 3.6)


def nr_grid():
    return dd.SRSResourceGrid.from_carrier(CarrierConfig(n_size_grid=8), num_slots=1)


def wide_grid():
    return srs_grid(1, 128, cyclic_prefix_length=16)


#: The model, the grid, the transmit antennas, ``no`` and the options of both channels.
CASES = {
    "tdl-c-1000": (lambda: tdl("C", 1000), wide_grid, 1, None, {}),
    "tdl-d-static": (lambda: tdl("D", 0), wide_grid, 1, None, {}),
    "tdl-a-noise-2x2": (
        lambda: tdl("A", 500, num_rx_ant=2, num_tx_ant=2),
        wide_grid,
        2,
        np.array([[[0.1, 0.5]], [[0.0, 1.0]]]),
        {},
    ),
    "cdl-c-1000-normalised": (
        lambda: cdl("C", 1000),
        wide_grid,
        1,
        0.1,
        {"normalize_channel": True},
    ),
    "short-prefix": (
        lambda: tdl("C", 360),
        lambda: kronecker_grid(75, cyclic_prefix_length=1),
        1,
        None,
        {"normalize_channel": True},
    ),
    "nr-prefixes": (lambda: tdl("B", 1000), nr_grid, 1, None, {}),
    "block-fading": (lambda: RayleighBlockFading(2, 1, 1, 1), wide_grid, 1, None, {}),
}
L_MIN, L_MAX = -2, 7
pytestmark = pytest.mark.filterwarnings("ignore:The cyclic prefix")


@functools.cache
def both_channels(name):
    make_model, make_grid, num_antennas, no, options = CASES[name]
    model, rg, options = make_model(), make_grid(), {**options, "return_channel": True}
    x = complex_normal(np.random.default_rng(0), 2, 1, num_antennas, rg.num_time_samples)
    ours = dd.DoublySelectiveChannel(model, rg, L_MIN, L_MAX, **options)
    theirs = TimeChannel(model, rg.bandwidth, x.shape[-1], l_min=L_MIN, l_max=L_MAX, **options)
    return rg, x, seeded(ours)(x, no), seeded(theirs)(x, no)


@pytest.mark.parametrize("name", CASES)
def test_output_equals_time_channel(name):
    _, _, (ours, _), (theirs, _) = both_channels(name)
    assert_close(ours, theirs, MINUS_60_DB)


@pytest.mark.parametrize("name", CASES)
def test_block_taps_and_their_conversions_equal_h_time(name):
    rg, _, (_, h), (_, h_time) = both_channels(name)
    h_time, size, starts = h_time.numpy(), rg.fft_size, symbol_starts(rg)[:, None]
    centres = starts + (np.arange(4) + 0.5) * size / 4 - 0.5
    before, share = np.floor(centres).astype(int), (centres % 1)[..., None]
    at_centres = (1 - share) * h_time[..., before, :] + share * h_time[..., before + 1, :]
    assert_close(h, at_centres, MINUS_60_DB)

    windows = starts + np.arange(size)
    at_samples = dd.blocks_to_time_channel(h, rg).numpy()
    # A cubic cannot do better at 1000 km/h, least of all out in the prefix.
    assert_close(at_samples[..., windows, :], h_time[..., windows, :], 3e-3)
    assert_close(at_samples, h_time, 1e-2)

    phases = np.outer(np.arange(L_MIN, L_MAX + 1), np.arange(size) - size // 2) / size
    mean_response = h_time[..., windows, :].mean(-2) @ np.exp(-2j * np.pi * phases)
    assert_close(dd.blocks_to_ofdm_channel(h, rg, L_MIN), mean_response, MINUS_60_DB)


def test_converted_taps_feed_apply_time_channel():
    rg, x, (y, h), _ = both_channels("tdl-d-static")
    apply = ApplyTimeChannel(rg.num_time_samples, L_MAX - L_MIN + 1)
    assert_close(apply(x, dd.blocks_to_time_channel(h, rg)), y, 1e-5)


def test_conversions_equal_the_dense_matrices():
    rg = kronecker_grid(75)
    h = transmit(rg, doppler=2000, num_blocks=3).h
    taps, window = h[0, 0, 0, 0, 0, 2], symbol_starts(rg)[2] + np.arange(75)
    h_time = dd.blocks_to_time_channel(h, rg).numpy()[0, 0, 0, 0, 0]
    assert_close(h_time[window], oracle.taps_at(np.arange(75), taps, 75), 1e-12)
    h_freq = dd.blocks_to_ofdm_channel(h, rg, 0)[0, 0, 0, 0, 0, 2]
    assert_close(h_freq, np.fft.fftshift(np.diag(oracle.ofdm_matrix(taps, 75))), 1e-12)


def two_paths(delays_in_samples, rg):
    def model(batch_size, num_time_steps, sampling_frequency):
        times = np.arange(num_time_steps) / sampling_frequency
        gains = np.exp(2j * np.pi * np.outer([900, -400], times))
        ones = tf.ones([batch_size, 1, 1, 1], tf.float64)
        delays = ones * np.array(delays_in_samples) / rg.bandwidth
        return tf.cast(ones, tf.complex128)[..., None, None, None] * gains, delays

    return model


def test_whole_sample_delays_round_down():
    rg = small_grid()
    options = {"whole_sample_delays": True, "return_channel": True}
    channel = dd.DoublySelectiveChannel(two_paths([1.9, 3.0], rg), rg, 0, 4, **options)
    _, h = channel(np.ones((1, 1, 1, rg.num_time_samples), complex))
    assert_close(np.mean(abs(h.numpy()), tuple(range(7))), np.array([0, 1, 0, 1, 0]), 1e-4)


def test_an_example_alone_equals_itself_in_a_batch():
    rg = small_grid()
    x = complex_normal(np.random.default_rng(0), 3, 1, 1, rg.num_time_samples)
    channel = for_any_batch(dd.DoublySelectiveChannel(two_paths([0.4, 2.2], rg), rg, -2, 5), [x])
    assert_close(channel(x[1:2]), channel(x)[1:2], 1e-6)


def test_under_xla_the_output_equals_time_channels():
    rg, model = small_grid(), tdl("C", 500)
    x = complex_normal(np.random.default_rng(0), 2, 1, 1, rg.num_time_samples)
    ours = dd.DoublySelectiveChannel(model, rg, -2, 5)
    theirs = TimeChannel(model, rg.bandwidth, rg.num_time_samples, l_min=-2, l_max=5)
    compiled = (for_any_batch(f, [x, np.ones(2)], jit_compile=True) for f in (ours, theirs))
    assert_close(*(seeded(f)(x, [0.1, 0.2]) for f in compiled), MINUS_60_DB)


def test_each_call_of_a_graph_draws_anew_and_adds_the_noise_asked_for():
    rg = small_grid()
    channel = dd.DoublySelectiveChannel(cdl("A", 300), rg, 0, 4, return_channel=True)
    x, no = np.zeros((2, 1, 1, rg.num_time_samples), complex), np.array([0.1, 2.0])
    graph = for_any_batch(channel, [x, no])
    (y, first), (_, second) = graph(x, no), graph(x, no)
    assert relative_error(first, second) > 0.5
    assert np.allclose(np.mean(abs(y) ** 2, (1, 2, 3)), no, rtol=0.1)


def test_a_model_of_unknown_static_shape_leaves_the_random_stream_alone():
    rg, known = small_grid(), tdl("C", 300, num_rx_ant=2)

    def vague(*arguments):
        gains, delays = known(*arguments)
        return tf.compat.v1.placeholder_with_default(gains, [None] * 7), delays

    x = np.ones((2, 1, 1, rg.num_time_samples), complex)
    layers = (dd.DoublySelectiveChannel(m, rg, 0, 4, knot_spacing=16) for m in (vague, known))
    assert_close(*(seeded(in_graph)(channel, x) for channel in layers), 1e-6)


def test_the_demodulators_extra_symbol_gets_its_remedy():
    rg = kronecker_grid(16, cyclic_prefix_length=2)
    channel = dd.DoublySelectiveChannel(tdl("C", 0), rg, 0, 20)
    y = OFDMDemodulator(16, 0, 2)(channel(np.ones((1, 1, 1, rg.num_time_samples), complex)))
    with pytest.raises(ValueError, match=r"extra symbols.*y\[..., :7, :\]"):
        dd.FDLSChannelEstimator(rg, 0, 2)(y, 0.1)


def test_a_double_model_gives_a_double_channel():
    sionna.phy.config.precision = "double"
    model, rg = tdl("C", 0), small_grid()
    x = complex_normal(np.random.default_rng(0), 1, 1, 1, rg.num_time_samples)
    theirs = TimeChannel(model, rg.bandwidth, rg.num_time_samples, l_min=-2, l_max=5)
    assert_close(seeded(dd.DoublySelectiveChannel(model, rg, -2, 5))(x), seeded(theirs)(x), 1e-12)
