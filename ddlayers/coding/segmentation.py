"""A transport block's CRC and its division into code blocks (TS 38.212 6.2.1 and 6.2.3)."""

import tensorflow as tf
from sionna.phy.fec.crc import CRCEncoder

from ..nr.ulsch import ULSCH


class CRC:
    """For ``length`` bits of payload. Bits are real, on the last axis."""

    def __init__(self, degree: str, length: int) -> None:
        self._encoder, self._length = CRCEncoder(degree, precision="single"), length
        # Sionna's CRC keeps a table from its first call, which must therefore be in no graph.
        self._encoder(tf.zeros([1, length]))

    def attach(self, bits: tf.Tensor) -> tf.Tensor:
        """The payload, followed by its CRC."""
        return tf.cast(self._encoder(bits), bits.dtype)

    def holds(self, bits: tf.Tensor) -> tf.Tensor:
        """Whether ``bits`` are what :meth:`attach` gives."""
        return tf.reduce_all(self.attach(bits[..., : self._length]) == bits, -1)


class Segmentation:
    """Transport blocks are ``[block, bit]``, and code blocks ``[block * code block, bit]``."""

    def __init__(self, ulsch: ULSCH) -> None:
        self._size, self._length = ulsch.tb_size, ulsch.tb_size + ulsch.crc_length
        self._share, self._is_divided = self._length // ulsch.num_code_blocks, False
        self._whole = CRC("CRC16" if ulsch.crc_length == 16 else "CRC24A", self._size)
        #: A lone code block has no CRC of its own.
        self.code_block_crc = self._whole
        if ulsch.num_code_blocks > 1:
            self.code_block_crc, self._is_divided = CRC("CRC24B", self._share), True

    def split(self, bits: tf.Tensor) -> tf.Tensor:
        """The code blocks."""
        parts = tf.reshape(self._whole.attach(bits), [-1, self._share])
        return self.code_block_crc.attach(parts) if self._is_divided else parts

    def join(self, code_blocks: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The transport blocks, and ``[block]``: whether each one's CRC holds."""
        bits = tf.reshape(code_blocks[:, : self._share], [-1, self._length])
        return bits[:, : self._size], self._whole.holds(bits)
