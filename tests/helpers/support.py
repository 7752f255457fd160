"""Small grids, planted channels and ways to run a layer, shared by the tests of the layers."""

import contextlib
import functools
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import oracle
import pytest
import sionna.phy
import tensorflow as tf
from sionna.phy.mapping import qam
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator, ResourceGrid, ResourceGridMapper

import ddlayers as dd

SPACING = 15e3


def srs_grid(num_slots=2, fft_size=64, comb=4, boost=0, **options):
    options = {"cyclic_prefix_length": 8, "precision": "double", **options}
    srs = dd.SRSConfig(comb=comb, power_boost_db=boost)
    return dd.SRSResourceGrid(num_slots, fft_size=fft_size, srs=srs, **options)


def kronecker_grid(fft_size=64, pilot_symbols=(1, 4), num_symbols=7, **options):
    options = {"cyclic_prefix_length": 8, "precision": "double", **options}
    return ResourceGrid(
        num_symbols,
        fft_size,
        SPACING,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=list(pilot_symbols),
        **options,
    )


@contextlib.contextmanager
def double_precision():
    """Sionna's modulator and demodulator follow the global precision, whatever their own is."""
    before, sionna.phy.config.precision = sionna.phy.config.precision, "double"
    try:
        yield
    finally:
        sionna.phy.config.precision = before


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def to_numpy(outputs):
    return tf.nest.map_structure(np.asarray, outputs)


def in_graph(function, *inputs):
    """Run without XLA, whose compilation would take most of a test's time."""
    # Without the partial, TensorFlow takes all these functions for one that is retraced.
    return to_numpy(tf.function(functools.partial(lambda: function(*inputs)), autograph=False)())


def eagerly(function, *inputs):
    """Run operation by operation, which is quickest for a single call with few steps."""
    tf.config.run_functions_eagerly(True)
    try:
        return to_numpy(function(*inputs))
    finally:
        tf.config.run_functions_eagerly(False)


def count_traces(layer):
    """Of the functions that a layer compiles, its own or shared ones."""
    held = layer._functions.values()
    functions = {g for f in held for g in getattr(f, "compiled", {0: f}).values()}
    return sum(f.experimental_get_tracing_count() for f in functions)


def for_any_batch(function, inputs, **options):
    """``function``, traced once with an unknown batch size. It returns NumPy arrays."""
    signature = [tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in inputs]
    traced = tf.function(lambda *x: function(*x), **options).get_concrete_function(*signature)
    return lambda *x: to_numpy(traced(*map(tf.constant, x, [s.dtype for s in signature])))


def relative_error(actual, expected):
    actual, expected = np.asarray(actual) * 1.0, np.asarray(expected) * 1.0
    assert actual.shape == expected.shape
    return np.linalg.norm(actual - expected) / np.float64(
        max(float(np.linalg.norm(expected)), 1e-300)
    )


def assert_close(actual, expected, tolerance):
    """Each tensor of two nests agrees, relative to its norm."""
    for a, b in zip(tf.nest.flatten(actual), tf.nest.flatten(expected), strict=True):
        assert relative_error(a, b) <= tolerance


def run_python(code, *arguments, **environment):
    """Run ``code`` in a fresh process that can import the tests' modules."""
    result = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parent), **environment},
        capture_output=True,
        text=True,
        timeout=1500,
    )
    assert result.returncode == 0, result.stderr[-4000:]
    return result.stdout


def prefixes(rg):
    lengths = getattr(rg, "cyclic_prefix_lengths", rg.cyclic_prefix_length)
    return np.broadcast_to(lengths, rg.num_ofdm_symbols)


def symbol_starts(rg):
    lengths = prefixes(rg) + rg.fft_size
    return np.r_[0, np.cumsum(lengths)[:-1]] + prefixes(rg)


def pilot_symbols(rg):
    return np.flatnonzero(np.asarray(rg.pilot_pattern.mask)[0, 0].any(1))


def data_symbols(rg):
    return np.setdiff1d(np.arange(rg.num_ofdm_symbols), pilot_symbols(rg))


class Transmission(NamedTuple):
    """Frames in Sionna's layout, and in the oracle's."""

    bits: np.ndarray
    data: np.ndarray
    grid: np.ndarray
    y: np.ndarray
    #: ``[batch, 1, antenna]``.
    no: np.ndarray
    #: The true block taps.
    h: np.ndarray
    #: ``[batch, symbol, subcarrier]``, in FFT order.
    sent: np.ndarray
    #: ``[batch, antenna, symbol, subcarrier]``: the DFT of each symbol's samples.
    received: np.ndarray


def fading(rng, shape, num_taps, cycles_per_sample, whole_samples, l_min):
    """A function from sample times to ``[*shape, time, tap]``: a few paths of Jakes' Dopplers."""
    delays = np.linspace(0, num_taps - 1 + l_min - (0 if whole_samples else 1), 4).clip(0)
    delays = np.floor(delays) if whole_samples else delays + 0.3
    pulses = np.sinc(l_min + np.arange(num_taps) - delays[:, None])
    powers = np.array([0.4, 0.3, 0.2, 0.1])[:, None] / 8
    gains = complex_normal(rng, *shape, 4, 8) * np.sqrt(powers)
    rates = cycles_per_sample * np.cos(rng.uniform(0, np.pi, gains.shape))

    def taps(times):
        turns = np.exp(2j * np.pi * rates[..., None] * times)
        return np.einsum("...ps,...pst->...tp", gains, turns) @ pulses

    return taps


def transmit(
    rg,
    l_min=0,
    l_max=4,
    doppler=800.0,
    no=0.01,
    bits_per_symbol=2,
    batch_size=1,
    num_antennas=1,
    num_blocks=4,
    seed=0,
):
    """Sionna's mapper, modulator and demodulator around a channel made in NumPy.

    A negative ``l_min`` gives sinc taps. ``no`` is a scalar or one value an antenna.
    """
    rng, size, num_taps = np.random.default_rng(seed), rg.fft_size, l_max - l_min + 1
    bits = rng.integers(0, 2, (batch_size, 1, 1, int(rg.num_data_symbols), bits_per_symbol))
    data = qam(bits_per_symbol, precision="double")[bits @ 2 ** np.arange(bits_per_symbol)[::-1]]
    grid = np.asarray(ResourceGridMapper(rg, rg.precision)(data), complex)
    cycles = doppler / (size * rg.subcarrier_spacing)
    taps = fading(rng, (batch_size, num_antennas), num_taps, cycles, l_min == 0, l_min)
    no = np.zeros((batch_size, 1, num_antennas)) + no
    with double_precision():
        x = np.asarray(OFDMModulator(prefixes(rg))(grid))[:, 0]
        padded = np.pad(x, [(0, 0), (0, 0), (num_taps - 1, 0)])
        delayed = np.lib.stride_tricks.sliding_window_view(padded, num_taps, -1)[..., ::-1]
        r = (taps(np.arange(x.shape[-1])) * delayed).sum(-1)
        r += np.sqrt(no[:, 0, :, None]) * complex_normal(rng, *r.shape)
        y = np.asarray(OFDMDemodulator(size, l_min, prefixes(rg))(r[:, None]))
    starts = symbol_starts(rg)[:, None]
    centres = starts + (np.arange(num_blocks) + 0.5) * size / num_blocks - 0.5
    h = taps(centres.ravel()).reshape(batch_size, 1, num_antennas, 1, 1, *centres.shape, num_taps)
    received = np.fft.fft(r[..., starts + np.arange(size)], norm="ortho")
    sent = np.fft.ifftshift(grid[:, 0, 0], -1)
    return Transmission(bits.reshape(batch_size, 1, 1, -1), data, grid, y, no, h, sent, received)


def oracle_bem(rg, max_doppler, order, regularization=1.0):
    arguments = (rg.fft_size, rg.subcarrier_spacing, max_doppler, order, regularization)
    return oracle.BEM(symbol_starts(rg), *arguments)


def bit_error_rate(llr, bits):
    return np.mean((np.asarray(llr) > 0) != bits)


@functools.cache
def small_grid():
    """One slot of 64 subcarriers."""
    return srs_grid(1)


def slow_if(values, *slow):
    """Parameters, of which only ``make test-all`` runs the ``slow`` ones."""
    return [pytest.param(x, marks=pytest.mark.slow) if x in slow else x for x in values]
