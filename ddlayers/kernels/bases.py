"""Bases in time and in delay, computed once in double precision."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

#: Tap combinations with a smaller share of their energy on the occupied band are left out.
VISIBLE = 1e-4


def block_centres(fft_size: int, num_blocks: int) -> np.ndarray:
    """The centre of each block, in samples from the symbol's first."""
    block_size = fft_size / num_blocks
    return (np.arange(num_blocks) + 0.5) * block_size - 0.5


def legendre_basis(fft_size: int, num_legendre: int, times: np.ndarray | None = None) -> np.ndarray:
    """Discrete Legendre polynomials, orthonormal over a symbol's samples: ``[order, time]``.

    Order 0 is 1, and each has mean square 1. They are evaluated at ``times``, in samples from the
    symbol's first; by default at every sample.
    """

    def legendre_at(t: np.ndarray) -> np.ndarray:
        return legendre.legvander((2 * t + 1) / fft_size - 1, num_legendre - 1)

    samples = np.arange(fft_size)
    on_samples = legendre_at(samples)
    factor = np.linalg.cholesky(on_samples.T @ on_samples / fft_size)
    return np.linalg.solve(factor, legendre_at(samples if times is None else times).T)


def quadrature(fft_size: int, num_legendre: int, num_nodes: int) -> tuple[np.ndarray, ...]:
    """Gauss quadrature over a symbol: its times, weights ``[time, 1]`` and ``[time, order]``."""
    nodes, shares = legendre.leggauss(num_nodes)
    times = (nodes + 1) * fft_size / 2 - 0.5
    return times, shares[:, None] / 2, legendre_basis(fft_size, num_legendre, times).T


def blocks_to_legendre(fft_size: int, num_blocks: int) -> np.ndarray:
    """``[order, block]``: maps values at the block centres to Legendre coefficients."""
    return np.linalg.inv(
        legendre_basis(fft_size, num_blocks, block_centres(fft_size, num_blocks)).T
    )


def band_gram(weights: np.ndarray, num_taps: int) -> np.ndarray:
    """``G`` such that ``h^H G h`` is the mean of ``|H|^2`` over subcarriers with these weights."""
    return scipy.linalg.toeplitz(np.fft.ifft(weights / np.mean(weights))[:num_taps])


def half_sample_paths(num_taps: int) -> np.ndarray:
    """``[path, tap]``: the taps of a path at every half sample of delay.

    Whole samples alone would make the response periodic, and tie the band's edges together.
    """
    return np.sinc(np.arange(2 * num_taps - 1)[:, None] / 2 - np.arange(num_taps))


class TapBasis(NamedTuple):
    """Tap combinations whose responses are orthonormal on the occupied band."""

    #: ``[component, tap]``: ``taps = coefficients @ to_taps``.
    to_taps: np.ndarray
    #: ``[tap, component]``: ``coefficients = taps @ from_taps``.
    from_taps: np.ndarray
    #: ``[component, tap]``, real: each tap's coefficients, up to one phase a tap.
    atoms: np.ndarray


def tap_basis(occupied: np.ndarray, num_taps: int) -> TapBasis:
    """The basis for a mask of subcarriers. On a full band it is the taps themselves.

    Phases refer to the band's centre. Any path then has real coefficients, up to its own phase,
    so a channel's covariance is real in this basis.
    """
    size = len(occupied)
    frequencies = np.fft.fftfreq(size)[occupied]
    lags = np.arange(num_taps)
    phases = np.exp(1j * np.pi * (frequencies.min() + frequencies.max()) * lags)
    gram = (phases.conj()[:, None] * band_gram(occupied * 1.0, num_taps) * phases).real
    energies, vectors = np.linalg.eigh(gram)
    seen = energies > VISIBLE
    atoms = np.sqrt(energies[seen])[:, None] * vectors[:, seen].T
    # Align with a decaying delay profile: localised in delay, and the same on every platform.
    _, axes = np.linalg.eigh(atoms * np.exp(-3 * lags / num_taps) @ atoms.T)
    atoms = axes.T[::-1] @ atoms
    atoms *= np.sign(atoms @ np.exp(-lags / num_taps))[:, None]
    return TapBasis(np.linalg.pinv(atoms).T * phases, (atoms * phases.conj()).T, atoms)
