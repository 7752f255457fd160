"""Runs the tracker over a grid's OFDM symbols, from Sionna's ``y`` to each symbol's results."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..detection.data_detection import DataDetector, Decoder
from ..detection.joint_detection import JointDetector, inner_iterations
from ..estimation.channel_fit import ChannelFitter
from ..estimation.doppler_band import DopplerBand
from ..estimation.measurement import Measurement
from ..estimation.pilot_values import PilotValues
from ..estimation.response_basis import ResponseBasis
from ..grid.frame import Frame
from ..grid.layout import demodulator_ramp, noise_per_antenna, received_spectra, signal_level
from ..grid.pilot_coverage import PilotCoverage
from ..kernels.constellation import Modulation
from ..kernels.equalization import Equalized
from ..kernels.legendre_order import legendre_counts
from ..kernels.loops import scan_symbols
from ..kernels.numerics import double, scale
from ..kernels.spreading import Spreading
from .results import OMITTED, ChannelEstimate, Detected, LockStatus, Statistics, SymbolResults
from .schedule import Schedule, Steps
from .smoother import ForwardPass, Smoother
from .tracker import Track, Tracker

#: With ``max_doppler=None``, the Legendre order is chosen for this Doppler, in subcarrier spacings.
UNKNOWN_DOPPLER = 0.2


class TrackingSettings(NamedTuple):
    """What a layer tells the tracker about its link."""

    #: The channel's first and last lag, and the lag at which the FFT window opens, in samples.
    lags: tuple[int, int]
    window_lag: int
    #: In Hz. ``None`` estimates it.
    max_doppler: float | None
    qam: Modulation
    #: Of detection and channel estimation, for each symbol.
    num_iterations: int
    #: Whether the results hold the channel estimate and the statistics.
    keeps_details: bool
    decoder: Decoder | None = None
    spreading: str | None = None
    #: A lower rate tolerates more noise, and so a lower Legendre order.
    code_rate: float = 1.0
    expects_cfo: bool = True


class TrackerState(NamedTuple):
    """A stream's state: tensors of fixed size. Pass it on unchanged; its fields may change."""

    track: Track
    #: ``[batch, antenna]``: the amplitude by which the received signal is divided.
    level: tf.Tensor
    next_symbol: tf.Tensor


class Tracked(NamedTuple):
    """The results of a run, with the symbols on axis 1, and the state after the last symbol."""

    results: SymbolResults
    state: TrackerState


class _Normalized(NamedTuple):
    """The signal and the noise variance, after dividing the signal by its level; and the pilots."""

    spectra: tf.Tensor
    noise: tf.Tensor | None
    level: tf.Tensor
    pilots: PilotValues


class FrameTracking:
    """The tracker for one grid: on a whole frame, or on a stream of symbols."""

    def __init__(self, frame: Frame, settings: TrackingSettings) -> None:
        self.frame, self._settings = frame, settings
        coverage = PilotCoverage(frame, *settings.lags)
        first_tap = settings.lags[0] - settings.window_lag
        self.basis = ResponseBasis(frame.occupied, coverage.num_taps, first_tap)
        self.schedule = Schedule(frame, self.basis, coverage)
        self._pilots = [
            x.numpy() for x in PilotValues.of(tf.constant(frame.pilots[None]), self.basis)
        ]
        self.ramp = demodulator_ramp(frame.fft_size, settings.window_lag)
        hertz = settings.max_doppler
        self._doppler = hertz and 2 * np.pi * hertz / frame.subcarrier_spacing
        widest = 2 * np.pi * UNKNOWN_DOPPLER if self._doppler is None else self._doppler
        efficiency = settings.code_rate * settings.qam.num_bits
        self._num_legendre, self._num_solver_legendre = legendre_counts(widest, efficiency)
        kind = settings.spreading
        self._spreading = None if kind is None else Spreading(kind, frame.bins, frame.fft_size)

    def start(self, y: tf.Tensor, no: tf.Tensor | None, pilots: tf.Tensor | None = None) -> Tracked:
        """Track the grid's first symbols, as many as ``y`` has.

        ``pilots [batch or 1, pilot symbol, stream, subcarrier]`` replace the values of the grid's.
        """
        signal = self._normalize(y, no)
        if pilots is not None:
            signal = signal._replace(pilots=PilotValues.of(pilots, self.basis))
        return self._from_start(self._tracker(y), signal, for_smoother=False)

    def forward_pass(self, y: tf.Tensor, no: tf.Tensor | None) -> tuple[Tracked, Smoother]:
        """Track all of the grid's symbols, and prepare a smoother that iterates on them."""
        tracker, signal = self._tracker(y), self._normalize(y, no)
        results, state = tracked = self._from_start(tracker, signal, for_smoother=True)
        fixed = ForwardPass.of(
            tracker, signal.spectra, signal.pilots, state.track.profile, results, signal.noise
        )
        return tracked, Smoother(tracker, fixed, self.schedule.elapsed[:-1], self.schedule.symbol)

    def step(
        self, y: tf.Tensor, no: tf.Tensor | None, state: TrackerState
    ) -> tuple[Tracked, tf.Tensor]:
        """Track a stream's next symbols. Also returns their data mask from ``Schedule.data``."""
        signal = self._normalize(y, no, state.level)
        steps = self.schedule.later_steps(state.next_symbol, y.shape[3])
        track, results = self._run(self._tracker(y), state.track, signal, steps, for_smoother=False)
        state = TrackerState(track, signal.level, state.next_symbol + y.shape[3])
        return Tracked(results, state), self.schedule.data(steps.rows)

    def _tracker(self, y: tf.Tensor) -> Tracker:
        """A new tracker for each trace, so that its tables are constants that XLA can fold."""
        frame, settings = self.frame, self._settings
        streams = (frame.num_streams, frame.stream_shape[1])
        detector = JointDetector(
            fitter=ChannelFitter(self.basis, self._num_legendre, y.dtype.real_dtype, *streams),
            data=DataDetector(settings.qam, frame.num_streams, self._spreading),
            num_iterations=inner_iterations(
                settings.num_iterations, settings.qam.num_bits, frame.num_streams
            ),
            num_solver_legendre=self._num_solver_legendre,
            decoder=settings.decoder,
            is_multiplexed=bool(len(frame.multiplexed_symbols)),
        )
        return Tracker(detector, self._doppler, settings.expects_cfo)

    def _normalize(
        self, y: tf.Tensor, no: tf.Tensor | None, level: tf.Tensor | None = None
    ) -> _Normalized:
        """Unless ``level`` is given, the first pilots set it."""
        spectra = received_spectra(y, self.ramp, self.frame.occupied)
        if level is None:
            pilots, on_pilots = self.schedule.start_pilots, self._on_pilots(spectra)
            level = signal_level(tf.where(pilots.data_free, on_pilots, tf.zeros_like(on_pilots)))
            level /= pilots.amplitude
        noise = None if no is None else noise_per_antenna(no, y) / level**2
        sent = PilotValues(
            *(tf.constant(x, y.dtype if np.iscomplexobj(x) else level.dtype) for x in self._pilots)
        )
        return _Normalized(scale(1 / level[..., None, None], spectra), noise, level, sent)

    def _on_pilots(self, spectra: tf.Tensor) -> tf.Tensor:
        pilots = self.schedule.start_pilots
        gathered = tf.gather(spectra, pilots.symbols.ravel(), axis=2)
        return tf.reshape(gathered, [-1, spectra.shape[1], *pilots.data_free.shape])

    def _from_start(self, tracker: Tracker, signal: _Normalized, for_smoother: bool) -> Tracked:
        schedule, num_symbols = self.schedule, signal.spectra.shape[2]
        on_pilots = self._on_pilots(signal.spectra)
        track = tracker.acquire(
            on_pilots, schedule.start_pilots, signal.pilots, signal.noise, schedule.lead
        )
        steps = schedule.first_steps(num_symbols)
        track, results = self._run(tracker, track, signal, steps, for_smoother)

        # A symbol that both the backward and the forward pass detected keeps the later result.
        last_step = len(steps.symbols) - 1 - np.unique(steps.symbols[::-1], return_index=True)[1]
        results = tf.nest.map_structure(lambda x: tf.gather(x, last_step, axis=1), results)
        # The first symbols wait for the later pilots, so a contradiction there flags them too.
        has_waited = np.arange(num_symbols) < schedule.num_start_symbols
        contradicted = results.lock.contradicted[:, schedule.num_start_symbols - 1, None]
        withdrawn = contradicted * (has_waited & self.frame.is_data[:num_symbols])
        lock = results.lock._replace(lost=tf.maximum(results.lock.lost, withdrawn))
        state = TrackerState(track, signal.level, tf.constant(num_symbols, tf.int64))
        return Tracked(results._replace(lock=lock), state)

    def _run(
        self, tracker: Tracker, track: Track, signal: _Normalized, steps: Steps, for_smoother: bool
    ) -> tuple[Track, SymbolResults]:
        def step(index: tf.Tensor, track: Track) -> tuple[Track, SymbolResults]:
            position, row, transition = tf.nest.map_structure(lambda x: tf.gather(x, index), steps)
            symbol = self.schedule.symbol(
                row, tf.gather(signal.spectra, position, axis=2), signal.pilots
            )
            return tracker.step(track, symbol, transition, signal.noise)

        like = self._results_like(tracker.fitter, track, signal.spectra, for_smoother)
        return scan_symbols(step, track, len(steps.symbols), like)

    def _results_like(
        self, fitter: ChannelFitter, track: Track, spectra: tf.Tensor, for_smoother: bool
    ) -> SymbolResults:
        """Tensors with the shapes and dtypes of those results of one symbol that are stored."""
        flag, row = track.lock.out_of_lock, fitter.shared(spectra[:, 0, 0])
        error, keeps_details = fitter.shared(track.noise), self._settings.keeps_details
        coefficients = tf.stack([track.motion.doppler.last.value] * fitter.num_legendre, 1)

        def stored_if(is_needed: bool, like: Any) -> Any:
            return like if is_needed else OMITTED

        band = DopplerBand(*[double(flag)] * len(DopplerBand._fields))
        statistics = Statistics(track.noise, flag, flag, flag, flag, flag, double(flag), band)
        return SymbolResults(
            Detected(
                Equalized(row, tf.math.real(row)),
                stored_if(keeps_details, ChannelEstimate(coefficients, error)),
                stored_if(
                    for_smoother, Measurement(coefficients, double(error), flag, flag[:, None])
                ),
            ),
            LockStatus(
                lost=flag,
                contradicted=flag,
                rejected=stored_if(for_smoother, flag),
                excess_innovation=stored_if(for_smoother, double(error)),
            ),
            stored_if(keeps_details or for_smoother, statistics),
        )
