"""Descrambling, LDPC decoding and the CRCs of TS 38.212, resumable between turbo iterations."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.fec.crc import CRCDecoder, CRCEncoder
from sionna.phy.nr import TBEncoder

from ..coding.ldpc import LLR_MAX, ResumableDecoder
from ..grid.frame import Frame
from ..kernels.numerics import where_example
from ..kernels.streams import for_each_example, over_batch
from ..nr.identities import Identities
from .format import PUSCHFormat


class Decoded(NamedTuple):
    """The decoder's state. Code blocks are on axis 0, user after user and example after example."""

    #: ``[code block, bit]``, with the CRC; and ``[code block]``, whether it and the parity checks
    #: hold.
    bits: tf.Tensor
    passed: tf.Tensor
    #: ``[code block, coded bit]``: the extrinsic LLRs.
    extrinsic: tf.Tensor
    #: ``[code block, edge]``: the messages of belief propagation.
    messages: tf.Tensor


class _Check:
    """Sionna's CRC keeps a table from its first call, which must therefore be in no graph."""

    def __init__(self, degree: str, length: int) -> None:
        self._decoder = CRCDecoder(CRCEncoder(degree, precision="single"), precision="single")
        self._decoder(tf.zeros([1, length]))

    def __call__(self, bits: tf.Tensor) -> tf.Tensor:
        return self._decoder(bits)[1][..., 0]


class TransportBlockDecoder:
    """LLRs on the grid are ``[batch * stream, symbol, subcarrier * bit]``, in FFT order."""

    def __init__(self, pusch: PUSCHFormat, frame: Frame, precision: str) -> None:
        (self._num_users, num_layers), num_bits = frame.stream_shape, pusch.num_bits_per_symbol
        num_coded_bits = int(frame.data.sum()) // self._num_users * num_bits
        sizes = (pusch.tb_size, num_coded_bits, pusch.target_coderate, num_bits, num_layers)
        encoder = TBEncoder(*sizes, list(pusch.n_rnti), list(pusch.n_id), precision=precision)
        self._code, self._num_code_blocks = encoder.ldpc_encoder, int(encoder.num_cbs)
        self._tb_size, tb_crc = pusch.tb_size, encoder.tb_crc_encoder
        self._tb_length = int(encoder.tb_size) + tb_crc.crc_length
        self._check_code_block = self._check_whole = _Check(tb_crc.crc_degree, self._tb_length)
        if encoder.cb_crc_encoder is not None:
            self._check_code_block = _Check(encoder.cb_crc_encoder.crc_degree, self._code.k)
        self._decoder = ResumableDecoder(self._code, precision)

        self._grid_shape = (frame.num_symbols, frame.fft_size * num_bits)
        self._grid_size = frame.data.size * num_bits
        #: ``[user, coded bit]``: each one's place in an example's grid.
        self._places = _places_on_grid(frame, num_bits)
        self._seeds = (pusch.n_rnti, pusch.n_id, num_coded_bits)
        #: For each place on the grid, its coded bit; the first where there are no data.
        self._from_sent_order = np.zeros(self._grid_size, int)
        self._from_sent_order[self._places.ravel()] = np.arange(self._places.size)
        self._configured_signs = self._signs(Identities()).numpy()
        # The shorter code blocks are padded, and the padding reads the place after the last.
        padding = [(0, 0), (0, self._num_code_blocks * self._code.n - num_coded_bits)]
        padded = np.pad(self._places, padding, constant_values=self._grid_size)
        self._to_code_blocks = padded[:, encoder.output_perm_inv.numpy()].ravel()
        self._to_grid = np.full(self._grid_size + 1, len(self._to_code_blocks))
        self._to_grid[self._to_code_blocks] = np.arange(len(self._to_code_blocks))

    def scrambling(self, given: Identities, like: tf.Tensor) -> tf.Tensor:
        """``[batch, place on the grid]``: the signs by which the scrambler multiplies the LLRs."""
        signs = self._signs(given) if given.change_scrambling else self._configured_signs
        return over_batch(tf.cast(signs, like.dtype.real_dtype), like)

    def _signs(self, given: Identities) -> tf.Tensor:
        bits = tf.reshape(given.scrambling(*self._seeds), [-1, self._places.size])
        return tf.cast(1 - 2 * tf.gather(bits, self._from_sent_order, axis=1), tf.int8)

    def nothing_decoded(self, like: tf.Tensor) -> Decoded:
        """The state before the first step, for the batch of ``like``."""
        count, code = self._num_users * self._num_code_blocks, self._code
        bits, extrinsic, messages = (
            for_each_example(tf.zeros([count, size], like.dtype), like)
            for size in (code.k, code.n, self._decoder.num_edges)
        )
        return Decoded(bits, bits[:, 0] > 0, extrinsic, messages)

    def decode(
        self, llr: tf.Tensor, signs: tf.Tensor, num_steps: int, last: Decoded | None = None
    ) -> Decoded:
        """Continue with these LLRs on the grid. A code block that has passed stays fixed."""
        llr = tf.reshape(llr, [-1, self._grid_size]) * signs
        llr = tf.gather(tf.pad(llr, [(0, 0), (0, 1)]), self._to_code_blocks, axis=1)
        llr = tf.reshape(llr, [-1, self._code.n])
        found, extrinsic, parity_holds, messages = self._decoder.decode(
            llr, num_steps, last and last.messages
        )
        # An LLR of zero counts as a 1, or silence would decode to zeros, whose CRC holds.
        bits = tf.cast(found >= 0, llr.dtype)
        if last is not None:
            bits, parity_holds = (
                where_example(last.passed, last.bits, bits),
                last.passed | parity_holds,
            )
        # On its own, the CRC would get a new chance to pass by accident in each iteration.
        passed = tf.ensure_shape(self._check_code_block(bits) & parity_holds, bits.shape[:1])
        extrinsic = where_example(passed, LLR_MAX * (2 * self._code(bits) - 1), extrinsic)
        # No gradient passes the decoder, as none passes a hard decision.
        return tf.nest.map_structure(tf.stop_gradient, Decoded(bits, passed, extrinsic, messages))

    def all_passed(self, decoded: Decoded) -> tf.Tensor:
        """``[batch]``: whether every user's code blocks have passed the CRC and parity checks."""
        by_example = tf.reshape(decoded.passed, [-1, self._num_users * self._num_code_blocks])
        return tf.reduce_all(by_example, 1)

    def priors(self, decoded: Decoded, signs: tf.Tensor) -> tf.Tensor:
        """The extrinsic LLRs on the grid, and zero where there are no data."""
        flat = tf.pad(
            tf.reshape(decoded.extrinsic, [-1, len(self._to_code_blocks)]), [(0, 0), (0, 1)]
        )
        on_grid = tf.gather(flat, self._to_grid[:-1], axis=1) * signs
        return tf.reshape(on_grid, [-1, *self._grid_shape])

    def in_sent_order(self, llr: tf.Tensor) -> tf.Tensor:
        """From the grid to ``[batch, user, coded bit]``, as Sionna's ``TBDecoder`` takes them."""
        return tf.gather(tf.reshape(llr, [-1, self._grid_size]), self._places, axis=1)

    def transport_blocks(self, decoded: Decoded) -> tuple[tf.Tensor, tf.Tensor]:
        """``[batch, user, bit]``, and ``[batch, user]``: whether each one's CRC holds."""
        payload = decoded.bits[:, : self._tb_length // self._num_code_blocks]
        bits = tf.reshape(payload, [-1, self._num_users, self._tb_length])
        return bits[..., : self._tb_size], self._check_whole(bits)


def _places_on_grid(frame: Frame, num_bits: int) -> np.ndarray:
    """Sionna fills each layer symbol by symbol, and alternates between a user's layers."""
    is_data = frame.data.swapaxes(0, 1)
    elements = np.arange(is_data.size).reshape(is_data.shape)[..., frame.bins]
    by_layer = elements[is_data[..., frame.bins]].reshape(*frame.stream_shape, -1)
    places = by_layer.swapaxes(1, 2)[..., None] * num_bits + np.arange(num_bits)
    return places.reshape(len(places), -1)
