"""Frequency responses of one continuing channel, at any times, from any of Sionna's models."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.channel import CIRDataset
from sionna.phy.channel.tr38901 import CDL, TDL, SystemLevelChannel

from ..grid.soundings import Soundings
from ..grid.timing import Timing
from ..kernels.cfo import phasor
from ..nr.high_speed_train import HighSpeedTrain
from ..private_names import read
from .convolution import MAX_CYCLES_PER_KNOT, cubic_weights, interpolate
from .draws import checked_doppler


def highest_dopplers(model: Any, timing: Timing) -> np.ndarray | None:
    """``[batch or 1, transmitter]``, in Hz, or ``None`` if the model does not state them now."""
    if isinstance(model, TDL | CDL | HighSpeedTrain):
        return np.full((1, 1), checked_doppler(model, timing))
    if not isinstance(model, SystemLevelChannel) or not tf.executing_eagerly():
        return None
    scenario = read(model, "scenario")
    if scenario.ut_velocities is None:
        raise ValueError("The channel model has no topology. Call its set_topology first.")
    if scenario.direction != "uplink":
        raise ValueError(
            f"The channel model has direction={scenario.direction!r}, but the SRS goes from the "
            'users to the base station. Make it with direction="uplink".'
        )
    return np.linalg.norm(scenario.ut_velocities, axis=-1) / float(scenario.lambda_0)


def draw_responses(
    model: Any, batch_size: int, soundings: Soundings, times: np.ndarray, dtype: tf.DType
) -> tf.Tensor:
    """``[batch, num_rx, num_rx_ant, num_tx, num_tx_ant, time, subcarrier]``."""
    dopplers = highest_dopplers(model, soundings)
    # Without a Doppler to go by, a knot for each symbol follows any channel that has no ICI.
    rate = soundings.subcarrier_spacing
    if dopplers is not None:
        rate = max(dopplers.max() / MAX_CYCLES_PER_KNOT, 1.0)
    positions = (times - times.min()) * rate
    count = int(cubic_weights(positions)[0].max()) + 1
    gains, delays = model(batch_size, count, rate)
    if gains.shape[-1] == 1:
        gains = tf.repeat(gains, count, -1)
    elif isinstance(model, CIRDataset) or gains.shape[-1] not in (count, None):
        raise ValueError(
            f"The channel model gave {gains.shape[-1]} time steps at a rate of its own, but was "
            f"asked for {count} at {rate:g} Hz. Use a model that takes the rate, or a static one."
        )
    if gains.shape[0] not in (batch_size, None):
        raise ValueError(
            f"batch_size={batch_size}, but the channel model gave {gains.shape[0]} drops. Pass the "
            "batch size of its topology."
        )
    gains = interpolate(tf.linalg.matrix_transpose(tf.cast(gains, dtype)), positions)
    if len(delays.shape) == 4:
        delays = delays[:, :, None, :, None]
    cycles = tf.cast(delays, dtype.real_dtype)[..., None] * soundings.frequencies
    return gains @ phasor(-2 * np.pi * cycles)
