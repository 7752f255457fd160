"""Block taps to Sionna's two channel types."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from ..checks import arguments, inputs
from ..kernels.bases import blocks_to_legendre, legendre_basis
from ..kernels.fft import fft
from ..kernels.numerics import combine, pad_to, scale
from .layout import to_centred
from .timing import Timing


def _block_taps(h: Any, num_symbols: int | None) -> tf.Tensor:
    h = tf.convert_to_tensor(h)
    names = ["batch", "num_rx", "num_rx_ant", "num_tx", "num_streams"]
    axes = [(name, None) for name in names]
    hint = "Pass block taps, as from BEMPredictor or DoublySelectiveChannel."
    tail = [("symbols", num_symbols), ("num_blocks", None), ("l_tot", None)]
    inputs.complex_input("h", h, [*axes, *tail], hint)
    return h


def blocks_to_ofdm_channel(h: tf.Tensor, rg: ResourceGrid, l_min: int) -> tf.Tensor:
    """Sionna's ``h_freq``: each symbol's mean frequency response, the diagonal of its ICI matrix.

    Sionna's ``time_to_ofdm_channel`` takes a symbol's first sample instead, which is far from
    the mean at high Doppler.

    Parameters
    ----------
    h : [batch, num_rx, num_rx_ant, num_tx, num_streams, symbols, num_blocks, l_tot], complex
        Block taps, on any number of symbols.
    rg
        The grid.
    l_min
        The lag of the first tap.

    Returns
    -------
    [batch, num_rx, num_rx_ant, num_tx, num_streams, symbols, fft_size], complex
        Sionna's equalisers take it through ``RemoveNulledSubcarriers``.
    """
    timing, h = Timing(rg), _block_taps(h, None)
    timing.require_room(h.shape[-1])
    size = timing.fft_size
    weights = tf.constant(blocks_to_legendre(size, h.shape[-2])[:1], h.dtype.real_dtype)
    mean = pad_to(combine(weights, h)[..., 0, :], size)
    response = fft(tf.reshape(mean, [-1, size]))
    ramp = np.exp(-2j * np.pi * arguments.first_lag(l_min) * np.arange(size) / size)
    return tf.reshape(to_centred(response, ramp), [-1, *mean.shape[1:]])


def blocks_to_time_channel(h: tf.Tensor, rg: ResourceGrid) -> tf.Tensor:
    """Sionna's ``h_time``: the polynomial through each symbol's blocks, at every sample.

    A symbol's polynomial also covers its cyclic prefix, and the last one the channel's tail.

    Parameters
    ----------
    h : [batch, num_rx, num_rx_ant, num_tx, num_streams, num_ofdm_symbols, num_blocks, l_tot]
        Block taps on every symbol.
    rg
        The grid.

    Returns
    -------
    [batch, num_rx, num_rx_ant, num_tx, num_streams, num_time_samples + l_tot - 1, l_tot]
        The input of Sionna's ``ApplyTimeChannel``.
    """
    timing = Timing(rg)
    h = _block_taps(h, timing.num_symbols)
    size, (num_blocks, num_taps) = timing.fft_size, h.shape[-2:]
    samples = np.arange(timing.num_samples + num_taps - 1)
    symbols = np.searchsorted(timing.starts[:-1] + size, samples, side="right")
    shapes = legendre_basis(size, num_blocks, samples - timing.starts[symbols])
    weights = tf.constant(blocks_to_legendre(size, num_blocks).T @ shapes, h.dtype.real_dtype)
    return sum(
        scale(weights[block, :, None], tf.gather(h[..., block, :], symbols, axis=-2))
        for block in range(num_blocks)
    )
