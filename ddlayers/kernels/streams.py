"""Streams lie in the batch: a tensor with one entry a stream is ``[batch * stream, ...]``.

Most of a receiver treats each stream alone, and so need not know of them. What is received has
the plain batch axis. With one stream the two are the same, and these functions cost nothing.
"""

import tensorflow as tf

from .numerics import short_sum


def by_stream(x: tf.Tensor, num_streams: int) -> tf.Tensor:
    """``[batch * stream, ...]`` to ``[batch, stream, ...]``."""
    return tf.reshape(x, [-1, num_streams, *x.shape[1:]])


def into_batch(x: tf.Tensor) -> tf.Tensor:
    """The first two axes as one: the inverse of :func:`by_stream`."""
    return tf.reshape(x, [-1, *x.shape[2:]])


def sum_streams(x: tf.Tensor, num_streams: int) -> tf.Tensor:
    """``[batch * stream, ...]`` to ``[batch, ...]``."""
    return x if num_streams == 1 else short_sum(by_stream(x, num_streams), 1)


def for_each_stream(x: tf.Tensor, num_streams: int) -> tf.Tensor:
    """``[batch, ...]`` to ``[batch * stream, ...]``."""
    if num_streams == 1:
        return x
    # Within a loop, XLA cannot differentiate tf.repeat.
    return into_batch(x[:, None] + tf.zeros([num_streams, *[1] * (x.shape.rank - 1)], x.dtype))


def sum_by_user(x: tf.Tensor, num_layers: int) -> tf.Tensor:
    """For each stream, the sum over its user's layers."""
    return for_each_stream(sum_streams(x, num_layers), num_layers)


def mean_by_user(x: tf.Tensor, num_layers: int) -> tf.Tensor:
    """For each stream, the mean over its user's layers."""
    return x if num_layers == 1 else sum_by_user(x, num_layers) / num_layers


def over_batch(x: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """``x [batch or 1, ...]`` as ``[batch, ...]``, for the batch of ``like``."""
    zero = tf.zeros_like(like[(slice(None), *[0] * (like.shape.rank - 1))], x.dtype)
    return zero[(slice(None), *[None] * (x.shape.rank - 1))] + x


def for_each_example(table: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """``table [row, ...]`` as ``[batch * row, ...]``, for the batch of ``like``."""
    return into_batch(over_batch(table[None], like))


def fold_symbols(x: tf.Tensor, num_streams: int = 1) -> tf.Tensor:
    """``[batch * stream, antenna, symbol, ...]`` to ``[batch * symbol * stream, antenna, ...]``."""
    moved = tf.transpose(by_stream(x, num_streams), [0, 3, 1, 2, *range(4, x.shape.rank + 1)])
    return tf.reshape(moved, [-1, x.shape[1], *x.shape[3:]])


def unfold_symbols(
    x: tf.Tensor, num_symbols: int, num_streams: int = 1, axis: int = 2
) -> tf.Tensor:
    """The inverse of :func:`fold_symbols`, with the symbols on ``axis``."""
    split = tf.reshape(x, [-1, num_symbols, num_streams, *x.shape[1:]])
    order = [0, *range(2, split.shape.rank)]
    order.insert(axis + 1, 1)
    return into_batch(tf.transpose(split, order))
