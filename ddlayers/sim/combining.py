"""Interference rejection combining (IRC) for the receivers that ours is compared with.

Both functions reduce the antennas, without loss, to one for each stream in white noise of the
variance 1. They take and give Sionna's ``y`` and ``h``.
"""

import numpy as np
from scipy.special import j0

from ..grid.frame import Frame

#: The information that keeps a stream's Gram matrix positive in a complete fade.
LEAST_INFORMATION = 1e-6


def _as_matrices(x: np.ndarray) -> np.ndarray:
    """``[batch, symbol, subcarrier, antenna, stream or 1]``."""
    x = np.asarray(x, complex)
    return x.reshape(len(x), x.shape[2], -1, *x.shape[-2:]).transpose(0, 3, 4, 1, 2)


def _adjoint(x: np.ndarray) -> np.ndarray:
    return x.conj().swapaxes(-1, -2)


def _reduced(
    y: np.ndarray, h: np.ndarray, filters: np.ndarray, stream_shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """``filters`` are the inverse of the noise's covariance times ``h``."""
    root = np.linalg.cholesky(_adjoint(filters) @ h + LEAST_INFORMATION * np.eye(h.shape[-1]))
    y, h = (
        x.transpose(0, 3, 4, 1, 2)[:, None].astype(np.complex64)
        for x in (np.linalg.solve(root, _adjoint(filters) @ y), _adjoint(root))
    )
    return y[:, :, :, 0], h.reshape(*h.shape[:3], *stream_shape, *h.shape[-2:])


def genie_aided(
    y: np.ndarray, no: float, h: np.ndarray, h_neighbours: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Given the users' and the neighbours' channels on every resource element."""
    filters = own = _as_matrices(h)
    if h_neighbours is not None:
        others = _as_matrices(h_neighbours)
        gram = _adjoint(others) @ others + no * np.eye(others.shape[-1])
        filters = own - others @ np.linalg.solve(gram, _adjoint(others) @ own)
    return _reduced(_as_matrices(y), own, filters / no, h.shape[3:5])


class TextbookIRC:
    """Wiener interpolation of the DMRS, and one covariance for each PRB from their residual.

    The filter is given the Doppler spread, the delay spread and the noise's power. The covariance
    is shrunk by the oracle approximating rule of Chen, Wiesel, Eldar and Hero.
    """

    def __init__(self, frame: Frame, doppler: float, delay_spread: float) -> None:
        self._frame, self._pilots = frame, np.fft.fftshift(frame.pilots, -1)
        self._is_free = np.fft.fftshift(frame.data[frame.pilot_symbols].sum(1) == 0, -1)
        times, tones = frame.starts / frame.sample_rate, np.arange(frame.fft_size)
        in_time = j0(2 * np.pi * doppler * (times[:, None] - times))
        self._in_time = _modes(in_time[:, frame.pilot_symbols], frame.pilot_symbols)
        self._in_frequency = []
        for sounded in map(np.flatnonzero, self._pilots[0]):
            gaps = frame.subcarrier_spacing * (tones[:, None] - sounded)
            # An exponential power delay profile.
            covariance = 1 / (1 + 2j * np.pi * delay_spread * gaps)
            self._in_frequency.append((sounded, *_modes(covariance, sounded)))

    def __call__(self, y: np.ndarray, no: float, h_ls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``no`` includes the interference, and ``h_ls`` is Sionna's estimate on the pilots."""
        symbols, received = self._frame.pilot_symbols, _as_matrices(y)
        measured = np.moveaxis(_as_matrices(h_ls)[:, symbols], -1, 0)
        streams = [self._interpolated(stream, x, no) for stream, x in enumerate(measured)]
        h = np.stack([h for h, _ in streams], -1)
        residual = received[:, symbols] - h[:, symbols] @ self._pilots.swapaxes(1, 2)[..., None]
        by_prb = (len(h), -1, self._frame.fft_size // 12, 12, h.shape[3])
        samples = (residual[..., 0] * self._is_free[..., None]).reshape(by_prb)
        count = self._is_free[:, :12].sum()
        covariance = np.einsum("bnpki,bnpkj->bpij", samples, samples.conj(), optimize=True) / count
        covariance = _shrunk(covariance, count) + sum(e for _, e in streams) * np.eye(h.shape[3])
        filters = np.linalg.inv(covariance)[:, None, :, None] @ h.reshape(*by_prb, h.shape[4])
        return _reduced(received, h, filters.reshape(h.shape), self._frame.stream_shape)

    def _interpolated(self, stream: int, h_ls: np.ndarray, no: float) -> tuple[np.ndarray, float]:
        """The estimate ``[batch, symbol, subcarrier, antenna]``, and its mean error variance."""
        (sounded, *in_frequency), in_time = self._in_frequency[stream], self._in_time
        powers, analysis, synthesis = zip(in_time, in_frequency, strict=True)
        gains = 1 / (np.outer(*powers) + no / np.abs(self._pilots[0, stream]).max() ** 2)
        white = np.einsum("nq,kr,bnka->bqra", *analysis, h_ls[:, :, sounded], optimize=True)
        h = np.einsum("nq,kr,bqra->bnka", *synthesis, gains[..., None] * white, optimize=True)
        in_symbols, on_subcarriers = (np.mean(abs(x) ** 2, 0) for x in synthesis)
        return h, max(1 - in_symbols @ gains @ on_subcarriers, 0)


def _modes(covariance: np.ndarray, pilots: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of ``covariance [place, pilot]``: the pilots' eigenvalues, and the maps to and from them."""
    powers, vectors = np.linalg.eigh(covariance[pilots])
    return np.maximum(powers, 0), vectors.conj(), covariance @ vectors


def _shrunk(sample: np.ndarray, count: int) -> np.ndarray:
    size = sample.shape[-1]
    trace = np.trace(sample, axis1=-2, axis2=-1).real[..., None, None]
    square = np.sum(abs(sample) ** 2, (-2, -1), keepdims=True)
    chance = size * trace**2 - square
    share = chance / np.maximum(chance + count * (size * square - trace**2), 1e-300)
    return (1 - share) * sample + share * trace / size * np.eye(size)
