"""The channel model's parts against closed forms and dense linear algebra."""

import numpy as np
import pytest
import scipy.special
import tensorflow as tf

from ddlayers.estimation.delay_profile import PowerDelayProfile
from ddlayers.estimation.doppler_estimate import Centre, DopplerEstimate
from ddlayers.estimation.doppler_model import DopplerModel
from ddlayers.estimation.kalman import KalmanState, shrinkage
from ddlayers.estimation.pilot_values import PilotValues
from ddlayers.estimation.response_basis import ResponseBasis
from ddlayers.kernels.bases import half_sample_paths, legendre_basis
from ddlayers.kernels.legendre_order import legendre_count
from ddlayers.kernels.preconditioner import NeighbourPreconditioner
from ddlayers.kernels.small_matrices import times


def test_doppler_model_has_the_autocorrelation_of_a_flat_spectrum():
    angles = np.linspace(0, 4, 9)
    transitions = DopplerModel(6, 64, 3).transition(tf.constant(angles)).numpy()
    np.testing.assert_allclose(transitions[:, 0, 0], np.sinc(angles / np.pi), atol=2e-3)
    assert np.linalg.norm(transitions, 2, axis=(1, 2)).max() <= 1 + 1e-12


@pytest.mark.parametrize("angle", [0.0, 0.7, -2.0])
def test_readout_gives_the_legendre_coefficients_their_covariance(angle):
    readout = DopplerModel(6, 64, 3).readout(tf.constant([angle], tf.float64))[0].numpy()
    shapes, t = legendre_basis(64, 3) / 64, np.arange(64) / 64
    expected = shapes @ np.sinc(angle * (t[:, None] - t) / np.pi) @ shapes.T
    np.testing.assert_allclose(readout @ readout.T, expected, atol=1e-6)
    assert np.sign(readout[1, 1]) == np.sign(angle)


@pytest.mark.parametrize("angle", [0.1, 0.7, 2.0])
def test_enough_legendre_orders_are_kept(angle):
    shapes = legendre_basis(256, legendre_count(angle, 1e-5))
    tones = np.exp(1j * angle * np.outer(np.cos(np.linspace(0, np.pi, 50)), np.arange(256) / 256))
    assert np.mean(abs(tones - tones @ shapes.T @ shapes / 256) ** 2) < 1.2e-5


def test_kalman_step_equals_the_textbook_one():
    rng = np.random.default_rng(0)
    root, mean, measured = rng.normal(size=(5, 5)), rng.normal(size=(5, 2)), rng.normal(size=(3, 2))
    transition, readout = 0.3 * rng.normal(size=(5, 5)), rng.normal(size=(3, 5))
    power, information = 20.0, 7.0

    kalman_state = KalmanState(
        *(tf.constant(x[None, :, :, None, None]) for x in (mean, root @ root.T))
    )
    kalman_state = kalman_state.advance(
        tf.constant(transition[None]), tf.constant([[[power]]], tf.float64)
    )
    prior, cross = kalman_state.read(tf.constant(readout[None]))
    weight = tf.constant([[information]], tf.float64)
    innovation = measured[None, :, :, None, None] - prior.mean
    score = information * times(shrinkage(prior.covariance, weight), innovation)
    kalman_state = kalman_state.update(prior, cross, score, weight)

    drive = power * (np.eye(5) - transition @ transition.T)
    mean, covariance = transition @ mean, transition @ root @ root.T @ transition.T + drive
    total = readout @ covariance @ readout.T + np.eye(3) / information
    gain = covariance @ readout.T @ np.linalg.inv(total)
    np.testing.assert_allclose(
        np.squeeze(kalman_state.mean), mean + gain @ (measured - readout @ mean)
    )
    expected = covariance - gain @ readout @ covariance
    np.testing.assert_allclose(np.squeeze(kalman_state.covariance), expected, atol=1e-10)


def test_profile_finds_the_eigenvalues_of_paths_between_samples():
    paths = np.sinc(np.arange(12) - np.array([[3.3], [4.1], [7.6]]))
    covariance = paths.T @ np.diag([1, 0.2, 0.01]) @ paths
    one = tf.ones([1])
    profile = PowerDelayProfile.empty(one, np.eye(12))._replace(
        moment=tf.constant(covariance[None] + 1e-5 * np.eye(12), tf.float32),
        noise=1e-5 * one,
        count=1e5 * one,
    )
    for _ in range(40):
        profile = profile.track_subspace(half_sample_paths(12), one)
    kl_basis = profile.kl_basis[0].numpy()
    np.testing.assert_allclose(kl_basis @ kl_basis.T, np.eye(12), atol=2e-4)
    expected = np.linalg.eigvalsh(covariance)
    np.testing.assert_allclose(np.sort(profile.power[0]), expected, rtol=0.02, atol=1e-4)


def test_hundreds_of_basis_vectors_stay_orthogonal():
    basis, rng, one = (
        ResponseBasis(np.ones(3300, bool), 292),
        np.random.default_rng(0),
        tf.ones([4]),
    )
    drawn = rng.normal(size=(4, 2, 4, 24)) @ basis.paths[rng.integers(12, 180, 24)] / 7
    drawn = (drawn + 0.005 * rng.normal(size=drawn.shape)) @ basis.initial_kl_basis
    seen = (tf.constant(drawn, tf.float32), tf.fill([4, 4], 5e-5), tf.fill([4, 4], 0.25), one)
    profile = PowerDelayProfile.empty(one, basis.initial_kl_basis).add(*seen)
    for _ in range(16):
        profile = profile.track_subspace(basis.paths, 0 * one)
    kl_basis = profile.kl_basis.numpy()
    assert abs(kl_basis.swapaxes(1, 2) @ kl_basis - np.eye(basis.rank)).max() < 1e-2


def test_preconditioner_inverts_a_first_order_process():
    k = np.arange(16)
    step = 0.8 * np.exp(0.4j)
    lag = k[:, None] - k
    matrix = np.where(lag >= 0, step ** abs(lag), step.conj() ** abs(lag))[:12, :12]
    occupied = tf.constant(1.0 * (k < 12))
    inverse = NeighbourPreconditioner.factor(
        tf.ones([1, 16], tf.float64), tf.constant(np.full((1, 16), step)), occupied
    ).apply(tf.eye(16, dtype=tf.complex128))
    expected = np.pad(np.linalg.inv(matrix), (0, 4))
    np.testing.assert_allclose(inverse.numpy().T, expected, atol=1e-12)


def band(size, low, high):
    frequencies = np.fft.fftfreq(size) * size
    return (low <= frequencies) & (frequencies <= high)


@pytest.mark.parametrize("occupied", [band(64, -32, 31), band(75, -20, 30)])
def test_the_basis_spans_every_delay_with_real_coefficients(occupied):
    basis, rng = ResponseBasis(occupied, 9), np.random.default_rng(0)
    functions, frequencies = basis.complex_functions(), np.fft.fftfreq(len(occupied))
    gram = functions @ functions.conj().T / occupied.sum()
    np.testing.assert_allclose(gram, np.eye(basis.rank), atol=1e-6)
    delays = rng.uniform(0, 8, (20, 1))
    paths = occupied * np.exp(-2j * np.pi * delays * (frequencies - frequencies[occupied].mean()))
    coefficients = paths @ functions.conj().T / occupied.sum()
    assert abs(coefficients.imag).max() < 1e-6
    assert np.mean(abs(coefficients.real @ functions - paths) ** 2) < 1e-5

    parts, spectrum = rng.normal(size=(1, 1, 2, 1, basis.rank)), paths[0] * np.exp(0.3j)
    response = np.ravel(parts[:, :, 0] + 1j * parts[:, :, 1]) @ functions
    np.testing.assert_allclose(np.ravel(basis.responses(tf.constant(parts))), response, atol=1e-9)
    real, imaginary = np.squeeze(basis.correlate(tf.constant(spectrum[None, None, None])))
    np.testing.assert_allclose(real + 1j * imaginary, functions.conj() @ spectrum, atol=1e-9)


def test_pulses_and_chirps_do_not_resolve_the_first_order():
    k = np.arange(128)
    random = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=128))
    chirps = [np.exp(-1j * np.pi * root * k**2 / 128) for root in (1, 3, 37)]
    pilots = np.stack([np.ones(128), np.exp(0.3j * k), *chirps, random])[:, None]
    sent = PilotValues.of(tf.constant(pilots[None]), ResponseBasis(k >= 0, 12))
    assert np.ravel(sent.resolves_first_order).tolist() == [0, 0, 0, 0, 1, 1]


@pytest.mark.parametrize("time_varying", [1, 0])
@pytest.mark.parametrize("angle", [0.03, 0.3, 1.0])
def test_the_doppler_of_a_jakes_process(angle, time_varying):
    rng, times, noise = np.random.default_rng(0), np.arange(24), 1e-5
    covariance = scipy.special.j0(angle * (times[:, None] - times)) / 2
    values = rng.multivariate_normal(0.0 * times, covariance, (2, 1, 60))
    first_order = time_varying * angle / 48**0.5 * rng.normal(size=values.shape)
    measured = np.stack([values, first_order])[None]
    measured = tf.constant(measured + (noise / 2) ** 0.5 * rng.normal(size=measured.shape))
    one, estimate = tf.ones([1, 1], tf.float64), DopplerEstimate.empty(measured[:, 0, ..., 0])
    for time in times:
        seen = (measured[..., time], noise * one, one * np.ones(60), one)
        estimate = estimate.advance(1.0).add(*seen, one[0], Centre(1.0, 0 * one[0], 0 * one[0]))
    assert float(estimate.posterior()[0][0]) == pytest.approx(angle, rel=0.15)
    assert float(estimate.posterior()[2][0]) == pytest.approx(time_varying, abs=0.01)
