"""Tensors from Sionna's layout to the kernels', and back."""

import functools
import math
from types import SimpleNamespace
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import OFDMDemodulator, ResourceGrid

from .. import private_names
from ..kernels.fft import fft
from ..kernels.numerics import rms_or_one, scale, shifted, swap_axes
from ..kernels.streams import by_stream, into_batch
from .timing import Timing


@functools.lru_cache(maxsize=32)
def demodulator_ramp(fft_size: int, l_min: int) -> np.ndarray:
    """The phase ramp of Sionna's demodulator, in FFT order.

    It is read from the demodulator, which rounds it to single precision even in double. Its
    output would not do: that is rounded again, by whatever Sionna's global precision is now.
    """
    with tf.init_scope():
        demodulator = OFDMDemodulator(fft_size, l_min)
        demodulator.build(tf.TensorShape([fft_size]))
        return private_names.read(demodulator, "phase_compensation").numpy().astype(complex)


def to_fft_order(y: tf.Tensor, ramp: np.ndarray | None = None) -> tf.Tensor:
    """Centred subcarriers to DC first, with the demodulator's ramp undone."""
    x = shifted(y, -(y.shape[-1] // 2))
    return x if ramp is None else x * tf.constant(1 / ramp, y.dtype)


def to_centred(x: tf.Tensor, ramp: np.ndarray) -> tf.Tensor:
    """The inverse of :func:`to_fft_order`."""
    return shifted(x * tf.constant(ramp, x.dtype), x.shape[-1] // 2)


def demodulate(samples: tf.Tensor, timing: Timing, l_min: int) -> tf.Tensor:
    """As Sionna's demodulator, but in the precision of the samples, and with no symbol too many."""
    size = timing.fft_size
    symbols = tf.gather(samples, timing.starts[:, None] + np.arange(size), axis=-1)
    return to_centred(fft(symbols), demodulator_ramp(size, l_min) / np.sqrt(size))


def merge_antennas(x: tf.Tensor, num_trailing: int) -> tf.Tensor:
    """Sionna's leading axes to ``[batch, antenna, ...]``: all receivers' antennas in a row."""
    return tf.reshape(x, [-1, x.shape[1] * x.shape[2], *x.shape[-num_trailing:]])


def merge_streams(x: tf.Tensor, num_trailing: int) -> tf.Tensor:
    """``[batch, rx, rx_ant, tx, stream, ...]`` to ``[batch * stream, antenna, ...]``."""
    sizes = (x.shape[1] * x.shape[2], x.shape[3] * x.shape[4], *x.shape[-num_trailing:])
    return into_batch(swap_axes(tf.reshape(x, [-1, *sizes]), 1, 2))


def split_streams(x: tf.Tensor, like: tf.Tensor, stream_shape: tuple[int, int]) -> tf.Tensor:
    """The inverse of :func:`merge_streams`, for the receivers and antennas of ``like``."""
    by_antenna = swap_axes(by_stream(x, math.prod(stream_shape)), 1, 2)
    return tf.reshape(by_antenna, [-1, *like.shape[1:3], *stream_shape, *x.shape[2:]])


def nan_if_negative(variance: tf.Tensor) -> tf.Tensor:
    """Under XLA nothing can be raised, and a wrong number would be worse than none."""
    return tf.where(variance < 0, tf.constant(np.nan, variance.dtype), variance)


def noise_per_antenna(no: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """``no`` as ``[batch, antenna]``."""
    no = no[(..., *[None] * (5 - no.shape.rank))][:, :, :, 0, 0]
    no = tf.broadcast_to(no, [tf.shape(y)[0], *y.shape[1:3]])
    no = tf.reshape(nan_if_negative(no), [-1, y.shape[1] * y.shape[2]])
    return tf.ensure_shape(no, [y.shape[0], None])


def total_error(err_var: tf.Tensor, h: tf.Tensor) -> tf.Tensor:
    """``[batch * stream, antenna, symbol]``: the channel's error variance on one subcarrier."""
    per_tap = nan_if_negative(err_var) + tf.zeros_like(tf.math.real(h))
    return merge_streams(tf.reduce_mean(tf.reduce_sum(per_tap, -1), -1), 1)


def received_spectra(y: tf.Tensor, ramp: np.ndarray, occupied: np.ndarray) -> tf.Tensor:
    """Sionna's ``y`` to ``[batch, antenna, symbol, subcarrier]``, zero where not ``occupied``."""
    spectra = to_fft_order(merge_antennas(y, 2), ramp)
    return spectra if occupied.all() else tf.where(occupied, spectra, tf.zeros_like(spectra))


def signal_level(spectra: tf.Tensor) -> tf.Tensor:
    """``[batch, antenna]``: what to divide by, so that no result depends on the signal's scale."""
    return rms_or_one(spectra, [2, 3])[:, :, 0, 0]


def block_tap_outputs(
    taps: tf.Tensor,
    error: tf.Tensor,
    level: tf.Tensor,
    like: tf.Tensor,
    stream_shape: tuple[int, int],
) -> tuple[tf.Tensor, tf.Tensor]:
    """A symbol loop's taps and errors (symbols on axis 1) as ``(h, err_var)``, at their level."""
    level = level[:, :, None, None, None]
    h = scale(level, tf.transpose(taps, [0, 2, 1, 3, 4]))
    per_tap = level**2 / h.shape[-1] * tf.transpose(error, [0, 2, 1])[..., None, None]
    err_var = per_tap + tf.zeros_like(tf.math.real(h))
    return split_streams(h, like, stream_shape), split_streams(err_var, like, stream_shape)


class GridInPrecision:
    """A view of a grid. Sionna's mapper reads the pilots on each call, in the data's precision."""

    def __init__(self, rg: ResourceGrid, dtype: tf.DType) -> None:
        self._grid, self._dtype = rg, dtype

    def __getattr__(self, name: str) -> Any:
        if name != "pilot_pattern":
            return getattr(object.__getattribute__(self, "_grid"), name)
        return SimpleNamespace(pilots=tf.cast(self._grid.pilot_pattern.pilots, self._dtype))
