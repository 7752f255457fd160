"""Channel prediction by the basis expansion model."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..checks import arguments, inputs
from ..checks.inputs import check_block_taps, check_error_variance
from ..grid.frame import Frame
from ..grid.layout import block_tap_outputs, merge_streams, total_error
from ..kernels.bases import band_gram
from ..kernels.loops import scan_symbols
from ..kernels.numerics import ratio, rms_or_one, scale
from ..kernels.streams import for_each_stream
from ..sequential import bem
from ..sequential.forecasts import Forecast, RecordForecast, RidgeForecast, add_all, weighted_record
from .base.layer import Layer, register

MAX_BASIS_ORDER = 2048
MAX_PSEUDO_INVERSE_SYMBOLS = 700
#: The fit's distance from its estimates, over their errors together, at which the model is wrong.
LARGEST_MISFIT = 4.0


@register
class BEMPredictor(Layer):
    r"""Fits complex exponentials to the estimated taps, and evaluates them on every symbol.

    .. math::
        \hat{\mathbf A} = \hat{\boldsymbol{\mathcal H}} \boldsymbol\Lambda^{-1} \boldsymbol\Phi^H
        (\boldsymbol\Phi \boldsymbol\Lambda^{-1} \boldsymbol\Phi^H + (Q + 1) \mathbf I)^{-1},
        \qquad \boldsymbol{\mathcal H} = \hat{\mathbf A} \boldsymbol\Phi_{\mathrm{Full}}

    Each block is dated at its centre. The diagonal :math:`\boldsymbol\Lambda` holds each
    estimate's error over the channel's power, times ``regularization``. The weights
    ``doppler_grid`` (in units of ``max_doppler``) and ``log_regularization`` can be trained.

    .. warning::
        ``err_var`` holds only for a channel within ``max_doppler`` of 0 Hz. With a carrier
        frequency offset (CFO) or a higher Doppler it stays small while the prediction fails. The
        first eager call whose fit misses its own estimates gives a :class:`ModelWarning`; a
        compiled call cannot. :class:`ChannelPredictor` learns both itself.

    Parameters
    ----------
    rg
        The grid.
    max_doppler
        In Hz. Err upward.
    basis_order
        The paper's :math:`Q`: the basis has :math:`Q + 1` Dopplers. ``None`` takes one whose
        period is well past the frame's length.
    regularization
        A factor on the ridge that the noise calls for.
    pseudo_inverse
        Use the paper's literal :math:`\boldsymbol\Phi^\dagger`, which amplifies noise badly. The
        layer then has no weights.
    num_blocks
        Blocks a symbol in the output. ``None`` takes the input's.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    h : [batch, num_rx, num_rx_ant, num_tx, num_streams, symbols, num_blocks, l_tot], complex
        Block taps on the pilot symbols; with ``observed``, on every symbol.
    err_var : scalar, or broadcastable to ``h``
        The error variance of each tap. From 1e20, the estimate is ignored.
    observed : [batch, num_ofdm_symbols], optional
        1 on the symbols where ``h`` holds an estimate, 0 elsewhere.

    Output
    ------
    h : [batch, num_rx, num_rx_ant, num_tx, num_streams, num_ofdm_symbols, num_blocks, l_tot]
        Block taps on every symbol.
    err_var : like ``h``, real
        A symbol's error variance, shared evenly among its taps.
    """

    _compile_eager_calls = True

    def __init__(
        self,
        rg: ResourceGrid,
        max_doppler: float,
        *,
        basis_order: int | None = None,
        regularization: float = 1.0,
        pseudo_inverse: bool = False,
        num_blocks: int | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self._frame = frame = Frame(rg)
        frame.require_pilots()
        self.rg = rg
        self.num_blocks = num_blocks if num_blocks is None else frame.block_count(num_blocks)
        resolved = min(frame.resolved_blocks, self.num_blocks or arguments.MAX_BLOCKS)
        self.max_doppler = arguments.doppler(max_doppler, frame.subcarrier_spacing, resolved)
        self.basis_order = self._checked_order(basis_order)
        self.regularization = checks.number("regularization", regularization)
        self.pseudo_inverse = checks.flag("pseudo_inverse", pseudo_inverse)
        self._has_warned = False
        self._grid = np.linspace(-1, 1, self.basis_order + 1) if self.basis_order else np.zeros(1)
        if self.pseudo_inverse:
            if not frame.pilots.any(2).all():
                raise ValueError(
                    "pseudo_inverse=True needs every stream on every pilot symbol, and this grid's "
                    "take turns. Use the regularised default."
                )
            if frame.num_symbols > MAX_PSEUDO_INVERSE_SYMBOLS:
                raise ValueError(
                    f"pseudo_inverse=True is limited to {MAX_PSEUDO_INVERSE_SYMBOLS} symbols, and "
                    f"the grid has {frame.num_symbols}. Use the regularised default."
                )
            return
        if not self.regularization:
            raise ValueError(
                "regularization=0 leaves no ridge. For that, pass pseudo_inverse=True."
            )
        self.doppler_grid = self._weight("doppler_grid", self._grid)
        self.log_regularization = self._weight("log_regularization", np.log(self.regularization))

    def _weight(self, name: str, value: np.ndarray) -> keras.Variable:
        def initializer(shape: tuple[int, ...], dtype: str) -> tf.Tensor:
            return tf.constant(value, dtype, shape)

        return self.add_weight(shape=value.shape, initializer=initializer, name=name)

    def _checked_order(self, basis_order: int | None) -> int:
        duration = self._frame.num_samples / self._frame.sample_rate
        if basis_order is None:
            basis_order = bem.default_basis_order(self.max_doppler, duration)
            if basis_order > MAX_BASIS_ORDER:
                raise ValueError(
                    f"max_doppler={self.max_doppler:g} Hz over {duration * 1e3:.1f} ms needs "
                    f"basis_order={basis_order}, past the limit of {MAX_BASIS_ORDER}. Use a "
                    "shorter frame, or TrackingDetector."
                )
        basis_order = checks.integer("basis_order", basis_order, 0, MAX_BASIS_ORDER)
        if basis_order < 2 * self.max_doppler * duration:
            checks.warn(
                f"basis_order={basis_order} (Q) is too small for the frame: the basis repeats "
                f"after {basis_order / (2e-3 * self.max_doppler):.2f} ms, and the frame lasts "
                f"{duration * 1e3:.2f} ms. Pass None, or "
                f"{bem.default_basis_order(self.max_doppler, duration)}."
            )
        return basis_order

    def call(
        self, h: tf.Tensor, err_var: tf.Tensor, observed: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        outputs = self._run(h, err_var, observed)
        if tf.executing_eagerly() and not (self._has_warned or self.pseudo_inverse):
            self._warn_of_misfit(*outputs, *map(self._convert, (h, err_var, observed)))
        return outputs

    def _warn_of_misfit(
        self,
        fit: tf.Tensor,
        claim: tf.Tensor,
        h: tf.Tensor,
        err_var: tf.Tensor,
        observed: tf.Tensor | None,
    ) -> None:
        frame, error = self._frame, total_error(err_var, h)
        seen = self._seen(h, error, observed) > 0
        if observed is None:
            fit, claim = (tf.gather(x, frame.pilot_symbols, axis=5) for x in (fit, claim))
        missed = merge_streams(tf.reduce_mean(fit, 6) - tf.reduce_mean(h, 6), 2)
        misfit = bem.in_band_power(missed, band_gram(frame.occupied * 1.0, h.shape[-1]))
        allowed = error + total_error(claim, fit)
        excess = float(ratio(*(tf.reduce_sum(x[seen]) for x in (misfit, allowed))))
        if excess > LARGEST_MISFIT:
            self._has_warned = True
            checks.warn(
                f"{self.name} misses its own estimates by {10 * np.log10(excess):.0f} dB more than "
                "their errors allow, so its err_var is void. The channel has a frequency offset, "
                f"its Doppler passes max_doppler={self.max_doppler:g} Hz, or the err_var given is "
                "too small. Add the offset to max_doppler, or use ChannelPredictor. This is said "
                "only once."
            )

    def _seen(self, h: tf.Tensor, error: tf.Tensor, observed: tf.Tensor | None) -> tf.Tensor:
        """1 where ``error [batch * stream, antenna, symbol]`` is an estimate's, and else 0."""
        seen = tf.where(error >= bem.UNSEEN, tf.zeros_like(error), tf.ones_like(error))
        if observed is None:
            return seen
        flags = observed + tf.zeros_like(tf.math.real(h[:, 0, 0, 0, 0, :, 0, 0]))
        return seen * for_each_stream(flags, self._frame.num_streams)[:, None]

    def _check(self, h: Any, err_var: Any, observed: Any) -> None:
        frame = self._frame
        num_symbols = len(frame.pilot_symbols) if observed is None else frame.num_symbols
        check_block_taps("h", h, frame.stream_shape, num_symbols, None)
        frame.block_count(h.shape[-2])
        frame.require_room(h.shape[-1])
        check_error_variance(err_var, h)
        if observed is None:
            return
        if self.pseudo_inverse:
            raise ValueError(
                "observed cannot be used with pseudo_inverse=True, which is factored in advance "
                "for the pilot symbols. Use the regularised default."
            )
        if inputs.static_shape("observed", observed)[1:] != [num_symbols]:
            raise ValueError(
                f"observed has shape {list(observed.shape)}. Pass [batch, {num_symbols}]: one "
                "flag for each symbol."
            )
        if tf.as_dtype(observed.dtype).is_complex:
            raise TypeError("observed is complex. Pass 1 for a symbol with an estimate, or 0.")
        if observed.shape[0] != 1:
            inputs.same_batch("observed", observed, h, "h")

    def _compute(
        self, h: tf.Tensor, err_var: tf.Tensor, observed: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        frame = self._frame
        taps, error = merge_streams(h, 3), total_error(err_var, h)
        seen = self._seen(h, error, observed)
        symbols = frame.pilot_symbols if observed is None else np.arange(frame.num_symbols)
        taps = tf.where(seen[..., None, None] > 0, taps, tf.zeros_like(taps))
        error = tf.where(seen > 0, error, tf.zeros_like(error))
        level = rms_or_one(taps, [2, 3, 4])
        taps, error = scale(1 / level, taps), error / level[..., 0, 0] ** 2
        forecast = self._forecast(taps, error, seen, [])
        state = add_all(forecast, symbols, taps, tf.where(seen > 0, error, bem.UNSEEN))

        def step(symbol: tf.Tensor, _: tuple[()]) -> tuple[tuple[()], tuple[tf.Tensor, tf.Tensor]]:
            return (), forecast.predict(state, symbol)

        like = tf.repeat(taps[:, :, 0, :1], self.num_blocks or h.shape[-2], 2)
        _, (taps, error) = scan_symbols(step, (), frame.num_symbols, (like, error[..., 0]))
        return block_tap_outputs(taps, error, level[:, :, 0, 0, 0], h, frame.stream_shape)

    def _phi(self, grid: tf.Tensor, num_blocks: int) -> tf.Tensor:
        times = self._frame.block_samples(num_blocks) / self._frame.sample_rate
        return bem.exponentials(self.max_doppler * tf.cast(grid, tf.float64), tf.constant(times))

    def _forecast(self, taps: tf.Tensor, error: tf.Tensor, seen: tf.Tensor, order: Any) -> Forecast:
        """The predictor as a recursion, for the estimates along axis 2, then ``order``."""
        frame = self._frame
        num_blocks, num_taps = taps.shape[-2:]
        counts = (num_blocks, self.num_blocks or num_blocks)
        if self.pseudo_inverse:
            known = np.zeros((frame.num_symbols, frame.num_symbols), bool)
            known[:, frame.pilot_symbols] = True
            for index, symbol in enumerate(order):
                known[symbol, order[:index]] = True
            with tf.init_scope():
                seen_phi, wanted_phi = (self._phi(self._grid, n).numpy() for n in counts)
            weights = bem.pseudo_inverse_weights(seen_phi, wanted_phi, known)
            return RecordForecast(weighted_record(weights), taps[:, :, 0], frame.num_symbols)

        def mean(x: tf.Tensor) -> tf.Tensor:
            return ratio(tf.reduce_sum(seen * x, 2), tf.reduce_sum(seen, 2))

        in_band = bem.in_band_power(taps, band_gram(frame.occupied * 1.0, num_taps))
        power = bem.channel_power(mean(tf.reduce_mean(in_band, -1)), mean(error))
        cycles = self.max_doppler / frame.subcarrier_spacing / num_blocks
        model_error = bem.block_model_error(cycles, num_taps * num_blocks / frame.fft_size)
        # One tensor for equal counts, so that XLA multiplies it with the covariance once.
        phi = {n: self._phi(self.doppler_grid.value, n) for n in dict.fromkeys(counts)}
        seen_phi, wanted_phi = (phi[n] for n in counts)
        regularization = tf.exp(self.log_regularization.value)
        return RidgeForecast(seen_phi, wanted_phi, power, num_taps, model_error, regularization)
