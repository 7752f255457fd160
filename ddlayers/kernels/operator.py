r"""One symbol's time-varying channel, without its matrix.

.. math::
    \mathbf H \mathbf x = \mathbf M \mathbf F \sum_p \boldsymbol\phi_p \odot
    \mathbf F^{-1} (\mathbf g_p \odot \mathbf x)

This is a basis expansion model (BEM) within the symbol. Order :math:`p` has the Legendre polynomial
:math:`\phi_p` in time and the frequency response :math:`g_p`. Order 0 is the symbol's mean channel,
and the higher orders cause the ICI. The mask :math:`M` drops the subcarriers that the grid leaves
empty, where anyone else may transmit.

The streams are summed before the FFTs, so several need no more FFTs than one. CFOs multiply each
user's samples, and only a user's own layers can then be summed first.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .bases import blocks_to_legendre, legendre_basis
from .cfo import SymbolCFO
from .fft import fft, ifft
from .numerics import combine, pad_to, scale, short_sum
from .streams import for_each_stream, sum_streams


class SymbolChannel(NamedTuple):
    """A sum over Legendre orders, each a polynomial in time times a circular convolution."""

    #: ``[order, sample]``, real and orthonormal. Order 0 is constant, and so needs no FFT.
    shapes: tf.Tensor
    #: ``[batch * stream, antenna, order, subcarrier]``.
    responses: tf.Tensor
    #: ``[subcarrier]``: 1 or 0. A full band spares FFTs, if it is given as an array.
    occupied: tf.Tensor | np.ndarray
    num_streams: int = 1
    cfo: SymbolCFO | None = None

    @classmethod
    def from_blocks(
        cls, block_taps: tf.Tensor, occupied: tf.Tensor | np.ndarray, num_streams: int = 1
    ) -> "SymbolChannel":
        """From the polynomial through block taps, ``[batch * stream, antenna, block, tap]``."""
        size, num_blocks, dtype = (
            occupied.shape[0],
            block_taps.shape[-2],
            block_taps.dtype.real_dtype,
        )
        taps = combine(tf.constant(blocks_to_legendre(size, num_blocks), dtype), block_taps)
        shapes = tf.constant(legendre_basis(size, num_blocks), dtype)
        return cls(shapes, fft(pad_to(taps, size)), occupied, num_streams)

    def leading(self, num_legendre: int) -> "SymbolChannel":
        """The channel with only its lowest orders, which takes fewer FFTs."""
        return self._orders(slice(num_legendre))

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """``H x``, from ``[batch * stream, subcarrier]`` to ``[batch, antenna, subcarrier]``."""
        if self.cfo is not None:
            return scale(self.occupied, self.cfo.to_spectra(self._samples(x)))
        received = sum_streams(self.responses[:, :, 0] * x[:, None], self.num_streams)
        if self.shapes.shape[0] > 1:
            varying = sum_streams(self.responses[:, :, 1:] * x[:, None, None], self.num_streams)
            received += fft(short_sum(scale(self.shapes[1:], ifft(varying)), 2))
        return scale(self.occupied, received)

    def project(self, received: tf.Tensor) -> tf.Tensor:
        """A masked spectrum times each polynomial in time, laid out like ``responses``."""
        if self.cfo is not None:
            return self._projected(self.cfo.to_samples(received))
        shaped = received[:, :, None]
        if self.shapes.shape[0] > 1:
            shaped = tf.concat([shaped, fft(scale(self.shapes[1:], ifft(shaped)))], 2)
        return for_each_stream(shaped, self.num_streams)

    def adjoint(self, received: tf.Tensor) -> tf.Tensor:
        """``H^H received``, for a masked spectrum."""
        return self._matched(self.project(received))

    def gram(self, weights: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """``H^H W H x``, for real ``weights [batch, antenna]``."""
        if not (isinstance(self.occupied, np.ndarray) and self.occupied.all()):
            return self.adjoint(scale(weights[..., None], self.apply(x)))
        # Without a mask, the FFTs between both factors cancel. The two halves run in parallel.
        count = self.shapes.shape[0]
        halves = [self]
        if count > 2:
            halves = [self._orders(slice(count // 2)), self._orders(slice(count // 2, None))]
        samples = scale(weights[..., None], sum(half._samples(x) for half in halves))
        return sum(half._matched(half._projected(samples)) for half in halves)

    def _orders(self, kept: slice) -> "SymbolChannel":
        return self._replace(shapes=self.shapes[kept], responses=self.responses[:, :, kept])

    def _samples(self, x: tf.Tensor) -> tf.Tensor:
        """``H x`` in time, with no mask."""
        by_order, cfo = self.responses * x[:, None, None], self.cfo
        if cfo is None:
            return short_sum(scale(self.shapes, ifft(sum_streams(by_order, self.num_streams))), 2)
        by_order = cfo.to_samples(sum_streams(by_order, cfo.num_layers))
        samples = cfo.applied(short_sum(scale(self.shapes, by_order), 2))
        return sum_streams(samples, self.num_streams // cfo.num_layers)

    def _projected(self, samples: tf.Tensor) -> tf.Tensor:
        if (cfo := self.cfo) is None:
            return for_each_stream(fft(scale(self.shapes, samples[:, :, None])), self.num_streams)
        samples = for_each_stream(samples, self.num_streams // cfo.num_layers)
        shaped = scale(self.shapes, cfo.removed(samples)[:, :, None])
        return for_each_stream(cfo.to_spectra(shaped), cfo.num_layers)

    def _matched(self, projected: tf.Tensor) -> tf.Tensor:
        return short_sum(short_sum(tf.math.conj(self.responses) * projected, 2), 1)
