"""FFTs that cannot deadlock XLA's CPU runtime.

There a large FFT occupies a thread of the pool, hands parts to the others, and waits for them. As
many such FFTs at once as there are threads wait for ever. Importing this module keeps every
compiled FFT, the user's too, on its own thread. Where that cannot take effect, ours run in pieces
too small to be handed out.
"""

import os
import re
from collections.abc import Callable

import tensorflow as tf

from .. import private_names
from .steps import with_gradient
from .threads import is_on_few_cores, pool_is_small

FLAG = "--xla_cpu_multi_thread_eigen"
#: XLA hands out an FFT of this many elements or more.
THREADED_ELEMENTS = 32_768


def _flag_is_off() -> bool:
    values = re.findall(rf"{FLAG}(?:=(\S*))?", os.environ.get("XLA_FLAGS", ""))
    return bool(values) and values[-1].lower() in ("false", "0")


def _turn_flag_off() -> bool:
    """Returns whether XLA is sure to see it off.

    XLA reads its flags once, and does not tell when. So a flag that is added after TensorFlow has
    started may still help, but cannot be relied on.
    """
    was_off, flags = _flag_is_off(), os.environ.get("XLA_FLAGS", "").strip()
    # Anything but flags is the name of a file that holds them.
    is_users_choice = FLAG in flags or (flags and not flags.startswith("-"))
    if pool_is_small() and not is_users_choice:
        os.environ["XLA_FLAGS"] = f"{flags} {FLAG}=false".strip()
    return was_off or (_flag_is_off() and not private_names.tensorflow_has_started())


_FLAG_WAS_IN_TIME = _turn_flag_off()


def _could_deadlock(x: tf.Tensor) -> bool:
    # A user may have replaced XLA_FLAGS since the import.
    if tf.executing_eagerly() or (_FLAG_WAS_IN_TIME and _flag_is_off()):
        return False
    is_large = (x.shape.num_elements() or THREADED_ELEMENTS) >= THREADED_ELEMENTS
    return is_large and is_on_few_cores()


def _in_pieces(transform: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> tf.Tensor:
    size = x.shape[-1]
    rows, height = tf.reshape(x, [-1, size]), max((THREADED_ELEMENTS - 1) // size, 1)
    count = tf.shape(rows)[0]
    pieces = tf.reshape(tf.pad(rows, [[0, -count % height], [0, 0]]), [-1, height, size])
    done = tf.scan(lambda _, piece: transform(piece), pieces, tf.zeros([height, size], x.dtype))
    return tf.ensure_shape(tf.reshape(tf.reshape(done, [-1, size])[:count], tf.shape(x)), x.shape)


def _transform(x: tf.Tensor, inverse: bool) -> tf.Tensor:
    transform = tf.signal.ifft if inverse else tf.signal.fft
    if not _could_deadlock(x):
        return transform(x)
    factor = 1 / x.shape[-1] if inverse else x.shape[-1]
    # The adjoint is the other transform, so the backward pass need not keep the pieces.
    return with_gradient(
        lambda x: _in_pieces(transform, x), lambda _, g: factor * _transform(g, not inverse), x
    )


def fft(x: tf.Tensor) -> tf.Tensor:
    """``tf.signal.fft``."""
    return _transform(x, inverse=False)


def ifft(x: tf.Tensor) -> tf.Tensor:
    """``tf.signal.ifft``."""
    return _transform(x, inverse=True)
