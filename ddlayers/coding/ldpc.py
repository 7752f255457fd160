"""Sionna's 5G LDPC code without its rate matching, and a sum-product decoder for a receiver's loop.

It decodes as Sionna's does, but can resume with new LLRs, and takes half the time: the edges stay
in one order, in which an edge of the base graph is one long row, so XLA vectorises at any batch.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from .. import private_names
from ..kernels.loops import repeat
from ..kernels.numerics import pad_to
from ..kernels.streams import for_each_example

#: LLRs are clipped here, as in Sionna's decoder.
LLR_MAX = 20.0
#: Scales the extrinsic LLRs, since belief propagation is overconfident until it has converged.
EXTRINSIC_SCALE = 0.8
#: A check's message keeps this far from 1, and a variable's from 0, by which the check divides.
TANH_MARGIN, LEAST_MESSAGE = 1e-7, 1e-10
#: The base graph's first rows, which cover every information bit. Each later row has a parity bit
#: of its own, whose error would say nothing about the payload.
CORE_ROWS = 4
#: The base graph's first columns, which are never sent.
PUNCTURED_COLUMNS = 2


@functools.lru_cache(maxsize=16)
def mother_code(size: int, base_graph: int) -> LDPC5GEncoder:
    """For code blocks of ``size`` bits. Its rate is any that Sionna takes, and is not used."""
    return LDPC5GEncoder(size, 2 * size, bg=f"bg{base_graph}", precision="single")


def encode(code: LDPC5GEncoder, bits: tf.Tensor) -> tf.Tensor:
    """``[block, variable node]``: the whole codeword of a :func:`mother_code`."""
    filled = pad_to(tf.cast(bits, tf.float32), code.k_ldpc)
    word = private_names.read(code, "encode_fast")(filled)
    return tf.cast(tf.reshape(word, [-1, code.n_ldpc]), bits.dtype)


def buffer_variables(code: LDPC5GEncoder) -> np.ndarray:
    """The variable nodes in the circular buffer: all but the punctured and the filler bits."""
    return np.r_[PUNCTURED_COLUMNS * code.z : code.k, code.k_ldpc : code.n_ldpc]


def make_decoder(encoder: LDPC5GEncoder, precision: str) -> LDPC5GDecoder:
    """Sionna's decoder. Asked to prune a code with nothing punctured, it would prune all of it."""
    punctured = encoder.n_ldpc - (encoder.k_ldpc - encoder.k) - encoder.n - 2 * encoder.z
    return LDPC5GDecoder(encoder, prune_pcm=bool(punctured > 0), precision=precision)


class Posterior(NamedTuple):
    """The decoder's output, with code blocks on axis 0."""

    information_llr: tf.Tensor
    #: The coded bits' LLRs less the decoder's input: the detector's next prior.
    extrinsic: tf.Tensor
    #: Whether the hard decisions satisfy the checks of the base graph's core.
    parity_holds: tf.Tensor
    messages: tf.Tensor


class ResumableDecoder:
    """LLRs are ``[block, coded bit]``, and the checks' messages ``[block, edge]``.

    ``sent`` is each coded bit's variable node. Within, the blocks are on the last axis.
    """

    def __init__(self, encoder: LDPC5GEncoder, sent: np.ndarray) -> None:
        z = self._z = encoder.z
        # A check whose own parity bit is not sent says nothing.
        self._num_rows = max(math.ceil((sent.max() + 1 - encoder.k_ldpc) / z), CORE_ROWS)
        num_variables = encoder.k_ldpc + self._num_rows * z
        checks, variables = encoder.pcm[: self._num_rows * z, :num_variables].nonzero()
        #: Each edge's variable node; and the row and column of each edge of the base graph.
        order = np.lexsort((checks, variables // z, checks // z))
        self._variables = variables[order].astype(np.int32)
        self._rows, self._columns = checks[order][::z] // z, self._variables[::z] // z
        #: Undoes the cyclic shifts.
        self._unshifted = np.lexsort((self._variables, np.arange(len(order)) // z)).astype(np.int32)
        self._num_information_bits, self.num_edges = encoder.k, len(order)
        self._sent, self._sources = sent, np.full(num_variables, len(sent))
        self._sources[sent] = np.arange(len(sent))
        fillers = np.arange(encoder.k, encoder.k_ldpc)
        #: Here an LLR is positive for a zero, so that a check is a product.
        self._known = LLR_MAX * np.isin(np.arange(num_variables), fillers)[:, None]

    def decode(
        self, llr: tf.Tensor, num_steps: int, messages: tf.Tensor | None = None
    ) -> Posterior:
        """Take ``num_steps`` of belief propagation, from these ``messages``."""
        given = tf.clip_by_value(llr, -LLR_MAX, LLR_MAX)
        own = self._known - tf.gather(tf.pad(tf.transpose(given), [(0, 1), (0, 0)]), self._sources)
        if messages is None:
            messages = for_each_example(tf.zeros([1, self.num_edges], given.dtype), given)
        messages = repeat(lambda _, last: self._step(own, last), tf.transpose(messages), num_steps)
        posterior = tf.clip_by_value(-self._total(own, messages), -LLR_MAX, LLR_MAX)
        coded = tf.transpose(tf.gather(posterior, self._sent))
        return Posterior(
            tf.transpose(posterior[: self._num_information_bits]),
            tf.where(abs(coded) < LLR_MAX, EXTRINSIC_SCALE * (coded - given), coded),
            self._parity_holds(posterior),
            tf.transpose(messages),
        )

    def _lifted(self, x: tf.Tensor) -> tf.Tensor:
        """``[node or edge, block]`` as ``[that of the base graph, z, block]``."""
        return tf.reshape(x, [x.shape[0] // self._z, self._z, -1])

    def _total(self, own: tf.Tensor, messages: tf.Tensor) -> tf.Tensor:
        """Each variable's LLR."""
        by_column = self._lifted(tf.gather(messages, self._unshifted))
        sums = tf.math.unsorted_segment_sum(by_column, self._columns, own.shape[0] // self._z)
        return own + tf.reshape(sums, [own.shape[0], -1])

    def _step(self, own: tf.Tensor, messages: tf.Tensor) -> tf.Tensor:
        outgoing = tf.gather(self._total(own, messages), self._variables) - messages
        signs, least = self._lifted(tf.tanh(outgoing / 2)), tf.constant(LEAST_MESSAGE, own.dtype)
        signs = tf.where(abs(signs) < least, least, signs)
        product = tf.math.unsorted_segment_prod(signs, self._rows, self._num_rows)
        others = tf.gather(product, self._rows) / signs
        others = tf.clip_by_value(others, TANH_MARGIN - 1, 1 - TANH_MARGIN)
        return tf.reshape(tf.math.log((1 + others) / (1 - others)), [self.num_edges, -1])

    def _parity_holds(self, posterior: tf.Tensor) -> tf.Tensor:
        rows = self._rows[self._rows < CORE_ROWS]
        bits = tf.gather(tf.cast(posterior >= 0, tf.int32), self._variables[: len(rows) * self._z])
        syndrome = tf.math.unsorted_segment_sum(self._lifted(bits), rows, CORE_ROWS) % 2
        return tf.reduce_all(syndrome == 0, [0, 1])
