"""The SRS link and its peers, against Sionna's channel and precoder, and the paper's predictor."""

import warnings

import numpy as np
import pytest
import scipy.special
import sionna.phy
import tensorflow as tf
from sionna.phy.channel import cir_to_ofdm_channel, gen_single_sector_topology
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray, UMi
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import ResourceGrid, RZFPrecoder
from support import assert_close, complex_normal, relative_error

import ddlayers as dd

CARRIER, FFT, SPACING, PREFIX, LAGS = 3.5e9, 56, 30e3, 4, (-1, 3)
SYMBOL = (FFT + PREFIX) / (FFT * SPACING)
#: The grid's SRS symbols, and those of the times ahead.
SOUNDED, LATER = (70 * np.arange(8)[:, None] + np.arange(10, 14)).ravel(), np.array([520, 560])
AHEAD = (LATER - SOUNDED[-1]) * SYMBOL


def grid(num_users=1, num_slots=36, srs_slots=None):
    srs = [dd.SRSConfig(comb=2, comb_offset=user, period=5) for user in range(num_users)]
    return dd.SRSResourceGrid(num_slots, srs_slots, FFT, SPACING, PREFIX, srs=srs)


def arrays():
    return [AntennaArray(1, count, "single", "V", "omni", CARRIER) for count in (1, 4)]


def tdl(kmh):
    return TDL("C", 100e-9, CARRIER, min_speed=kmh / 3.6, num_rx_ant=4)


def umi(direction="uplink"):
    model = UMi(CARRIER, "low", *arrays(), direction, False, False)
    speeds = {"min_ut_velocity": 5.0, "max_ut_velocity": 15.0}
    model.set_topology(*gen_single_sector_topology(2, 2, "umi", **speeds))
    return model


@pytest.mark.parametrize("kind", ["CDL", "UMi"])
def test_the_channel_is_sionnas_at_the_srs_symbols_and_ahead(kind):
    model = umi() if kind == "UMi" else CDL("C", 1e-7, CARRIER, *arrays(), "uplink", min_speed=30)
    rg, asked = grid(2 if kind == "UMi" else 1), []

    def recorded(self, *arguments):
        asked.append(arguments[2])
        return call(self, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        call = type(model).__call__
        patch.setattr(type(model), "__call__", recorded)
        sionna.phy.config.seed = 3
        y, h = dd.SoundingLink(model, rg, *LAGS, AHEAD, frequency_offset=50).transmit(2, 0.0)
    assert asked[0] < 0.25 / SYMBOL
    sionna.phy.config.seed = 3
    gains, delays = model(2, LATER[-1] + 1, 1 / SYMBOL)
    symbols = np.r_[SOUNDED, LATER]
    frequencies = np.float32((np.arange(FFT) - FFT // 2) * SPACING)
    expected = cir_to_ofdm_channel(frequencies, tf.gather(gains, symbols - 10, axis=-1), delays)
    expected *= np.exp(2j * np.pi * 50 * (symbols - SOUNDED[-1]) * SYMBOL)[:, None]
    pilots = np.reshape(rg.pilot_pattern.pilots, (-1, 1, len(SOUNDED), FFT))
    assert_close(
        (y, h), (np.sum(expected[..., :-2, :] * pilots, (3, 4)), expected[..., -2:, :]), 2e-3
    )


def test_the_noise_and_the_normalised_channel_have_their_powers():
    link = dd.SoundingLink(umi(), grid(2), *LAGS, AHEAD, normalize_channel=True)
    assert np.mean(abs(link.transmit(2, 0.0)[0]) ** 2, (1, 2, 3, 4)) == pytest.approx(1, abs=0.05)
    assert np.mean(abs(link.transmit(2, 3.0)[0]) ** 2) == pytest.approx(4, rel=0.05)


def test_the_rate_is_that_of_sionnas_precoder():
    rng, no = np.random.default_rng(0), 0.1
    h, error = np.complex64(complex_normal(rng, 2, 3, 1, 4, 2, 1, 2, FFT))
    h_hat = h + 0.3 * error
    down, told = (x.transpose(0, 3, 4, 1, 2, 5, 6) for x in (h, h_hat))
    downlink = ResourceGrid(2, FFT, SPACING, num_streams_per_tx=2)
    precoder = RZFPrecoder(downlink, StreamManagement(np.ones((2, 1)), 2))
    alone = np.eye(2, dtype=np.complex64)[:, None, None, :, None, None] + 0 * h[:, :, :2, 0, 0]
    beams = np.stack([precoder(x, told, 2 * no) for x in alone])
    powers = abs(np.einsum("buirank,sbrank->usbnk", down, beams)) ** 2 / 2
    own = np.einsum("uu...->u...", powers)
    expected = np.log2(1 + own / (powers.sum(1) - own + no)).sum(0).mean((1, 2))
    link = dd.SoundingLink([tdl(3)] * 2, grid(2), *LAGS, AHEAD)
    assert_close(link.downlink_rate(h, h_hat, no)[:, 0], expected, 1e-4)


def test_each_peer_is_given_its_users_own_doppler():
    link = dd.SoundingLink([tdl(0), tdl(25)], grid(2), *LAGS, AHEAD)
    y, h = link.transmit(4, 0.01)
    last, wiener = (
        [relative_error(h_hat[:, :, :, user], h[:, :, :, user]) ** 2 for user in (0, 1)]
        for h_hat in (link.predict(y, "last"), link.predict(y, "wiener"))
    )
    stale = np.mean(
        2 - 2 * scipy.special.j0(2 * np.pi * dd.doppler_from_speed(25, CARRIER) * AHEAD)
    )
    assert last[1] == pytest.approx(stale, rel=0.4)
    assert np.all(np.array(wiener) < np.array(last) / 4)


@pytest.fixture(scope="module")
def papers():
    """The paper's two layers on a grid that goes on, for the SRS symbols of the shorter one."""
    rg = grid(1, 41, range(0, 36, 5))
    estimator = dd.DDLSChannelEstimator(rg, *LAGS, num_blocks=1)
    predictor = dd.BEMPredictor(rg, dd.doppler_from_speed(25, CARRIER))

    def predict(y, no):
        whole = np.zeros((*y.shape[:3], rg.num_ofdm_symbols, FFT), np.complex64)
        whole[..., SOUNDED, :] = y
        taps = predictor(*estimator(whole, no))[0].numpy()[..., LATER, 0, :]
        cycles = np.outer(np.arange(LAGS[0], LAGS[1] + 1), np.arange(FFT) - FFT // 2) / FFT
        return taps @ np.exp(-2j * np.pi * cycles)

    return predict


def test_the_bem_peer_is_no_worse_than_the_papers_layers(papers):
    link = dd.SoundingLink(tdl(25), grid(), *LAGS, AHEAD)
    y, h = link.transmit(4, 0.03)
    with warnings.catch_warnings():
        warnings.simplefilter("error", dd.ModelWarning)
        theirs = relative_error(papers(y, 0.03), h)
    assert theirs / 2 < relative_error(link.predict(y, "bem"), h) < theirs < 0.3


def test_the_papers_predictor_warns_once_that_a_cfo_voids_its_claim(papers):
    y, h = dd.SoundingLink(tdl(25), grid(), *LAGS, AHEAD, frequency_offset=100).transmit(4, 0.03)
    with pytest.warns(dd.ModelWarning, match="err_var is void.*frequency offset") as caught:
        errors = [relative_error(papers(y, 0.03), h) for _ in range(2)]
    assert len(caught) == 1
    assert min(errors) > 0.5


@pytest.mark.parametrize(
    ("model", "batch_size", "message"),
    [
        (lambda: tdl(3), 2, r"\(1, 1\), but the grid has \(users, ports\) = \(2, 1\)"),
        (lambda: umi("downlink"), 2, 'direction="uplink"'),
        (umi, 3, "batch_size=3, but the channel model gave 2"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(model, batch_size, message):
    with pytest.raises(ValueError, match=message):
        dd.SoundingLink(model(), grid(2), *LAGS, AHEAD).transmit(batch_size, 0.1)


def test_a_users_own_model_is_simulated_but_has_no_wiener_peer():
    model = tdl(25)
    link = dd.SoundingLink(lambda *arguments: model(*arguments), grid(), *LAGS, AHEAD)
    y, h = link.transmit(2, 0.01)
    assert link.predict(y, "last").shape == h.shape
    with pytest.raises(ValueError, match="'wiener' must be given the Doppler"):
        link.predict(y, "wiener")
