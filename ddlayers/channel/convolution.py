"""A time-varying filter whose taps are cubic between evenly spaced knots."""

import numpy as np
import scipy.fft
import tensorflow as tf

from ..kernels.fft import fft, ifft
from ..kernels.loops import repeat
from ..kernels.numerics import pad_to, scale

#: Doppler cycles between knots up to which cubic interpolation is good to -60 dB.
MAX_CYCLES_PER_KNOT = 0.075


def num_knots(num_samples: int, spacing: int) -> int:
    """Knots at ``0, spacing, ...`` that :func:`convolve` needs for this many output samples."""
    return max(-(-num_samples // spacing) + 2, 4)


def cubic_weights(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four knots around each position (in knot spacings), and their Lagrange weights."""
    knots = np.maximum(np.floor(positions).astype(int) - 1, 0)[..., None] + np.arange(4)
    distances = positions[..., None] - knots
    others = [np.delete(distances, j, -1).prod(-1) for j in range(4)]
    return knots, np.stack(others, -1) / np.array([-6, 2, -2, 6])


def interpolate(taps: tf.Tensor, positions: np.ndarray) -> tf.Tensor:
    """``taps [..., knot, tap]`` at ``positions``, whose axes replace the knot axis."""
    knots, weights = cubic_weights(positions)
    weights = tf.constant(weights[..., None], taps.dtype.real_dtype)
    return tf.reduce_sum(scale(weights, tf.gather(taps, knots, axis=-2)), -2)


def resample(x: tf.Tensor, positions: np.ndarray) -> tf.Tensor:
    """The last axis at evenly spaced ``positions``, by cubics that also reach past its end."""
    size = x.shape[-1]
    order = min(size, 4)
    nodes = np.clip(np.floor(positions).astype(int) - 1, 0, size - order)[:, None] + np.arange(
        order
    )
    # Extrapolating far from adjacent values would amplify their rounding.
    stride = int(np.clip(positions[1], 1, (size - 1) // (order - 1)))
    nodes[positions > size - 1] = size - 1 - stride * np.arange(order)
    others = np.stack([np.delete(nodes, j, 1) for j in range(order)], 1)
    weights = ((positions[:, None, None] - others) / (nodes[..., None] - others)).prod(-1)
    flat = tf.gather(tf.reshape(x, [-1, size]), nodes, axis=1)
    values = tf.reduce_sum(scale(tf.constant(weights, x.dtype.real_dtype), flat), -1)
    resampled = tf.reshape(values, tf.concat([tf.shape(x)[:-1], [len(positions)]], 0))
    return tf.ensure_shape(resampled, [*x.shape[:-1], len(positions)])


def convolve(x: tf.Tensor, taps: tf.Tensor, spacing: int) -> tf.Tensor:
    """``y[n] = sum_l h[n, l] x[n - l]``, summed over the inputs, by overlap-save.

    ``x`` is ``[batch, input, sample]`` and ``taps`` is ``[batch, output, input, knot, tap]``.
    """
    count, num_taps = taps.shape[-2:]
    num_samples, num_segments = x.shape[-1] + num_taps - 1, count - 2
    length = scipy.fft.next_fast_len(spacing + num_taps - 1, real=True)
    x = pad_to(tf.pad(x, [[0, 0], [0, 0], [num_taps - 1, 0]]), count * spacing + length)
    segments = tf.signal.frame(x, length, spacing)[:, None]
    # The first segment has no knot before it: extrapolate one, on the cubic through the first four.
    taps = tf.concat([interpolate(taps, np.array([-1.0])), taps], -2)
    both = fft(tf.concat([segments, pad_to(taps, length)], 1))
    weights = tf.constant(cubic_weights(1 + np.arange(spacing) / spacing)[1].T, x.dtype.real_dtype)

    def add_knot(knot: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        responses = tf.gather(both[:, 1:], knot + np.arange(num_segments), axis=3)
        filtered = ifft(tf.reduce_sum(responses * both[:, :1, :, :num_segments], 2))
        return y + scale(tf.gather(weights, knot), filtered[..., num_taps - 1 :][..., :spacing])

    y = repeat(add_knot, tf.zeros_like(both[:, 1:, 0, :num_segments, :spacing]), 4)
    return tf.reshape(y, [-1, y.shape[1], num_segments * spacing])[..., :num_samples]
