"""``PUSCHReceiver`` beside neighbours, spikes and bursts. All tests share one compiled receiver."""

import functools

import numpy as np
import pytest
import sionna.phy
from support import complex_normal

import ddlayers as dd
from ddlayers.sim.cell import Cell
from ddlayers.sim.channels import Fading
from ddlayers.sim.pusch_link import PUSCHLink

CELL, SNR_DB, NEIGHBOUR_DB, BATCH = Cell(14, 1, 6, 30e3, dmrs_additional_position=2), 6, 15, 4
NO = 10 ** (-SNR_DB / 10)


@functools.cache
def drawn():
    """The slots without the neighbour, its signal, and its channel."""
    fading, slots = Fading("TDL-C", 100e-9, 3.5e9, 120, 4), []
    for neighbours_db in ((), (NEIGHBOUR_DB,)):
        sionna.phy.config.seed = 1
        link = PUSCHLink("ideal", CELL, fading, neighbours_db=neighbours_db)
        slots.append(link.transmit(BATCH, SNR_DB))
    return slots[0], np.array(slots[1].y - slots[0].y), np.array(slots[1].h_neighbours), link.l_min


@functools.cache
def receiver():
    options = {"l_min": drawn()[3], "return_details": True, "jit_compile": True}
    return dd.PUSCHReceiver(CELL.transmitter(), **options)


def receive(interference, no=NO):
    """The details, once all slots have decoded."""
    bits, details = receiver()(drawn()[0].y + np.asarray(interference, "c8"), no)
    assert np.array_equal(bits, drawn()[0].bits)
    return {name: np.array(x) for name, x in details.items()}


def only(signal, symbols=slice(None), subcarriers=slice(None)):
    kept = np.zeros(signal.shape, complex)
    kept[..., symbols, subcarriers] = signal[..., symbols, subcarriers]
    return kept


def sinr_db(h_neighbours, rejects=True):
    """Given both channels: of the MMSE filter, or of the matched one. At the same mean capacity."""
    h, g = (np.asarray(x)[:, 0, :, 0, 0] for x in (drawn()[0].h, h_neighbours))
    power, overlap = np.sum(abs(h) ** 2, 1), abs(np.sum(g.conj() * h, 1)) ** 2
    best = (power - overlap / (NO + np.sum(abs(g) ** 2, 1))) / NO
    sinr = best if rejects else power / (NO + overlap / power)
    return 10 * np.log10(np.expm1(np.log1p(sinr).mean((1, 2))))


@pytest.mark.parametrize("no", [NO, NO * 10], ids=["noise", "with part of the interference"])
def test_most_of_what_the_neighbours_true_channel_would_gain_is_gained(no):
    _, neighbour, h_neighbours, _ = drawn()
    details = receive(neighbour, no)
    best, matched = sinr_db(h_neighbours), sinr_db(h_neighbours, rejects=False)
    share = (details["user_sinr_db"][:, 0] - matched) / (best - matched)
    assert share.min() > 0.75 and share.max() < 1
    # The floor includes what leaks through the null: less than 2% of the neighbour.
    assert NO < details["no"].mean() < NO * (1 + 0.02 * 10 ** (NEIGHBOUR_DB / 10))
    power = np.mean(abs(h_neighbours) ** 2, (3, 4, 5)).reshape(BATCH, 1, 4, -1, 12).mean(-1)
    np.testing.assert_allclose(details["interference"], power, rtol=0.25, atol=NO)
    total = np.einsum("baap->b", details["noise_covariance"]).real
    np.testing.assert_allclose(total, (power + NO).sum((1, 2, 3)), rtol=0.25)


def test_without_one_the_details_show_none():
    details = receive(0)
    assert details["interference"].mean() < 0.1 * NO
    np.testing.assert_allclose(details["user_sinr_db"][:, 0], sinr_db(0 * drawn()[2]), atol=0.5)


@pytest.mark.parametrize(
    "part", [(np.s_[:], np.s_[24:48]), (np.s_[3:7], np.s_[:])], ids=["PRBs", "symbols"]
)
def test_a_neighbour_on_a_part_of_the_slot_costs_less_and_is_located(part):
    neighbour = drawn()[1]
    details = receive(only(neighbour, *part))
    assert np.all(details["user_sinr_db"] > receive(neighbour)["user_sinr_db"])
    is_covered = only(neighbour, *part).any((0, 1, 2, 3))[::12]
    assert np.array_equal(details["interference"].mean((0, 1, 2)) > NO, is_covered)


def tone():
    """Between two subcarriers, so that it leaks onto all."""
    times = np.arange(14)[:, None] * 77 + np.arange(72)
    return np.fft.fft(np.exp(2j * np.pi * 20.4 * times / 72)) / 72


NOISE = complex_normal(np.random.default_rng(0), BATCH, 1, 4, 14, 72)
#: Each at 20 dB over the signal, and the resource elements that erasing it would cost.
DISTURBANCES = {
    "spike": (only(np.ones((14, 72)), subcarriers=36), 1 / 72),
    "tone": (tone(), 8 / 72),
    "burst": (only(NOISE, symbols=5), 1 / 11),
    "burst on a DMRS": (only(NOISE, symbols=7), 1 / 11),
}


@pytest.mark.parametrize("name", DISTURBANCES)
def test_a_disturbance_costs_about_what_erasing_it_would(name):
    shape, erased = DISTURBANCES[name]
    clean, disturbed = (np.log1p(10 ** (receive(x)["user_sinr_db"] / 10)) for x in (0, 10 * shape))
    assert np.mean(disturbed / clean) > 0.96 * (1 - erased)
