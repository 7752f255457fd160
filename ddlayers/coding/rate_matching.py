"""Rate matching (TS 38.212 5.4.2): from each code block's circular buffer to the bits sent.

A redundancy version says where in the buffer the reading starts. It wraps around, so at a low rate
bits are repeated. The buffer is not limited, and is kept here without its filler bits.
"""

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GEncoder

from ..nr.ulsch import ULSCH
from .ldpc import PUNCTURED_COLUMNS, buffer_variables

#: For each base graph, the column at which each redundancy version starts: Table 5.4.2.1-2.
FIRST_COLUMNS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}


class RateMatching:
    """Buffers are ``[block * code block, place]``, and what is sent ``[block, coded bit]``.

    ``rv`` is ``[block]``. Without ``has_versions`` it is ``None``, for version 0, and a buffer ends
    with the last place that is sent.
    """

    def __init__(self, ulsch: ULSCH, code: LDPC5GEncoder, has_versions: bool) -> None:
        variables, lengths = buffer_variables(code), ulsch.coded_lengths
        self.size = len(variables) if has_versions else min(len(variables), max(lengths))
        columns = PUNCTURED_COLUMNS + np.array(FIRST_COLUMNS[ulsch.base_graph])
        self._starts = np.searchsorted(variables, columns * code.z).astype(np.int32)
        self._count, num_bits = len(lengths), ulsch.num_bits_per_symbol
        interleaved = [np.arange(length).reshape(num_bits, -1).T.ravel() for length in lengths]
        laps, places = np.divmod(np.concatenate(interleaved), self.size)
        #: For each coded bit, its place among all buffers, counted from each one's start.
        self._places = places + self.size * np.repeat(np.arange(self._count), lengths)
        #: ``[lap, place]``: the coded bit that is read there; or the one after the last, if none.
        self._coded_bits = np.full((laps.max() + 1, self._count * self.size), len(places))
        self._coded_bits[laps, self._places] = np.arange(len(places))

    def select(self, buffers: tf.Tensor, rv: tf.Tensor | None) -> tf.Tensor:
        """The entries that are sent."""
        rows = tf.reshape(self._rotated(buffers, rv, 1), [-1, self._count * self.size])
        return tf.gather(rows, self._places, axis=1)

    def combine(self, llr: tf.Tensor, rv: tf.Tensor | None) -> tf.Tensor:
        """The adjoint of :meth:`select`: a repeated bit's LLRs add up."""
        laps = tf.gather(tf.pad(llr, [(0, 0), (0, 1)]), self._coded_bits, axis=1)
        return self._rotated(tf.reshape(tf.reduce_sum(laps, 1), [-1, self.size]), rv, -1)

    def _rotated(self, buffers: tf.Tensor, rv: tf.Tensor | None, sign: int) -> tf.Tensor:
        if rv is None:
            return buffers
        places = (sign * tf.gather(self._starts, rv)[:, None] + tf.range(self.size)) % self.size
        by_block = tf.reshape(buffers, [-1, self._count, self.size])
        return tf.reshape(tf.gather(by_block, places, axis=2, batch_dims=1), [-1, self.size])
