"""What the tracker does with several streams and with both directions, against dense NumPy."""

import numpy as np
import scipy.linalg
import tensorflow as tf
from support import assert_close, complex_normal

from ddlayers.detection.expectation_propagation import Sites, solve
from ddlayers.estimation.channel_fit import ChannelFitter, SoftSymbols
from ddlayers.estimation.doppler_model import DopplerModel
from ddlayers.estimation.kalman import KalmanState, identity
from ddlayers.estimation.measurement import Measurement
from ddlayers.estimation.response_basis import ResponseBasis
from ddlayers.kernels.bases import legendre_basis
from ddlayers.kernels.loops import repeat
from ddlayers.kernels.operator import SymbolChannel

SIZE = 32


def term_matrices(num_legendre):
    dft = scipy.linalg.dft(SIZE, "sqrtn")
    return np.stack(
        [dft @ np.diag(shape) @ dft.conj().T for shape in legendre_basis(SIZE, num_legendre)]
    )


def test_ep_finds_the_gaussian_posterior_and_its_cavities():
    rng, noise = np.random.default_rng(0), np.array([0.05, 0.1, 0.2])
    taps = complex_normal(rng, 2, 3, 2, 2) * [[1], [0.1]]
    responses = np.fft.fft(taps, SIZE)
    h = np.einsum("pjk,sapk->ajsk", term_matrices(2), responses).reshape(3 * SIZE, -1)
    y, mean = complex_normal(rng, 3, SIZE), complex_normal(rng, 2, SIZE)
    variance, weighted = np.full((2, SIZE), 0.5), h.conj().T / np.repeat(noise, SIZE)
    covariance = np.linalg.inv(weighted @ h + np.diag(1 / variance.ravel()))
    expected = covariance @ (weighted @ y.ravel() + (mean / variance).ravel())

    ones = tf.ones([2, SIZE], tf.float64)
    channel = SymbolChannel(
        tf.constant(legendre_basis(SIZE, 2)), tf.constant(responses), ones[0], 2
    )
    given = map(tf.constant, (y[None], noise[None], 0 * mean))
    solution, _ = solve(channel, *given, Sites(tf.constant(mean), tf.constant(variance)), ones, 30)
    assert_close(np.ravel(solution.mean), expected, 1e-8)
    precision = 1 / np.diag(covariance).real - 1 / variance.ravel()
    np.testing.assert_allclose(np.ravel(solution.cavity.precision), precision, rtol=0.03)


def test_the_fit_converges_on_the_most_probable_channels_of_all_streams():
    rng, basis, noise = np.random.default_rng(0), ResponseBasis(np.ones(SIZE, bool), 3), 10.0
    x, y, rank = complex_normal(rng, 2, SIZE), complex_normal(rng, SIZE), basis.rank
    variance, power = rng.uniform(0, 0.3, (2, SIZE)), rng.uniform(0.1, 1, (2, 2, rank))
    functions = basis.complex_functions()
    a = np.einsum("pjk,ik,sk->jspi", term_matrices(2), functions, x).reshape(SIZE, -1)
    covariances = [(functions.conj() * v) @ functions.T for v in variance for _ in range(2)]
    normal = (
        a.conj().T @ a + scipy.linalg.block_diag(*covariances) + noise * np.diag(1 / power.ravel())
    )
    expected = np.linalg.solve(normal, a.conj().T @ y)

    fitter, kl_basis = ChannelFitter(basis, 2, tf.float64, 2), tf.eye(rank, None, [2], tf.float64)
    zero = tf.zeros([2, 2, 2, 1, rank], tf.float64)
    prior, sent = KalmanState(zero, identity(2) * power[:, :, None, None]), SoftSymbols(x, variance)
    sent, least = tf.nest.map_structure(tf.constant, (sent, np.array([[noise]])))
    start = fitter.start(prior, fitter.responses(zero, kl_basis), tf.constant(y[None, None]))
    fit = repeat(lambda _, fit: fitter.step(fit, prior, kl_basis, sent, least), start, 80)
    parts = fit.coefficients(prior).numpy()
    assert_close(np.ravel(parts[:, :, 0] + 1j * parts[:, :, 1]), expected, 1e-4)


def test_two_filters_join_into_the_posterior_given_all_other_symbols():
    model, rng, count, own = DopplerModel(6, 64, 2), np.random.default_rng(0), 9, 4
    doppler, power, information = tf.constant([0.5], tf.float64), 2.0, 30.0
    transition, readout = model.transition(doppler), model.readout(doppler)
    measured, one = rng.normal(size=(count, 2, 2)), tf.ones([1, 1], tf.float64)

    def filtered(symbols, readout):
        kalman_state = KalmanState(tf.zeros([1, 6, 2, 1, 1], tf.float64), power * identity(6)[None])
        for symbol in symbols:
            coefficients = tf.constant(measured[None, symbol, ..., None, None])
            kalman_state = Measurement(coefficients, information * one, one[0], one).update(
                kalman_state, readout, one[None]
            )
            kalman_state = kalman_state.advance(transition, power * one[None])
        return kalman_state

    later = filtered(range(count - 1, own, -1), model.readout(-doppler)).reversed()
    joined = filtered(range(own), readout).join(later, power * one[None])

    def lagged(lag):
        step = np.linalg.matrix_power(transition[0].numpy(), abs(lag))
        return power * (step if lag >= 0 else step.T)

    others, c = np.delete(np.arange(count), own), readout[0].numpy()
    total = np.block([[c @ lagged(m - n) @ c.T for n in others] for m in others])
    cross = np.hstack([lagged(own - n) @ c.T for n in others])
    gain = cross @ np.linalg.inv(total + np.eye(len(total)) / information)
    assert_close(np.squeeze(joined.mean), gain @ measured[others].reshape(-1, 2), 1e-7)
    assert_close(np.squeeze(joined.covariance), lagged(0) - gain @ cross.T, 1e-7)
