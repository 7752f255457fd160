r"""Frequency offsets. Each is an angle :math:`\omega`: the radians that it turns in one symbol.

Within a symbol it multiplies a user's samples by :math:`e^{j \omega t}`, with :math:`t` in symbol
lengths from the symbol's centre. So the channel's terms keep their phase at that centre.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from numpy.polynomial import legendre

from .fft import fft, ifft
from .streams import by_stream

#: Gauss' nodes for a polynomial under an offset: exact to 1e-6 up to half a subcarrier.
NUM_NODES = 10


def phasor(angle: tf.Tensor) -> tf.Tensor:
    """``exp(j angle)``."""
    return tf.complex(tf.cos(angle), tf.sin(angle))


def _costly_phasor(angle: tf.Tensor) -> tf.Tensor:
    """The same. XLA takes a sine for cheap, and would compute it anew for each use of its value."""
    return tf.exp(tf.complex(tf.zeros_like(angle), angle))


def turn(parts: tf.Tensor, angle: tf.Tensor, axis: int = 2) -> tf.Tensor:
    """Times ``exp(j angle [batch])``, where ``axis`` holds the real and imaginary parts."""
    real, imaginary = tf.unstack(parts, axis=axis)
    angle = tf.cast(angle, parts.dtype)[(slice(None), *[None] * (real.shape.rank - 1))]
    cos, sin = tf.cos(angle), tf.sin(angle)
    return tf.stack([cos * real - sin * imaginary, sin * real + cos * imaginary], axis)


def complex_times(real: tf.Tensor, imaginary: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """The matrix ``[batch, row, row]`` of these parts, times ``x [batch, row, part, ...]``."""
    flat = tf.reshape(x, [-1, x.shape[1], x.shape[2:].num_elements()])
    kept, crossed = (tf.reshape(part @ flat, [-1, *x.shape[1:]]) for part in (real, imaginary))
    return kept + tf.stack([-crossed[:, :, 1], crossed[:, :, 0]], 2)


def with_offset(terms: tf.Tensor, angle: tf.Tensor) -> tf.Tensor:
    """The polynomial nearest to ``terms [batch, term, part, ...]`` under the offset ``angle``."""
    count, (nodes, shares) = terms.shape[1], legendre.leggauss(NUM_NODES)
    shapes = legendre.legvander(nodes, count - 1) * np.sqrt(2 * np.arange(count) + 1)
    products = np.einsum("n,np,nq->npq", shares / 2, shapes, shapes).reshape(NUM_NODES, -1)
    phases = tf.cast(angle, terms.dtype)[:, None] * (nodes / 2)
    real, imaginary = (
        tf.reshape(part(phases) @ tf.constant(products, terms.dtype), [-1, count, count])
        for part in (tf.cos, tf.sin)
    )
    return complex_times(real, imaginary, terms)


class Offsets(NamedTuple):
    """Of the streams in one symbol, or in several whose subcarriers are laid end to end."""

    #: ``[batch * stream]``, equal among a user's layers.
    angles: tf.Tensor
    num_layers: int
    #: ``[batch * user, symbol, sample]``: the factor on each sample.
    factors: tf.Tensor

    @classmethod
    def of(cls, angles: tf.Tensor, num_layers: int, size: int, centres: tf.Tensor) -> "Offsets":
        """``centres [batch * user, symbol]`` are the symbols' times; either axis may be 1."""
        each = by_stream(angles, num_layers)[:, :1, None]
        # Coarse times fine steps, since a sine costs far more than a product.
        count = math.isqrt(size - 1) + 1
        coarse = _costly_phasor(each * (centres[..., None] + np.arange(count) * count / size))
        fine = _costly_phasor(each * ((np.arange(count) + 0.5) / size - 0.5))
        factors = tf.reshape(coarse[..., None] * fine[:, :, None], [-1, centres.shape[1], count**2])
        return cls(angles, num_layers, factors[..., :size])

    def _by_symbol(self, transform: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> tf.Tensor:
        symbols = tf.reshape(x, [-1, *x.shape[1:-1], *self.factors.shape[1:]])
        return tf.reshape(transform(symbols), [-1, *x.shape[1:]])

    def to_samples(self, spectra: tf.Tensor) -> tf.Tensor:
        """Each symbol's inverse FFT."""
        return self._by_symbol(ifft, spectra)

    def to_spectra(self, samples: tf.Tensor) -> tf.Tensor:
        """Each symbol's FFT."""
        return self._by_symbol(fft, samples)

    def applied(self, samples: tf.Tensor) -> tf.Tensor:
        """``[batch * user, antenna, sample]``, under the offsets."""
        return samples * tf.reshape(self.factors, [-1, 1, samples.shape[-1]])

    def removed(self, samples: tf.Tensor) -> tf.Tensor:
        """The inverse of :meth:`applied`."""
        return samples * tf.math.conj(tf.reshape(self.factors, [-1, 1, samples.shape[-1]]))
