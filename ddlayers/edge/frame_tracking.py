"""The tracker run over a grid's symbols, from Sionna's ``y`` to estimates on every symbol."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.loops import Results, scan_symbols
from ..kernels.numerics import double, scale
from ..kernels.qam import SquareQAM
from ..kernels.tracking import smoother
from ..kernels.tracking.channel_fit import ChannelFitter
from ..kernels.tracking.doppler_model import polynomial_tolerance, terms_needed
from ..kernels.tracking.joint_detection import Decoder, JointDetector, rounds_for
from ..kernels.tracking.measurement import Measurement
from ..kernels.tracking.response_basis import ResponseBasis
from ..kernels.tracking.symbol import Symbol
from ..kernels.tracking.tracker import Move, Track, Tracker
from .frame import Frame
from .layout import demodulator_ramp, noise_per_antenna, received_spectra, signal_level
from .schedule import Schedule
from .sounding import Sounding

#: With ``max_doppler=None``, the model within a symbol is sized for this Doppler, in spacings.
UNKNOWN_DOPPLER = 0.2
_ESSENTIAL = ("symbols", "precision", "lost", "contradicted")


class TrackerState(NamedTuple):
    """A stream's state: tensors of fixed size. Pass it on unchanged; its fields may change."""

    track: Track
    level: tf.Tensor
    next_symbol: tf.Tensor


class FrameTracking:
    """Results are those of ``Tracker.step``, with the symbols on axis 1.

    ``kept`` names those wanted beside the estimates of the data and the lost flags.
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
    ) -> None:
        sounding = Sounding(frame, *lags)
        self.basis = ResponseBasis(frame.occupied, sounding.num_taps)
        self.schedule = Schedule(frame, self.basis, sounding)
        self._frame, self._kept = frame, (*_ESSENTIAL, *kept)
        self._ramp = demodulator_ramp(frame.fft_size, lags[0])
        self._angle = max_doppler and 2 * np.pi * max_doppler / frame.subcarrier_spacing
        num_rounds = rounds_for(num_iterations, qam.num_bits, frame.num_streams)
        self._detection = (qam, num_rounds, decoder, bool(len(frame.mixed_symbols)))
        widest = 2 * np.pi * UNKNOWN_DOPPLER if self._angle is None else self._angle
        self._num_terms = terms_needed(widest, polynomial_tolerance(qam.num_bits))

    def _tracker(self, y: tf.Tensor) -> Tracker:
        """Made in each trace, where its tables are constants that XLA can fold."""
        sizes = (self._num_terms, y.dtype.real_dtype, self._frame.num_streams)
        return Tracker(
            JointDetector(ChannelFitter(self.basis, *sizes), *self._detection), self._angle
        )

    def start(
        self, y: tf.Tensor, no: tf.Tensor | None, causal: bool
    ) -> tuple[Results, TrackerState]:
        """The grid's first symbols, as many as ``y`` has."""
        schedule, pilots, num_symbols = self.schedule, self.schedule.start_pilots, y.shape[3]
        spectra = received_spectra(y, self._ramp, self._frame.occupied)
        on_pilots = tf.gather(spectra, pilots.symbols.ravel(), axis=2)
        on_pilots = tf.reshape(on_pilots, [-1, spectra.shape[1], *pilots.clear.shape])
        on_pilots = tf.where(pilots.clear, on_pilots, tf.zeros_like(on_pilots))
        level = signal_level(on_pilots) / np.sqrt(np.mean(np.sum(abs(pilots.values) ** 2, 1)))
        spectra, on_pilots = (scale(1 / level[..., None, None], x) for x in (spectra, on_pilots))
        noise = None if no is None else noise_per_antenna(no, y) / level**2
        tracker = self._tracker(y)
        track = tracker.acquire(on_pilots, pilots, noise, schedule.lead)

        symbols, moves = schedule.opening(num_symbols)
        kept = self._kept if causal else (*self._kept, *smoother.NEEDED)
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
        if not causal:
            whole = (track.profile, results, schedule.elapsed[:num_symbols], noise)
            results = smoother.Smoother(tracker, *whole).smooth(
                lambda index: self._symbol(spectra, index, index)
            )
        return results, TrackerState(track, level, tf.constant(num_symbols, tf.int64))

    def step(
        self, y: tf.Tensor, no: tf.Tensor | None, state: TrackerState
    ) -> tuple[Results, TrackerState, tf.Tensor]:
        """The next symbols. Also returns where they have data, ``[stream, symbol, subcarrier]``."""
        schedule, symbols, level = self.schedule, np.arange(y.shape[3]), state.level
        spectra = received_spectra(y, self._ramp, self._frame.occupied)
        spectra = scale(1 / level[..., None, None], spectra)
        noise = None if no is None else noise_per_antenna(no, y) / level**2
        rows = tf.minimum(state.next_symbol + symbols, schedule.last_row)
        visits = (symbols, rows, *schedule.onward(rows))
        track, results = self._visit(
            self._tracker(y), state.track, spectra, noise, visits, self._kept
        )
        state = TrackerState(track, level, state.next_symbol + len(symbols))
        return results, state, schedule.data(rows)

    def _symbol(self, spectra: tf.Tensor, position: tf.Tensor, row: tf.Tensor) -> Symbol:
        return self.schedule.symbol(row, tf.gather(spectra, position, axis=2))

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
            return tracker.step(track, self._symbol(spectra, position, row), Move(*move), noise)

        fitter, flag = tracker.fitter, track.lock.adrift
        row, error = fitter.shared(spectra[:, 0, 0]), fitter.shared(track.noise)
        terms = tf.stack([track.doppler.last.value] * fitter.num_terms, 1)
        shapes = {"symbols": row, "precision": tf.math.real(row), "terms": terms, "error": error}
        shapes |= {"noise": track.noise, "unexpected": double(error)}
        shapes["measurement"] = Measurement(terms, double(error), flag, flag[:, None])
        return scan_symbols(step, track, len(visits[0]), {n: shapes.get(n, flag) for n in kept})
