"""What the encoder and the decoder of transport blocks share."""

from typing import Any

import numpy as np
import tensorflow as tf

from ...checks import inputs
from ...nr.identities import LARGEST_RV


def check_blocks(name: str, x: Any, num_tx: int, size: int, rv: Any) -> None:
    """``x`` is real and ``[batch, ..., num_tx, size]``; a single user needs no axis."""
    if tf.as_dtype(x.dtype).is_complex:
        raise TypeError(
            f"{name} is complex, but must be real-valued. Pass one number for each bit."
        )
    shape, ending = inputs.static_shape(name, x), [num_tx, size] if num_tx > 1 else [size]
    if len(shape) <= len(ending) or shape[-len(ending) :] != ending or None in shape[1:]:
        raise ValueError(
            f"{name} has shape {shape}, but this code has {size} bits for each of {num_tx} users. "
            f"Pass the shape [batch, {num_tx}, {size}]."
        )
    if rv is not None:
        axes = [("batch", shape[0]), *(("num_tx", n) for n in shape[1:-1])]
        inputs.integer_input("rv", rv, LARGEST_RV, [axes[i:] for i in range(len(axes))])


def versions(rv: tf.Tensor | None, x: tf.Tensor) -> tuple[tf.Tensor | None, tf.Tensor]:
    """``[block]``: the version of each block in ``x``. Also whether each is valid, and finite."""
    is_valid = tf.reduce_all(tf.math.is_finite(x), -1)
    if rv is None:
        return None, is_valid
    is_valid &= inputs.is_integer_up_to(rv, LARGEST_RV)
    return tf.reshape(tf.cast(tf.where(is_valid, rv, 0), tf.int32), [-1]), is_valid


def shaped_like(
    x: tf.Tensor, blocks: tf.Tensor, is_valid: tf.Tensor, otherwise: Any = np.nan
) -> tf.Tensor:
    """``blocks [block, entry]`` with the leading axes of ``x``, where they are valid."""
    shaped = tf.reshape(blocks, [-1, *x.shape[1:-1], blocks.shape[-1]])
    return tf.where(is_valid[..., None], shaped, tf.cast(otherwise, shaped.dtype))
