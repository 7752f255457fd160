"""The transport block's decoder, with soft combining for HARQ."""

from typing import Any

import tensorflow as tf

from .. import checks
from ..coding import soft_buffer as buffers
from ..coding.transport_code import Transmission, transport_code
from ..nr.identities import unless_zero
from .base.layer import Layer, register
from .base.transport_block import check_blocks, shaped_like, versions
from .tb_encoder import TBEncoder


@register
class TBDecoder(Layer):
    """Takes the place of ``sionna.phy.nr.TBDecoder``, and combines a block's transmissions.

    It is the decoder of :class:`PUSCHReceiver`: sum-product belief propagation, on the sum of the
    LLRs that each bit of the circular buffer has received so far.

    Parameters
    ----------
    encoder
        The link's :class:`TBEncoder`.
    return_soft_buffer
        Also return the buffer for the block's next transmission.
    num_bp_iter
        The steps of belief propagation.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    llr : [batch, num_tx, num_coded_bits], real
        ``log P(1) / P(0)``, as from Sionna's demapper. A single user needs no axis.
    rv : scalar, [num_tx] or [batch, num_tx], int
        The redundancy version, 0 to 3.
    soft_buffer : [batch, num_tx, soft_buffer_size], real
        From the block's last transmission. ``None``, or a row of zeros, starts a new block.

    Output
    ------
    bits : [batch, num_tx, target_tb_size], real
        The decoded bits; NaN for a block whose input is not finite. No gradient passes.
    crc_status : [batch, num_tx], bool
        True where the CRC holds.
    soft_buffer : like the input, with ``return_soft_buffer``
        With these LLRs added, unless they are not finite.
    """

    _compile_eager_calls = True

    def __init__(
        self,
        encoder: TBEncoder,
        return_soft_buffer: bool = False,
        *,
        num_bp_iter: int = 20,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        if not isinstance(encoder, TBEncoder):
            kind = type(encoder)
            raise TypeError(
                f"encoder is a {kind.__module__}.{kind.__name__}. Pass a ddlayers.TBEncoder, which "
                "takes the arguments of Sionna's; or the tb_encoder of a ddlayers.PUSCHTransmitter."
            )
        self.encoder = encoder
        self.return_soft_buffer = checks.flag("return_soft_buffer", return_soft_buffer)
        self.num_bp_iter = checks.integer("num_bp_iter", num_bp_iter, 1)

    @property
    def soft_buffer_size(self) -> int:
        """The length of a soft buffer's last axis."""
        return buffers.length([self.encoder._ulsch])

    def call(self, llr: tf.Tensor, rv: Any = 0, soft_buffer: tf.Tensor | None = None) -> Any:
        if (rv := self._convert(unless_zero(rv))) is not None:
            # An eager batch runs in parts, which must not take the users' axis for the batch's.
            rv += tf.zeros_like(llr[..., 0], rv.dtype)
        return self._run(llr, rv, soft_buffer)

    def _check(self, llr: Any, rv: Any, soft_buffer: Any) -> None:
        encoder = self.encoder
        check_blocks("llr", llr, encoder.num_tx, encoder.n, rv)
        if soft_buffer is not None:
            shape = [*llr.shape[:-1], self.soft_buffer_size]
            buffers.check_soft_buffer(soft_buffer, shape, [encoder.tb_size])

    def _compute(self, llr: tf.Tensor, rv: tf.Tensor | None, buffer: tf.Tensor | None) -> Any:
        encoder, (rv, is_valid) = self.encoder, versions(rv, llr)
        has_harq = self.return_soft_buffer or rv is not None or buffer is not None
        code, sent = transport_code(encoder._ulsch, has_harq), Transmission(rv)
        if buffer is not None:
            is_valid &= buffers.is_usable(buffer, [encoder.tb_size])
            rows = tf.reshape(buffer, [-1, self.soft_buffer_size])
            sent = Transmission(rv, buffers.unpacked(rows, code.buffer_size))
        blocks = tf.reshape(llr, [-1, encoder.num_tx, encoder.n]) * (1 - 2 * encoder._flips)
        blocks = tf.reshape(blocks, [-1, encoder.n])
        bits, crc_holds = code.transport_blocks(code.decode(blocks, sent, self.num_bp_iter)[0])
        crc_holds = is_valid & tf.reshape(crc_holds, [-1, *llr.shape[1:-1]])
        outputs = (shaped_like(llr, bits[:, : encoder.k], is_valid), crc_holds)
        if not self.return_soft_buffer:
            return outputs
        combined = buffers.packed(code.soft_buffer(blocks, sent), encoder.tb_size)
        return (*outputs, shaped_like(llr, combined, is_valid, 0.0 if buffer is None else buffer))
