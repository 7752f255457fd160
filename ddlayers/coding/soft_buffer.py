"""The soft buffer that a caller keeps between transmissions: ``[..., 1 + places]``.

Its first entry is the transport block's size, by which a buffer of another block is recognised, or
0 in a new buffer. Zeros pad it to the length of the longest user's.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ..checks import inputs
from ..nr.ulsch import ULSCH
from .transport_code import transport_code

_REMEDY = (
    "A retransmission must have the size of the first transmission. Pass the buffer that was "
    "returned for this block, or zeros for a new block."
)


def length(ulschs: Sequence[ULSCH]) -> int:
    """Of the last axis, for these users."""
    return 1 + max(transport_code(ulsch, True).buffer_size for ulsch in ulschs)


def packed(llr: tf.Tensor, tb_size: int) -> tf.Tensor:
    """The caller's buffer, from the decoder's LLRs."""
    return tf.concat([tf.zeros_like(llr[..., :1]) + tb_size, llr], -1)


def unpacked(buffer: tf.Tensor, num_places: int) -> tf.Tensor:
    """The inverse of :func:`packed`."""
    return buffer[..., 1 : 1 + num_places]


def is_own(buffer: Any, tb_sizes: Sequence[int]) -> Any:
    """``[..., user]``: whether each user's buffer is new, or is of a block of their size."""
    return (buffer[..., 0] == 0) | (buffer[..., 0] == np.array(tb_sizes))


def is_usable(buffer: tf.Tensor, tb_sizes: Sequence[int]) -> tf.Tensor:
    """Likewise, and finite. XLA cannot raise an error, so the caller turns the others into NaN."""
    return is_own(buffer, tb_sizes) & tf.reduce_all(tf.math.is_finite(buffer), -1)


def check_soft_buffer(buffer: Any, shape: list[Any], tb_sizes: Sequence[int]) -> None:
    """``shape`` is the one that it must have, where only the batch size may be unknown."""
    if tf.as_dtype(buffer.dtype).is_complex:
        raise TypeError(f"soft_buffer is complex, but holds LLRs. {_REMEDY}")
    own = inputs.static_shape("soft_buffer", buffer)
    if own[1:] != shape[1:] or (None not in (own[0], shape[0]) and own[0] != shape[0]):
        raise ValueError(
            f"soft_buffer has shape {own}, but transport blocks of {list(tb_sizes)} bits need "
            f"{shape}. {_REMEDY} If only the other users have changed, pad or cut its last axis."
        )
    known = tf.get_static_value(buffer) if isinstance(buffer, tf.Tensor) else None
    if known is not None:
        for place in np.argwhere(~is_own(known, tb_sizes)):
            raise ValueError(
                f"soft_buffer{place.tolist()} is of a transport block of {known[(*place, 0)]:.0f} "
                f"bits, but this one has {tb_sizes[place[-1] % len(tb_sizes)]}. {_REMEDY}"
            )
    elif isinstance(buffer, tf.Tensor):
        message = f"soft_buffer is of a transport block of another size. {_REMEDY}"
        tf.debugging.Assert(tf.reduce_all(is_own(buffer, tb_sizes)), [message])
