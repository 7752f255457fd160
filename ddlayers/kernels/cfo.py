r"""Applying a carrier frequency offset (CFO), normalised to the phase :math:`\omega` per symbol.

Within a symbol, a CFO multiplies a user's samples by :math:`e^{j \omega t}`, with :math:`t` in
symbol lengths from the symbol's centre. So the channel's phase at that centre is unchanged.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from numpy.polynomial import legendre

from .fft import fft, ifft
from .streams import by_stream

#: Gauss nodes for a polynomial times a CFO's phasor: exact to 1e-6 up to half a subcarrier.
NUM_NODES = 10


def phasor(angle: tf.Tensor) -> tf.Tensor:
    """``exp(j angle)``."""
    return tf.complex(tf.cos(angle), tf.sin(angle))


def _costly_phasor(angle: tf.Tensor) -> tf.Tensor:
    """The same. XLA treats a sine as cheap, and would recompute it for each use of its value."""
    return tf.exp(tf.complex(tf.zeros_like(angle), angle))


def rotate_phase(parts: tf.Tensor, angle: tf.Tensor, axis: int = 2) -> tf.Tensor:
    """``parts`` times ``exp(j angle [batch])``, with the real and imaginary part on ``axis``."""
    real, imaginary = tf.unstack(parts, axis=axis)
    angle = tf.cast(angle, parts.dtype)[(slice(None), *[None] * (real.shape.rank - 1))]
    cos, sin = tf.cos(angle), tf.sin(angle)
    return tf.stack([cos * real - sin * imaginary, sin * real + cos * imaginary], axis)


def complex_times(real: tf.Tensor, imaginary: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """The matrix ``[batch, row, row]`` of these parts, times ``x [batch, row, part, ...]``."""
    flat = tf.reshape(x, [-1, x.shape[1], x.shape[2:].num_elements()])
    kept, crossed = (tf.reshape(part @ flat, [-1, *x.shape[1:]]) for part in (real, imaginary))
    return kept + tf.stack([-crossed[:, :, 1], crossed[:, :, 0]], 2)


def with_cfo(coefficients: tf.Tensor, cfo: tf.Tensor) -> tf.Tensor:
    """The Legendre ``coefficients [batch, order, part, ...]`` of the channel times this CFO."""
    count, (nodes, node_weights) = coefficients.shape[1], legendre.leggauss(NUM_NODES)
    shapes = legendre.legvander(nodes, count - 1) * np.sqrt(2 * np.arange(count) + 1)
    products = np.einsum("n,np,nq->npq", node_weights / 2, shapes, shapes).reshape(NUM_NODES, -1)
    phases = tf.cast(cfo, coefficients.dtype)[:, None] * (nodes / 2)
    real, imaginary = (
        tf.reshape(part(phases) @ tf.constant(products, coefficients.dtype), [-1, count, count])
        for part in (tf.cos, tf.sin)
    )
    return complex_times(real, imaginary, coefficients)


class SymbolCFO(NamedTuple):
    """The streams' CFOs in one symbol, or in several whose subcarriers are concatenated."""

    #: ``[batch * stream]``, equal among a user's layers.
    values: tf.Tensor
    num_layers: int
    #: ``[batch * user, symbol, sample]``: the factor on each sample.
    factors: tf.Tensor

    @classmethod
    def of(cls, values: tf.Tensor, num_layers: int, size: int, centres: tf.Tensor) -> "SymbolCFO":
        """``centres [batch * user, symbol]`` are the symbols' times; either axis may be 1."""
        each = by_stream(values, num_layers)[:, :1, None]
        # Coarse times fine steps, since a sine costs far more than a product.
        count = math.isqrt(size - 1) + 1
        coarse = _costly_phasor(each * (centres[..., None] + np.arange(count) * count / size))
        fine = _costly_phasor(each * ((np.arange(count) + 0.5) / size - 0.5))
        factors = tf.reshape(coarse[..., None] * fine[:, :, None], [-1, centres.shape[1], count**2])
        return cls(values, num_layers, factors[..., :size])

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
        """``samples [batch * user, antenna, sample]`` with the CFOs applied."""
        return samples * tf.reshape(self.factors, [-1, 1, samples.shape[-1]])

    def removed(self, samples: tf.Tensor) -> tf.Tensor:
        """The inverse of :meth:`applied`."""
        return samples * tf.math.conj(tf.reshape(self.factors, [-1, 1, samples.shape[-1]]))
