r"""Sionna's 5G LDPC code without its rate matching, and its decoder for a receiver's loop.

The decoder's node updates are replaced by ones that give the same sum-product decoding. Sionna's
find each edge's node from a ragged tensor, which XLA takes seconds to fold, and evaluate their
exponentials inside gathers, where it does not vectorise them. Here a variable sends
:math:`\tanh(L / 2)`.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder, LDPCBPDecoder

from .. import private_names
from ..kernels.numerics import pad_to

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
    """LLRs are ``[block, coded bit]``, and messages ``[block, edge]``.

    ``sent`` is each coded bit's variable node.
    """

    def __init__(self, encoder: LDPC5GEncoder, sent: np.ndarray, precision: str) -> None:
        # A check whose own parity bit is not sent says nothing.
        self._num_checks = max(sent.max() + 1 - encoder.k_ldpc, CORE_ROWS * encoder.z)
        num_variables = encoder.k_ldpc + self._num_checks
        pcm = encoder.pcm[: self._num_checks, :num_variables]
        self._checks, self._variables = (np.sort(x).astype(np.int32) for x in pcm.nonzero())
        self._core = pcm[: CORE_ROWS * encoder.z].nonzero()
        self._num_information_bits, self.num_edges = encoder.k, len(self._checks)
        self._sent, self._sources = sent, np.full(num_variables, len(sent))
        self._sources[sent] = np.arange(len(sent))
        fillers = np.arange(encoder.k, encoder.k_ldpc)
        self._known = -LLR_MAX * np.isin(np.arange(num_variables), fillers)
        updates = (self._update_checks, self._update_variables)
        self._decoder = LDPCBPDecoder(
            pcm,
            # Sionna takes functions, but not methods.
            *(lambda *inputs, update=update: update(*inputs) for update in updates),
            hard_out=False,
            llr_max=LLR_MAX,
            return_state=True,
            precision=precision,
        )

    def decode(
        self, llr: tf.Tensor, num_steps: int, messages: tf.Tensor | None = None
    ) -> Posterior:
        """Take ``num_steps`` of belief propagation, from ``messages`` unless those are zero."""
        given = tf.clip_by_value(llr, -LLR_MAX, LLR_MAX)
        llr = tf.gather(tf.pad(given, [(0, 0), (0, 1)]), self._sources, axis=1) + self._known
        first = tf.gather(tf.tanh(llr / 2), self._variables, axis=1)
        if messages is None:
            messages = first
        else:
            messages = tf.where(tf.reduce_all(messages == 0, 1, keepdims=True), first, messages)
        posterior, state = self._decoder(llr, num_iter=num_steps, msg_v2c=tf.transpose(messages))
        posterior = tf.ensure_shape(posterior, llr.shape)
        coded = tf.gather(posterior, self._sent, axis=1)
        return Posterior(
            posterior[:, : self._num_information_bits],
            tf.where(abs(coded) < LLR_MAX, EXTRINSIC_SCALE * (coded - given), coded),
            self._parity_holds(posterior),
            tf.ensure_shape(tf.transpose(state), messages.shape),
        )

    def _parity_holds(self, posterior: tf.Tensor) -> tf.Tensor:
        checks, variables = self._core
        bits = tf.gather(tf.transpose(tf.cast(posterior >= 0, tf.int32)), variables)
        syndrome = tf.math.unsorted_segment_sum(bits, checks, checks.max() + 1) % 2
        return tf.reduce_all(syndrome == 0, 0)

    def _update_checks(self, edges: tf.RaggedTensor, _: tf.Tensor) -> tf.RaggedTensor:
        incoming = edges.flat_values
        least = tf.constant(LEAST_MESSAGE, incoming.dtype)
        incoming = tf.where(abs(incoming) < least, least, incoming)
        product = tf.math.unsorted_segment_prod(incoming, self._checks, self._num_checks)
        others = tf.gather(product, self._checks) / incoming
        others = tf.clip_by_value(others, TANH_MARGIN - 1, 1 - TANH_MARGIN)
        return edges.with_flat_values(tf.math.log((1 + others) / (1 - others)))

    def _update_variables(
        self, edges: tf.RaggedTensor, llr: tf.Tensor, limit: tf.Tensor
    ) -> tuple[tf.RaggedTensor, tf.Tensor]:
        incoming = edges.flat_values
        total = llr + tf.math.unsorted_segment_sum(incoming, self._variables, len(self._sources))
        outgoing = tf.tanh((tf.gather(total, self._variables) - incoming) / 2)
        return edges.with_flat_values(outgoing), tf.clip_by_value(total, -limit, limit)
