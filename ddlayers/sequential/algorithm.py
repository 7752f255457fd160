"""The paper's Algorithm 1: detect a symbol, then use its decisions as pilots."""

from typing import Any

import numpy as np
import tensorflow as tf

from ..kernels.equalization import equalize
from ..kernels.loops import scan_symbols
from ..kernels.numerics import scale, working_noise
from ..kernels.operator import SymbolChannel
from ..kernels.qam import SquareQAM
from .forecasts import Forecast
from .least_squares import BlockRegression, with_leakage


def nearest_first(data_symbols: np.ndarray, pilot_symbols: np.ndarray) -> np.ndarray:
    """Data symbols by distance from the pilots; of equally near ones, the earlier first."""
    distances = abs(data_symbols[:, None] - pilot_symbols).min(1)
    return data_symbols[np.argsort(distances, kind="stable")]


def detect_sequentially(
    spectra: tf.Tensor,
    noise: tf.Tensor,
    order: np.ndarray,
    forecast: Forecast,
    state: Any,
    regression: BlockRegression,
    qam: SquareQAM,
    occupied: np.ndarray,
    is_read: np.ndarray,
    num_steps: int,
    num_late_terms: int,
    num_ls_steps: int,
    keep_channel: bool,
) -> dict[str, tf.Tensor]:
    """Detect the symbols of ``spectra [batch, antenna, symbol, subcarrier]`` that ``order`` lists.

    ``num_ls_steps=0`` leaves the decisions unused. The results come in the order of detection.
    """
    mask = tf.constant(occupied * 1.0, noise.dtype)

    def step(index: tf.Tensor, state: Any) -> tuple[Any, dict[str, tf.Tensor]]:
        symbol = tf.gather(order, index)
        received = tf.gather(spectra, symbol, axis=2)
        taps, error = forecast.predict(state, symbol)
        channel = SymbolChannel.from_blocks(taps, 1.0 * is_read)
        variance = working_noise(noise + error)
        equalized = equalize(channel, received, variance, num_steps, mask, num_late_terms)
        if num_ls_steps:
            decisions = scale(mask, qam.nearest(equalized.symbols))
            samples = with_leakage(received, decisions, taps, is_read)
            measured = regression.solve(decisions, samples, taps, num_ls_steps)
            gain = regression.noise_gain(decisions)[:, None]
            state = forecast.add(state, symbol, measured, gain * noise)
        return state, equalized._asdict() | {"taps": taps, "error": error}

    row = spectra[:, 0, 0]
    outputs = {"symbols": row, "precision": tf.math.real(row)}
    if keep_channel:
        block_taps = tf.zeros([regression.num_blocks, regression.num_taps], spectra.dtype)
        outputs |= {"taps": spectra[:, :, :1, :1] * block_taps, "error": noise}
    return scan_symbols(step, state, len(order), outputs)[1]
