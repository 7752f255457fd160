"""The tracker run over a grid's symbols, from Sionna's ``y`` to estimates on every symbol."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..detection.joint_detection import Decoder, JointDetector, rounds_for
from ..estimation.channel_fit import ChannelFitter
from ..estimation.doppler_band import DopplerBand
from ..estimation.measurement import Measurement
from ..estimation.response_basis import ResponseBasis
from ..grid.frame import Frame
from ..grid.layout import (
    block_tap_outputs,
    demodulator_ramp,
    noise_per_antenna,
    received_spectra,
    signal_level,
    to_centred,
)
from ..grid.pilot_coverage import Sounding
from ..kernels.cfo import with_offset
from ..kernels.legendre_order import SOLVER_SLACK, polynomial_tolerance, terms_needed
from ..kernels.loops import Results, scan_symbols
from ..kernels.numerics import double, scale
from ..kernels.qam import SquareQAM
from ..kernels.spreading import Spreading
from ..kernels.streams import by_stream, for_each_stream, into_batch
from . import smoother
from .schedule import Schedule
from .tracker import Move, Track, Tracker

#: With ``max_doppler=None``, the model within a symbol is sized for this Doppler, in spacings.
UNKNOWN_DOPPLER = 0.2
#: Each detail in Hz, and the tracker's result behind it.
_ANGLES = {
    "user_max_doppler": "angle",
    "user_max_doppler_std": "angle_error",
    "user_frequency_offset": "offset",
    "user_frequency_offset_std": "offset_error",
}
#: The results that the details are made from.
FOR_DETAILS = ("terms", "inner_offset", "error", "noise", "power", *_ANGLES.values())
_ESSENTIAL = ("symbols", "precision", "lost", "contradicted")


class TrackerState(NamedTuple):
    """A stream's state: tensors of fixed size. Pass it on unchanged; its fields may change."""

    track: Track
    level: tf.Tensor
    next_symbol: tf.Tensor


class _Input(NamedTuple):
    """The signal and the noise, both divided by the signal's level."""

    spectra: tf.Tensor
    noise: tf.Tensor | None
    level: tf.Tensor


class FrameTracking:
    """Results are those of ``Tracker.step``, with the symbols on axis 1.

    ``kept`` names those wanted beside the estimates of the data and the lost flags.
    ``window_lag`` is the demodulator's ``l_min``, if that is not the first of the ``lags``.
    A lower ``code_rate`` bears more noise, and so a coarser model of the channel.
    """

    def __init__(
        self,
        frame: Frame,
        lags: tuple[int, int],
        max_doppler: float | None,
        qam: SquareQAM,
        num_iterations: int,
        decoder: Decoder | None,
        kept: tuple[str, ...],
        window_lag: int | None = None,
        spreading: str | None = None,
        code_rate: float = 1.0,
        expects_offset: bool = True,
    ) -> None:
        window_lag, sounding = lags[0] if window_lag is None else window_lag, Sounding(frame, *lags)
        self.basis = ResponseBasis(frame.occupied, sounding.num_taps, lags[0] - window_lag)
        self.schedule = Schedule(frame, self.basis, sounding)
        self._frame, self._kept = frame, (*_ESSENTIAL, *kept)
        self._expects_offset = expects_offset
        self._ramp = demodulator_ramp(frame.fft_size, window_lag)
        self._angle = max_doppler and 2 * np.pi * max_doppler / frame.subcarrier_spacing
        num_rounds = rounds_for(num_iterations, qam.num_bits, frame.num_streams)
        spread = None if spreading is None else Spreading(spreading, frame.bins, frame.fft_size)
        widest = 2 * np.pi * UNKNOWN_DOPPLER if self._angle is None else self._angle
        tolerance = polynomial_tolerance(code_rate * qam.num_bits)
        self._num_terms, solver_terms = (
            terms_needed(widest, slack * tolerance) for slack in (1, SOLVER_SLACK)
        )
        is_mixed = bool(len(frame.mixed_symbols))
        self._detection = (qam, num_rounds, solver_terms, decoder, is_mixed, spread)

    def _tracker(self, y: tf.Tensor) -> Tracker:
        """Made in each trace, where its tables are constants that XLA can fold."""
        streams = (self._frame.num_streams, self._frame.stream_shape[1])
        fitter = ChannelFitter(self.basis, self._num_terms, y.dtype.real_dtype, *streams)
        return Tracker(JointDetector(fitter, *self._detection), self._angle, self._expects_offset)

    def start(self, y: tf.Tensor, no: tf.Tensor | None) -> tuple[Results, TrackerState]:
        """The grid's first symbols, as many as ``y`` has."""
        return self._open(self._tracker(y), self._input(y, no), self._kept)

    def whole(
        self, y: tf.Tensor, no: tf.Tensor | None
    ) -> tuple[TrackerState, Results, smoother.Smoother]:
        """All of the grid's symbols: the last state, the results, and a smoother for those."""
        tracker, given = self._tracker(y), self._input(y, no)
        results, state = self._open(tracker, given, (*self._kept, *smoother.NEEDED))
        walk = smoother.Walk.of(tracker, given.spectra, state.track.profile, results, given.noise)
        elapsed = self.schedule.elapsed[:-1]
        return state, results, smoother.Smoother(tracker, walk, elapsed, self.schedule.symbol)

    def _input(self, y: tf.Tensor, no: tf.Tensor | None, level: tf.Tensor | None = None) -> _Input:
        """Without a ``level``, it is taken from the first pilots."""
        spectra = received_spectra(y, self._ramp, self._frame.occupied)
        if level is None:
            pilots, on_pilots = self.schedule.start_pilots, self._on_pilots(spectra)
            level = signal_level(tf.where(pilots.clear, on_pilots, tf.zeros_like(on_pilots)))
            level /= np.sqrt(np.mean(np.sum(abs(pilots.values) ** 2, 1)))
        noise = None if no is None else noise_per_antenna(no, y) / level**2
        return _Input(scale(1 / level[..., None, None], spectra), noise, level)

    def _on_pilots(self, spectra: tf.Tensor) -> tf.Tensor:
        pilots = self.schedule.start_pilots
        gathered = tf.gather(spectra, pilots.symbols.ravel(), axis=2)
        return tf.reshape(gathered, [-1, spectra.shape[1], *pilots.clear.shape])

    def _open(
        self, tracker: Tracker, given: _Input, kept: tuple[str, ...]
    ) -> tuple[Results, TrackerState]:
        schedule, (spectra, noise, level) = self.schedule, given
        num_symbols = spectra.shape[2]
        track = tracker.acquire(
            self._on_pilots(spectra), schedule.start_pilots, noise, schedule.lead
        )

        symbols, moves = schedule.opening(num_symbols)
        track, results = self._visit(
            tracker, track, spectra, noise, (symbols, symbols, *moves), kept
        )
        last_visit = len(symbols) - 1 - np.unique(symbols[::-1], return_index=True)[1]
        results = tf.nest.map_structure(lambda x: tf.gather(x, last_visit, axis=1), results)
        # These symbols have waited for the later pilots, and so can still be withdrawn.
        waited = np.arange(num_symbols) < schedule.num_start_symbols
        contradicted = results["contradicted"][:, schedule.num_start_symbols - 1, None]
        withdrawn = contradicted * (waited & self._frame.is_data[:num_symbols])
        results["lost"] = tf.maximum(results["lost"], withdrawn)
        return results, TrackerState(track, level, tf.constant(num_symbols, tf.int64))

    def step(
        self, y: tf.Tensor, no: tf.Tensor | None, state: TrackerState
    ) -> tuple[Results, TrackerState, tf.Tensor]:
        """The next symbols. Also returns where they have data, ``[stream, symbol, subcarrier]``."""
        schedule, symbols = self.schedule, np.arange(y.shape[3])
        spectra, noise, level = self._input(y, no, state.level)
        rows, moves = schedule.onward(state.next_symbol + symbols)
        visits = (symbols, rows, *moves)
        track, results = self._visit(
            self._tracker(y), state.track, spectra, noise, visits, self._kept
        )
        state = TrackerState(track, level, state.next_symbol + len(symbols))
        return results, state, schedule.data(rows)

    def estimates(self, results: Results, level: tf.Tensor, y: tf.Tensor) -> Results:
        """The last symbol's noise, and each user's Doppler and offset: their streams' mean."""
        found = {"no": tf.reshape(results["noise"][:, -1] * level**2, [-1, *y.shape[1:3]])}
        for name, key in _ANGLES.items():
            angles = tf.reshape(results[key][:, -1], [-1, *self._frame.stream_shape])
            found[name] = self._frame.subcarrier_spacing / (2 * np.pi) * tf.reduce_mean(angles, 2)
        return found

    def mean_responses(
        self, results: Results, level: tf.Tensor, y: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Sionna's ``h_freq``, and its error variance."""
        terms = with_offset(into_batch(results["terms"]), into_batch(results["inner_offset"]))
        responses = self.basis.responses(terms[:, :1])
        responses = by_stream(to_centred(responses, self._ramp), y.shape[3])
        frame, level = self._frame, for_each_stream(level, self._frame.num_streams)
        # Laid out as the taps of one block, which share a symbol's error among them.
        error = frame.fft_size * results["error"]
        h, err_var = block_tap_outputs(responses, error, level, y, frame.stream_shape)
        return h[..., 0, :], err_var[..., 0, :]

    def _visit(
        self,
        tracker: Tracker,
        track: Track,
        spectra: tf.Tensor,
        noise: tf.Tensor | None,
        visits: tuple[Any, ...],
        kept: tuple[str, ...],
    ) -> tuple[Track, Results]:
        """``visits``: each one's symbol in ``spectra``, row of the schedule, and move."""

        def step(index: tf.Tensor, track: Track) -> tuple[Track, Results]:
            position, row, *move = (tf.gather(x, index) for x in visits)
            symbol = self.schedule.symbol(row, tf.gather(spectra, position, axis=2))
            return tracker.step(track, symbol, Move(*move), noise)

        fitter, flag = tracker.fitter, track.lock.adrift
        row, error = fitter.shared(spectra[:, 0, 0]), fitter.shared(track.noise)
        terms = tf.stack([track.motion.doppler.last.value] * fitter.num_terms, 1)
        shapes = {"symbols": row, "precision": tf.math.real(row), "terms": terms, "error": error}
        shapes |= {"noise": track.noise, "residual_noise": track.noise, "unexpected": double(error)}
        shapes |= {"inner_offset": double(flag), "band": DopplerBand(*[double(flag)] * 4)}
        shapes["measurement"] = Measurement(terms, double(error), flag, flag[:, None])
        return scan_symbols(step, track, len(visits[0]), {n: shapes.get(n, flag) for n in kept})
