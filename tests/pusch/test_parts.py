"""A user's detector or channel estimator within ``PUSCHReceiver``."""

import functools

import numpy as np
import pytest
import sionna.phy
import tensorflow as tf
from layer_examples import pusch_slots, pusch_transmitter
from sionna.phy import nr, ofdm
from sionna.phy.channel import ApplyTimeChannel, time_to_ofdm_channel
from sionna.phy.mimo import StreamManagement
from support import assert_close, complex_normal, in_graph

import ddlayers as dd
from ddlayers.sim.cell import Cell
from ddlayers.sim.channels import Fading
from ddlayers.sim.pusch_link import PUSCHLink


@functools.cache
def fast_link():
    """Two layers at 500 km/h and 30 dB, where the ICI is 15 dB above the noise."""
    cell = Cell(14, 1, 4, num_layers=2, dmrs_additional_position=3)
    link = PUSCHLink("ideal", cell, Fading("TDL-C", 300e-9, 4.9e9, 500, 4))
    sionna.phy.config.seed = 3
    return link, link.transmit(4, 30)


def on_fast_link(*parts, **options):
    link, _ = fast_link()
    options = {"l_min": link.l_min, "num_iterations": 1, "return_details": True} | options
    receiver = dd.PUSCHReceiver(link.cell.transmitter(), *parts, jit_compile=True, **options)
    # Its steps are then traced once for all these tests, and never compiled.
    receiver.supports_jit = False
    return receiver


def k_best():
    management = StreamManagement(np.ones([1, 1], bool), 2)
    return ofdm.KBestDetector("bit", 2, 16, fast_link()[0].rg, management, "qam", 4)


def test_sionnas_k_best_gives_the_llrs_from_a_slot_without_ici():
    (link, slots), detector, seen = fast_link(), k_best(), []

    def watched(*inputs):
        seen.append((*inputs, detector(*inputs)))
        return seen[-1][-1]

    bits, details = on_fast_link(None, watched)(slots.y, slots.no)
    assert np.array_equal(bits, slots.bits) and len(seen) == 2
    (y, h, err_var, no, llr), transmitter = seen[-1], link.cell.transmitter(False)
    assert_close(details["llr"], nr.LayerDemapper(transmitter._layer_mapper, 4)(llr), 0)

    x = np.asarray(transmitter(slots.bits))
    left, ici = (
        np.mean(abs(signal - np.einsum("brausnk,busnk->brank", channel, x)) ** 2)
        for signal, channel in ((y, h), (slots.y, slots.h))
    )
    assert ici > 30 * slots.no and left < 2 * slots.no
    assert np.mean(no) == pytest.approx(float(slots.no), rel=0.3)
    assert 0 < 2 * np.mean(err_var) < slots.no
    # Whitening a noise that is nearly white keeps the input's units.
    assert np.mean(abs(h - slots.h) ** 2) < 0.05 * np.mean(abs(slots.h) ** 2)


def test_the_users_detector_alone_decides():
    slots, detector = fast_link()[1], k_best()
    receiver = on_fast_link(None, lambda *x: -detector(*x), return_details=False)
    assert np.any(receiver(slots.y, slots.no) != slots.bits, -1).all()


def test_the_users_estimate_serves_the_first_iteration_and_no_other():
    slots = fast_link()[1]

    def errors(estimator, num_iterations):
        receiver = on_fast_link(estimator, k_best(), num_iterations=num_iterations)
        bits, details = receiver(slots.y, slots.no)
        return np.any(bits != slots.bits, -1).mean(), details["h"]

    assert errors(lambda y, no: (slots.h, 0.0), 0)[0] == 0
    failed, h = errors(lambda y, no: (-slots.h, 0.0), 0)
    assert failed == 1 and np.array_equal(h, -slots.h)
    # An estimate that admits to knowing nothing gives way to the receiver's own.
    failed, h = errors(lambda y, no: (0 * slots.h, 1.0), 2)
    assert failed == 0 and np.mean(abs(h - slots.h) ** 2) < np.mean(abs(slots.h) ** 2) / 4


@pytest.mark.parametrize("domain", ["freq", "time"])
def test_with_perfect_csi_the_llrs_are_those_of_sionnas_receiver(domain):
    """Behind a precoder."""
    config = nr.PUSCHConfig(precoding="codebook", num_antenna_ports=2, tpmi=4)
    config.tb.mcs_index, config.dmrs.additional_position = 3, 3
    transmitter, rng, no = (
        nr.PUSCHTransmitter(config, output_domain=domain),
        np.random.default_rng(0),
        2.0,
    )
    x, rg = transmitter(2)[0], transmitter.resource_grid
    taps = complex_normal(rng, 2, 1, 2, 1, 2, 1, 3).astype("c8") / 3**0.5
    h = np.repeat(taps, rg.num_time_samples + 2, 5)
    if domain == "time":
        y = ApplyTimeChannel(rg.num_time_samples, 3)(x, h, no)
    else:
        h = time_to_ofdm_channel(h, rg, -1)
        y = sionna.phy.channel.ApplyOFDMChannel()(x, h, no)
    options = {"input_domain": domain, "l_min": -1}
    theirs = nr.PUSCHReceiver(transmitter, "perfect", None, lambda llr: (llr, None), **options)
    ours = dd.PUSCHReceiver(
        transmitter, "perfect", return_details=True, num_iterations=1, **options
    )
    stored = dd.PUSCHReceiver.from_config(ours.get_config())
    details = in_graph(stored, y, no, h)[1]
    # Ours also measures the noise. With its own estimate, it is 0.3 from these.
    assert_close(details["llr"], theirs(y, no, h), 0.15)
    assert not details["err_var"].any()


def receiver(*parts, **options):
    return dd.PUSCHReceiver(pusch_transmitter(), *parts, **options)


def unlike_users(**parts):
    configs = [nr.PUSCHConfig(n_size_bwp=2, n_start_bwp=start) for start in (0, 2)]
    return dd.PUSCHReceiver(dd.PUSCHTransmitter(configs), **parts)


def spread(**parts):
    return dd.PUSCHReceiver(dd.PUSCHTransmitter(nr.PUSCHConfig(transform_precoding=True)), **parts)


def least_squares():
    return nr.PUSCHLSChannelEstimator(pusch_transmitter().resource_grid, 1, 1, 2)


def y():
    return pusch_slots().y


H = np.ones((3, 1, 2, 1, 1, 14, 48), complex)
MISTAKES = {
    "channel_estimator='ideal'": lambda: receiver("ideal"),
    "mimo_detector='lmmse' cannot be called": lambda: receiver(None, "lmmse"),
    "KBestDetector'> cannot be called": lambda: receiver(None, ofdm.KBestDetector),
    "mimo_detector cannot be used with users who differ": lambda: unlike_users(mimo_detector=abs),
    "estimator cannot be used with users who": lambda: unlike_users(channel_estimator="perfect"),
    "calls a Despreader": lambda: spread(mimo_detector=k_best()),
    "cannot be used with sample_rate": lambda: receiver(
        "perfect", input_domain="time", sample_rate=1.92e6
    ),
    r"h=None.*\(y, no, h\)": lambda: receiver("perfect")(y(), 0.1),
    "h would be ignored": lambda: receiver()(y(), 0.1, H),
    "fft_size is 40, but must be 48": lambda: receiver("perfect")(y(), 0.1, H[..., :40]),
    "h has a batch of 1, but y one of 3": lambda: receiver("perfect")(y(), h=H[:1]),
    "no=None, but the PUSCHLSChannelEstimator": lambda: receiver(least_squares())(y()),
    "h_hat has shape": lambda: receiver(lambda y, no: (y, no))(y(), 0.1),
    "output has shape.*must return": lambda: on_fast_link(None, lambda y, *_: y)(
        fast_link()[1].y, fast_link()[1].no
    ),
    "KBestDetector, which cannot be stored": lambda: on_fast_link(None, k_best()).get_config(),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_an_estimator_that_cannot_follow_the_slot_number_is_warned_of():
    with pytest.warns(dd.ModelWarning, match="channel_estimator is not told"):
        receiver(least_squares())._checked_inputs((tf.constant(y()), 0.1, 3), {})
