"""The UL-SCH's code of TS 38.212, from a transport block to its coded bits and back.

Decoding can be resumed between turbo iterations, and combines a block's transmissions: a soft
buffer is the sum of their LLRs at each place of the circular buffers.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import where_example
from ..kernels.streams import for_each_example
from ..nr.ulsch import ULSCH
from .ldpc import LLR_MAX, ResumableDecoder, buffer_variables, encode, mother_code
from .rate_matching import RateMatching
from .segmentation import Segmentation


class Transmission(NamedTuple):
    """What HARQ knows of each transport block. Both are ``None`` on a link without it."""

    #: ``[block]``, as integers.
    rv: tf.Tensor | None = None
    #: ``[block, TransportCode.buffer_size]``: the earlier transmissions' soft buffer.
    earlier: tf.Tensor | None = None


class Decoded(NamedTuple):
    """The decoder's state. Code blocks are on axis 0, one transport block after another."""

    #: ``[code block, bit]``, with the CRC; and ``[code block]``, whether it and the parity checks
    #: hold.
    bits: tf.Tensor
    passed: tf.Tensor
    #: ``[code block, edge]``: the messages of belief propagation.
    messages: tf.Tensor


class TransportCode:
    """Bits and LLRs are ``[block, bit]``, without scrambling.

    Without ``has_harq``, the decoder leaves out the parity bits that version 0 does not send.
    """

    def __init__(self, ulsch: ULSCH, has_harq: bool) -> None:
        self.ulsch, self._segmentation = ulsch, _segmentation(ulsch)
        self._code = mother_code(ulsch.code_block_size, ulsch.base_graph)
        self._matching = RateMatching(ulsch, self._code, has_harq)
        self._variables = buffer_variables(self._code)[: self._matching.size]
        self.buffer_size = ulsch.num_code_blocks * self._matching.size

    def encode(self, bits: tf.Tensor, rv: tf.Tensor | None) -> tf.Tensor:
        """The coded bits."""
        return self._matching.select(self._buffers(self._segmentation.split(bits)), rv)

    def soft_buffer(self, llr: tf.Tensor, sent: Transmission) -> tf.Tensor:
        """``sent.earlier``, with the LLRs of this transmission added."""
        own = self._matching.combine(tf.clip_by_value(llr, -LLR_MAX, LLR_MAX), sent.rv)
        own = tf.reshape(own, [-1, self.buffer_size])
        return own if sent.earlier is None else own + sent.earlier

    def nothing_decoded(self, like: tf.Tensor) -> Decoded:
        """The state before the first step, for the blocks on axis 0 of the real tensor ``like``."""
        bits, messages = (
            for_each_example(tf.zeros([self.ulsch.num_code_blocks, size], like.dtype), like)
            for size in (self._code.k, self._decoder.num_edges)
        )
        return Decoded(bits, bits[:, 0] > 0, messages)

    def decode(
        self, llr: tf.Tensor, sent: Transmission, num_steps: int, last: Decoded | None = None
    ) -> tuple[Decoded, tf.Tensor]:
        """Continue with these LLRs. A code block that has passed stays fixed.

        Also returns each coded bit's extrinsic LLR: all that is known of it apart from ``llr``.
        """
        llr = tf.clip_by_value(llr, -LLR_MAX, LLR_MAX)
        combined = tf.reshape(self.soft_buffer(llr, sent), [-1, self._matching.size])
        found, extrinsic, parity_holds, messages = self._decoder.decode(
            combined, num_steps, last and last.messages
        )
        # An LLR of zero counts as a 1, or silence would decode to zeros, whose CRC holds.
        bits = tf.cast(found >= 0, llr.dtype)
        if last is not None:
            bits = where_example(last.passed, last.bits, bits)
            parity_holds |= last.passed
        # On its own, the CRC would get a new chance to pass by accident in each iteration.
        passed = self._segmentation.code_block_crc.holds(bits) & parity_holds
        passed = tf.ensure_shape(passed, bits.shape[:1])
        certain = tf.stop_gradient(np.inf * (self._buffers(bits) - 0.5))
        known = where_example(passed, certain, extrinsic + combined)
        prior = tf.clip_by_value(self._matching.select(known, sent.rv) - llr, -LLR_MAX, LLR_MAX)
        return Decoded(bits, passed, messages), prior

    def transport_blocks(self, decoded: Decoded) -> tuple[tf.Tensor, tf.Tensor]:
        """The bits, and ``[block]``: whether each one's CRC holds."""
        return self._segmentation.join(decoded.bits)

    @functools.cached_property
    def _decoder(self) -> ResumableDecoder:
        return ResumableDecoder(self._code, self._variables)

    def _buffers(self, code_blocks: tf.Tensor) -> tf.Tensor:
        return tf.gather(encode(self._code, code_blocks), self._variables, axis=1)


_segmentation = functools.lru_cache(maxsize=8)(Segmentation)


@functools.lru_cache(maxsize=16)
def transport_code(ulsch: ULSCH, has_harq: bool) -> TransportCode:
    """Its tables take up to seconds to build, so a link's two ends and its next grant share it."""
    with tf.init_scope():
        return TransportCode(ulsch, has_harq)
