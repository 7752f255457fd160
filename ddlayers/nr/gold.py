"""The pseudo-random sequence of TS 38.211 section 5.2.1, for seeds that are tensors.

The sequence is linear in its seed. Each bit is therefore the parity of some of the seed's bits, and
a table of those masks replaces the shift registers' loop.
"""

import functools

import numpy as np
import tensorflow as tf

#: The length of each register, and the bits that the standard discards.
DEGREE, DISCARDED = 31, 1600


def _register(first: np.ndarray, taps: tuple[int, ...], length: int) -> np.ndarray:
    """Continues ``first`` by ``x[n + DEGREE] = xor of x[n + tap]``."""
    x, step = np.zeros(DISCARDED + length + 2 * DEGREE, np.int32), DEGREE - max(taps)
    x[:DEGREE] = first
    for n in range(0, DISCARDED + length, step):
        terms = (x[n + tap : n + tap + step] for tap in taps)
        x[n + DEGREE : n + DEGREE + step] = functools.reduce(np.bitwise_xor, terms)
    return x[DISCARDED : DISCARDED + length]


@functools.lru_cache(maxsize=8)
def _tables(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The first register's bits, and for each bit of the second, its mask on the seed."""
    places = np.arange(DEGREE)
    return _register(places == 0, (0, 3), length), _register(1 << places, (0, 1, 2, 3), length)


def gold_sequence(seed: tf.Tensor, count: int, first: int = 0) -> tf.Tensor:
    """``[..., count]``: the bits from ``first`` on, as ``int32``. ``seed`` is ``c_init``."""
    unseeded, masks = (table[first:] for table in _tables(first + count))
    masked = tf.bitwise.bitwise_and(tf.cast(seed, tf.int32)[..., None], masks)
    return (tf.cast(tf.raw_ops.PopulationCount(x=masked), tf.int32) + unseeded) % 2
