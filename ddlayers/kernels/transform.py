"""The delay-Doppler transform of one OFDM symbol."""

from collections.abc import Callable

import tensorflow as tf

from .fft import fft, ifft
from .numerics import scale


def _across_blocks(transform: Callable, grid: tf.Tensor) -> tf.Tensor:
    if grid.shape[-2] == 1:
        return grid
    return tf.linalg.matrix_transpose(transform(tf.linalg.matrix_transpose(grid)))


def _leading(x: tf.Tensor, num_axes: int) -> list[tf.Tensor]:
    return tf.unstack(tf.shape(x), x.shape.rank)[:-num_axes]


def to_delay_doppler(subcarriers: tf.Tensor, num_blocks: int) -> tf.Tensor:
    """``[..., fft_size]`` to ``[..., Doppler, delay]``, unitary."""
    block_size = subcarriers.shape[-1] // num_blocks
    shape = [*_leading(subcarriers, 1), num_blocks, block_size]
    blocks = tf.reshape(ifft(subcarriers), shape)
    return scale(block_size**0.5, _across_blocks(fft, blocks))


def from_delay_doppler(grid: tf.Tensor) -> tf.Tensor:
    """The inverse of :func:`to_delay_doppler`."""
    num_blocks, block_size = grid.shape[-2:]
    shape = [*_leading(grid, 2), num_blocks * block_size]
    samples = tf.reshape(_across_blocks(ifft, grid), shape)
    return scale(block_size**-0.5, fft(samples))
