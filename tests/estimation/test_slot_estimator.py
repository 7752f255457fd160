"""The slot estimator, against closed forms, dense matrices and Sionna's blocks."""

import functools

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import nr, ofdm
from sionna.phy.channel import OFDMChannel
from sionna.phy.channel.tr38901 import TDL
from support import assert_close, complex_normal, for_any_batch, kronecker_grid

import ddlayers as dd
from ddlayers.estimation.posterior import Eigenbasis
from ddlayers.estimation.slot_basis import SlotBasis, SymbolSet
from ddlayers.estimation.slot_estimator import SlotEstimator
from ddlayers.estimation.slot_outputs import SlotOutputs
from ddlayers.estimation.spectrum import Spectrum
from ddlayers.grid.frame import Frame
from ddlayers.pusch.turbo import PILOT_STEPS, TEMPERING
from ddlayers.sim.cell import Cell
from ddlayers.sim.channels import Fading
from ddlayers.sim.pusch_link import PUSCHLink

SPEED, CARRIER, DELAY_SPREAD, NO = 120 / 3.6, 4.9e9, 300e-9, 0.05


@functools.cache
def basis():
    return SlotBasis(Frame(kronecker_grid(32, [1, 4], 6, num_tx=2)), (0, 3), 0, 5)


@pytest.mark.parametrize("doppler", [0.0, 0.1234, -0.47])
def test_the_modes_span_any_tone(doppler):
    frame = basis().frame
    tone = np.exp(2j * np.pi * doppler * (frame.starts[:, None] + np.arange(32)) / 32)
    modes = np.einsum("npq,pt->ntq", basis().modes, basis().shapes).reshape(tone.size, -1)
    assert_close(modes @ np.linalg.lstsq(modes, tone.ravel())[0], tone.ravel(), 3e-3)


def test_the_score_takes_the_adjoint_of_the_responses():
    rng, rank = np.random.default_rng(0), basis().delays.rank
    symbols = SymbolSet(basis(), np.array([0, 2, 5]), np.ones((3, 32)))
    coefficients = complex_normal(rng, 4, len(basis().lines), 3, rank)
    kl_basis = tf.constant(np.linalg.qr(rng.normal(size=(4, rank, rank)))[0])
    gains = tf.constant(rng.uniform(size=(4, 5)))
    responses = symbols.responses(tf.constant(coefficients), kl_basis, gains, tf.complex128)
    spectra = complex_normal(rng, *responses.shape)
    back = symbols.in_modes(symbols.correlate(tf.constant(spectra)), kl_basis, gains)
    assert np.vdot(spectra, responses) == pytest.approx(np.vdot(back, coefficients))


def test_the_posterior_is_the_wiener_filters():
    rng, lines = np.random.default_rng(0), basis().lines
    doppler, paths = rng.dirichlet(np.ones(lines.shape[1])), complex_normal(rng, 3, 4)
    spectrum = Spectrum.assumed(basis(), tf.constant([7.0], tf.float64), doppler, 3)
    in_time, whitener = complex_normal(rng, 4, len(lines)), complex_normal(rng, 3, 3)
    grams = (tf.constant((x.conj().T @ x)[None]) for x in (in_time, whitener, paths.conj().T))
    information, precision, spatial = grams
    posterior = spectrum.posterior(basis(), information, Eigenbasis.of(spatial, precision))
    prior = spectrum.power[0, -1].numpy() * np.kron((lines * doppler) @ lines.conj().T, spatial[0])
    measured = np.kron(in_time, whitener)
    seen = measured @ prior @ measured.conj().T + np.eye(len(measured))
    gain = prior @ measured.conj().T @ np.linalg.inv(seen)
    vectors = np.kron(posterior.modes.vectors[0], posterior.beams.vectors[0])
    covariance = vectors * np.ravel(posterior.variance[0, ..., -1]) @ vectors.conj().T
    assert_close(covariance, prior - gain @ measured @ prior, 1e-4)
    assert_close(np.sum(posterior.absorbed[0, ..., -1]), np.trace(measured @ gain).real, 1e-4)


def test_a_large_array_gains_from_its_correlation_and_takes_no_user_for_a_neighbour():
    rg = Cell(3, 1, 12, dmrs_additional_position=3).transmitter().resource_grid
    x = ofdm.ResourceGridMapper(rg)(tf.zeros([2, 1, 1, 1440], tf.complex64))
    channel = OFDMChannel(tdl(30, 16), rg, normalize_channel=True, return_channel=True)
    independent, rng = channel(x)[1].numpy(), np.random.default_rng(0)
    # Random phases: the estimator can assume no geometry.
    one_beam = independent[:, :, :1] * np.exp(2j * np.pi * rng.random((2, 1, 16, 1, 1, 1, 1)))
    h, no = np.concatenate([independent, one_beam, independent]), np.repeat([2, 2, 1e-3], 2)
    noise = (complex_normal(rng, 6, 1, 16, 14, 144).T * no**0.5).T
    estimator = dd.DDLMMSEChannelEstimator(rg)
    estimator.supports_jit = False
    h_hat = estimator(np.sum(h * np.asarray(x[0]), (3, 4)) + noise)[0].numpy()
    white, correlated, strong = np.mean(abs(h_hat - h).reshape(3, -1) ** 2, 1)
    assert correlated < white / 2 and strong < no[-1]


def test_many_antennas_on_few_pilots_do_not_null_their_own_user():
    link = PUSCHLink("ideal", Cell(14, 1, 6, 30e3), Fading("TDL-C", DELAY_SPREAD, 3.5e9, 120, 16))
    slots, estimator = link.transmit(2, 20), dd.DDLMMSEChannelEstimator(link.rg, link.l_min)
    estimator.supports_jit = False
    h_hat, err_var = estimator(slots.y, slots.no)
    error = np.mean(abs(h_hat - slots.h) ** 2)
    assert error < slots.no / 3 and error < 2 * np.mean(err_var)


def test_a_strong_user_on_the_next_comb_does_not_pass_for_a_weak_ones_doppler():
    cell = Cell(14, 1, 8, num_users=2, dmrs_additional_position=3)
    link = PUSCHLink("ideal", cell, Fading("TDL-C", 300e-9, CARRIER, 360, 4), gains_db=(0, 20))
    slots = link.transmit(4, 10)
    estimator = SlotEstimator(SlotBasis(Frame(link.rg), (-2, 9), link.l_min, 4), None, TEMPERING)
    slot = estimator.read(slots.y, slots.no)
    found = SlotOutputs(estimator, slot, estimator.from_pilots(slot, PILOT_STEPS), slots.y)
    errors = np.mean(abs(found.channel()[0] - slots.h) ** 2, (1, 2, 4, 5, 6))
    # With the wrong Doppler, the weak user's error is five times the noise.
    assert errors[:, 0].mean() < slots.no
    np.testing.assert_allclose(found.doppler_and_cfo()["user_max_doppler"], 1634, rtol=0.25)


def tdl(speed=SPEED, antennas=4, **options):
    return TDL("C", DELAY_SPREAD, CARRIER, min_speed=speed, num_rx_ant=antennas, **options)


def test_in_sionnas_pusch_receiver_it_decodes_what_the_default_cannot():
    config = nr.PUSCHConfig(num_antenna_ports=2, num_layers=2)
    config.carrier.n_size_grid, config.dmrs.additional_position = 4, 2
    config.dmrs.dmrs_port_set, config.tb.mcs_index = [0, 1], 20
    transmitter = nr.PUSCHTransmitter(config)
    x, bits = transmitter(32)
    y = OFDMChannel(tdl(200 / 3.6, num_tx_ant=2), transmitter.resource_grid)(x, 0.01)
    estimator = dd.DDLMMSEChannelEstimator(transmitter.resource_grid)
    estimator.supports_jit = False
    ours, default = (
        np.any(nr.PUSCHReceiver(transmitter, channel_estimator=chosen)(y, 0.01) != bits, -1).sum()
        for chosen in (estimator, None)
    )
    # Three DMRS symbols barely sample this channel, which loses about 4% of the blocks.
    assert ours <= 3 and default >= 16


def test_on_a_tutorials_grid_it_nears_sionnas_genie_aided_interpolation():
    options = {"num_guard_carriers": (5, 6), "dc_null": True, "pilot_pattern": "kronecker"}
    rg = ofdm.ResourceGrid(14, 76, 15e3, 1, 2, pilot_ofdm_symbol_indices=[2, 7, 11], **options)
    data = complex_normal(np.random.default_rng(0), 8, 1, 2, int(rg.num_data_symbols))
    x = ofdm.ResourceGridMapper(rg)(tf.constant(data, tf.complex64))
    y, h = OFDMChannel(tdl(num_tx_ant=2), rg, return_channel=True)(x, NO)
    h, used = ofdm.RemoveNulledSubcarriers(rg)(h), rg.effective_subcarrier_ind
    time = ofdm.tdl_time_cov_mat("C", SPEED, CARRIER, rg.ofdm_symbol_duration, 14)
    frequency = ofdm.tdl_freq_cov_mat("C", 15e3, 76, DELAY_SPREAD).numpy()[np.ix_(used, used)]
    genie = ofdm.LMMSEInterpolator(rg.pilot_pattern, time, tf.constant(frequency), order="f-t")
    theirs = ofdm.LSChannelEstimator(rg, interpolator=genie)(y, NO)[0]
    h_hat, err_var = for_any_batch(dd.DDLMMSEChannelEstimator(rg), [y.numpy()])(y)
    error = np.mean(abs(h_hat - h) ** 2)
    # On so narrow a band, one slot shows little of the spectrum.
    assert error < 2 * np.mean(abs(theirs - h) ** 2)
    assert error == pytest.approx(np.mean(err_var), rel=0.4)


MISTAKES = {
    "has 30 symbols.*put the slots in the batch": (kronecker_grid(32, [1], 30),),
    "l_max=20 span.*comb of 2": (kronecker_grid(32, [1], 3, num_tx=2), 0, 20),
    "not a resource grid": (nr.PUSCHConfig(),),
    "no pilots": (ofdm.ResourceGrid(14, 32, 15e3),),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        dd.DDLMMSEChannelEstimator(*MISTAKES[message])
