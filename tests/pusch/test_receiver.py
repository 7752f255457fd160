"""``PUSCHReceiver`` behind Sionna's own transmitter."""

import numpy as np
import pytest
import tensorflow as tf
from layer_examples import graph, inputs, make, pusch_slots, pusch_transmitter, reference
from pusch_configs import random_configs
from sionna.phy import nr
from sionna.phy.channel import OFDMChannel, RayleighBlockFading
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator, ResourceGrid
from sionna.phy.utils import sim_ber
from support import (
    assert_close,
    complex_normal,
    count_traces,
    eagerly,
    for_any_batch,
    in_graph,
    slow_if,
    to_numpy,
)

import ddlayers as dd
from ddlayers.coding.ldpc import LLR_MAX
from ddlayers.coding.segmentation import CRC
from ddlayers.grid.frame import Frame
from ddlayers.grid.layout import demodulate
from ddlayers.kernels.qam import SquareQAM
from ddlayers.nr.identities import Identities
from ddlayers.pusch.transport_block import Coding, SlotDecoder
from ddlayers.sim.cell import Cell
from ddlayers.sim.channels import Fading
from ddlayers.sim.pusch_link import PUSCHLink


# Seeds 7 and 8 have two ports in one CDM group of type 2, on two PRBs. 9 has 1024-QAM.
@pytest.mark.parametrize("seed", slow_if([7, 8, 9], 7, 9))
def test_a_random_config_decodes_at_high_snr(seed):
    configs, domain = random_configs(seed), ("freq", "time")[seed % 2]
    transmitter = nr.PUSCHTransmitter(configs, output_domain=domain)
    x, bits = transmitter(2)
    ports, rng = x.shape[1] * x.shape[2], np.random.default_rng(seed)
    h = complex_normal(rng, 2, 1, 2 * ports, *x.shape[1:3])
    y = np.einsum("bratp,btp...->bra...", h, x)
    options = {"input_domain": domain, "l_min": 0, "num_iterations": 1}
    receiver = dd.PUSCHReceiver(transmitter, return_tb_crc_status=True, **options)
    decoded, passed = in_graph(receiver, y + 0.01 * complex_normal(rng, *y.shape))
    assert np.array_equal(decoded, bits)
    assert passed.all()


def slot_decoder(transmitter):
    """With what it takes beside the LLRs, and the frame of those."""
    (allocation,) = dd.PUSCHReceiver(transmitter)._input.allocations()
    coding = Coding(allocation.scrambling(Identities(), tf.zeros(1)))
    return SlotDecoder(allocation.frame, allocation.grants.ulschs, False), coding, allocation.frame


def clean_llrs(transmitter, frame):
    """On the kernels' grid, for one slot; and its bits."""
    bits = BinarySource()([1, frame.stream_shape[0], transmitter._tb_size])
    layers = transmitter._layer_mapper(transmitter._mapper(transmitter._tb_encoder(bits)))
    grid = np.fft.ifftshift(transmitter._resource_grid_mapper(layers)[0], -1)
    grid = tf.constant(grid.reshape(frame.num_streams, frame.num_symbols, -1))
    qam = SquareQAM(int(transmitter._num_bits_per_symbol))
    return qam.llr(grid, tf.fill(grid.shape, 1e4)).numpy(), bits


@pytest.mark.parametrize("seed", range(7))
def test_a_random_config_is_taken_and_its_bits_are_found_on_the_grid(seed):
    transmitter = nr.PUSCHTransmitter(random_configs(seed))
    decoder, coding, frame = slot_decoder(transmitter)
    llr, bits = clean_llrs(transmitter, frame)
    decoded, passed = decoder.transport_blocks(
        decoder.decode(decoder.in_sent_order(llr), coding, 8)[0]
    )
    assert np.array_equal(decoded, bits) and np.all(passed)


def test_each_code_block_that_passes_its_crc_becomes_pilots():
    # Two users with two layers, in code blocks of unequal length.
    transmitter = Cell(20, 1, 17, 15e3, 2, 2, dmrs_type=2, dmrs_additional_position=0).transmitter()
    encoder, (decoder, coding, frame) = transmitter._tb_encoder, slot_decoder(transmitter)
    assert len(set(encoder.cw_lengths)) > 1
    llr, bits = clean_llrs(transmitter, frame)
    llr[2:, 10:] = 0
    llr = decoder.in_sent_order(llr)
    decoded, priors = decoder.decode(llr, coding, 3)
    assert np.reshape(decoded[0].passed, [2, -1]).tolist() == [[1, 1, 1], [1, 1, 0]]
    blocks, passed = decoder.transport_blocks(decoded)
    assert np.array_equal(blocks[:, 0], bits[:, 0]) and passed.numpy().tolist() == [[True, False]]
    priors = decoder.in_sent_order(priors)
    assert np.array_equal(priors[:, 0], LLR_MAX * (2 * encoder(bits)[:, 0] - 1))
    later, _ = decoder.decode(0 * llr, coding, 1, decoded)
    assert np.array_equal(later[0].passed, decoded[0].passed)


def test_a_crc_that_passes_by_accident_does_not_end_the_iterations(monkeypatch):
    transmitter = pusch_transmitter()
    decoder, coding, frame = slot_decoder(transmitter)
    llr, bits = clean_llrs(transmitter, frame)
    llr = decoder.in_sent_order(llr)
    monkeypatch.setattr(CRC, "holds", lambda _, bits: tf.fill(bits.shape[:1], True))
    noise = np.random.default_rng(0).normal(size=llr.shape).astype("f4")
    first, _ = decoder.decode(noise, coding, 10)
    assert not np.any(decoder.all_passed(first))
    later, _ = decoder.decode(llr, coding, 10, first)
    assert np.array_equal(decoder.transport_blocks(later)[0], bits)


def test_the_allocation_is_cut_from_the_whole_carrier():
    config = nr.PUSCHConfig(mapping_type="B", symbol_allocation=[3, 9], n_size_bwp=2, n_start_bwp=9)
    config.carrier.n_start_grid, config.carrier.n_size_grid = 4, 8
    transmitter = dd.PUSCHTransmitter(config)
    # As when the config is reused for the next user.
    config.n_start_bwp = 4
    x, bits = transmitter(1)
    carrier = 3 * complex_normal(np.random.default_rng(0), 1, 1, 1, 14, 96)
    carrier[..., 3:12, 60:84] = x
    stored = dd.PUSCHReceiver.from_config(dd.PUSCHReceiver(transmitter).get_config())
    assert stored.tb_sizes == transmitter.tb_sizes == bits.shape[2:]
    assert np.array_equal(in_graph(stored, carrier), bits)


def test_with_the_whole_carrier_the_lags_count_its_samples():
    config = nr.PUSCHConfig(n_size_bwp=3, n_start_bwp=5)
    config.carrier.n_size_grid, config.dmrs.additional_position, config.tb.mcs_index = 24, 3, 20
    transmitter, rg = dd.PUSCHTransmitter(config), ResourceGrid(14, 288, 15e3, 1, 1, 22)
    x, bits = transmitter(4)
    sent = OFDMModulator(22)(tf.pad(x, [(0, 0)] * 4 + [(60, 192)]))
    model = TDL("C", 300e-9, 4.9e9, min_speed=500 / 3.6, num_rx_ant=2)
    y = OFDMDemodulator(288, -6, 22)(dd.DoublySelectiveChannel(model, rg, -6, 16)(sent, 1e-3))
    # Counted in the allocation's own samples, these lags would not even fit.
    receiver = dd.PUSCHReceiver(transmitter, l_min=-6, l_max=24, num_iterations=1)
    assert np.array_equal(eagerly(receiver, y), bits)
    with pytest.raises(ValueError, match="l_max=24 span"):
        receiver(x)


def test_two_users_at_500_km_h_do_as_well_as_the_perfect_csi_reference(without_xla):
    cell = Cell(14, 1, 6, num_users=2, dmrs_additional_position=3)
    link = PUSCHLink("ideal", cell, Fading("TDL-C", 300e-9, 4.9e9, 500, 4))
    slots, receiver = (
        link.transmit(24, 4.5),
        dd.PUSCHReceiver(cell.transmitter(), l_min=link.l_min, return_details=True),
    )
    bits, details = in_graph(receiver, slots.y)
    ours, ideal = (np.any(b != slots.bits, -1).sum() for b in (bits, link.receive(slots, "ideal")))
    assert ours <= ideal < 12
    error = np.mean(abs(details["h"] - slots.h) ** 2)
    assert error < 0.1 * slots.no
    assert error == pytest.approx(np.mean(details["err_var"]), rel=0.7)
    snr_db = 10 * np.log10(np.mean(abs(slots.h) ** 2, (1, 2, 4, 5, 6)) / slots.no)
    np.testing.assert_allclose(details["user_snr_db"], snr_db, atol=1)
    assert np.median(details["user_max_doppler"]) == pytest.approx(2270, rel=0.1)


def test_its_llrs_suit_sionnas_decoder():
    bits, passed, details = graph("PUSCHReceiver")(*inputs("PUSCHReceiver"))
    assert np.array_equal(bits, pusch_slots().bits) and np.all(passed)
    config = pusch_transmitter()._pusch_configs
    decoder = nr.TBDecoder(nr.PUSCHTransmitter(config)._tb_encoder)
    assert np.array_equal(decoder(details["llr"])[0], bits)


def test_slots_that_stop_early_give_the_bits_of_those_that_take_every_iteration():
    y, no = (np.concatenate([x] * 4) for x in inputs("PUSCHReceiver"))
    no = np.geomspace(0.3, 6, len(no), dtype=np.float32)
    y = y + np.sqrt(no)[:, None, None, None, None] * complex_normal(
        np.random.default_rng(1), *y.shape
    )
    given = (y.astype(np.complex64), no)
    bits, passed = for_any_batch(make("PUSCHReceiver", return_details=False), given)(*given)
    expected, expected_to_pass, _ = graph("PUSCHReceiver")(*given)
    assert np.array_equal(passed, expected_to_pass) and 0 < passed.mean() < 1
    assert np.array_equal(bits[passed], expected[passed])


def test_its_first_call_compiles_nothing_and_gives_the_same_results(without_xla):
    automatic = make("PUSCHReceiver", jit_compile="auto")
    y, no = inputs("PUSCHReceiver")
    spoilt = np.concatenate([y[:2], np.nan * y[:1], 0 * y[:1]])
    found = to_numpy(automatic(spoilt, no[0]))
    assert count_traces(automatic) == 0
    first, second = (
        [x[:2] for x in tf.nest.flatten(z)] for z in (found, reference("PUSCHReceiver"))
    )
    assert_close(first, second, 1e-4)
    assert np.isnan(found[0][2]).all() and np.isfinite(found[2]["llr"][3]).all()


@pytest.mark.parametrize("level", [0, 1])
def test_silence_or_noise_alone_fails_the_crc(level):
    y = level * complex_normal(np.random.default_rng(0), *pusch_slots().y.shape)
    assert not np.any(graph("PUSCHReceiver")(y, inputs("PUSCHReceiver")[1])[1])


@pytest.mark.slow
@pytest.mark.parametrize("graph_mode", [None, "graph", "xla"])
def test_it_works_in_sim_ber(graph_mode):
    receiver = dd.PUSCHReceiver(pusch_transmitter(), num_iterations=1, jit_compile=True)
    # The contract covers eager calls through XLA.
    receiver.supports_jit = graph_mode is not None
    transmitter = nr.PUSCHTransmitter(pusch_transmitter()._pusch_configs)
    channel = OFDMChannel(RayleighBlockFading(1, 2, 1, 1), transmitter.resource_grid, True)

    def link(batch_size, ebno_db):
        (x, bits), no = transmitter(batch_size), 10 ** (-ebno_db / 10)
        return bits, receiver(channel(x, no), no)

    _, bler = sim_ber(link, [-10.0, 10.0], 3, 1, graph_mode=graph_mode, verbose=False)
    assert bler.numpy().tolist() == [1, 0]


def test_samples_are_demodulated_as_sionna_does():
    rg = pusch_transmitter().resource_grid
    samples = tf.constant(complex_normal(np.random.default_rng(0), 2, 1, 2, 735), tf.complex64)
    expected = OFDMDemodulator(rg.fft_size, -3, rg.cyclic_prefix_length)(samples)
    assert_close(demodulate(samples, Frame(rg), -3), expected, 1e-5)


def receiver(**options):
    return dd.PUSCHReceiver(pusch_transmitter(), **options)


def on_one_port():
    return dd.PUSCHReceiver(nr.PUSCHTransmitter([nr.PUSCHConfig(), nr.PUSCHConfig()]))


MISTAKES = {
    "tb_decoder cannot be used": lambda: receiver(tb_decoder=object()),
    "stream_management cannot be used": lambda: receiver(stream_management=object()),
    "pusch_transmitter is a PUSCHConfig": lambda: dd.PUSCHReceiver(nr.PUSCHConfig()),
    "input_domain='frequency'": lambda: receiver(input_domain="frequency"),
    "l_min=None.*needs it": lambda: receiver(input_domain="time"),
    "jit_compile='always'": lambda: receiver(jit_compile="always"),
    "l_max=40 span": lambda: receiver(l_max=40),
    "cannot tell the 2 layers apart.*dmrs_port_set": on_one_port,
    'For samples.*input_domain="time"': lambda: receiver()(np.ones((1, 1, 2, 735), complex)),
    "must be 48.*whole carrier: 14 symbols by 48": lambda: receiver()(
        np.ones((1, 1, 2, 14, 64), complex)
    ),
    "must be 60.*within carrier.n_size_grid": lambda: dd.PUSCHReceiver(
        nr.PUSCHTransmitter(nr.PUSCHConfig(n_size_bwp=5))
    )(np.ones((1, 1, 2, 14, 48), complex)),
    "700 samples, but one slot has 728": lambda: receiver(input_domain="time", l_min=0)(
        np.ones((1, 1, 2, 700), complex)
    ),
}


@pytest.mark.filterwarnings("ignore:DMRS port")
@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_sionnas_arguments_may_be_given_as_none():
    assert receiver(tb_decoder=None).resource_grid is pusch_transmitter().resource_grid


@pytest.mark.slow
def test_on_one_prb_an_alias_of_the_cfo_costs_no_block():
    """Two DMRS symbols of six pilots each favour an alias in about one slot of 200."""
    cell = Cell(10, mcs_table=3, resource_blocks=1, subcarrier_spacing=60e3)
    transmitter, rng = cell.transmitter(), np.random.default_rng(0)
    x, bits = transmitter(1024)
    y = x.numpy() * np.exp(2j * np.pi * rng.random((1024, 1, 2, 1, 1)))
    y += 10**-0.25 * complex_normal(rng, *y.shape)
    assert np.array_equal(dd.PUSCHReceiver(transmitter)(y.astype(np.complex64)), bits)


@pytest.mark.slow
def test_a_dead_antenna_and_a_strong_neighbouring_user_cost_no_block():
    cell = Cell(14, 1, 8, num_users=2, dmrs_additional_position=3)
    transmitter = nr.PUSCHTransmitter(cell.transmitter()._pusch_configs, output_domain="time")
    model = TDL("C", 300e-9, 4.9e9, min_speed=100.0, num_rx_ant=4)
    channel = dd.DoublySelectiveChannel(model, transmitter.resource_grid, -2, 6)
    x, bits = transmitter(32)
    y = (channel(x[:, :1], 0.1) + 10 * channel(x[:, 1:])).numpy()
    receiver = dd.PUSCHReceiver(transmitter, input_domain="time", l_min=-2)
    assert np.any(receiver(y) != bits, -1).sum() <= 1
    y = (channel(x[:, :1], 0.1) + channel(x[:, 1:])).numpy()
    y[:, :, 2] = 0
    assert np.array_equal(receiver(y), bits)
