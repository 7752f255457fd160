"""The layers against the paper's dense equations, in double precision."""

import functools
from typing import NamedTuple

import numpy as np
import oracle
import pytest
from sionna.phy.mapping import qam
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator
from support import (
    assert_close,
    complex_normal,
    data_symbols,
    double_precision,
    in_graph,
    kronecker_grid,
    oracle_bem,
    pilot_symbols,
    srs_grid,
    transmit,
)

import ddlayers as dd

TOLERANCE = 1e-8
DOPPLER = 1000.0
CONVERGED = 160
DOUBLE = {"precision": "double"}


class Case(NamedTuple):
    fft_size: int
    #: ``None`` is a Kronecker grid.
    comb: int | None
    num_blocks: int
    l_min: int
    l_max: int
    no: tuple[float, ...]
    bits: int

    @property
    def num_taps(self):
        return self.l_max - self.l_min + 1


CASES = {
    "comb4-qam4": Case(64, 4, 4, 0, 4, (0.03,), 2),
    "comb2-sinc-qam16": Case(48, 2, 2, -2, 4, (0.003,), 4),
    "comb8-three-antennas-qam256": Case(96, 8, 8, 0, 2, (1e-4, 1e-3, 1e-2), 8),
    "odd-fft-sinc-two-antennas-qam64": Case(75, None, 3, -1, 3, (1e-3, 1e-3), 6),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@functools.cache
def link(case):
    rg = srs_grid(1, case.fft_size, case.comb) if case.comb else kronecker_grid(case.fft_size)
    arguments = (case.l_min, case.l_max, DOPPLER, np.array(case.no), case.bits)
    return rg, transmit(rg, *arguments, num_antennas=len(case.no), num_blocks=case.num_blocks)


def by_antenna(x):
    """The first example of block taps, as ``[antenna, symbol, block, tap]``."""
    return x[0, 0, :, 0, 0]


def by_symbol(x, rg):
    """The first example of data elements, as ``[data symbol, subcarrier]`` in FFT order."""
    return np.fft.ifftshift(x[0, 0, 0].reshape(-1, rg.fft_size), -1)


@pytest.mark.parametrize(("size", "n"), [(16, 4), (15, 3), (24, 8)])
def test_the_oracle_obeys_the_papers_identities(size, n):
    rng = np.random.default_rng(0)
    x, taps = complex_normal(rng, size), complex_normal(rng, n, 3)
    to_dd, otfs = oracle.dd_matrix(size, n), oracle.otfs_demodulator(size, n)
    assert_close(to_dd @ oracle.dft(size), otfs, 1e-12)
    h_dd = otfs @ oracle.time_matrix(np.repeat(taps, size // n, 0)) @ otfs.conj().T
    assert_close(oracle.gamma(x, n, 3) @ oracle.dd_response(taps), h_dd @ to_dd @ x, 1e-12)
    banded, dense = (f(taps[None], x[None], [0.1])[0] for f in (oracle.banded_mmse, oracle.mmse))
    assert_close(banded, dense, 1e-12)


@each_case
def test_dd_transform(case):
    _, frames = link(case)
    expected = frames.received @ oracle.dd_matrix(case.fft_size, case.num_blocks).T
    grid = dd.DDTransform(case.num_blocks, l_min=case.l_min, **DOUBLE)(frames.y)
    assert_close(np.reshape(grid, expected.shape), expected, TOLERANCE)
    inverse = dd.InverseDDTransform(case.num_blocks, l_min=case.l_min, **DOUBLE)
    assert_close(inverse(expected.reshape(grid.shape)), frames.y, TOLERANCE)


@pytest.mark.parametrize(("size", "n", "l_min"), [(1024, 4, 0), (72, 8, -6), (75, 5, -1)])
def test_dd_transform_is_the_otfs_demodulator_on_sionnas_samples(size, n, l_min):
    grid = complex_normal(np.random.default_rng(0), 2, size)
    with double_precision():
        samples = OFDMModulator(5)(grid)
        y = OFDMDemodulator(size, l_min, 5)(samples)
    expected = np.reshape(samples, (2, -1))[:, 5:] @ oracle.otfs_demodulator(size, n).T
    transformed = dd.DDTransform(n, l_min=l_min, **DOUBLE)(y)
    assert_close(transformed, expected.reshape(2, n, -1), 1e-12)


def assert_least_squares(outputs, frames, symbols, solve):
    taps, gains = zip(
        *(solve(frames.sent[0, s], frames.received[0, :, s]) for s in symbols), strict=True
    )
    h, err_var = map(by_antenna, outputs)
    assert_close(h, np.stack(taps, 1), TOLERANCE)
    return err_var, np.multiply.outer(frames.no[0, 0], np.stack(gains))


@each_case
def test_dd_least_squares_on_pilots_and_on_data(case):
    rg, frames = link(case)
    estimator = dd.DDLSChannelEstimator(rg, case.l_min, case.l_max, **DOUBLE)
    assert estimator.num_blocks == case.num_blocks
    solve = functools.partial(oracle.dd_least_squares, n=case.num_blocks, num_taps=case.num_taps)
    on_pilots = in_graph(estimator, frames.y, frames.no)
    assert_close(*assert_least_squares(on_pilots, frames, pilot_symbols(rg), solve), TOLERANCE)
    on_all = in_graph(estimator, frames.y, frames.no, frames.grid)
    assert_least_squares(on_all, frames, range(rg.num_ofdm_symbols), solve)


@each_case
def test_fd_least_squares(case):
    rg, frames = link(case)
    estimator = dd.FDLSChannelEstimator(rg, case.l_min, case.l_max, **DOUBLE)
    solve = functools.partial(oracle.fd_least_squares, num_taps=case.num_taps)
    outputs = in_graph(estimator, frames.y, frames.no)
    assert_close(*assert_least_squares(outputs, frames, pilot_symbols(rg), solve), TOLERANCE)


@pytest.mark.parametrize(
    ("name", "options", "seen"),
    [
        ("comb4-qam4", {}, None),
        ("comb4-qam4", {"basis_order": 4, "pseudo_inverse": True}, None),
        ("comb2-sinc-qam16", {"regularization": 3.0, "num_blocks": 6, "basis_order": 7}, None),
        ("comb8-three-antennas-qam256", {}, [0, 3, 11]),
        ("odd-fft-sinc-two-antennas-qam64", {}, None),
    ],
)
def test_predictor(name, options, seen):
    rg, frames = link(CASES[name])
    predictor = dd.BEMPredictor(rg, DOPPLER, **options, **DOUBLE)
    rng = np.random.default_rng(1)
    err_var = frames.no[..., None, None, None, None, None] * rng.uniform(size=frames.h.shape)
    h = frames.h + np.sqrt(err_var) * complex_normal(rng, *frames.h.shape)
    if seen is None:
        seen = pilot_symbols(rg)
        outputs = in_graph(predictor, h[..., seen, :, :], err_var[..., seen, :, :])
    else:
        observed = np.isin(np.arange(rg.num_ofdm_symbols), seen)
        # What is not observed must not be read.
        hidden = np.where(observed, 1, np.nan)[:, None, None]
        outputs = in_graph(predictor, h * hidden, err_var * hidden, observed[None])

    ridge = None if predictor.pseudo_inverse else predictor.regularization
    bem = oracle_bem(rg, DOPPLER, predictor.basis_order, ridge)
    for antenna, (taps, variance) in enumerate(zip(*map(by_antenna, outputs), strict=True)):
        known = by_antenna(h)[antenna, seen]
        errors = by_antenna(err_var)[antenna, seen].sum(-1).mean(-1)
        arguments = (seen, known, errors, oracle.channel_power(known, errors))
        expected = [bem.predict(*arguments, s, predictor.num_blocks) for s in range(len(taps))]
        assert_close(taps, np.stack([e[0] for e in expected]), TOLERANCE)
        assert_close(variance.sum(-1).mean(-1), np.array([e[1] for e in expected]), TOLERANCE)


def equalize_both_ways(rg, frames, l_min, l_max, err_var=0.0):
    """The layer's and the oracle's MMSE solution and effective noise, in Sionna's order."""
    equalizer = dd.ICIEqualizer(rg, l_min, l_max, num_iterations=CONVERGED, **DOUBLE)
    x_hat, no_eff = in_graph(equalizer, frames.y, frames.h, err_var, frames.no)
    noise = frames.no[0, 0] + err_var * (l_max - l_min + 1)
    bins = np.fft.fftshift(np.arange(rg.fft_size))[rg.effective_subcarrier_ind]
    dense = [
        oracle.mmse(by_antenna(frames.h)[:, s], frames.received[0, :, s], noise, bins)
        for s in data_symbols(rg)
    ]
    solution, exact = (np.concatenate(x) for x in zip(*dense, strict=True))
    assert_close((x_hat / (1 + no_eff)).ravel(), solution, TOLERANCE)
    return no_eff.ravel(), exact


@each_case
def test_equalizer(case):
    equalize_both_ways(*link(case), case.l_min, case.l_max, err_var=1e-4)


def test_effective_noise_is_exact_on_a_static_channel_with_guards():
    rg = kronecker_grid(num_guard_carriers=(5, 6), dc_null=True)
    frames = transmit(rg, -2, 4, doppler=0, no=np.array([0.01, 0.1]), num_antennas=2)
    assert_close(*equalize_both_ways(rg, frames, -2, 4), 1e-7)


@pytest.mark.parametrize(("doppler", "no"), [(1634, 0.01), (2270, 0.001), (4540, 0.01)])
def test_effective_noise_is_near_the_dense_value(doppler, no):
    rg = kronecker_grid(256, num_symbols=10)
    no_eff, exact = equalize_both_ways(rg, transmit(rg, doppler=doppler, no=no), 0, 4)
    decibels = abs(10 * np.log10(no_eff / exact))
    assert np.all(np.quantile(decibels, [0.5, 0.9, 0.99, 1]) < [0.05, 0.3, 3, 6])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *[(name, {}) for name in CASES],
        ("comb4-qam4", {"basis_order": 4, "pseudo_inverse": True}),
        ("odd-fft-sinc-two-antennas-qam64", {"order": [6, 0, 3, 2, 5], "regularization": 0.5}),
    ],
)
def test_sequential_detector(name, options):
    case = CASES[name]
    rg, frames = link(case)
    settings = {"num_iterations": CONVERGED, "return_details": True, **options, **DOUBLE}
    detector = dd.SequentialDetector(rg, case.l_min, case.l_max, DOPPLER, case.bits, **settings)
    _, details = in_graph(detector, frames.y, frames.no)

    data = data_symbols(rg)
    ridge = None if detector.pseudo_inverse else detector.regularization
    expected = oracle.algorithm_1(
        frames.received[0],
        frames.no[0, 0],
        {s: frames.sent[0, s] for s in pilot_symbols(rg)},
        oracle_bem(rg, DOPPLER, detector.basis_order, ridge),
        case.num_blocks,
        case.num_taps,
        qam(case.bits, precision="double"),
        options.get("order"),
        no_eff=dict(zip(data, by_symbol(details["no_eff"], rg), strict=True)),
    )
    assert details["order"][0].tolist() == list(expected)
    taps, error, solution, _ = map(np.stack, zip(*(expected[s] for s in data), strict=True))
    assert_close(by_antenna(details["h"])[:, data], taps.swapaxes(0, 1), TOLERANCE)
    assert_close(by_antenna(details["err_var"])[:, data].sum(-1).mean(-1), error.T, TOLERANCE)
    assert_close(by_symbol(details["x_hat"] / (1 + details["no_eff"]), rg), solution, TOLERANCE)
