"""The tracking receiver as one layer, for whole frames and for streams."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Constellation, Demapper
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..checks import arguments
from ..coding.code_feedback import CodeFeedback, encoder_to_config
from ..grid.spreading import checked_spreading
from ..kernels.constellation import AnyConstellation, Modulation
from ..kernels.qam import SquareQAM
from ..tracking.details import Details
from ..tracking.frame_tracking import FrameTracking, Tracked, TrackerState, TrackingSettings
from ..tracking.results import SymbolResults
from .base import constellations
from .base.detector import Detector, sublayer
from .base.layer import register

#: The most precision of a lost symbol's estimates, and the largest of its LLRs.
LOST_PRECISION = 1e-3


@register
class TrackingDetector(Detector):
    """Detects data and tracks the channel together, with no pilots after the first ones.

    It is a decision-directed receiver. A Kalman filter predicts each symbol's channel. Soft ICI
    cancellation and channel estimation from the soft decisions then alternate. All streams are
    detected jointly, and each one's power delay profile is learnt from the signal. After the first
    :attr:`num_start_symbols` symbols the receiver is causal, so :meth:`start` and :meth:`step` give
    the results of one call on the whole frame.

    Parameters
    ----------
    rg
        A Sionna grid with up to 8 streams, and pilots in any pattern that separates them.
    l_min, l_max
        The first and last lag of the channel, in samples.
    max_doppler
        In Hz, of the fastest user; err upward. It bounds the spread around the user's carrier
        frequency offset (CFO). ``None`` estimates it for each stream and example.
    num_bits_per_symbol
        2, 4, 6 or 8: Sionna's 4- to 256-QAM. With a ``constellation``, its own: 1 to 8.
    causal
        ``False`` lets later symbols improve earlier ones. It takes two to three times as long, and
        gives up streaming.
    expect_offset
        ``False`` centres the Doppler spectrum on zero, whatever the signal shows. On a link with no
        CFO, that avoids the errors from mistaking fading for one.
    spreading
        ``"dft"`` for DFT-s-OFDM or ``"dd"`` for OTFS, as in the transmitter's :class:`Spreader`.
        The outputs are then those of the QAM symbols before it.
    num_iterations
        Iterations of detection and channel estimation for each symbol; 1.5 times as many with
        several streams or beyond 4-QAM. Time grows in step with it.
    encoder
        The link's ``LDPC5GEncoder``, if whole codewords fill each OFDM symbol. Decoded bits then
        serve as the virtual pilots. The output is still the input for your own decoder.
    constellation
        The mapper's Sionna ``Constellation``, with the power 1, if it is not QAM. Each call reads
        its points anew, and gradients reach them. A saved model stores their present values.
    demapper
        Sionna's ``Demapper``, or a Keras layer, from ``(x_hat, no_eff)`` to the LLRs that are
        returned. The tracking keeps its own soft decisions, on a ``Demapper``'s constellation.
    return_details
        Also return a dictionary of intermediate results.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    y : [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex
        From Sionna's ``OFDMDemodulator`` or ``OFDMChannel``. All receivers' antennas are combined.
    no : scalar, the leading axes of [batch, num_rx, num_rx_ant], or ``None``
        Noise variance. ``None`` estimates it.

    Output
    ------
    llr : [batch, num_tx, num_streams, num_data_symbols * num_bits_per_symbol], real
        ``log P(1) / P(0)``; near zero on a lost symbol.
    details : dict, with ``return_details``
        - ``h`` and ``err_var``: block taps on every symbol, in 4 blocks.
        - ``x_hat`` and ``no_eff``: as from :class:`ICIEqualizer`.
        - ``lost``: ``[batch, symbols]``, true where tracking of any stream was lost. Without the
          details, the first eager call that loses a symbol issues a :class:`ModelWarning`.
        - ``lost_streams``: ``[batch, num_tx, num_streams, symbols]``, the same for each stream.
        - ``max_doppler`` and ``max_doppler_std``: ``[batch]``, the latest estimate in Hz for a
          Jakes spectrum, and its standard error, of the fastest user.
        - ``user_max_doppler`` and ``user_max_doppler_std``: ``[batch, num_tx]``, of each user.
        - ``user_frequency_offset`` and ``user_frequency_offset_std``: ``[batch, num_tx]``, the
          centre of each user's spectrum in Hz, from their oscillator and their motion together.
        - ``no``: ``[batch, num_rx, num_rx_ant]``, the latest estimate.
    """

    _details = (
        *("err_var", "h", "lost", "max_doppler", "no", "no_eff", "x_hat", "max_doppler_std"),
        *("lost_streams", "user_max_doppler", "user_max_doppler_std"),
        *("user_frequency_offset", "user_frequency_offset_std"),
    )

    def __init__(
        self,
        rg: ResourceGrid,
        l_min: int,
        l_max: int,
        max_doppler: float | None,
        num_bits_per_symbol: int,
        *,
        causal: bool = True,
        expect_offset: bool = True,
        spreading: str | None = None,
        num_iterations: int = 4,
        encoder: LDPC5GEncoder | None = None,
        constellation: Constellation | None = None,
        demapper: keras.layers.Layer | Demapper | None = None,
        return_details: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.constellation = constellation
        self._sent = sent = constellations.sent_constellation(
            constellation, demapper, num_bits_per_symbol
        )
        modulation: Modulation = (
            SquareQAM(arguments.bits_per_symbol(num_bits_per_symbol))
            if sent is None
            else AnyConstellation(sent)
        )
        if not isinstance(demapper, Demapper):
            sublayer("demapper", demapper)
        self._set_up(rg, l_min, l_max, modulation, demapper, return_details)
        frame = self._frame
        if max_doppler is not None:
            max_doppler = arguments.tracked_doppler(max_doppler, frame.subcarrier_spacing)
        self.max_doppler = max_doppler
        self.num_iterations = arguments.iterations("num_iterations", num_iterations)
        self.causal = checks.flag("causal", causal)
        self.expect_offset = checks.flag("expect_offset", expect_offset)
        self.spreading = None if spreading is None else checked_spreading(spreading, frame)
        self.encoder, self._has_warned = encoder, False
        settings = TrackingSettings(
            lags=(self.l_min, self.l_max),
            window_lag=self.l_min,
            max_doppler=max_doppler,
            qam=self._qam,
            num_iterations=self.num_iterations,
            keeps_details=self.return_details,
            decoder=encoder and CodeFeedback(encoder, frame, self._qam),
            spreading=self.spreading,
            expects_cfo=self.expect_offset,
        )
        self._tracking = FrameTracking(frame, settings)

    @classmethod
    def _migrate(cls, config: dict[str, Any], version: int) -> dict[str, Any]:
        # Format 1 estimated no CFO, and at low SNR estimating one costs accuracy.
        return config | {"expect_offset": False} if version < 2 else config

    @property
    def num_start_symbols(self) -> int:
        """How many symbols :meth:`start` needs, to the end of the first two bursts of pilots."""
        return self._tracking.schedule.num_start_symbols

    def call(self, y: tf.Tensor, no: tf.Tensor | None = None) -> Any:
        return self._warn_of_loss(*self._run(y, no, self._points()))

    def start(self, y: tf.Tensor, no: tf.Tensor | None = None) -> tuple[Any, TrackerState]:
        """Begin a stream with the grid's first symbols: :attr:`num_start_symbols` or more.

        Returns what a call returns, for the data among those symbols, and the state.
        """
        y, no = self._streamed(y, no)
        if not self.num_start_symbols <= y.shape[3] <= self._frame.num_symbols:
            raise ValueError(
                f"y has {y.shape[3]} symbols, but a stream starts with the first pilots. Pass "
                f"from {self.num_start_symbols} to {self._frame.num_symbols} symbols."
            )
        if np.ptp(self._frame.data[: y.shape[3]].sum((0, 2))):
            raise ValueError(
                f"y has {y.shape[3]} symbols, in which the streams have unequal numbers of data, "
                "so their LLRs make no tensor. Start with the symbols up to the end of a pattern."
            )
        outputs, state = self._compiled("_start")(y, no, self._points())
        return self._warn_of_loss(*outputs), state

    def step(
        self, y: tf.Tensor, no: tf.Tensor | None, state: TrackerState
    ) -> tuple[Any, TrackerState]:
        """Continue a stream with its next symbols: one, a slot, or any other number.

        Returns what a call returns, and the next state. Every symbol has its place in the LLRs,
        which are zero where there are no data. Past the grid's end, all symbols are data.
        """
        y, no = self._streamed(y, no)
        if not isinstance(state, TrackerState):
            raise TypeError(
                f"state is a {type(state).__name__}. Call step(y, no, state) with the state that "
                "start or the last step returned."
            )
        batch_size, num_antennas = y.shape[0], y.shape[1] * y.shape[2]
        mean = state.track.kalman_state.mean
        shape = [
            batch_size and batch_size * self._frame.num_streams,
            None,
            2,
            num_antennas,
            self._tracking.basis.rank,
        ]
        if not mean.shape.is_compatible_with(shape) or state.level.dtype != self.rdtype:
            raise ValueError(
                f"The state, for a batch of {state.level.shape[0]} with {mean.shape[3]} antennas, "
                f"does not fit this detector and y of shape {list(y.shape)}. Pass its own."
            )
        outputs, state = self._compiled("_step")(y, no, self._points(), state)
        return self._warn_of_loss(*outputs), state

    def _with_lock(self, y: tf.Tensor, no: tf.Tensor | None = None) -> tuple[Any, tf.Tensor]:
        """A call, and its lost flags without the cost of the other details."""
        y, no = (*self._checked_inputs((y, no), {})[0], None)[:2]
        outputs, lost = self._run(y, no, self._points())
        return self._warn_of_loss(outputs, lost), lost

    def _check(self, y: Any, no: Any) -> None:
        self._frame.check_received(y, no, self._frame.num_symbols)
        self._frame.warn_of_few_antennas(y)

    def _streamed(self, y: Any, no: Any) -> tuple[tf.Tensor, tf.Tensor | None]:
        if not self.causal:
            raise ValueError(
                "causal=False needs the whole frame at once, so it cannot stream. Call the layer "
                "on the frame, or make one with causal=True."
            )
        y, no = self._convert(y), self._convert(no)
        self._frame.check_received(y, no, None)
        self._frame.warn_of_few_antennas(y)
        return y, no

    def _points(self) -> tf.Tensor | None:
        return constellations.current_points(self._sent)

    def _compute(self, y: tf.Tensor, no: tf.Tensor | None, points: tf.Tensor | None) -> Any:
        return self._start(y, no, points)[0]

    def _warn_of_loss(self, outputs: Any, lost: tf.Tensor) -> Any:
        """A user who has not asked for the flags still learns of a loss, once."""
        if self.return_details or self._has_warned or not tf.executing_eagerly():
            return outputs
        if count := int(tf.math.count_nonzero(lost)):
            self._has_warned = True
            checks.warn(
                f"{self.name} lost the channel on {count} of {int(tf.size(lost))} symbols, whose "
                "LLRs are near zero. The SNR or the pilots are too low for this Doppler, "
                "max_doppler or l_max is too small, or the symbols' phases jump. "
                'return_details=True gives the flags as details["lost"]. This is said only once.'
            )
        return outputs

    def _start(
        self, y: tf.Tensor, no: tf.Tensor | None, points: tf.Tensor | None
    ) -> tuple[Any, TrackerState]:
        symbols = np.flatnonzero(self._frame.is_data[: y.shape[3]])

        def elements(x: tf.Tensor) -> tf.Tensor:
            return self._frame.data_elements(tf.gather(x, symbols, axis=1), symbols)

        with constellations.with_points(self._sent, points):
            if self.causal:
                tracked = self._tracking.start(y, no)
            else:
                tracked, smoother = self._tracking.forward_pass(y, no)
                tracked = tracked._replace(results=smoother.smooth(tracked.results))
            outputs = self._soft_bits(tracked.results, elements)
        return self._report(outputs, tracked, y), tracked.state

    def _step(
        self, y: tf.Tensor, no: tf.Tensor | None, points: tf.Tensor | None, state: TrackerState
    ) -> tuple[Any, TrackerState]:
        with constellations.with_points(self._sent, points):
            tracked, data = self._tracking.step(y, no, state)
            outputs = self._soft_bits(tracked.results, self._frame.data_elements)
        is_data = self._for_each_bit(self._frame.data_elements(data))
        outputs["llr"] *= tf.cast(is_data, self.rdtype)
        return self._report(outputs, tracked, y), tracked.state

    def _for_each_bit(self, x: tf.Tensor) -> tf.Tensor:
        bits = tf.stack([x] * self.num_bits_per_symbol, -1)
        return tf.reshape(bits, [-1, *x.shape[1:-1], x.shape[-1] * self.num_bits_per_symbol])

    def _soft_bits(
        self, results: SymbolResults, elements: Callable[[tf.Tensor], tf.Tensor]
    ) -> dict[str, tf.Tensor]:
        """``llr``, ``x_hat`` and ``no_eff`` of the chosen ``elements``."""
        data = results.detected.data
        x_hat, precision = elements(data.symbols), elements(data.precision)
        lost = elements(results.lock.lost[..., None] + tf.zeros_like(data.precision)) > 0
        distrusted = tf.where(lost, LOST_PRECISION * tf.minimum(precision, 1), precision)
        outputs = self._demap(x_hat, distrusted)
        if self.demapper is None:
            # So low a precision would change the amplitude bits' signs. This keeps the decisions.
            llr = self._qam.llr(x_hat, precision)
            outputs["llr"] = tf.where(self._for_each_bit(lost), LOST_PRECISION * tf.tanh(llr), llr)
        return outputs

    def _report(
        self, outputs: dict[str, tf.Tensor], tracked: Tracked, y: tf.Tensor
    ) -> tuple[Any, tf.Tensor]:
        """What a call returns, and the lost flags."""
        frame, (results, state) = self._frame, tracked
        lost_streams = tf.reshape(results.lock.lost > 0, [-1, *frame.stream_shape, y.shape[3]])
        lost = tf.reduce_any(lost_streams, [1, 2])
        if self.return_details:
            outputs |= {"lost": lost, "lost_streams": lost_streams}
            details = Details(self._tracking, results, state.level, y)
            outputs |= details.doppler_and_cfo()
            outputs["no"] = details.noise_variance(results.statistics.noise[:, -1])
            outputs["h"], outputs["err_var"] = details.block_taps()
            fastest = tf.argmax(outputs["user_max_doppler"], 1)
            chosen = tf.one_hot(fastest, frame.stream_shape[0], dtype=self.rdtype)
            for name in ("max_doppler", "max_doppler_std"):
                outputs[name] = tf.reduce_sum(chosen * outputs[f"user_{name}"], 1)
        return self._outputs(outputs), lost

    def _encode(self, name: str) -> Any:
        if name == "encoder" and self.encoder is not None:
            return encoder_to_config(self.encoder)
        if name == "constellation" and self.constellation is not None:
            # A demapper stores the one that they share.
            is_stored = isinstance(self.demapper, Demapper)
            return None if is_stored else constellations.constellation_to_config(self.constellation)
        if name == "demapper" and isinstance(self.demapper, Demapper):
            return constellations.demapper_to_config(self.demapper)
        return super()._encode(name)

    @classmethod
    def _decode(cls, name: str, value: Any) -> Any:
        if name == "encoder" and value is not None:
            return LDPC5GEncoder(**value)
        if name == "constellation" and value is not None:
            return constellations.constellation_from_config(value)
        if name == "demapper" and "demapping_method" in (value or {}):
            return constellations.demapper_from_config(value)
        return super()._decode(name, value)
