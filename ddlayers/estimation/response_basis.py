r"""The prolate basis: few functions that span the frequency response of any path within the lags.

A path at the delay :math:`\tau` has the response :math:`e^{-j 2 \pi f \tau}`, whether or not
:math:`\tau` is a whole sample. Measured from the centres of the band and of the lags, its real part
is even in frequency and its imaginary part odd. The basis consists of the prolate functions that
span those parts. Every path then has real coefficients up to its own phase, and a channel's
covariance is real.
"""

import copy

import numpy as np
import tensorflow as tf

from ..kernels.bases import half_sample_paths, tap_basis
from ..kernels.numerics import transform_rows
from ..kernels.piecewise import Piecewise

#: Components with less of a path's energy are left out. Each one kept adds noise.
LEAST_ENERGY = 1e-6
#: The initial power delay profile falls by this many nepers over the lags.
FIRST_DECAY = 3.0


def _leading_functions(rows: np.ndarray) -> np.ndarray:
    """Functions of mean square 1 that span ``rows [path, subcarrier]``."""
    energies, mixtures = np.linalg.eigh(rows @ rows.T / rows.shape[1])
    kept = energies > LEAST_ENERGY
    mixtures = mixtures[:, kept] / np.sqrt(energies[kept])
    # Eigenvectors have any sign; this one is the same on every platform.
    return (mixtures * np.sign(np.exp(-np.arange(len(rows))) @ mixtures)).T @ rows


class ResponseBasis:
    """Coefficients are real, ``[batch, order, part, antenna, component]``.

    The order is the Legendre polynomial's, and the parts are the real and the imaginary one. The
    first tap is ``first_tap`` samples after the start of the FFT window.
    """

    def __init__(self, occupied: np.ndarray, num_taps: int, first_tap: int = 0) -> None:
        self.occupied, self.num_taps = occupied, num_taps
        frequencies = np.fft.fftfreq(len(occupied))
        low, high = frequencies[occupied].min(), frequencies[occupied].max()
        # A nulled DC counts as part of the band here, which keeps the band symmetric.
        band, centre = (low <= frequencies) & (frequencies <= high), (low + high) / 2
        delays = (np.arange(2 * num_taps - 1) - (num_taps - 1)) / 2
        phases = 2 * np.pi * np.outer(delays, frequencies[band] - centre)
        parts = np.cos(phases), np.sin(phases)
        even, odd = (_leading_functions(2**0.5 * part[num_taps - 1 :]) for part in parts)
        self.rank, self._num_even = len(even) + len(odd), len(even)
        self._functions = np.zeros((self.rank, len(occupied)))
        self._functions[:, band] = np.concatenate([even, odd])
        self._by_precision: dict[tf.DType, Piecewise] = {}
        middle_tap = first_tap + (num_taps - 1) / 2
        self._ramp = occupied * np.exp(-2j * np.pi * (frequencies - centre) * middle_tap)

        exact = np.hstack([parts[0] @ even.T, parts[1] @ odd.T]) / band.sum()
        # Sionna's time-domain channel cuts a path's sinc off, which bends the band's edges.
        truncated = half_sample_paths(num_taps)[1::2] @ exact[::2]
        #: ``[path, component]``: paths at every half sample of delay, of both kinds.
        self.paths = np.concatenate([exact, truncated])
        decay = np.exp(-FIRST_DECAY * np.arange(len(exact)) / len(exact))
        kl_basis = np.linalg.eigh(exact.T * decay @ exact)[1]
        half_samples = np.arange(len(exact))
        #: ``[path]``: the delay after the first tap; and a decaying power delay profile.
        self.path_delays = np.r_[half_samples, half_samples[1::2]] / 2
        self.initial_profile = np.r_[decay, decay[1::2]] / (decay.sum() + decay[1::2].sum())
        #: Orthogonal, with columns that are localised in delay.
        self.initial_kl_basis = kl_basis * np.sign(decay @ exact @ kl_basis + 1e-300)

    def repeated(self, count: int) -> "ResponseBasis":
        """For ``count`` symbols that see one channel, with their subcarriers laid end to end."""
        wide = copy.copy(self)
        wide.occupied, wide._ramp = np.tile(self.occupied, count), np.tile(self._ramp, count)
        wide._functions, wide._by_precision = np.tile(self._functions, count), {}
        return wide

    def _piecewise(self, dtype: tf.DType) -> Piecewise:
        if dtype not in self._by_precision:
            self._by_precision[dtype] = Piecewise.of(self._functions, dtype)
        return self._by_precision[dtype]

    def responses(self, coefficients: tf.Tensor) -> tf.Tensor:
        """``[batch, antenna, order, subcarrier]``, zero on empty subcarriers."""
        by_antenna = tf.transpose(self._rotate_odd(coefficients, -1), [0, 3, 1, 2, 4])
        parts = self._piecewise(coefficients.dtype).apply(by_antenna)
        centred = tf.complex(parts[..., 0, :], parts[..., 1, :])
        return centred * tf.constant(self._ramp, centred.dtype)

    def correlate(self, spectra: tf.Tensor) -> tf.Tensor:
        """The adjoint of :meth:`responses`."""
        centred = spectra * tf.constant(self._ramp.conj(), spectra.dtype)
        parts = tf.stack([tf.math.real(centred), tf.math.imag(centred)], -2)
        by_antenna = self._piecewise(parts.dtype).adjoint(parts)
        return self._rotate_odd(tf.transpose(by_antenna, [0, 2, 3, 1, 4]), 1)

    def _rotate_odd(self, coefficients: tf.Tensor, sign: int) -> tf.Tensor:
        """The odd components times ``sign * j``."""
        rotated = sign * tf.stack([-coefficients[:, :, 1], coefficients[:, :, 0]], 2)
        return tf.where(np.arange(self.rank) < self._num_even, coefficients, rotated)

    def complex_functions(self) -> np.ndarray:
        """``[component, subcarrier]``: each component's response."""
        factors = np.where(np.arange(self.rank) < self._num_even, 1, -1j)
        return factors[:, None] * self._functions * self._ramp

    def taps(self, coefficients: tf.Tensor) -> tf.Tensor:
        """``[batch, antenna, order, tap]``: the taps whose response is nearest on the band."""
        band = self._functions.any(0)
        lags = np.fft.ifft(self.complex_functions())[:, : self.num_taps] / band.mean()
        to_taps = tap_basis(self.occupied, self.num_taps).to_taps
        nearest = lags @ to_taps.conj().T @ to_taps * band.sum() / self.occupied.sum()
        joined = tf.complex(coefficients[:, :, 0], coefficients[:, :, 1])
        return transform_rows(
            tf.transpose(joined, [0, 2, 1, 3]), tf.constant(nearest, joined.dtype)
        )
