"""The paper's Algorithm 1: decision-directed channel estimation, one symbol after another."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.equalization import Equalized, equalize
from ..kernels.loops import scan_symbols
from ..kernels.numerics import scale, working_noise
from ..kernels.operator import SymbolChannel
from ..kernels.qam import SquareQAM
from .forecasts import Forecast
from .least_squares import BlockRegression, with_leakage


class SequentialSettings(NamedTuple):
    """What stays fixed while a frame is detected."""

    #: The data symbols, in the order of detection.
    order: np.ndarray
    regression: BlockRegression
    qam: SquareQAM
    #: ``[subcarrier]``: those that carry a signal, and those that the receiver reads.
    occupied: np.ndarray
    is_read: np.ndarray
    #: The equaliser's CG steps, and the Legendre coefficients that its later steps use.
    num_steps: int
    num_late_legendre: int
    #: The CG steps of the decision-directed LS estimate. With 0, the decisions are not used.
    num_ls_steps: int
    keeps_channel: bool


class SequentialResults(NamedTuple):
    """For each data symbol in the order of detection, on axis 1."""

    data: Equalized
    #: The predicted block taps and their error variance; empty unless ``keeps_channel``.
    channel: tuple[tf.Tensor, ...]


def nearest_first(data_symbols: np.ndarray, pilot_symbols: np.ndarray) -> np.ndarray:
    """Data symbols by distance from the pilots; of equally near ones, the earlier first."""
    distances = abs(data_symbols[:, None] - pilot_symbols).min(1)
    return data_symbols[np.argsort(distances, kind="stable")]


def detect_sequentially(
    spectra: tf.Tensor,
    noise: tf.Tensor,
    forecast: Forecast,
    state: Any,
    settings: SequentialSettings,
) -> SequentialResults:
    """Detect the data of ``spectra [batch, antenna, symbol, subcarrier]``.

    ``state`` is that of the ``forecast`` after the pilots.
    """
    order, regression, is_read = settings.order, settings.regression, settings.is_read
    mask = tf.constant(settings.occupied * 1.0, noise.dtype)

    def step(index: tf.Tensor, state: Any) -> tuple[Any, SequentialResults]:
        symbol = tf.gather(order, index)
        received = tf.gather(spectra, symbol, axis=2)
        taps, error = forecast.predict(state, symbol)
        channel = SymbolChannel.from_blocks(taps, 1.0 * is_read)
        variance = working_noise(noise + error)
        equalized = equalize(
            channel, received, variance, settings.num_steps, mask, settings.num_late_legendre
        )
        if settings.num_ls_steps:
            decisions = scale(mask, settings.qam.nearest(equalized.symbols))
            samples = with_leakage(received, decisions, taps, is_read)
            measured = regression.solve(decisions, samples, taps, settings.num_ls_steps)
            gain = regression.noise_gain(decisions)[:, None]
            state = forecast.add(state, symbol, measured, gain * noise)
        return state, SequentialResults(equalized, (taps, error))

    row = spectra[:, 0, 0]
    like = SequentialResults(Equalized(row, tf.math.real(row)), ())
    if settings.keeps_channel:
        block_taps = tf.zeros([regression.num_blocks, regression.num_taps], spectra.dtype)
        like = like._replace(channel=(spectra[:, :, :1, :1] * block_taps, noise))
    return scan_symbols(step, state, len(order), like)[1]
