"""Users with PRBs, symbols, MCS and layers of their own, and retransmissions."""

import functools
import json

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import nr
from sionna.phy.channel import OFDMChannel, RayleighBlockFading
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.ofdm import OFDMDemodulator
from support import assert_close, complex_normal, count_traces, eagerly, in_graph, slow_if

import ddlayers as dd
from ddlayers.kernels.qam import MixedQAM, SquareQAM


def grant(first, count, mcs, ports=(0,), symbols=14, **settings):
    config = nr.PUSCHConfig(n_start_bwp=first, n_size_bwp=count, symbol_allocation=[0, symbols])
    config.carrier.n_size_grid, config.dmrs.additional_position = 10, 2
    config.num_antenna_ports = config.num_layers = len(ports)
    config.tb.mcs_index, config.dmrs.dmrs_port_set = mcs, list(ports)
    config.n_rnti = 100 * first + ports[0] + 1
    for name, value in settings.items():
        setattr(config, name, value)
    return config


def cell():
    """Users 0 and 2 overlap in part and differ in everything. User 1 lies beside them."""
    return [
        grant(0, 5, 14, (0, 1)),
        grant(8, 2, 1, transform_precoding=True),
        grant(3, 4, 5, (2,), 12),
    ]


def flat_fading(x, no, num_antennas=4, seed=0):
    rng = np.random.default_rng(seed)
    h = complex_normal(rng, x.shape[0], 1, num_antennas, *x.shape[1:3])
    y = np.einsum("bratp,btp...->bra...", h, x)
    return (y + no**0.5 * complex_normal(rng, *y.shape)).astype(np.complex64), h


def test_each_streams_constellation_gives_its_own_llrs_and_posterior():
    rng, bits = np.random.default_rng(0), [2, 6, 4]
    z, precision = tf.constant(complex_normal(rng, 6, 5)), tf.constant(rng.uniform(1, 9, (6, 5)))
    prior = rng.normal(size=(6, 5, 6)) * (np.arange(6) < np.tile(bits, 2)[:, None, None])
    llr = MixedQAM(bits).llr(z, precision).numpy().reshape(6, 5, 6)
    moments = MixedQAM(bits).posterior(z, precision, tf.constant(prior.reshape(6, -1)))
    for stream, count in enumerate(bits):
        own, rows = SquareQAM(count), slice(stream, None, 3)
        expected = own.llr(z[rows], precision[rows]).numpy().reshape(2, 5, count)
        assert_close(llr[rows], np.pad(expected, [(0, 0), (0, 0), (0, 6 - count)]), 1e-12)
        known = tf.constant(prior[rows, :, :count].reshape(2, -1))
        assert_close(
            [x[rows] for x in moments], list(own.posterior(z[rows], precision[rows], known)), 1e-12
        )


def test_a_stored_receiver_gives_each_users_bits_and_details():
    transmitter, given = dd.PUSCHTransmitter(cell()), {"slot_number": [3, 8], "n_rnti": [5, 6, 7]}
    x, bits = transmitter(2, **given)
    y, h = flat_fading(x, 0.02)
    made = dd.PUSCHReceiver(transmitter, num_iterations=1, return_details=True)
    receiver = dd.PUSCHReceiver.from_config(json.loads(json.dumps(made.get_config())))
    decoded, details = in_graph(lambda: receiver(y, **given))
    assert receiver.tb_sizes == transmitter.tb_sizes and len(set(receiver.tb_sizes)) == 3
    assert np.array_equal(decoded, bits)
    is_sent = np.any(x, (0, 3), keepdims=True)
    expected = h[..., None, None] * is_sent[:, None, None]
    errors = abs(details["h"] - expected) ** 2 * np.any(x, (0, 2, 4), keepdims=True)
    assert errors[errors > 0].mean() < 0.02 / 20
    assert np.array_equal(details["err_var"].any((0, 1, 2, 5)), is_sent[0, :, :, 0])
    power = np.sum(abs(h) ** 2 * is_sent.any((3, 4)), -1).mean((1, 2))
    np.testing.assert_allclose(details["user_snr_db"], 10 * np.log10(power / 0.02), atol=1)
    assert details["no"].mean() == pytest.approx(0.02, rel=0.1)
    is_used = is_sent.any((0, 1, 2, 3))[::12]
    variances = np.einsum("baap->p", details["noise_covariance"]).real / h.shape[0] / y.shape[2]
    np.testing.assert_allclose(variances, 0.02 * is_used, rtol=0.2)
    assert details["interference"].shape[-1] == len(is_used)
    assert details["interference"].mean() < 0.02 / 10


@pytest.mark.parametrize(
    "route", slow_if(["demodulated", "samples", "radio"], "demodulated", "radio")
)
def test_they_decode_at_360_km_h(route):
    radio = {"sample_rate": 1.92e6, "carrier_frequency": 3.5e9} if route == "radio" else {}
    transmitter = dd.PUSCHTransmitter(cell(), output_domain="time", standard_dmrs=True, **radio)
    (x, bits), rg = transmitter(4), transmitter.resource_grid
    if radio:
        rg = dd.SRSResourceGrid.from_carrier(cell()[0].carrier, 1)
    model = TDL("C", 300e-9, 3.5e9, min_speed=100.0, num_rx_ant=4, num_tx_ant=2)
    channel, options = dd.DoublySelectiveChannel(model, rg, -2, 6), {"l_min": -2}
    y = sum(channel(x[:, user, None], 0.005) for user in range(3))
    if route == "demodulated":
        y = OFDMDemodulator(rg.fft_size, -2, rg.cyclic_prefix_length)(y)
    else:
        options["input_domain"] = "time"
    assert np.array_equal(in_graph(dd.PUSCHReceiver(transmitter, **options), y), bits)


def test_users_on_one_allocation_keep_its_grid_and_suit_sionnas_channel():
    transmitter = dd.PUSCHTransmitter([grant(2, 2, 3), grant(2, 2, 20, (2,))])
    x, bits = transmitter(2)
    assert x.shape[3:] == (14, 24)
    y = OFDMChannel(RayleighBlockFading(1, 4, 2, 1), transmitter.resource_grid)(x, 0.003)
    assert np.array_equal(eagerly(dd.PUSCHReceiver(transmitter), y), bits)


def harq_link(first=0, **settings):
    configs = [grant(first, 2, 16, (port,), **settings) for port in (0, 2)]
    transmitter = dd.PUSCHTransmitter(configs, return_bits=False)
    options = {"return_tb_crc_status": True, "return_soft_buffer": True, "num_iterations": 2}
    return transmitter, dd.PUSCHReceiver(transmitter, jit_compile=True, **options)


def test_retransmissions_on_changing_grants_combine_and_compile_once():
    size, rng = harq_link()[0].tb_sizes[0], np.random.default_rng(0)
    bits, buffer, passed = rng.integers(0, 2, (4, 2, size)), None, []
    # Each user and example goes through the versions in an order of its own.
    orders = np.array([[0, *rng.permutation([1, 2, 3])] for _ in range(8)]).T.reshape(4, 4, 2)
    for slot, rv in enumerate([0, *orders[1:]]):
        transmitter, receiver = harq_link(first=2 * slot)
        y, _ = flat_fading(transmitter(bits, slot, rv), 2.0, seed=slot)
        decoded, crc_holds, buffer = receiver(y, None, slot, rv, buffer)
        passed.append(np.mean(crc_holds))
    assert (passed[0], passed[-1]) == (0, 1) and np.array_equal(decoded, bits)
    assert (
        count_traces(receiver) == 1
        and receiver._functions.keys() != harq_link()[1]._functions.keys()
    )
    assert [*receiver._functions.values()] == [*harq_link()[1]._functions.values()]
    assert not np.any(receiver(y, None, slot, rv, 0 * buffer)[1])
    spoilt, _, kept = receiver(np.nan * y, None, slot, rv, buffer)
    assert np.isnan(spoilt).all() and np.array_equal(kept, buffer)


@functools.cache
def retransmission():
    """What a receiver with details gives for a poor slot: alone, and after a good one."""
    transmitter = dd.PUSCHTransmitter(grant(0, 2, 5), return_bits=False)
    options = {"return_details": True, "return_soft_buffer": True, "num_iterations": 1}
    receiver, rng = dd.PUSCHReceiver(transmitter, **options), np.random.default_rng(0)
    bits = rng.integers(0, 2, (8, 1, transmitter.tb_sizes[0]))
    decoder = dd.TBDecoder(transmitter.tb_encoder, True)
    earlier = eagerly(decoder, 4 * transmitter.tb_encoder(bits) - 2)[2]
    y, h = flat_fading(transmitter(bits, rv=2), 4.0, 2)
    both = in_graph(
        receiver, np.tile(y, (2, 1, 1, 1, 1)), None, None, 2, np.r_[0 * earlier, earlier]
    )
    return both, h[..., None, None], earlier, decoder


def test_the_buffer_gains_the_detectors_llrs_and_nothing_from_the_decoder():
    (_, details, buffer), _, earlier, decoder = retransmission()
    assert_close(buffer, eagerly(decoder, details["llr"], 2, np.r_[0 * earlier, earlier])[2], 1e-6)


def test_an_earlier_transmission_improves_this_slots_channel_estimate():
    (_, details, _), h, *_ = retransmission()
    alone, helped = (np.mean(abs(x - h) ** 2) for x in np.split(details["h"], 2))
    assert helped < 0.6 * alone


def test_ours_follows_the_standards_base_graph_and_sionnas_keeps_its_own():
    config = grant(0, 4, 9)
    config.dmrs.additional_position = 1
    ours, sionnas, handset = (
        kind(config) for kind in (dd.PUSCHTransmitter, *[nr.PUSCHTransmitter] * 2)
    )
    code = handset._tb_encoder.ldpc_encoder
    assert code._bg == "bg1"
    handset._tb_encoder._encoder = LDPC5GEncoder(code.k, code.n, 1, "bg2")
    x, bits = handset(2)
    assert_close(dd.PUSCHTransmitter(config, False)(bits), x, 1e-6)
    assert np.array_equal(nr.PUSCHReceiver(ours)(x, 0.01), bits)
    stored = dd.PUSCHReceiver(ours).get_config() | {"format_version": 2}
    del stored["pusch_transmitter"]["has_standard_code"]
    x, bits = sionnas(2)
    for receiver in (dd.PUSCHReceiver(sionnas), dd.PUSCHReceiver.from_config(stored)):
        assert np.array_equal(eagerly(receiver, x, 0.01), bits)


@pytest.mark.parametrize(("prbs", "mcs"), [(3, 0), (1, 28)])
def test_a_grant_that_sionna_refuses_decodes_in_both_receivers(prbs, mcs):
    config = grant(0, prbs, mcs)
    config.dmrs.additional_position = 1
    transmitter = dd.PUSCHTransmitter(config)
    x, bits = transmitter(2)
    y, _ = flat_fading(x, 1e-3)
    with pytest.raises(ValueError, match="Sionna's decoder refuses.*tb_decoder="):
        nr.PUSCHReceiver(transmitter)
    theirs = nr.PUSCHReceiver(transmitter, tb_decoder=dd.TBDecoder(transmitter.tb_encoder))
    for receiver in (theirs, dd.PUSCHReceiver(transmitter)):
        assert np.array_equal(eagerly(receiver, y, 1e-3), bits)


def receiver_of(*configs):
    return dd.PUSCHReceiver(dd.PUSCHTransmitter(list(configs), standard_dmrs=True))


def under_the_others_data():
    late = grant(1, 4, 5, (2,), mapping_type="B", symbol_allocation=[4, 2])
    return receiver_of(grant(6, 2, 5), grant(0, 4, 5), late)


def with_a_swapped_buffer():
    receiver = receiver_of(grant(0, 2, 5), grant(2, 2, 9))
    buffer = np.zeros((1, 2, receiver.soft_buffer_size))
    buffer[0, 1, 0] = receiver.tb_sizes[0]
    receiver(np.ones((1, 1, 2, 14, 120), complex), soft_buffer=buffer)


MISTAKES = {
    "User 0 and user 1 send the same DMRS.*dmrs_port_set": lambda: receiver_of(
        grant(0, 4, 5), grant(2, 4, 9)
    ),
    r"users \[1, 2\] cannot be received.*DMRS symbol that all share": under_the_others_data,
    "transform_precoding, users can overlap only": lambda: receiver_of(
        grant(0, 4, 5, transform_precoding=True), grant(2, 4, 5, (2,))
    ),
    "n_start_bwp=9 with 2 resource blocks lies outside": lambda: receiver_of(
        grant(0, 2, 5), grant(9, 2, 5)
    ),
    "rv=4 is not allowed": lambda: harq_link()[1](np.ones((1, 1, 2, 14, 24), complex), rv=[0, 4]),
    "rv=-1 is not allowed": lambda: dd.PUSCHTransmitter(cell())(1, rv=-1),
    r"soft_buffer has shape \[1, 2, 9\]": lambda: harq_link()[1](
        np.ones((1, 1, 2, 14, 24), complex), soft_buffer=np.zeros((1, 2, 9))
    ),
    r"soft_buffer\[0, 1\] is of a transport block of": with_a_swapped_buffer,
    "User 1 has .* no one code or Sionna receiver": lambda: nr.PUSCHReceiver(
        dd.PUSCHTransmitter(cell())
    ),
    r"inputs has shape \[1, 3, 7\]": lambda: dd.PUSCHTransmitter(cell(), False)(np.ones((1, 3, 7))),
}


@pytest.mark.filterwarnings("ignore:DMRS port")
@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((AttributeError, TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_bits_in_the_padding_are_warned_of():
    transmitter = dd.PUSCHTransmitter(cell(), return_bits=False)
    with pytest.warns(dd.ModelWarning, match="ones beyond a user's transport block"):
        transmitter(np.ones((1, 3, max(transmitter.tb_sizes))))
