"""The paper's layers on several streams, against dense NumPy."""

import cell
import numpy as np
import oracle
import pytest
from support import assert_close, data_symbols, in_graph, kronecker_grid, pilot_symbols

import ddlayers as dd

NUM_TAPS = 4
DOUBLE = {"precision": "double"}


def between_data():
    mask = np.zeros((4, 32), bool)
    mask[1, ::2] = True
    return cell.patterned(mask, [1, (-1) ** (np.arange(32) // 2)])


EQUALIZED = {
    "two layers of two users": lambda: kronecker_grid(32, [1], 3, num_tx=2, num_streams_per_tx=2),
    "guards": lambda: kronecker_grid(32, [1], 3, num_tx=2, num_guard_carriers=(3, 2), dc_null=True),
    "pilots between data": between_data,
}


@pytest.mark.parametrize("name", EQUALIZED)
def test_the_equalizer_solves_the_joint_system(name):
    rg = EQUALIZED[name]()
    sent = cell.transmit(rg, NUM_TAPS, 0.03, 1500.0, num_antennas=4, batch_size=2)
    equalizer = dd.ICIEqualizer(rg, 0, NUM_TAPS - 1, **DOUBLE)
    x_hat, no_eff = in_graph(equalizer, sent.y, sent.h, 0.0, sent.no)
    solution, exact = sent.linear_mmse(rg)
    assert_close(x_hat / (1 + no_eff), solution, 1e-6)
    assert np.quantile(abs(10 * np.log10(no_eff / exact)), 0.9) < 0.7


def joint_least_squares(x, y, num_blocks):
    """``[antenna, stream, block, tap]`` from centred ``x [stream, :]`` and ``y [antenna, :]``."""
    x, y = (np.fft.ifftshift(v, -1) for v in (x, y))
    gamma = np.hstack([oracle.gamma(stream, num_blocks, NUM_TAPS) for stream in x])
    to_blocks = np.sqrt(num_blocks) * oracle.dft(num_blocks).conj().T
    to_blocks = np.kron(np.eye(len(x)), np.kron(to_blocks, np.eye(NUM_TAPS)))
    estimator, shape = to_blocks @ np.linalg.pinv(gamma), (len(x), num_blocks, NUM_TAPS)
    taps = y @ oracle.dd_matrix(x.shape[1], num_blocks).T @ estimator.T
    return taps.reshape(-1, *shape), (abs(estimator) ** 2).sum(1).reshape(shape)


@pytest.mark.parametrize("grid", [cell.two_combs, cell.two_shifts])
def test_least_squares_fits_the_users_together(grid):
    rg = grid(1, 96)
    sent = cell.transmit(rg, NUM_TAPS, 0.01, gains=[1, 0.3])
    estimator = dd.DDLSChannelEstimator(rg, 0, NUM_TAPS - 1, **DOUBLE)
    assert estimator.num_blocks > 1
    on_pilots, err_var = in_graph(estimator, sent.y, sent.no)
    on_all, _ = in_graph(estimator, sent.y, sent.no, sent.grid)

    def expected(symbol):
        x, y = sent.grid[0, :, 0, symbol], sent.y[0, 0, :, symbol]
        return joint_least_squares(x, y, estimator.num_blocks)

    for row, symbol in enumerate(pilot_symbols(rg)):
        taps, noise_gain = expected(symbol)
        assert_close(on_pilots[0, 0, :, :, 0, row], taps, 1e-8)
        assert_close(err_var[0, 0, 0, :, 0, row], sent.no * noise_gain, 1e-8)
    for symbol in data_symbols(rg):
        assert_close(on_all[0, 0, :, :, 0, symbol], expected(symbol)[0], 1e-6)


def test_users_who_take_turns_are_sounded_predicted_and_equalised():
    users = [dd.SRSConfig(start_symbol=start, num_symbols=2) for start in (10, 12)]
    rg = cell.srs_users(users, 2, 64)
    sent = cell.transmit(rg, NUM_TAPS, 1e-4, 150.0, num_antennas=3)

    estimator, equalizer = (
        kind(rg, 0, 3, **DOUBLE) for kind in (dd.DDLSChannelEstimator, dd.ICIEqualizer)
    )
    predictor = dd.BEMPredictor(rg, 150, **DOUBLE)

    def receive():
        h, err_var = estimator(sent.y, sent.no)
        predicted = predictor(h, err_var)
        return err_var, predicted[0], equalizer(sent.y, *predicted, sent.no)

    err_var, h, (x_hat, _) = in_graph(receive)
    is_silent = err_var[0, 0, 0, :, 0, :4, 0, 0] >= 1e20
    assert is_silent.tolist() == [[False, False, True, True], [True, True, False, False]]
    assert_close(h, sent.h, 0.05)
    assert_close(x_hat, sent.grid[..., data_symbols(rg), :].reshape(x_hat.shape), 0.1)
    diagonals = np.einsum("naksk->asnk", sent.matrices.reshape(28, 3, 64, 2, 64))
    assert_close(dd.blocks_to_ofdm_channel(sent.h, rg, 0)[0, 0, :, :, 0], diagonals, 1e-9)
