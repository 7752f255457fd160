"""The blind tracker on the channels, pilots and faults that Sionna's users bring."""

import warnings

import numpy as np
import pytest
import sionna.phy
import tensorflow as tf
from scipy.special import expit
from sionna.phy import ofdm
from sionna.phy.channel import OFDMChannel, RayleighBlockFading, gen_single_sector_topology
from sionna.phy.channel.tr38901 import CDL, TDL, Antenna, AntennaArray, UMi
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr import CarrierConfig
from support import (
    assert_close,
    bit_error_rate,
    for_any_batch,
    in_graph,
    prefixes,
    slow_if,
    symbol_starts,
)

import ddlayers as dd

CARRIER, LAGS = 3.5e9, (-6, 12)
pytestmark = pytest.mark.filterwarnings("ignore:The cyclic prefix")


def tdl(speed_kmh, profile="C", delay_spread=100e-9, **options):
    return TDL(profile, delay_spread, CARRIER, min_speed=speed_kmh / 3.6, **options)


def grid(size=64, guards=(0, 0), symbols=(2, 11), pilots=None, spacing=30e3):
    rg = ofdm.ResourceGrid(14, size, spacing, 1, 1, 18, guards, any(guards), "kronecker", symbols)
    if pilots is not None:
        rg.pilot_pattern.pilots = np.tile(pilots, len(symbols))[None, None].astype(np.complex64)
    return rg


class Sent:
    """Frames of 4-QAM through Sionna's blocks, and what Sionna's receivers make of them."""

    def __init__(self, rg, model, snr_db, in_time=True, batch_size=32):
        self.rg, self.no = rg, float(10 ** (-snr_db / 10))
        self.bits = BinarySource()([batch_size, 1, 1, 2 * int(rg.num_data_symbols)]).numpy()
        x = ofdm.ResourceGridMapper(rg)(Mapper("qam", 2)(self.bits))
        if in_time:
            channel = dd.DoublySelectiveChannel(model, rg, *LAGS)
            samples = channel(ofdm.OFDMModulator(prefixes(rg))(x), self.no)
            self.y = ofdm.OFDMDemodulator(rg.fft_size, LAGS[0], prefixes(rg))(samples).numpy()
        else:
            y, self.h = OFDMChannel(model, rg, True, True)(x, self.no)
            self.y = y.numpy()

    def _ber_with(self, *csi):
        equalizer = ofdm.LMMSEEqualizer(self.rg, StreamManagement(np.ones((1, 1), int), 1))
        llr = Demapper("app", "qam", 2)(*equalizer(self.y, *csi, self.no))
        return bit_error_rate(llr, self.bits)

    def ber_of_ls(self):
        return self._ber_with(*ofdm.LSChannelEstimator(self.rg, "lin")(self.y, self.no))

    def ber_of_perfect_csi(self):
        return self._ber_with(ofdm.RemoveNulledSubcarriers(self.rg)(self.h), 0.0)


def tracker(rg, num_antennas=1, max_doppler=None, **options):
    """Without XLA, whose compilation would take longer than these few frames."""
    detector = dd.TrackingDetector(rg, *LAGS, max_doppler, 2, return_details=True, **options)
    y = np.zeros((1, 1, num_antennas, rg.num_ofdm_symbols, rg.fft_size), np.complex64)
    detect = for_any_batch(detector, [y, np.zeros(1, np.float32)], autograph=False)
    return lambda y, no: detect(y, np.full(len(y), no))


@pytest.fixture(scope="module")
def on_carrier():
    carrier = CarrierConfig(subcarrier_spacing=30, n_size_grid=8)
    rg = dd.SRSResourceGrid.from_carrier(carrier, num_slots=2)
    return rg, tracker(rg)


@pytest.fixture(scope="module")
def on_full_band():
    rg = grid()
    return rg, tracker(rg)


@pytest.mark.parametrize("speed", [0, 120, 500])
def test_a_channel_without_ici_costs_little_at_any_speed(on_carrier, speed):
    rg, detect = on_carrier
    sent = Sent(rg, tdl(speed), 15, in_time=False)
    llr, details = detect(sent.y, sent.no)
    assert bit_error_rate(llr, sent.bits) < 1.5 * sent.ber_of_perfect_csi()
    doppler = dd.doppler_from_speed(speed, CARRIER)
    assert np.median(details["max_doppler"]) == pytest.approx(doppler, rel=0.25, abs=20)


def test_delays_between_samples_are_fitted_up_to_the_bands_edges(on_full_band):
    rg, detect = on_full_band
    sent = Sent(rg, tdl(11, delay_spread=300e-9), 22, in_time=False)
    llr, details = detect(sent.y, sent.no)
    assert bit_error_rate(llr, sent.bits) < 1.5 * sent.ber_of_perfect_csi()
    assert not details["lost"].any()


@pytest.mark.parametrize("speed", [0, 120, 360])
def test_the_doppler_of_a_small_grid_is_right_within_its_standard_error(on_full_band, speed):
    rg, detect = on_full_band
    sent, doppler = Sent(rg, tdl(speed), 25), dd.doppler_from_speed(speed, CARRIER)
    details = detect(sent.y, sent.no)[1]
    found, claimed = details["max_doppler"], details["max_doppler_std"]
    assert np.median(found) == pytest.approx(doppler, rel=0.3, abs=20)
    assert np.mean(abs(found - doppler) < 2.5 * claimed) > 0.75
    assert np.median(claimed) < 20 + 0.8 * doppler


@pytest.mark.parametrize("fixture", ["on_carrier", "on_full_band"])
@pytest.mark.parametrize("turns", [0.5, 0.25, 0.37])
def test_symbol_phases_that_were_left_in_are_flagged_or_followed(request, fixture, turns):
    rg, detect = request.getfixturevalue(fixture)
    sent = Sent(rg, tdl(30), 20)
    phases = turns * symbol_starts(rg) / np.diff(symbol_starts(rg)).min()
    llr, details = detect(sent.y * np.exp(2j * np.pi * phases)[:, None], sent.no)
    # A burst of pilots shows them as a frequency offset.
    is_followed = fixture == "on_carrier" and turns < 0.45
    assert bit_error_rate(llr, sent.bits) < 0.01 if is_followed else details["lost"].mean() > 0.6
    assert expit(-abs(llr)).mean() > 0.75 * bit_error_rate(llr, sent.bits)


def test_an_offset_that_was_ruled_out_is_flagged(on_carrier):
    rg, default = on_carrier
    detect, sent = tracker(rg, max_doppler=200, expect_offset=False), Sent(rg, tdl(30), 20)
    llr, details = detect(sent.y, sent.no)
    assert bit_error_rate(llr, sent.bits) < 0.01 and not details["lost"].any()
    y = sent.y * np.exp(1.5j * symbol_starts(rg) / rg.fft_size)[:, None]
    assert default(y, sent.no)[1]["lost"].mean() < 0.05 < 0.6 < detect(y, sent.no)[1]["lost"].mean()


@pytest.mark.slow
def test_ruling_out_an_offset_pays_at_low_snr():
    rg = grid(128)
    sent = Sent(rg, tdl(500, num_rx_ant=8), -5, batch_size=128)
    wary, sure = (
        bit_error_rate(tracker(rg, 8, expect_offset=flag)(sent.y, sent.no)[0], sent.bits)
        for flag in (True, False)
    )
    assert sure < 0.95 * wary


@pytest.mark.slow
def test_low_snr_needs_no_doppler():
    rg = grid()
    sent = Sent(rg, tdl(36, num_rx_ant=8), -5, batch_size=8)
    told = dd.doppler_from_speed(36, CARRIER)
    blind, told = (
        bit_error_rate(tracker(rg, 8, doppler)(sent.y, sent.no)[0], sent.bits)
        for doppler in (None, told)
    )
    assert blind < 1.15 * told < 0.6 * sent.ber_of_ls()


def random_link(seed):
    """The seed picks the kind of pilots in turn, and everything else at random."""
    rng = np.random.default_rng(seed)
    size, antennas = int(rng.choice([48, 64, 76, 96])), int(rng.choice([1, 2, 4]))
    guards = [(0, 0), (5, 6)][rng.integers(2)]
    k = np.arange(size - sum(guards) - any(guards))
    pilots = [
        np.ones(len(k)),
        np.exp(-1j * np.pi * rng.integers(1, 8) * k**2 / len(k)),
        rng.uniform(0.3, 1.5, len(k)) * np.exp(2j * np.pi * rng.uniform() * k),
        None,
    ][seed % 4]
    symbols = [[2, 11], [0, 7], [2, 7, 11], [2, 3, 10, 11]][rng.integers(4)]
    return grid(size, guards, symbols, pilots, rng.choice([15e3, 30e3])), antennas, rng


def random_model(kind, num_antennas, rng):
    speed, profile = rng.uniform(0, 140), str(rng.choice(list("ABCDE")))
    sender = Antenna("single", "V", "omni", CARRIER)
    array = AntennaArray(1, num_antennas, "single", "V", "38.901", CARRIER)
    if kind == "CDL":
        return CDL(profile, 100e-9, CARRIER, sender, array, "uplink", min_speed=speed / 3.6)
    if kind == "TDL":
        return tdl(speed, profile, rng.uniform(30e-9, 300e-9), num_rx_ant=num_antennas)
    return RayleighBlockFading(1, num_antennas, 1, 1)


@pytest.mark.parametrize("seed", slow_if(range(4), 1, 2, 3))
def test_never_clearly_worse_than_sionnas_ls(seed):
    rg, num_antennas, rng = random_link(seed)
    detect = tracker(rg, num_antennas)
    for kind in ("TDL", "CDL", "block", "TDL"):
        snr_db = rng.uniform(0, 20) - 10 * np.log10(num_antennas)
        sent = Sent(rg, random_model(kind, num_antennas, rng), snr_db, bool(rng.integers(2)), 16)
        ours = bit_error_rate(detect(sent.y, sent.no)[0], sent.bits)
        assert ours <= 1.2 * sent.ber_of_ls() + 5e-4, (kind, snr_db)


@pytest.mark.slow
def test_the_links_of_sionnas_tutorials():
    """Their grid and arrays, on CDL and on UMi, with one stream."""
    rg = ofdm.ResourceGrid(14, 76, 15e3, 1, 1, 6, (5, 6), True, "kronecker", [2, 11])
    sender = Antenna("single", "V", "38.901", 2.6e9)
    array = AntennaArray(1, 4, "dual", "cross", "38.901", 2.6e9)
    umi, detect = UMi(2.6e9, "low", sender, array, "uplink", False, False), tracker(rg, 8)
    umi.set_topology(*gen_single_sector_topology(8, 1, "umi", max_ut_velocity=30.0))
    for model in (CDL("B", 300e-9, 2.6e9, sender, array, "uplink", min_speed=10.0), umi):
        sent = Sent(rg, model, -2, in_time=False, batch_size=8)
        ours = bit_error_rate(detect(sent.y, sent.no)[0], sent.bits)
        assert ours < min(1.5 * sent.ber_of_perfect_csi(), sent.ber_of_ls())


def with_neighbours(rg, y):
    """10 dB above the signal, on the guards and on DC."""
    is_empty = ~np.isin(np.arange(rg.fft_size), rg.effective_subcarrier_ind)
    return y + is_empty * sionna.phy.utils.complex_normal(y.shape, 10.0).numpy()


def test_empty_subcarriers_do_not_reach_the_tracker(on_carrier):
    rg, detect = on_carrier
    sent = Sent(rg, tdl(300), 20, batch_size=2)
    assert_close(detect(with_neighbours(rg, sent.y), sent.no), detect(sent.y, sent.no), 0)


@pytest.mark.parametrize("name", ["fd", "dd", "virtual", "equalizer", "sequential"])
def test_empty_subcarriers_do_not_reach_the_papers_layers(name):
    rg = grid(guards=(9, 10))
    sent, lags = Sent(rg, tdl(300), 20, batch_size=1), (rg, -2, 5)
    x = ofdm.ResourceGridMapper(rg)(Mapper("qam", 2)(sent.bits))
    h = sionna.phy.utils.complex_normal([1, 1, 1, 1, 1, 14, 2, 8])
    layer, others = {
        "fd": lambda: (dd.FDLSChannelEstimator(*lags), [0.01]),
        "dd": lambda: (dd.DDLSChannelEstimator(*lags), [0.01]),
        "virtual": lambda: (dd.DDLSChannelEstimator(*lags), [0.01, x]),
        "equalizer": lambda: (dd.ICIEqualizer(*lags, num_iterations=4), [h, 0.0, 0.01]),
        "sequential": lambda: (dd.SequentialDetector(*lags, 1000, 2), [0.01]),
    }[name]()
    others = [tf.concat([x, x], 0) if tf.is_tensor(x) else x for x in others]
    outputs = in_graph(layer, np.concatenate([sent.y, with_neighbours(rg, sent.y)]), *others)
    for output in tf.nest.flatten(outputs):
        assert_close(output[1], output[0], 1e-5)


def test_a_loss_is_told_once_to_a_caller_who_asked_for_no_details():
    rg = grid()
    detector, sent = dd.TrackingDetector(rg, *LAGS, None, 2), Sent(rg, tdl(3), 30, batch_size=2)
    detector.supports_jit = False
    flipped = sent.y * (-1) ** np.arange(14)[:, None]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        counts = [(detector(y, sent.no), len(caught))[1] for y in (sent.y, flipped, flipped)]
    assert counts == [0, 1, 1]
    assert caught[0].category is dd.ModelWarning
    assert "lost the channel on 24 of 28 symbols" in str(caught[0].message)
