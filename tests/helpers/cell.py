"""Grids with several streams or unusual pilots, and frames on them through dense matrices."""

from typing import NamedTuple

import numpy as np
import oracle
from sionna.phy.mapping import qam
from sionna.phy.ofdm import PilotPattern, ResourceGrid, ResourceGridMapper
from support import SPACING, complex_normal, fading, symbol_starts

import ddlayers as dd

NUM_BLOCKS = 4


def srs_users(users, num_slots, fft_size, **options):
    options = {"cyclic_prefix_length": 8, "precision": "double", **options}
    return dd.SRSResourceGrid(num_slots, fft_size=fft_size, srs=users, **options)


def two_combs(num_slots, fft_size, **options):
    return srs_users([dd.SRSConfig(), dd.SRSConfig(comb_offset=2)], num_slots, fft_size, **options)


def two_shifts(num_slots, fft_size):
    return srs_users([dd.SRSConfig(), dd.SRSConfig(cyclic_shift=6)], num_slots, fft_size)


def patterned(mask, covers):
    """A user for each of ``covers``, which multiply common pilots on ``mask [symbol, :]``."""
    values = np.exp(0.5j * np.pi * (np.random.default_rng(0).integers(0, 4, mask.shape) + 0.5))
    pilots = np.stack([(cover * values)[mask] for cover in covers])[:, None]
    pattern = PilotPattern(np.tile(mask, (len(covers), 1, 1, 1)), pilots, precision="double")
    options = {"cyclic_prefix_length": 8, "pilot_pattern": pattern, "precision": "double"}
    return ResourceGrid(*mask.shape, SPACING, len(covers), **options)


class Uplink(NamedTuple):
    """Frames of 4-QAM with ``l_min=0``, in Sionna's layout."""

    bits: np.ndarray
    grid: np.ndarray
    y: np.ndarray
    no: float
    h: np.ndarray
    #: ``[batch, symbol, antenna * subcarrier, stream * subcarrier]``, with centred subcarriers.
    matrices: np.ndarray

    def linear_mmse(self, rg):
        """With the true channel and the pilots taken out: each stream's ``E y``, and ``no_eff``."""
        size, batch_size = rg.fft_size, len(self.y)
        is_data = np.asarray(rg.build_type_grid()).reshape(-1, rg.num_ofdm_symbols, size) == 0
        known = (self.grid.reshape(batch_size, *is_data.shape) * ~is_data).swapaxes(1, 2)
        is_read = np.tile(np.isin(np.arange(size), rg.effective_subcarrier_ind), self.y.shape[2])
        x, no_eff = np.zeros((2, *known.shape), complex)
        for example, symbol in np.ndindex(known.shape[:2]):
            h, unknown = self.matrices[example, symbol], is_data[:, symbol]
            y = self.y[example, 0, :, symbol].ravel() - h @ known[example, symbol].ravel()
            h = h[is_read][:, unknown.ravel()]
            inverse = np.linalg.inv(h.conj().T @ h + self.no * np.eye(h.shape[1]))
            x[example, symbol][unknown] = inverse @ (h.conj().T @ y[is_read])
            no_eff[example, symbol][unknown] = 1 / (1 - self.no * np.diag(inverse)) - 1
        shape = (*self.bits.shape[:3], -1)
        return [v.swapaxes(1, 2)[:, is_data].reshape(shape) for v in (x, no_eff.real)]

    def ber_of_linear_mmse(self, rg):
        x, _ = self.linear_mmse(rg)
        return np.mean((np.stack([x.real, x.imag], -1) < 0).reshape(self.bits.shape) != self.bits)


def transmit(
    rg, num_taps, no, dopplers=800.0, gains=1.0, num_antennas=2, batch_size=1, seed=0, spread=None
):
    """``dopplers`` and ``gains`` are scalars, or one value a stream. ``spread`` is a matrix."""
    rng, size, streams = (
        np.random.default_rng(seed),
        rg.fft_size,
        (rg.num_tx, rg.num_streams_per_tx),
    )
    bits = rng.integers(0, 2, (batch_size, *streams, int(rg.num_data_symbols), 2))
    data = qam(2, precision="double")[bits @ [2, 1]]
    if spread is not None:
        data = (data.reshape(-1, len(spread)) @ spread.T).reshape(data.shape)
    grid = np.asarray(ResourceGridMapper(rg, rg.precision)(data), complex)
    times = symbol_starts(rg)[:, None] + oracle.block_centres(size, NUM_BLOCKS)
    links = (batch_size, num_antennas)
    h = [
        gain * fading(rng, links, num_taps, doppler / size / SPACING, True, 0)(times.ravel())
        for doppler, gain, _ in np.broadcast(dopplers, gains, np.empty(np.prod(streams)))
    ]
    h = np.stack(h, 2).reshape(*links, -1, *times.shape, num_taps)
    matrices = np.zeros((batch_size, len(times), num_antennas, size, h.shape[2], size), complex)
    for example, antenna, stream, symbol in np.ndindex(h.shape[:4]):
        matrix = oracle.ofdm_matrix(h[example, antenna, stream, symbol], size)
        matrices[example, symbol, antenna, :, stream] = np.fft.fftshift(matrix)
    matrices = matrices.reshape(batch_size, len(times), num_antennas * size, -1)
    sent = np.moveaxis(grid, 3, 1).reshape(batch_size, len(times), -1, 1)
    y = (matrices @ sent).reshape(batch_size, 1, len(times), num_antennas, size).swapaxes(2, 3)
    y = y + np.sqrt(no) * complex_normal(rng, *y.shape)
    h = h.reshape(batch_size, 1, num_antennas, *streams, *h.shape[3:])
    return Uplink(bits.reshape(batch_size, *streams, -1), grid, y, no, h, matrices)
