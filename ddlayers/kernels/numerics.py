"""Small helpers for elements and axes."""

import functools
from typing import TypeVar

import tensorflow as tf

Nest = TypeVar("Nest")

#: The least noise power, relative to the signal's, that any solver works with.
NOISE_FLOOR = 1e-9
#: The longest axis over which a reduction is written out.
SHORT = 8


def abs2(x: tf.Tensor) -> tf.Tensor:
    """Squared modulus, with a gradient at zero."""
    return tf.square(tf.math.real(x)) + tf.square(tf.math.imag(x))


def real_product(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """The real part of ``conj(a) * b``."""
    return tf.math.real(a) * tf.math.real(b) + tf.math.imag(a) * tf.math.imag(b)


def scale(factor: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """A real factor times a real or complex tensor."""
    if not x.dtype.is_complex:
        return factor * x
    if tf.executing_eagerly():
        # Outside XLA, operations cost more than multiplications.
        return x * (as_complex(factor) if tf.is_tensor(factor) else factor)
    return tf.complex(factor * tf.math.real(x), factor * tf.math.imag(x))


def ratio(numerator: tf.Tensor, denominator: tf.Tensor, least: tf.Tensor = 1e-30) -> tf.Tensor:
    """The quotient, or zero (with a zero gradient) where the denominator is under ``least``."""
    vanishes = denominator <= least
    quotient = numerator / tf.where(vanishes, tf.ones_like(denominator), denominator)
    return tf.where(vanishes, tf.zeros_like(quotient), quotient)


def pad_to(x: tf.Tensor, size: int, axis: int = -1) -> tf.Tensor:
    """Append zeros to an axis."""
    paddings = [[0, 0] for _ in x.shape]
    paddings[axis][1] = size - x.shape[axis]
    return tf.pad(x, paddings)


def shifted(x: tf.Tensor, by: int) -> tf.Tensor:
    """``tf.roll`` along the last axis, without the copy of twice the size that XLA makes for it."""
    return tf.concat([x[..., -by:], x[..., :-by]], -1)


def combine(weights: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Real ``weights [m, n]`` times ``x [..., n, k]``, for a small ``n``.

    Written as a sum, which XLA fuses with its neighbours, unlike a matrix product.
    """
    return sum(scale(weights[:, i, None], x[..., i : i + 1, :]) for i in range(x.shape[-2]))


def transform_rows(x: tf.Tensor, matrix: tf.Tensor, adjoint: bool = False) -> tf.Tensor:
    """``x [..., n]`` times one matrix, as a single two-dimensional product."""
    product = tf.matmul(tf.reshape(x, [-1, x.shape[-1]]), matrix, adjoint_b=adjoint)
    return tf.reshape(product, [-1, *x.shape[1:-1], product.shape[-1]])


def rms_or_one(x: tf.Tensor, axis: list[int]) -> tf.Tensor:
    """Root mean square over ``axis`` (kept), or 1 where there is no signal to measure."""
    power = tf.reduce_mean(abs2(x), axis, keepdims=True)
    return tf.sqrt(tf.where(power <= 1e-36, tf.ones_like(power), power))


def working_noise(noise: tf.Tensor) -> tf.Tensor:
    """Noise relative to the signal, kept from zero. NaN stays NaN."""
    return tf.where(noise < NOISE_FLOOR, tf.constant(NOISE_FLOOR, noise.dtype), noise)


def double(x: tf.Tensor) -> tf.Tensor:
    """A real or boolean tensor in double precision."""
    return tf.cast(x, tf.float64)


def as_complex(x: tf.Tensor) -> tf.Tensor:
    """A real tensor as a complex one. The gradient of ``tf.cast`` would log a warning."""
    return tf.complex(x, tf.zeros_like(x))


def short_sum(x: tf.Tensor, axis: int) -> tf.Tensor:
    """``reduce_sum``, written out over a short axis so that XLA fuses it with its neighbours."""
    return sum(tf.unstack(x, axis=axis)) if x.shape[axis] <= SHORT else tf.reduce_sum(x, axis)


def short_max(x: tf.Tensor, axis: int) -> tf.Tensor:
    """``reduce_max``, likewise."""
    if x.shape[axis] > SHORT:
        return tf.reduce_max(x, axis)
    return functools.reduce(tf.maximum, tf.unstack(x, axis=axis))


def inner(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """The real part of ``a^H b`` along the last axis, without a copy of either one's parts."""
    return tf.math.real(tf.reduce_sum(tf.math.conj(a) * b, -1))


def swap_axes(x: tf.Tensor, a: int, b: int) -> tf.Tensor:
    """``x`` with two axes exchanged."""
    order = list(range(x.shape.rank))
    order[a], order[b] = order[b], order[a]
    return tf.transpose(x, order)


def where_example(chosen: tf.Tensor, new: Nest, old: Nest) -> Nest:
    """Each tensor of ``new`` in the examples that are ``chosen [batch]``, and else of ``old``."""

    def choose(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        return tf.where(chosen[(slice(None), *[None] * (a.shape.rank - 1))], a, b)

    return tf.nest.map_structure(choose, new, old)
