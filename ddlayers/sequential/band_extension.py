"""Extrapolates LS estimates past the edge of an SRS that is narrower than the data.

LS gives no estimate on the subcarriers that the SRS misses, and decisions there would suffer cycle
slips. A sparse set of paths is fitted to the sounded band, and evaluated beyond it.
"""

import numpy as np
import tensorflow as tf

from ..kernels.bases import TapBasis, half_sample_paths
from ..kernels.loops import repeat
from ..kernels.numerics import abs2, real_product, rms_or_one, scale, transform_rows

NUM_ITERATIONS = 8
#: Allows for the LS error from the channel's drift within a block, relative to its power.
MODEL_ERROR = 3e-4


def extend_band(taps: tf.Tensor, error: tf.Tensor, sounded: TapBasis) -> tf.Tensor:
    """``taps [batch, antenna, symbol, block, tap]`` with the part unseen by ``sounded`` filled in.

    ``error [batch, antenna]`` is the variance of the taps' error on a sounded subcarrier.
    """
    rank, num_taps = sounded.to_taps.shape
    from_taps = tf.constant(sounded.from_taps)
    draws = tf.reshape(tf.cast(taps, tf.complex128), [-1, taps.shape[1:4].num_elements(), num_taps])
    seen = transform_rows(draws, from_taps)
    by_antenna = tf.reshape(seen, [-1, taps.shape[1], taps.shape[2] * taps.shape[3], rank])
    level = rms_or_one(by_antenna, [2, 3])
    noise = tf.reduce_mean(tf.cast(error, tf.float64) / level[..., 0, 0] ** 2, 1) / rank
    loading = tf.cast((noise + MODEL_ERROR)[:, None, None] * np.eye(rank), tf.complex128)
    scaled = tf.reshape(scale(1 / level, by_antenna), [-1, *seen.shape[1:]])
    paths = half_sample_paths(num_taps).astype(complex)
    atoms = tf.constant(paths @ sounded.from_taps)

    def filters(power: tf.Tensor) -> tf.Tensor:
        """``[batch, component, path]``: the inverse covariance times each path."""
        covariance = tf.matmul(atoms, scale(power[..., None], atoms), adjoint_a=True) + loading
        stacked = tf.linalg.adjoint(atoms) + tf.zeros_like(covariance[:, :1, :1])
        return tf.linalg.cholesky_solve(tf.linalg.cholesky(covariance), stacked)

    def sharpen(_: tf.Tensor, power: tf.Tensor) -> tf.Tensor:
        weights = filters(power)
        gain = tf.reduce_sum(real_product(tf.linalg.adjoint(atoms), weights), 1)
        # A fixed-point step towards the paths' most likely powers.
        return power * tf.reduce_mean(abs2(scaled @ weights), 1) / gain

    power = repeat(sharpen, tf.ones_like(noise)[:, None] * np.ones(len(paths)) / 2, NUM_ITERATIONS)
    smooth = transform_rows(scale(power[:, None], seen @ filters(power)), tf.constant(paths))
    # Combinations that lie mostly inside the sounded band keep their LS values.
    energies, vectors = np.linalg.eigh(sounded.from_taps @ sounded.from_taps.conj().T)
    inside = vectors[:, energies > 0.5]
    extended = smooth + transform_rows(draws - smooth, tf.constant(inside @ inside.conj().T))
    return tf.reshape(tf.cast(extended, taps.dtype), [-1, *taps.shape[1:]])
