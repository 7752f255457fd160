"""DFT-s-OFDM and OTFS, against dense matrices."""

import cell
import numpy as np
import pytest
import scipy.linalg
import tensorflow as tf
from sionna.phy.mapping import qam
from support import assert_close, bit_error_rate, complex_normal, in_graph, kronecker_grid

import ddlayers as dd
from ddlayers.detection.expectation_propagation import Sites, solve
from ddlayers.kernels.bases import legendre_basis
from ddlayers.kernels.equalization import Instants
from ddlayers.kernels.operator import SymbolChannel
from ddlayers.kernels.spreading import Spreading

each_spreading = pytest.mark.parametrize("kind", ["dft", "dd"])


def dense(kind, size):
    """To subcarriers from the lowest up. OTFS is the paper's ``F (F_N^H x I_M)``."""
    dft = scipy.linalg.dft(size, "sqrtn")
    if kind == "dft":
        return dft
    modulator = np.kron(scipy.linalg.dft(4, "sqrtn").conj().T, np.eye(size // 4))
    return np.fft.fftshift(dft @ modulator, 0)


@each_spreading
@pytest.mark.parametrize("guards", [(0, 0), (7, 5)])
def test_the_spreader_is_the_dense_matrix(kind, guards):
    rg, size = kronecker_grid(32, num_guard_carriers=guards, num_tx=2), 32 - sum(guards)
    x = complex_normal(np.random.default_rng(0), 3, 2, 1, 5 * size)
    expected = (x.reshape(-1, size) @ dense(kind, size).T).reshape(x.shape)
    assert_close(dd.Spreader(rg, kind, precision="double")(x), expected, 1e-12)


def test_otfs_is_undone_by_the_delay_doppler_transform():
    x = complex_normal(np.random.default_rng(0), 1, 1, 1, 5 * 64)
    spread = dd.Spreader(kronecker_grid(), "dd")(x)
    assert_close(dd.DDTransform(4)(np.reshape(spread, (5, 64))), x.reshape(5, 4, 16), 1e-6)


@each_spreading
def test_the_despreader_completes_linear_mmse(kind):
    rng, no, rg = np.random.default_rng(0), 0.1, kronecker_grid(32, [0], 2)
    h, y = complex_normal(rng, 2, 32)
    a = h[:, None] * dense(kind, 32)
    inverse = np.linalg.inv(a.conj().T @ a + no * np.eye(32))
    estimates = (x.reshape(1, 1, 1, -1) for x in (y / h, no / abs(h) ** 2))
    x_hat, no_eff = map(np.ravel, dd.Despreader(rg, kind, precision="double")(*estimates))
    assert_close(x_hat / (1 + no_eff), inverse @ a.conj().T @ y, 1e-12)
    assert no_eff[0] / (1 + no_eff[0]) == pytest.approx(no * np.mean(np.diag(inverse).real))


@each_spreading
def test_the_symbols_cavities_are_those_of_the_dense_posterior(kind):
    rng, size, noise, variance = np.random.default_rng(0), 64, 0.05, 0.3
    responses = np.fft.fft(complex_normal(rng, 2, 2) * [[1], [0.2]], size)
    dft, shapes = scipy.linalg.dft(size, "sqrtn"), legendre_basis(size, 2)
    h = sum(dft @ np.diag(shapes[p]) @ dft.conj().T * responses[p] for p in range(2))
    a, (y, mean) = h @ np.fft.ifftshift(dense(kind, size), 0), complex_normal(rng, 2, size)
    covariance = np.linalg.inv(a.conj().T @ a / noise + np.eye(size) / variance)
    posterior = covariance @ (a.conj().T @ y / noise + mean / variance)
    precision = 1 / np.diag(covariance).real - 1 / variance
    expected = posterior + (posterior - mean) / (variance * precision)

    bins, ones = np.fft.fftshift(np.arange(size)), tf.ones([1, size], tf.float64)
    spreading = Spreading(kind, bins, size)
    channel = SymbolChannel(tf.constant(shapes), tf.constant(responses[None, None]), ones[0])
    sites = Sites(spreading.spread(tf.constant(mean[None, bins])), variance * ones)
    given = map(tf.constant, (y[None, None], np.array([[noise]]), 0 * y[None]))
    white = spreading.whitened(solve(channel, *given, sites, ones, 30)[0].cavity, *sites)
    found = spreading.in_time(white, *sites, Instants.of(channel, ones[:, :1] / noise))
    # The delay takes the last symbols round to the start, which the precision does not follow.
    assert_close(found.symbols.numpy()[0, bins[:-3]], expected[:-3], 0.05)
    assert_close(found.precision.numpy()[0, bins[:-3]], precision[:-3], 0.08)


@pytest.mark.parametrize(("kind", "users"), [("dft", 1), ("dd", 2)])
def test_the_detector_agrees_with_one_that_knows_the_channel_and_all_other_symbols(kind, users):
    rg, no = kronecker_grid(136, [0, 1], 6, num_tx=users, num_guard_carriers=(5, 3)), 0.03
    frames = cell.transmit(rg, 3, no, num_antennas=2 * users, batch_size=4, spread=dense(kind, 128))
    detector = dd.TrackingDetector(rg, 0, 2, 800.0, 2, spreading=kind, return_details=True)
    llr, details = in_graph(detector, frames.y, no)
    assert bit_error_rate(llr, frames.bits) < 1e-3

    is_read = np.isin(np.arange(136), rg.effective_subcarrier_ind)
    rows, columns = np.tile(is_read, 2 * users), np.tile(is_read, users)
    a = frames.matrices[:, 2:, rows][..., columns] @ np.kron(np.eye(users), dense(kind, 128))
    y = frames.y[:, 0, :, 2:].swapaxes(1, 2).reshape(4, 4, -1)[..., rows]
    sent, x_hat, no_eff = (
        x.reshape(4, users, 4, 128).swapaxes(1, 2).reshape(4, 4, -1)
        for x in (_symbols(frames.bits), details["x_hat"], details["no_eff"])
    )
    energy, noise = np.sum(abs(a) ** 2, 2), y - np.einsum("bsij,bsj->bsi", a, sent)
    # Its errors are the oracle's own noise, but for a part from the channel's estimate.
    assert_close(x_hat - sent, np.einsum("bsij,bsi->bsj", a.conj(), noise) / energy, 0.4)
    assert 1 < np.median(no_eff * energy / no) < 1.5


def _symbols(bits):
    return qam(2)[bits.reshape(*bits.shape[:-1], -1, 2) @ [2, 1]]


@each_spreading
def test_a_links_linear_receivers_despread(kind):
    link = dd.Link(
        "ls_lmmse", 3, rg=kronecker_grid(precision="single"), num_rx_ant=2, spreading=kind
    )
    frames = link.transmit(2, 30)
    assert np.array_equal(link.receive(frames), frames.bits)
    assert np.mean(dd.Link("ls_lmmse", rg=link.rg).receive(frames) != frames.bits) > 0.4


def mixed_grid():
    mask = np.zeros((3, 16), bool)
    mask[0, ::2] = True
    return cell.patterned(mask, [1])


def ones(*shape):
    return np.ones(shape, complex)


MISTAKES = {
    "spreading='otfs' is not supported": lambda: dd.Spreader(kronecker_grid(), "otfs"),
    "dc_null=True.*spreading='dd'": lambda: dd.TrackingDetector(
        kronecker_grid(65, dc_null=True), 0, 2, None, 2, spreading="dd"
    ),
    "leave 62 subcarriers.*Add 2 to num_guard_carriers": lambda: dd.Spreader(
        kronecker_grid(num_guard_carriers=(1, 1)), "dd"
    ),
    "both pilots and data, but spreading='dft'": lambda: dd.Despreader(mixed_grid(), "dft"),
    "num_data_symbols is 64, but must be 320": lambda: dd.Spreader(kronecker_grid(), "dft")(
        ones(1, 1, 1, 64)
    ),
    r"no_eff has shape \[\]": lambda: dd.Despreader(kronecker_grid(), "dft")(ones(1, 1, 1, 320), 1),
    "spreading='dd' cannot be used with receiver='bem'": lambda: dd.Link("bem", spreading="dd"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()
