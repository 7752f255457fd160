"""The paper's receiver as one layer."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..checks import arguments
from ..checks.inputs import require_noise
from ..grid.layout import (
    block_tap_outputs,
    demodulator_ramp,
    merge_streams,
    noise_per_antenna,
    received_spectra,
    signal_level,
    total_error,
)
from ..kernels.legendre_order import legendre_counts
from ..kernels.numerics import scale, swap_axes
from ..kernels.qam import SquareQAM
from ..sequential.algorithm import SequentialSettings, detect_sequentially, nearest_first
from ..sequential.forecasts import Forecast, Record, RecordForecast, add_all
from ..sequential.pilots import PilotEstimator
from .base.detector import Detector, same_shape, sublayer
from .base.layer import register
from .bem_predictor import BEMPredictor


@register
class SequentialDetector(Detector):
    """The paper's Algorithm 1: predict, equalise, decide, and use the decisions as pilots.

    It does the work of :class:`DDLSChannelEstimator`, :class:`BEMPredictor`,
    :class:`ICIEqualizer` and a demapper, one data symbol after another.

    Parameters
    ----------
    rg
        A Sionna grid of one stream, whose pilot symbols carry no data.
    l_min, l_max
        The first and last lag of the channel, in samples.
    max_doppler
        In Hz. Err upward.
    num_bits_per_symbol
        2, 4, 6 or 8: Sionna's 4- to 256-QAM.
    data_aided
        ``False`` predicts from the pilots alone: the paper's BEM-only receiver.
    order
        Every data symbol's index in the grid, in the order of detection. ``None`` takes those
        nearest to the pilots first, and the earlier of two.
    num_blocks, read_guards
        As for :class:`DDLSChannelEstimator`.
    basis_order, regularization, pseudo_inverse
        As for :class:`BEMPredictor`.
    predictor
        A Keras layer in place of the ``BEMPredictor`` that those three describe. Before each
        symbol it is called as a ``BEMPredictor`` is, with ``(h, err_var, observed)`` scaled to
        about unit power, and returns ``(h, err_var)``.
    demapper
        A Keras layer from ``(x_hat, no_eff)`` to the LLRs that are returned. The virtual pilots
        stay the nearest points.
    num_iterations
        Conjugate-gradient steps of the equaliser; the LS takes a quarter as many. ``None``
        chooses from the Doppler and the modulation, and saves time by leaving the channel's
        highest Legendre orders out of the equaliser's later steps.
    return_details
        Also return a dictionary of intermediate results.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    y : [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex
        From Sionna's ``OFDMDemodulator``. All receivers' antennas are combined.
    no : scalar, or the leading axes of [batch, num_rx, num_rx_ant]
        Noise variance.

    Output
    ------
    llr : [batch, num_tx, num_streams, num_data_symbols * num_bits_per_symbol], real
        ``log P(1) / P(0)``.
    details : dict, with ``return_details``
        - ``h`` and ``err_var``: the block taps that each data symbol was detected with, and the
          LS estimate on pilot symbols.
        - ``x_hat`` and ``no_eff``: as from :class:`ICIEqualizer`.
        - ``order``: ``[batch, data symbols]``, the attribute :attr:`order` for each example.
    """

    _qam: SquareQAM
    _details = ("err_var", "h", "no_eff", "order", "x_hat")

    def __init__(
        self,
        rg: ResourceGrid,
        l_min: int,
        l_max: int,
        max_doppler: float,
        num_bits_per_symbol: int,
        data_aided: bool = True,
        *,
        order: Sequence[int] | None = None,
        num_blocks: int | None = None,
        basis_order: int | None = None,
        regularization: float = 1.0,
        pseudo_inverse: bool = False,
        predictor: keras.layers.Layer | None = None,
        demapper: keras.layers.Layer | None = None,
        num_iterations: int | None = None,
        read_guards: bool = False,
        return_details: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        qam = SquareQAM(arguments.bits_per_symbol(num_bits_per_symbol))
        self._set_up(rg, l_min, l_max, qam, sublayer("demapper", demapper), return_details)
        if self._frame.num_streams > 1:
            raise ValueError(
                f"The grid has num_tx={rg.num_tx} and num_streams_per_tx={rg.num_streams_per_tx}, "
                "but SequentialDetector is the paper's receiver for one stream. Use "
                "TrackingDetector."
            )
        self.read_guards = checks.flag("read_guards", read_guards)
        self._ramp = demodulator_ramp(self._frame.fft_size, self.l_min)
        if max_doppler is None:
            raise TypeError(
                "max_doppler=None, but SequentialDetector needs the Doppler in Hz. Pass it, or use "
                "TrackingDetector, which estimates it."
            )
        self.max_doppler = checks.number("max_doppler", max_doppler)
        self.data_aided = checks.flag("data_aided", data_aided)
        self._pilots = PilotEstimator(self._frame, self.l_min, self.l_max, num_blocks)
        self.num_blocks = self._pilots.num_blocks
        #: The data symbols, in the order of detection.
        self.order = self._checked_order(order)
        settings: dict[str, Any] = {
            "basis_order": basis_order,
            "regularization": regularization,
            "pseudo_inverse": pseudo_inverse,
        }
        self._own_predictor = predictor is None
        if predictor is None:
            predictor = BEMPredictor(
                rg,
                max_doppler,
                num_blocks=self.num_blocks,
                precision=self.precision,
                name="predictor",
                **settings,
            )
            settings = {name: getattr(predictor, name) for name in settings}
        elif tuple(settings.values()) != (None, 1.0, False):
            raise ValueError(
                f"{settings} would be ignored, since a predictor is given. Set them on that layer."
            )
        elif not isinstance(predictor, BEMPredictor):
            arguments.doppler(max_doppler, self._frame.subcarrier_spacing, self.num_blocks)
        self.basis_order, self.regularization, self.pseudo_inverse = settings.values()
        self.predictor: Any = sublayer("predictor", predictor)
        self._own_iterations = num_iterations is None
        if num_iterations is None:
            spread = min(self.max_doppler / self._frame.subcarrier_spacing, 0.5)
            num_iterations = 5 + round(50 * spread * self.num_bits_per_symbol)
        self.num_iterations = arguments.iterations("num_iterations", num_iterations)

    def _num_late_legendre(self) -> int:
        predictor = self.predictor
        # Other predictions need not keep to a Doppler.
        is_bounded = type(predictor) is BEMPredictor and not predictor.pseudo_inverse
        if not (self._own_iterations and is_bounded):
            return self.num_blocks
        doppler = 2 * np.pi * predictor.max_doppler / self._frame.subcarrier_spacing
        return legendre_counts(doppler, self.num_bits_per_symbol)[1]

    def _checked_order(self, order: Sequence[int] | None) -> tuple[int, ...]:
        frame = self._frame
        if order is None:
            return tuple(nearest_first(frame.data_symbols, frame.pilot_symbols).tolist())
        listed = [checks.integer("order entry", n, 0, frame.num_symbols - 1) for n in order]
        counts = np.bincount(listed, minlength=frame.num_symbols)
        for symbol in np.flatnonzero(counts != frame.is_data):
            kind = "a data" if frame.is_data[symbol] else "not a data"
            raise ValueError(
                f"order lists symbol {symbol}, which is {kind} symbol, {counts[symbol]} times. "
                "List each data symbol once, by its index in the grid."
            )
        return tuple(listed)

    @classmethod
    def _migrate(cls, config: dict[str, Any], version: int) -> dict[str, Any]:
        # Format 1 read the guard carriers, and would lose accuracy at the band's edges without
        # them.
        return config | {"read_guards": True} if version < 2 else config

    def _encode(self, name: str) -> Any:
        if name == "predictor" and self._own_predictor:
            return None
        if name == "num_iterations" and self._own_iterations:
            return None
        return list(self.order) if name == "order" else super()._encode(name)

    def call(self, y: tf.Tensor, no: tf.Tensor) -> Any:
        return self._run(y, no)

    def _check(self, y: Any, no: Any) -> None:
        require_noise(no, self)
        self._frame.check_received(y, no, self._frame.num_symbols)

    def _compute(self, y: tf.Tensor, no: tf.Tensor) -> Any:
        frame, order = self._frame, np.array(self.order)
        is_read = frame.occupied | self.read_guards
        spectra = received_spectra(y, self._ramp, is_read)
        level = signal_level(spectra)
        spectra = scale(1 / level[..., None, None], spectra)
        noise = noise_per_antenna(no, y) / level**2
        taps = self._pilots.estimate(spectra, noise, is_read)
        error = noise[..., None] * self._pilots.noise_gain[0].sum(-1).mean(-1)
        forecast = self._forecast(taps, error, y)
        settings = SequentialSettings(
            order=order,
            regression=self._pilots.regression,
            qam=self._qam,
            occupied=frame.occupied,
            is_read=is_read,
            num_steps=self.num_iterations,
            num_late_legendre=self._num_late_legendre(),
            num_ls_steps=max(self.num_iterations // 4, 2) if self.data_aided else 0,
            keeps_channel=self.return_details,
        )
        state = add_all(forecast, frame.pilot_symbols, taps, error)
        results = detect_sequentially(spectra, noise, forecast, state, settings)
        in_time = (tf.gather(x, np.argsort(order), axis=1) for x in results.data)
        outputs = self._demap(*map(frame.data_elements, in_time))
        if self.return_details:
            # Symbols with neither pilots nor data take the row of zeros at the end.
            rows = np.full(frame.num_symbols, len(order) + len(frame.pilot_symbols))
            rows[np.r_[order, frame.pilot_symbols]] = np.arange(rows[0])

            def on_every_symbol(on_data: tf.Tensor, on_pilots: tf.Tensor) -> tf.Tensor:
                on_pilots = swap_axes(on_pilots, 1, 2)
                parts = [on_data, on_pilots, tf.zeros_like(on_pilots[:, :1])]
                return tf.gather(tf.concat(parts, 1), rows, axis=1)

            taps, error = map(on_every_symbol, results.channel, (taps, error))
            outputs["h"], outputs["err_var"] = block_tap_outputs(taps, error, level, y, (1, 1))
            outputs["order"] = tf.zeros_like(level[:, :1], tf.int32) + order.astype(np.int32)
        return self._outputs(outputs)

    def _forecast(self, taps: tf.Tensor, error: tf.Tensor, y: tf.Tensor) -> Forecast:
        predictor = self.predictor
        if type(predictor) is BEMPredictor and predictor.num_blocks in (None, self.num_blocks):
            self._frame.require_same(predictor._frame, "predictor")
            order = list(self.order) if self.data_aided else []
            return predictor._forecast(taps, error, tf.ones_like(error), order)

        def predict(record: Record, symbol: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            seen_taps, seen_error = (swap_axes(x, 1, 2) for x in record[:2])
            h, err_var = block_tap_outputs(
                seen_taps, seen_error, tf.ones_like(error[..., 0]), y, (1, 1)
            )
            new_h, new_var = predictor(h, err_var, tf.ones_like(error[:, 0, :1]) * record[2])
            new_h = tf.cast(same_shape("The predictor's h", new_h, h), self.cdtype)
            on_all = (merge_streams(new_h, 3), total_error(tf.cast(new_var, self.rdtype), new_h))
            return tf.gather(on_all[0], symbol, axis=2), tf.gather(on_all[1], symbol, axis=2)

        return RecordForecast(predict, taps[:, :, 0], self._frame.num_symbols)
