r"""One symbol's time-varying channel, without its matrix.

.. math::
    \mathbf H \mathbf x = \mathbf M \mathbf F \sum_p \boldsymbol\phi_p \odot
    \mathbf F^{-1} (\mathbf g_p \odot \mathbf x)

Term :math:`p` has the shape :math:`\phi_p` in time and the response :math:`g_p`. The mask
:math:`M` drops the subcarriers that the grid leaves empty, where anyone else may transmit.
Several streams add up before the FFTs, so those are no more than for one. Frequency offsets
multiply each user's samples, and only a user's own layers then add up first.
"""

from typing import NamedTuple

import tensorflow as tf

from .bases import blocks_to_terms, time_shapes
from .fft import fft, ifft
from .numerics import combine, pad_to, scale, short_sum
from .offsets import Offsets
from .streams import for_each_stream, sum_streams


class SymbolChannel(NamedTuple):
    """A sum of terms, each a shape in time times a circular convolution."""

    #: ``[term, sample]``, real and orthonormal. Term 0 is constant, and so needs no FFT.
    shapes: tf.Tensor
    #: ``[batch * stream, antenna, term, subcarrier]``.
    responses: tf.Tensor
    #: ``[subcarrier]``: 1 or 0.
    occupied: tf.Tensor
    num_streams: int = 1
    offsets: Offsets | None = None

    @classmethod
    def from_blocks(
        cls, block_taps: tf.Tensor, occupied: tf.Tensor, num_streams: int = 1
    ) -> "SymbolChannel":
        """From the polynomial through block taps, ``[batch * stream, antenna, block, tap]``."""
        size, num_blocks, dtype = occupied.shape[0], block_taps.shape[-2], occupied.dtype
        taps = combine(tf.constant(blocks_to_terms(size, num_blocks), dtype), block_taps)
        shapes = tf.constant(time_shapes(size, num_blocks), dtype)
        return cls(shapes, fft(pad_to(taps, size)), occupied, num_streams)

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """``H x``, from ``[batch * stream, subcarrier]`` to ``[batch, antenna, subcarrier]``."""
        if (offsets := self.offsets) is not None:
            terms = sum_streams(self.responses * x[:, None, None], offsets.num_layers)
            samples = offsets.applied(short_sum(scale(self.shapes, offsets.to_samples(terms)), 2))
            samples = sum_streams(samples, self.num_streams // offsets.num_layers)
            return scale(self.occupied, offsets.to_spectra(samples))
        received = sum_streams(self.responses[:, :, 0] * x[:, None], self.num_streams)
        if self.shapes.shape[0] > 1:
            varying = sum_streams(self.responses[:, :, 1:] * x[:, None, None], self.num_streams)
            received += fft(short_sum(scale(self.shapes[1:], ifft(varying)), 2))
        return scale(self.occupied, received)

    def project(self, received: tf.Tensor) -> tf.Tensor:
        """A masked spectrum under each shape in time, laid out like ``responses``."""
        if (offsets := self.offsets) is not None:
            samples = offsets.to_samples(received)
            samples = for_each_stream(samples, self.num_streams // offsets.num_layers)
            shaped = scale(self.shapes, offsets.removed(samples)[:, :, None])
            return for_each_stream(offsets.to_spectra(shaped), offsets.num_layers)
        shaped = received[:, :, None]
        if self.shapes.shape[0] > 1:
            shaped = tf.concat([shaped, fft(scale(self.shapes[1:], ifft(shaped)))], 2)
        return for_each_stream(shaped, self.num_streams)

    def adjoint(self, received: tf.Tensor) -> tf.Tensor:
        """``H^H received``, for a masked spectrum."""
        return short_sum(short_sum(tf.math.conj(self.responses) * self.project(received), 2), 1)
