"""PUSCH slots as a radio gives them, against TS 38.211's formula and an outside modulator."""

import functools
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import nr
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator
from support import assert_close, complex_normal, eagerly, in_graph

import ddlayers as dd
from ddlayers.nr.identities import Identities
from ddlayers.pusch.slot_reader import SlotReader

RECORDED = Path(__file__).parents[3] / "shared" / "pusch" / "waveform.npz"
CARRIER, TICK = 3619.215e6, 1 / (480e3 * 4096)


def config(khz=30, blocks=24, bwp=None, symbols=None, port=0, **carrier):
    made = nr.PUSCHConfig(n_rnti=port + 1)
    made.carrier = nr.CarrierConfig(subcarrier_spacing=khz, n_size_grid=blocks, **carrier)
    made.dmrs.additional_position, made.dmrs.dmrs_port_set, made.tb.mcs_index = 1, [port], 16
    if bwp:
        made.n_start_bwp, made.n_size_bwp = bwp
    if symbols:
        made.mapping_type, made.symbol_allocation = "B", symbols
    return made


def by_the_standard(grid, pusch, rate, delay=0.0):
    """Sections 5.3.1 and 5.4 for ``grid [..., symbol, subcarrier]``, sample by sample."""
    carrier, mu = pusch.carrier, pusch.carrier.mu
    spacing, count = 1e3 * carrier.subcarrier_spacing, carrier.num_symbols_per_slot
    symbols = np.arange(count * 2**mu)
    ticks = (
        512 * 64 / 2**mu if count == 12 else 144 * 64 / 2**mu + 1024 * (symbols % (7 << mu) == 0)
    )
    prefixes = TICK * (ticks + 0 * symbols)
    ends = np.cumsum(prefixes + 1 / spacing)
    first = count * (carrier.slot_number % 2**mu)
    begin = ends[first] - prefixes[first] - 1 / spacing
    t = begin + np.arange(round((ends[first + count - 1] - begin) * rate)) / rate - delay
    k = np.arange(grid.shape[-1]) - 6 * carrier.n_size_grid
    k = k + (12 * (pusch.n_start_bwp - carrier.n_start_grid) if pusch.n_size_bwp else 0)
    samples = np.zeros((*grid.shape[:-2], len(t)), complex)
    for row in range(grid.shape[-2]):
        symbol = first + pusch.symbol_allocation[0] + row
        start = ends[symbol] - 1 / spacing
        now = (t > start - prefixes[symbol] - 1e-12) & (t < ends[symbol] - 1e-12)
        turns = np.outer(k, spacing * (t[now] - start)) - CARRIER * start
        samples[..., now] = grid[..., row, :] @ np.exp(2j * np.pi * turns)
    return samples * np.sqrt(spacing / rate)


PLACES = {
    "15 kHz, two long prefixes": (config(15, 6, slot_number=3), 1.92e6),
    "30 kHz, an odd slot, the top edge": (config(30, 11, (8, 3), slot_number=1), 7.68e6),
    "60 kHz, no long prefix": (
        config(60, 24, (9, 2), [5, 7], slot_number=7, n_start_grid=4),
        23.04e6,
    ),
    "the extended prefix": (config(60, 6, None, [0, 12], cyclic_prefix="extended"), 7.68e6),
}


def radio(configs, rate, **options):
    options = {"sample_rate": rate, "carrier_frequency": CARRIER, **options}
    return dd.PUSCHTransmitter(configs, output_domain="time", **options)


@pytest.mark.parametrize("name", PLACES)
def test_the_waveform_is_the_standards_and_is_read_back(name):
    pusch, rate = PLACES[name]
    transmitter = radio(pusch, rate)
    samples, bits = transmitter(2)
    grid = np.asarray(nr.PUSCHTransmitter(pusch, return_bits=False)(bits))
    assert_close(samples, by_the_standard(grid, pusch, rate), 1e-5)

    reader = dd.PUSCHReceiver(transmitter, input_domain="time")._input.allocations()[0].reader
    y, delay = reader.read(samples)
    assert_close(reader.on_allocation(y, abs(y), delay)[0], grid, 1e-5)


@pytest.mark.parametrize("name", PLACES)
def test_a_given_slot_has_the_standards_waveform_and_is_read_back(name):
    (pusch, rate), slots = PLACES[name], [0, 1, 2, 7]
    transmitter = radio(pusch, rate)
    samples, bits = transmitter(len(slots), slots)
    grids = []
    for slot, sent, payload in zip(slots, samples.numpy(), bits, strict=True):
        own = pusch.clone()
        own.carrier.slot_number = slot
        grids.append(np.asarray(nr.PUSCHTransmitter(own, return_bits=False)(payload[None])[0]))
        expected = by_the_standard(grids[-1], own, rate)
        assert_close(sent[..., : expected.shape[-1]], expected, 1e-5)
        assert not sent[..., expected.shape[-1] :].any()

    (allocation,) = dd.PUSCHReceiver(transmitter, input_domain="time")._input.allocations()
    given = Identities(tf.constant(slots, tf.int64)[:, None])
    y, _, delay = allocation.read(samples, given)
    assert_close(allocation.reader.on_allocation(y, abs(y), delay)[0], np.array(grids), 1e-5)


def test_without_its_options_the_transmitter_is_sionnas():
    for domain in ("freq", "time"):
        samples, bits = dd.PUSCHTransmitter(config(blocks=2), output_domain=domain)(1)
        assert np.array_equal(samples, nr.PUSCHTransmitter(config(blocks=2), False, domain)(bits))


@pytest.mark.parametrize("dmrs_type", [1, 2])
def test_the_standard_dmrs_is_a_cut_from_that_of_the_whole_slot(dmrs_type):
    whole, part = config(blocks=8, port=3), config(blocks=8, bwp=(5, 2), symbols=[2, 3], port=3)
    whole.dmrs.config_type = part.dmrs.config_type = dmrs_type
    expected = whole.dmrs_grid[0, 60:84, 2]
    sent = dd.PUSCHTransmitter(part, standard_dmrs=True)(1)[0][0, 0, 0, 0]
    assert_close(sent[expected != 0], expected[expected != 0], 1e-6)
    assert not np.allclose(part.dmrs_grid[0, :, 2], expected)


@pytest.mark.skipif(not RECORDED.exists(), reason="../shared/pusch/waveform.npz is absent")
def test_a_slot_from_another_modulator_is_reproduced_and_decoded():
    samples, bits = (np.load(RECORDED)[name].ravel() for name in ("samples", "bits"))
    options = {"sample_rate": 15.36e6, "carrier_frequency": 3619.2e6}
    transmitter = dd.PUSCHTransmitter(config(), False, "time", **options)
    assert_close(transmitter(bits[None, None].astype(np.float32))[0, 0, 0], samples, 1e-5)

    echoed = np.convolve(samples, np.r_[np.zeros(9), 1, np.zeros(20), 0.6j])[: len(samples)]
    echoed = echoed * np.exp(2j * np.pi * 0.4 * np.arange(len(samples)) / 512)
    noise = 0.15 * complex_normal(np.random.default_rng(0), len(samples))
    options |= {"input_domain": "time", "return_tb_crc_status": True, "num_iterations": 1}
    receiver = dd.PUSCHReceiver(nr.PUSCHTransmitter(config()), **options)
    decoded, passed = eagerly(receiver, np.stack([samples, echoed + noise, noise])[:, None, None])
    assert np.all(decoded[:2] == bits) and np.isfinite(decoded).all()
    assert passed.ravel().tolist() == [True, True, False]


def test_two_users_with_their_own_timing_and_offset():
    users, rate = [config(bwp=(3, 12), port=port) for port in (0, 1)], 15.36e6
    grids, bits = nr.PUSCHTransmitter(users)(3)
    # In samples, where the prefix has 36; and in Hz.
    delays = np.array([[0, 36], [-8.5, 20.2], [30, 35.5]])
    offsets = np.array([[13e3, -13e3], [-2e3, 0], [9e3, 8e3]])
    rng, y = np.random.default_rng(0), 0
    gains = np.exp(2j * np.pi * rng.uniform(size=(3, 4, 2)))
    for user in range(2):
        sent = [
            by_the_standard(np.asarray(g[user, 0]), users[0], rate, d[user] / rate)
            for g, d in zip(grids, delays, strict=True)
        ]
        sent = sent * np.exp(2j * np.pi * np.outer(offsets[:, user], np.arange(7680)) / rate)
        y = y + gains[:, :, user, None] * sent[:, None]
    y += 0.1 * complex_normal(rng, *y.shape)
    options = {"input_domain": "time", "return_details": True, "num_iterations": 1}
    decoded, details = in_graph(dd.PUSCHReceiver(radio(users, rate), **options), y[:, None])
    assert np.array_equal(decoded, bits)
    np.testing.assert_allclose(details["user_frequency_offset"], offsets, atol=150)
    np.testing.assert_allclose(details["user_snr_db"][1:], 20, atol=1)
    still = gains[1, :, 1, None] * np.exp(-2j * np.pi * np.arange(-108, 36) * 20.2 / 512)
    assert_close(details["h"][1, 0, :, 1, 0, 5], still, 0.05)


@pytest.mark.parametrize("delay", [0, 12, 23])
def test_the_window_waits_for_a_late_user_only(delay):
    transmitter = nr.PUSCHTransmitter(config(15), output_domain="time")
    samples, rg = transmitter(1)[0], transmitter.resource_grid
    late = tf.pad(samples, [(0, 0), (0, 0), (0, 0), (6 + delay, 0)])
    reader = SlotReader(rg, None, -6, None, None)
    y, waited = reader.read(late)
    grid = OFDMDemodulator(288, 0, 23)(samples) * np.exp(
        -2j * np.pi * np.arange(-144, 144) * delay / 288
    )
    assert_close(reader.on_allocation(y, abs(y), waited)[0], grid, 1e-4)
    assert (int(waited[0]) > 0) == (delay > 17)


def test_symbol_phases_give_a_carriers_grid_the_standards_waveform():
    pusch = config(60, 6, slot_number=3)
    rg = dd.SRSResourceGrid.from_carrier(pusch.carrier, 2)
    data = complex_normal(np.random.default_rng(0), 1, 1, 1, int(rg.num_data_symbols))
    grid = dd.SRSResourceGridMapper(rg)(data)
    turned = dd.SymbolPhases(rg, CARRIER)(grid)
    slots = []
    for slot in range(2):
        pusch.carrier.slot_number = 3 + slot
        slots.append(
            by_the_standard(grid.numpy()[..., 14 * slot :, 28:100][..., :14, :], pusch, 7.68e6)
        )
    assert_close(OFDMModulator(rg.cyclic_prefix_lengths)(turned), np.concatenate(slots, -1), 1e-5)
    assert_close(dd.SymbolPhases(rg, CARRIER, undo=True)(turned), grid, 1e-6)


def test_a_stored_receiver_reads_the_same_waveform():
    transmitter = radio(*PLACES["60 kHz, no long prefix"])
    made, samples = dd.PUSCHReceiver(transmitter, input_domain="time"), transmitter(1)[0]
    opened = dd.PUSCHReceiver.from_config(made.get_config())
    assert (opened.sample_rate, opened.carrier_frequency) == (23.04e6, CARRIER)
    assert np.array_equal(
        *(x._input.allocations()[0].reader.read(samples)[0] for x in (opened, made))
    )


@functools.cache
def sionnas():
    return nr.PUSCHTransmitter(config(blocks=4))


def receiver(num_samples=None, **options):
    made = dd.PUSCHReceiver(sionnas(), **{"input_domain": "time", "sample_rate": 3.84e6, **options})
    return made(np.ones((1, 1, 1, num_samples), complex))


def after_a_change():
    pusch = config(blocks=4)
    transmitter = nr.PUSCHTransmitter(pusch)
    pusch.carrier.n_size_grid = 5
    dd.PUSCHReceiver(transmitter, input_domain="time", sample_rate=3.84e6)


MISTAKES = {
    "1919 samples, but one slot has 1920: 14 symbols of 128.*3.84 MS/s": lambda: receiver(1919),
    "3840 samples, but one slot has 1920.*check sample_rate": lambda: receiver(3840),
    "1920 samples, but one slot has 742.*as sample_rate": lambda: receiver(
        1920, sample_rate=None, l_min=0
    ),
    r"sample_rate=4e\+06 gives symbols of 133.*One slot is.*3.84e6": lambda: receiver(
        sample_rate=4e6
    ),
    "sample_rate=3.84 gives": lambda: receiver(sample_rate=3.84),
    "hold the carrier's 288": lambda: radio(config(), 7.68e6),
    "carrier_frequency=3.5 is out of range": lambda: receiver(carrier_frequency=3.5),
    "single precision": lambda: receiver(carrier_frequency=np.float32(3.5e9)),
    'input_domain="freq" has no samples': lambda: receiver(input_domain="freq"),
    "Also pass sample_rate": lambda: radio(config(), None),
    "l_min=-10 is out of range": lambda: receiver(l_min=-10),
    "n_start_bwp=20 with 6 resource blocks lies outside": lambda: radio(
        config(bwp=(20, 6)), 15.36e6
    ),
    "User 1 has carrier.slot_number=1": lambda: radio(
        [config(slot_number=user, port=user) for user in (0, 1)], 15.36e6
    ),
    "Make a new transmitter": after_a_change,
    "from_carrier": lambda: dd.SymbolPhases(dd.SRSResourceGrid(1, fft_size=64), CARRIER),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
