"""The end-to-end link, among Sionna's simulation tools."""

import pickle

import numpy as np
import pytest
import sionna.phy
import tensorflow as tf
from sionna.phy.utils import PlotBER, ebnodb2no, sim_ber
from support import slow_if

import ddlayers as dd

RG = dd.SRSResourceGrid(num_slots=2, fft_size=64, cyclic_prefix_length=8)


@pytest.mark.parametrize("graph_mode", slow_if([None, "graph", "xla"], None, "graph"))
def test_sim_ber_gives_the_rayleigh_closed_form(graph_mode):
    link = dd.Link("perfect_csi", 0, rg=RG, receiver_options={"num_iterations": 1})
    sionna.phy.config.seed = 1
    ber, _ = sim_ber(link, link.ebno_db([6.0]), 500, 4, graph_mode=graph_mode, verbose=False)
    per_bit = 10**0.6 / 2
    assert float(ber[0]) == pytest.approx((1 - np.sqrt(per_bit / (1 + per_bit))) / 2, rel=0.08)


def test_each_layer_of_each_user_fades_on_its_own():
    users = [dd.SRSConfig(num_ports=2, comb_offset=offset) for offset in (0, 2)]
    rg = dd.SRSResourceGrid(1, fft_size=96, cyclic_prefix_length=8, srs=users)
    link = dd.Link("perfect_csi", 0, rg=rg, num_rx_ant=4, receiver_options={"num_iterations": 1})
    frames = link.transmit(200, 20)
    taps = np.reshape(frames.h[..., 0, 0, :], [800, 4, -1])
    np.testing.assert_allclose(
        np.einsum("bsl,btl->st", taps, taps.conj()) / 800, np.eye(4), atol=0.12
    )
    # With as many streams as antennas, zero forcing has the BER of one Rayleigh link.
    assert 0 < np.mean(link.receive(frames) != frames.bits) < (1 - np.sqrt(50 / 51)) / 2


def test_plot_ber_takes_a_coded_link():
    link = dd.Link("ls_lmmse", 3, rg=RG, channel="CDL-C", num_rx_ant=2, code_rate=0.5)
    sionna.phy.config.seed = 1
    ber, bler = PlotBER().simulate(link, [-8.0, 35.0], 8, 1, show_fig=False, verbose=False)
    assert ber[0] > 0.1 and bler[1] == 0


def test_snr_and_ebno_relate_as_documented():
    link = dd.Link("fd", rg=RG, num_bits_per_symbol=4, code_rate=0.5)
    assert link.ebno_db(20) == pytest.approx(20 + 10 * np.log10(72 / 64 / 2 * 28 / 20), abs=1e-4)
    assert float(ebnodb2no(link.ebno_db(20), 4, 0.5, RG)) == pytest.approx(0.01, rel=1e-4)
    sionna.phy.config.seed = 1
    frames = link.transmit(400, 0)
    assert np.mean(abs(frames.y[..., :10, :]) ** 2) == pytest.approx(2, rel=0.05)


def test_the_papers_settings():
    link = dd.Link("fd", 500)
    assert (link.l_min, link.l_max) == (0, 39)
    assert link.max_doppler == pytest.approx(2270, abs=0.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"receiver": "trackng"}, "receiver='trackng' is unknown.*tracking"),
        ({"channel": "TDL-F"}, "channel='TDL-F' is unknown"),
        ({"speed_kmh": -1}, "speed_kmh=-1"),
        ({"delay_spread": 300}, "delay_spread=300 .*in seconds"),
        ({"delay_spread": 300e-6}, "delay_spread=0.0003 .*in seconds"),
        ({"num_users": 2}, "num_users=2 .*contradict the grid"),
        ({"code_rate": 1.5}, "code_rate=1.5"),
        ({"receiver": "tracking_decoded"}, "needs a code"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        dd.Link(rg=RG, **settings)


@pytest.mark.parametrize("value", [4.9, 4900])
def test_a_carrier_that_is_not_in_hz_is_named(value):
    for use in (dd.doppler_from_speed, lambda v, f: dd.Link("fd", v, rg=RG, carrier_frequency=f)):
        with pytest.warns(dd.ModelWarning, match=f"carrier_frequency={value} is taken in Hz"):
            use(360, value)


def test_a_spacing_in_khz_is_named():
    with pytest.warns(dd.ModelWarning, match="subcarrier_spacing=30 is taken in Hz"):
        dd.SRSResourceGridMapper(sionna.phy.ofdm.ResourceGrid(14, 64, 30))


def test_nan_llrs_never_give_a_plausible_count():
    link = dd.Link("ls_lmmse", rg=RG)
    frames = link.transmit(2, 20)
    frames = frames._replace(y=frames.y * np.complex64([1, np.nan]).reshape(2, 1, 1, 1, 1))
    with pytest.raises(tf.errors.InvalidArgumentError, match="LLRs"):
        link.receive(frames)
    assert np.isnan(tf.function(link.receive, jit_compile=True)(frames)).all()


def test_a_code_with_nothing_punctured():
    rg = sionna.phy.ofdm.ResourceGrid(2, 1200, 15e3, 1, 1, 90, (0, 0), False, "kronecker", [0])
    link = dd.Link("ls_lmmse", 0, rg=rg, num_bits_per_symbol=4, code_rate=0.2)
    code = link.encoder
    assert code.n == code.n_ldpc - (code.k_ldpc - code.k) - 2 * code.z
    assert np.array_equal(*link(2, 40.0))


def test_a_pickled_link_draws_and_decides_as_the_original():
    link = dd.Link(
        "ls_lmmse", 120, rg=RG, channel="CDL-A", receiver_options={"interpolation_type": "nn"}
    )
    results = []
    for each in (link, pickle.loads(pickle.dumps(link))):
        sionna.phy.config.seed = 1
        results.append(each.llr(each.transmit(2, 10)))
    assert np.array_equal(*results)
