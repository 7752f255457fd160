"""ChannelPredictor on planted paths, beside the Wiener filter of their true statistics."""

import functools

import numpy as np
import pytest
import scipy.special
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel.tr38901 import TDL
from support import assert_close, complex_normal, in_graph, symbol_starts

import ddlayers as dd

FFT, SPACING, LAGS, NO = 96, 30e3, (-1, 5), 0.05
#: The soundings come at 400 Hz.
PERIOD, AHEAD = 5, np.array([0.5e-3, 1.25e-3, 2.5e-3, 0.4])
NEAR = np.s_[..., :3, :]
DROPS, ANTENNAS = 8, 4
DELAYS, POWERS = np.array([0.2, 1.7, 3.4]), np.array([0.6, 0.3, 0.1])


def grid(*configs, soundings=12):
    slots = (soundings - 1) * PERIOD + 1
    configs = configs or [dd.SRSConfig(comb=2, period=PERIOD)]
    return dd.SRSResourceGrid(slots, None, FFT, SPACING, 8, srs=list(configs))


@functools.cache
def usual():
    return dd.ChannelPredictor(grid(), *LAGS, AHEAD, return_details=True)


def srs_times(rg):
    symbols = np.flatnonzero(np.any(rg.pilot_pattern.mask, (0, 1, 3)))
    starts = symbol_starts(rg)[symbols]
    return (starts - starts[-1]) / (FFT * SPACING)


def steering(delays=DELAYS):
    return np.exp(-2j * np.pi * np.outer(delays, np.arange(FFT) - FFT // 2) / FFT)


def sounded(rg, dopplers, no=NO, delays=DELAYS, seed=0):
    """``dopplers`` broadcasts to ``[drop, antenna, user, port, path, ray]``. Gives y and h."""
    rng, times = np.random.default_rng(seed), srs_times(rg)
    streams = (rg.num_tx, rg.num_streams_per_tx)
    rays = complex_normal(rng, DROPS, ANTENNAS, *streams, len(delays), np.shape(dopplers)[-1])
    turns = np.exp(2j * np.pi * np.asarray(dopplers)[..., None] * np.r_[times, AHEAD])
    gains = np.sqrt(POWERS / rays.shape[-1])[:, None] * np.sum(rays[..., None] * turns, -2)
    h = (gains.swapaxes(-1, -2) @ steering(delays))[:, None]
    pilots = np.reshape(rg.pilot_pattern.pilots, (*streams, len(times), FFT))
    y = np.sum(h[..., : len(times), :] * pilots, (3, 4))
    return y + np.sqrt(no) * complex_normal(rng, *y.shape), h[..., len(times) :, :]


def jakes(doppler):
    angles = np.random.default_rng(1).uniform(0, np.pi, (DROPS, ANTENNAS, 1, 1, len(DELAYS), 64))
    return doppler * np.cos(angles)


def db(power):
    return 10 * np.log10(np.mean(power))


def errors(h_hat, err_var, h, part=NEAR):
    """The true one and the claimed one, in dB."""
    return db(abs(np.asarray(h_hat) - h)[part] ** 2), db(np.asarray(err_var)[part])


def genies_error(doppler, no):
    """Of the Wiener filter that is given the delays, their powers, the Doppler and the noise."""
    times, comb = srs_times(usual().resource_grid), steering()[:, ::2]
    lags = np.subtract.outer(np.r_[times, AHEAD[:3]], times)
    seen, cross = np.split(scipy.special.j0(2 * np.pi * doppler * lags), [len(times)])
    error = 0
    for power in np.linalg.eigvalsh(np.sqrt(np.outer(POWERS, POWERS)) * (comb @ comb.conj().T)):
        gain = np.linalg.solve(seen + no / power * np.eye(len(times)), cross.T)
        error += power / comb.shape[1] * (1 - np.mean(np.sum(cross.T * gain, 0)))
    return db(error)


@pytest.mark.parametrize(("doppler", "no"), [(100, NO), (100, 1.0), (180, NO), (400, NO)])
def test_on_jakes_spectrum_it_is_within_1_db_of_a_wiener_filter_given_the_doppler(doppler, no):
    y, h = sounded(usual().resource_grid, jakes(doppler), no)
    true, claimed = errors(*usual()(y)[:2], h)
    model = TDL("A", 1e-7, SPEED_OF_LIGHT, min_speed=doppler)
    link = dd.SoundingLink(model, usual().resource_grid, *LAGS, AHEAD)
    wiener = db(abs(link.predict(y, "wiener").numpy() - h)[NEAR] ** 2)
    # The peer must learn the delays too, which costs it up to 2 dB.
    assert wiener - genies_error(doppler, no) == pytest.approx(0.75, abs=1.25)
    assert true < wiener + 1
    assert claimed == pytest.approx(true, abs=2)


@pytest.mark.parametrize("cfo", [0, 100, -1300])
@pytest.mark.parametrize(("no", "third"), [(NO, 40), (NO, -260), (1e-4, 40)])
def test_sparse_paths_are_told_from_their_aliases_and_predicted_through_a_cfo(cfo, no, third):
    y, h = sounded(usual().resource_grid, cfo + np.array([[310.0], [-260], [third]]), no)
    true, claimed = np.transpose([errors(*drop) for drop in zip(*usual()(y)[:2], h, strict=True)])
    # Two aliases on either side of a path can stand in for it, as the manual's limits say.
    assert np.sum((true < genies_error(310, no) - 12) & (claimed > true - 3)) >= DROPS - 1


def test_a_weak_path_far_from_a_strong_one_is_not_taken_for_its_alias():
    y, h = sounded(usual().resource_grid, np.array([[-20, 0, 20], [-30, 0, 30], [370, 380, 390]]))
    # Halfway between two soundings, its alias has the opposite sign: four times its power.
    assert errors(*usual()(y)[:2], h, np.s_[..., 1, :])[0] < db(POWERS[2])


def test_a_still_user_is_averaged_over_the_soundings():
    y, h = sounded(usual().resource_grid, [0.0])
    true, claimed = errors(*usual()(y)[:2], h)
    # Of a genie that knows the delays.
    last_sounding = db(NO * len(DELAYS) / (4 * FFT / 2))
    assert true < last_sounding - 4
    assert claimed == pytest.approx(true, abs=2)


def test_far_ahead_it_fades_to_zero_and_claims_the_channels_power():
    y, _ = sounded(usual().resource_grid, jakes(150))
    h_hat, err_var, _ = usual()(y)
    assert db(abs(h_hat[..., 3, :]) ** 2) < -13
    assert db(err_var[..., 3, :]) == pytest.approx(db(2 * (np.mean(abs(y) ** 2) - NO)), abs=0.5)


def test_noise_alone_predicts_next_to_nothing():
    y = complex_normal(np.random.default_rng(0), DROPS, 1, ANTENNAS, 48, FFT)
    h_hat, err_var, details = usual()(y)
    assert max(db(abs(h_hat) ** 2), db(err_var)) < -20
    assert details["no"].numpy() == pytest.approx(1, rel=0.05)


def test_a_path_outside_the_lags_counts_as_error_and_not_as_noise():
    y, h = sounded(usual().resource_grid, [0.0], delays=np.array([0.2, 1.7, 20]))
    h_hat, err_var, details = usual()(y)
    true, claimed = errors(h_hat, err_var, h)
    assert true > db(POWERS[2]) - 2
    assert claimed == pytest.approx(true, abs=1)
    assert db(details["no"]) == pytest.approx(db(NO), abs=1)


def test_the_spectrum_has_each_path_at_its_delay_and_doppler():
    dopplers = np.array([120, -90, 30])
    y, h = sounded(usual().resource_grid, dopplers[:, None])
    details = {name: np.asarray(x)[0, 0, 0, 0] for name, x in usual()(y)[2].items()}
    rows = details["spectrum"][np.round(2 * (DELAYS - LAGS[0])).astype(int)]
    assert details["dopplers"][rows.argmax(1)] == pytest.approx(dopplers, abs=15)
    assert db(details["spectrum"].sum()) == pytest.approx(db(abs(h[0]) ** 2), abs=0.5)


def test_users_and_ports_with_schedules_of_their_own():
    common = {"comb": 2, "num_ports": 2, "period": PERIOD}
    rg = grid(
        dd.SRSConfig(**common),
        dd.SRSConfig(**common, offset=2, num_symbols=2, power_boost_db=6),
        dd.SRSConfig(**common, cyclic_shift=2),
        soundings=6,
    )
    y, h = sounded(rg, np.random.default_rng(2).uniform(-100, 100, (3, 2, len(DELAYS), 1)))
    h_hat, err_var = in_graph(dd.ChannelPredictor(rg, *LAGS, AHEAD), y)
    for user, port in np.ndindex(3, 2):
        true, claimed = errors(h_hat, err_var, h, np.s_[:, :, :, user, port, :3])
        assert true < -12
        assert claimed > true - 2


def test_soundings_of_one_symbol_take_the_alias_nearest_to_zero():
    rg = grid(dd.SRSConfig(comb=2, period=PERIOD, num_symbols=1))
    # The narrowest band around the last drop's would take -150 Hz for 250 Hz.
    dopplers = np.linspace([-150, -150, -150], [150, 120, -150], DROPS)[
        :, None, None, None, :, None
    ]
    y, h = sounded(rg, dopplers, 1e-3)
    assert errors(*in_graph(dd.ChannelPredictor(rg, *LAGS, AHEAD), y), h)[0] < -25


def test_beside_the_sounded_band_it_fades_and_says_so():
    rg = grid(dd.SRSConfig(comb=2, period=PERIOD, c_srs=0))
    y, h = sounded(rg, jakes(50))
    h_hat, err_var = in_graph(dd.ChannelPredictor(rg, *LAGS, AHEAD), y)
    inside, beside = (errors(h_hat, err_var, h, np.s_[..., :3, band]) for band in np.s_[:48, 72:])
    assert inside[0] < -15
    assert beside[0] < db(abs(h[..., :3, 72:]) ** 2)
    assert beside[1] == pytest.approx(db(POWERS.sum()), abs=2)


def test_the_whole_grid_gives_the_same_as_its_srs_symbols():
    rg = usual().resource_grid
    y, _ = sounded(rg, jakes(100))
    whole = complex_normal(np.random.default_rng(0), *y.shape[:3], rg.num_ofdm_symbols, FFT)
    whole[..., np.any(rg.pilot_pattern.mask, (0, 1, 3)), :] = y
    assert_close(in_graph(usual(), whole)[:2], usual()(y)[:2], 1e-5)


@pytest.mark.parametrize(
    ("configs", "lags", "ahead", "message"),
    [
        ([{}], (0, 3), 2.5, "ahead=2.5 is out of range.*seconds"),
        ([{}], (0, 3), [], r"ahead has shape \[0\]"),
        ([{}], (0, 30), 0, "span 31 taps.*comb of 4"),
        ([{}, {"cyclic_shift": 1}], (0, 5), 0, "cannot separate stream 0 of transmitter 0"),
        ([{"c_srs": 1, "b_srs": 1}], (0, 3), 0, "frequency hopping"),
    ],
)
def test_what_cannot_be_predicted_is_refused(configs, lags, ahead, message):
    rg = grid(*(dd.SRSConfig(period=PERIOD, **each) for each in configs))
    with pytest.raises(ValueError, match=message):
        dd.ChannelPredictor(rg, *lags, ahead)


def test_lags_that_fill_the_comb_need_no():
    layer = dd.ChannelPredictor(grid(dd.SRSConfig(period=PERIOD)), 0, 23, AHEAD)
    with pytest.raises(TypeError, match="no free delay.*Pass no"):
        layer(np.zeros((1, 1, 1, 48, FFT), complex))
