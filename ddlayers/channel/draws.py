"""Path gains at the channel's knots, from any of Sionna's channel models."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import SPEED_OF_LIGHT, config
from sionna.phy.channel import CIRDataset
from sionna.phy.channel.tr38901 import CDL, TDL

from .. import checks
from ..checks import arguments
from ..grid.timing import Timing
from ..nr.high_speed_train import HighSpeedTrain
from ..private_names import read
from .convolution import resample


def checked_doppler(model: Any, timing: Timing) -> float:
    """The highest in Hz, with a warning of wrong units. Zero for a model that has none."""
    if isinstance(model, HighSpeedTrain):
        return model.max_doppler
    if not isinstance(model, TDL | CDL):
        return 0.0
    with tf.init_scope():
        speed, carrier = (float(read(model, n)) for n in ("max_speed", "carrier_frequency"))
        spread = float(model.delay_spread)
    if spread * timing.subcarrier_spacing > 1:
        checks.warn(
            f"The channel model's delay_spread={spread:g} is taken in seconds, and so outlasts a "
            "symbol: most paths will be missing. For 300 ns, pass 300e-9."
        )
    return speed * arguments.carrier(carrier) / SPEED_OF_LIGHT


def _call(model: Any, batch_size: Any, num_steps: int, rate: float) -> Any:
    return model(batch_size, num_steps, rate)


def _antennas(model: Any) -> list[int]:
    """``[num_rx, num_rx_ant]``, from a draw that leaves no trace."""
    with tf.init_scope():
        state = config.tf_rng.state.numpy()
        gains, _ = model(1, 1, 1.0)
        config.tf_rng.reset(state)
    return list(gains.shape[1:3])


def _draw(model: Any, x: tf.Tensor, num_steps: int, rate: float) -> tuple[tf.Tensor, tf.Tensor]:
    # Our layers are traced without AutoGraph, but UMi and its kin branch on tensors.
    is_plain = tf.executing_eagerly() or type(model) in (TDL, CDL, HighSpeedTrain)
    call = _call if is_plain else tf.autograph.to_graph(_call)
    gains, delays = map(
        tf.convert_to_tensor, call(model, x.shape[0] or tf.shape(x)[0], num_steps, rate)
    )
    wanted = [x.shape[0], None, None, *x.shape[1:3], None, None]
    if not gains.shape.is_compatible_with(wanted):
        raise ValueError(
            f"The channel model gave path gains of shape {gains.shape}, but x has {x.shape}. The "
            "model must have the batch size, transmitters and antennas of x."
        )
    gains = tf.ensure_shape(gains, wanted)
    if not gains.shape[1:3].is_fully_defined():
        wanted[1:3] = _antennas(model)
    wanted[-1] = gains.shape[-1] or num_steps
    return tf.ensure_shape(gains, wanted), delays


def draw_paths(
    model: Any,
    x: tf.Tensor,
    timing: Timing,
    num_taps: int,
    knots: np.ndarray,
    model_rate: float | None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Sionna's ``(a, tau)`` at ``knots``, which are evenly spaced samples from 0."""
    sample_rate, num_samples = timing.sample_rate, timing.num_samples + num_taps - 1
    rate, asked = sample_rate / float(knots[1]), len(knots)
    if model_rate is not None:
        rate, asked = model_rate, math.ceil(knots[-1] * model_rate / sample_rate) + 2
    gains, delays = _draw(model, x, asked, rate)
    count = gains.shape[-1]
    if count == 1:
        return tf.repeat(gains, len(knots), -1), delays
    if model_rate is None:
        # A dataset ignores the rate that it is asked for, even when its length happens to fit.
        if count == asked and not isinstance(model, CIRDataset):
            return gains, delays
        if count != num_samples:
            raise ValueError(
                f"The channel model gave {count} time steps at a rate of its own. State that rate "
                "in Hz as sampling_frequency; for one step a symbol it is "
                f"1 / rg.ofdm_symbol_duration. Only a static model needs none, or one sampled at "
                f"{sample_rate:g} Hz for Sionna's TimeChannel."
            )
        rate = sample_rate
    # Half a step is allowed for NR's longer prefixes, which the symbol rate leaves out.
    duration = timing.num_samples / sample_rate
    if (count + 0.5) / rate < duration:
        raise ValueError(
            f"The channel model's {count} time steps at sampling_frequency={rate:g} Hz last "
            f"{1e3 * count / rate:.3g} ms, but the frame {1e3 * duration:.3g} ms. Give more steps "
            "at that rate, or a shorter grid."
        )
    return resample(gains, knots * rate / sample_rate), delays
