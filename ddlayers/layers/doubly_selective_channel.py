"""Sionna's time-domain channel, from a few samples of the model a symbol."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import AWGN, cir_to_time_channel
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..channel.convolution import (
    MAX_CYCLES_PER_KNOT,
    convolve,
    cubic_weights,
    interpolate,
    num_knots,
)
from ..channel.draws import checked_doppler, draw_paths
from ..channel.model_configs import model_from_config, model_to_config
from ..checks import arguments, inputs
from ..grid.layout import nan_if_negative
from ..grid.timing import Timing
from ..kernels.numerics import abs2, ratio, scale
from .base.layer import Layer, register


@register
class DoublySelectiveChannel(Layer):
    r"""Sionna's ``TimeChannel`` at a small part of its time and memory.

    .. math::
        y[n] = \sum_{\ell} h[n, \ell]\, x[n - \ell] + w[n]

    The model is sampled a few times a symbol and the taps are interpolated cubically. The same
    seed gives ``TimeChannel``'s output, with true inter-symbol interference if the prefix is
    short. Each call draws a new channel from ``sionna.phy.config``.

    Parameters
    ----------
    channel_model
        Any Sionna channel model. A ``TDL``, ``CDL`` or :class:`HighSpeedTrain` can be saved with
        the layer.
    rg
        The grid, which gives the bandwidth and the symbol times.
    l_min, l_max
        The first and last lag of the channel, in samples.
    return_channel
        Also return the true block taps.
    whole_sample_delays
        Round each delay down to a whole sample, as the paper does, instead of sinc taps.
    normalize_channel
        Scale each link to unit mean energy over the frame, as ``TimeChannel`` does.
    num_blocks
        Blocks a symbol in the returned taps.
    knot_spacing
        Samples between draws of the model. It must be under
        ``0.075 * bandwidth / max_doppler``. ``None`` chooses so for those three models, and
        takes a quarter of ``fft_size`` for another model.
    sampling_frequency
        The rate in Hz of a model that has its own, such as a ``CIRDataset``. Its first step falls
        on the frame's first sample, and it must exceed 13 times the highest Doppler. ``None``
        takes a dataset as ``TimeChannel`` does: static, or with a step for each output sample.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    x : [batch, num_tx, num_tx_ant, num_time_samples], complex
        From Sionna's ``OFDMModulator``.
    no : scalar, or the leading axes of [batch, num_rx, num_rx_ant], optional
        Noise variance.

    Output
    ------
    y : [batch, num_rx, num_rx_ant, num_time_samples + l_tot - 1], complex
        The input of Sionna's ``OFDMDemodulator``.
    h : [batch, num_rx, num_rx_ant, num_tx, num_tx_ant, num_ofdm_symbols, num_blocks, l_tot]
        With ``return_channel``: the true block taps.
    """

    def __init__(
        self,
        channel_model: Any,
        rg: ResourceGrid,
        l_min: int,
        l_max: int,
        *,
        return_channel: bool = False,
        whole_sample_delays: bool = False,
        normalize_channel: bool = False,
        num_blocks: int = 4,
        knot_spacing: int | None = None,
        sampling_frequency: float | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        if not callable(channel_model):
            raise TypeError(
                f"channel_model={channel_model!r:.60} cannot be called. Pass a Sionna channel "
                "model, such as TDL or CDL, before the grid."
            )
        self._timing = timing = Timing(rg)
        self.channel_model, self.rg = channel_model, rg
        self.l_min, self.l_max = arguments.lags(l_min, l_max)
        self.return_channel = checks.flag("return_channel", return_channel)
        self.whole_sample_delays = checks.flag("whole_sample_delays", whole_sample_delays)
        self.normalize_channel = checks.flag("normalize_channel", normalize_channel)
        self.num_blocks = checks.integer("num_blocks", num_blocks, 1, arguments.MAX_BLOCKS)
        doppler = checked_doppler(channel_model, timing)
        cycles = max(doppler / timing.sample_rate, 1e-12)
        widest = max(int(MAX_CYCLES_PER_KNOT / cycles), 1)
        if knot_spacing is None:
            halvings = math.ceil(math.log2(timing.fft_size / widest)) if doppler else 2
            knot_spacing = max(timing.fft_size >> max(halvings, 0), 1)
        self.knot_spacing = checks.integer("knot_spacing", knot_spacing, 1, timing.num_samples)
        if self.knot_spacing > widest:
            checks.warn(
                f"knot_spacing={self.knot_spacing} is too wide for the channel model's Doppler, so "
                f"the channel will differ from Sionna's. Pass None, or at most {widest}."
            )
        if sampling_frequency is not None:
            sampling_frequency = checks.number(
                "sampling_frequency", sampling_frequency, 1, unit="Hz"
            )
        self.sampling_frequency = sampling_frequency
        # Sionna makes its generator on first use, which fails while Keras infers shapes.
        _ = config.tf_rng
        self._awgn = AWGN(precision=self.precision)
        timing.warn_of_short_prefix(self.l_min, self.l_max)

    def call(self, x: tf.Tensor, no: tf.Tensor | None = None) -> Any:
        return self._run(x, no)

    def _check(self, x: Any, no: Any) -> None:
        axes = [("batch", None), ("num_tx", None), ("num_tx_ant", None)]
        hint = "Pass the output of Sionna's OFDMModulator, with the grid's cyclic prefix lengths."
        inputs.complex_input("x", x, [*axes, ("num_time_samples", self._timing.num_samples)], hint)
        if no is not None:
            inputs.variance_input("no", no)

    def _compute(self, x: tf.Tensor, no: tf.Tensor | None) -> Any:
        taps = self._draw(x)
        receivers = list(taps.shape[1:3])
        num_inputs = x.shape[1] * x.shape[2]
        flat = tf.reshape(taps, [-1, receivers[0] * receivers[1], num_inputs, *taps.shape[-2:]])
        y = convolve(tf.reshape(x, [-1, num_inputs, x.shape[-1]]), flat, self.knot_spacing)
        y = tf.reshape(y, [-1, *receivers, y.shape[-1]])
        if no is not None:
            inputs.noise_shape(no, y)
            y = tf.ensure_shape(self._awgn(y, nan_if_negative(no)), y.shape)
        if not self.return_channel:
            return y
        centres = self._timing.block_samples(self.num_blocks)
        return y, interpolate(taps, centres / self.knot_spacing)

    def _draw(self, x: tf.Tensor) -> tf.Tensor:
        """``[batch, num_rx, num_rx_ant, num_tx, num_tx_ant, knot, tap]``."""
        rate, num_taps = self._timing.sample_rate, self.l_max - self.l_min + 1
        num_samples = self._timing.num_samples + num_taps - 1
        count = num_knots(num_samples, self.knot_spacing)
        knots = self.knot_spacing * np.arange(count)
        paths = draw_paths(
            self.channel_model, x, self._timing, num_taps, knots, self.sampling_frequency
        )
        gains, delays = tf.cast(paths[0], self.cdtype), tf.cast(paths[1], self.rdtype)
        if self.whole_sample_delays:
            # The margin keeps a delay of exactly n samples from rounding down to n - 1.
            delays = tf.floor(delays * rate + 1e-4) / rate
        # Sionna's taps for each path alone, so that a matrix product can sum the paths.
        num_paths = gains.shape[-2] or tf.shape(gains)[-2]
        alone = tf.ones_like(gains[..., :1, :1]) * tf.eye(num_paths, dtype=self.cdtype)
        pulses = cir_to_time_channel(rate, alone, delays, self.l_min, self.l_max)
        taps = tf.matmul(gains, pulses, transpose_a=True)
        taps = tf.ensure_shape(taps, [*gains.shape[:5], count, num_taps])
        if not self.normalize_channel:
            return taps
        knots, weights = cubic_weights(np.arange(num_samples) / self.knot_spacing)
        shares = np.bincount(knots.ravel(), weights.ravel(), count)[:, None] / num_samples
        energy = tf.reduce_sum(abs2(taps) * shares, [5, 6], keepdims=True)
        energy = tf.reduce_mean(energy, [2, 4], keepdims=True)
        return scale(ratio(1.0, tf.sqrt(energy)), taps)

    def _encode(self, name: str) -> Any:
        if name == "channel_model":
            return model_to_config(self.channel_model)
        return super()._encode(name)

    @classmethod
    def _decode(cls, name: str, value: Any) -> Any:
        return model_from_config(value) if name == "channel_model" else super()._decode(name, value)
