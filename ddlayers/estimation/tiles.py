"""Small rectangles of resource elements, each with one matrix over the antennas.

Matrices are ``[batch, row, column, antenna, antenna]``: rows lie along time, and columns along
frequency. Signals are ``[batch * symbol, antenna, subcarrier]``, or the streams' responses.
"""

import math

import numpy as np
import tensorflow as tf

from ..kernels.numerics import as_complex, pad_to, ratio, real_product, scale, shifted, short_sum
from ..kernels.small_matrices import PRODUCT_OVERHEAD
from ..kernels.streams import by_stream, sum_streams
from .slot_basis import SymbolSet

#: A tile's subcarriers, and its least symbols. A wider tile blurs a neighbour's channel.
WIDTH, LEAST_HEIGHT = 4, 2
#: A larger array has a symbol for so many antennas, which bounds the matrices' memory.
ANTENNAS_PER_SYMBOL = 8
#: The window's standard deviation in rows and in columns, and its last column.
WINDOW_ROWS, WINDOW_COLUMNS, REACH = 0.9, 0.65, 2
#: A distant row's weight falls by a neper as its covariances differ by this much more than those
#: of adjacent columns do. Leaving such rows out costs 0.5 dB beside two slow neighbours.
ALIKE = 0.015


class Tiles:
    """The whole slot's tiles, as they hold these ``symbols``.

    A *group* is the symbols that are taken together: a row's, or each alone if some are missing.
    """

    def __init__(self, symbols: SymbolSet, num_antennas: int) -> None:
        frame, self._count = symbols.basis.frame, len(symbols.symbols)
        self._num_streams = symbols.num_streams
        tallest = max(LEAST_HEIGHT, num_antennas // ANTENNAS_PER_SYMBOL)
        num_rows = math.ceil(frame.num_symbols / tallest)
        height = math.ceil(frame.num_symbols / num_rows)
        self._height = height if self._count == frame.num_symbols else 1
        #: Each group's row.
        self._rows = symbols.symbols[:: self._height] // height
        self._gaps = np.arange(num_rows)[:, None] - self._rows
        self._size, occupied = frame.fft_size, np.flatnonzero(np.fft.fftshift(frame.occupied))
        self._first, self._span = int(occupied[0]), int(occupied[-1] - occupied[0]) + 1
        self.shape = num_rows, math.ceil(self._span / WIDTH)

    def of_groups(self, x: tf.Tensor) -> tf.Tensor:
        """From ``[batch, row, ...]`` to ``[batch, group, ...]``."""
        is_whole = np.array_equal(self._rows, range(self.shape[0]))
        return x if is_whole else tf.gather(x, self._rows, axis=1)

    def sums(self, x: tf.Tensor, num_streams: int = 1) -> tf.Tensor:
        """Of ``x [batch * symbol * stream, subcarrier]``: ``[batch, group, stream, column]``."""
        return tf.reduce_sum(self._split(x, num_streams), [2, -1])

    def spread(self, x: tf.Tensor) -> tf.Tensor:
        """The adjoint of :meth:`sums`."""
        return self._join(x[:, :, None, :, :, None] * np.ones((self._height, 1, 1, WIDTH)))

    def times(self, matrices: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Each resource element's vector over the antennas, times its tile's matrix."""
        if self._is_small(x):
            return self._times_by_element(matrices, x)
        product = tf.einsum("bgcij,bgnsjpck->bgnsipck", self.of_groups(matrices), self._vectors(x))
        return self._join(product if x.shape.rank == 4 else product[:, :, :, :, :, 0])

    def outer_products(self, a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        """The sum of ``a b^H`` in each group's tiles."""
        if self._is_small(a):
            products = a[:, :, None] * tf.math.conj(b)[:, None]
            if a.shape.rank == 4:
                products = sum_streams(short_sum(products, 3), self._num_streams)
            by_tile = short_sum(short_sum(self._split(products, 1)[:, :, :, 0], 2), -1)
            return tf.transpose(by_tile, [0, 1, 4, 2, 3])
        return tf.einsum("bgnsipck,bgnsjpck->bgcij", *map(self._vectors, (a, tf.math.conj(b))))

    def window(self, products: tf.Tensor) -> tf.Tensor:
        """``[batch, row, group]``: the weights in time, given the tiles' outer ``products``.

        A slow neighbour looks the same all through the slot, so distant rows count if they are
        alike. A row with no samples of its own compares those of the nearest group.
        """
        trace = tf.math.real(tf.linalg.trace(products))[..., None, None]
        shapes, count = scale(ratio(1.0, trace), products), self.shape[1]
        across = tf.math.real(tf.einsum("bgcij,bhcij->bgh", shapes, tf.math.conj(shapes))) / count
        along = real_product(shapes[:, :, 1:], shapes[:, :, :-1])
        along = tf.reduce_sum(along, [2, 3, 4]) / max(count - 1, 1)
        is_alike = tf.sigmoid((2 * across - along[:, None] - along[..., None]) / ALIKE)
        near = np.exp(-0.5 * (self._gaps / WINDOW_ROWS) ** 2)
        return near + (1 - near) * tf.gather(is_alike, abs(self._gaps).argmin(1), axis=1)

    def around(self, x: tf.Tensor, in_time: tf.Tensor, exponent: int = 1) -> tf.Tensor:
        """For each tile, the other tiles' ``x [batch, group, column, ...]`` under the window."""
        padded = tf.pad(x, [(0, 0), (0, 0), (REACH, REACH)] + [(0, 0)] * (x.shape.rank - 3))
        beside = sum(
            scale(
                math.exp(-0.5 * exponent * (by / WINDOW_COLUMNS) ** 2),
                padded[:, :, REACH + by : REACH + by + x.shape[2]],
            )
            for by in range(-REACH, REACH + 1)
            if by
        )
        weights = tf.concat([in_time, in_time * (1.0 * (self._gaps != 0))], 2) ** exponent
        weights = as_complex(weights) if x.dtype.is_complex else weights
        return tf.einsum("brg,bg...->br...", weights, tf.concat([beside, x], 1))

    def _is_small(self, x: tf.Tensor) -> bool:
        vectors = (
            WIDTH * self._height * (self._num_streams * x.shape[2] if x.shape.rank == 4 else 1)
        )
        return bool(vectors * x.shape[1] ** 2 <= PRODUCT_OVERHEAD)

    def _times_by_element(self, matrices: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        by_column = tf.transpose(self.of_groups(matrices), [0, 1, 3, 4, 2])[:, :, None, None]
        each = self._join(tf.stack([tf.concat([by_column] * self._height, 2)] * WIDTH, -1))
        each = each[:, None, :, :, None]
        streams = by_stream(x, self._num_streams) if x.shape.rank == 4 else x[:, None, :, None]
        product = sum(each[:, :, :, j] * streams[:, :, None, j] for j in range(x.shape[1]))
        return tf.reshape(product, [-1, *x.shape[1:]])

    def _vectors(self, x: tf.Tensor) -> tf.Tensor:
        return (
            self._split(x, self._num_streams)
            if x.shape.rank == 4
            else self._split(x[:, :, None], 1)
        )

    def _split(self, x: tf.Tensor, num_streams: int) -> tf.Tensor:
        """``[batch, group, symbol, stream, ..., column, subcarrier]``, padded with zeros."""
        band = shifted(x, self._size // 2)[..., self._first : self._first + self._span]
        band = pad_to(band, self.shape[1] * WIDTH)
        rest = [num_streams, *x.shape[1:-1], self.shape[1], WIDTH]
        symbols = tf.reshape(band, [-1, self._count, math.prod(rest)])
        symbols = pad_to(symbols, len(self._rows) * self._height, axis=1)
        return tf.reshape(symbols, [-1, len(self._rows), self._height, *rest])

    def _join(self, x: tf.Tensor) -> tf.Tensor:
        """The inverse of :meth:`_split`."""
        symbols = tf.reshape(x, [-1, x.shape[1] * x.shape[2], x.shape[3:].num_elements()])
        band = tf.reshape(symbols[:, : self._count], [-1, *x.shape[4:-2], x.shape[-2] * WIDTH])
        margins = (self._first, self._size - self._first - self._span)
        centred = tf.pad(band[..., : self._span], [(0, 0)] * (band.shape.rank - 1) + [margins])
        return shifted(centred, -(self._size // 2))
