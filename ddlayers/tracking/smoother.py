r"""A two-filter Kalman smoother that detects every symbol again, after the forward pass.

Two Kalman filters run over the symbols' measurements, one forward and one backward in time. Their
predictions of a symbol leave out its own measurement, and together give its prior:

.. math::
    P^{-1} = P_f^{-1} + P_b^{-1} - I / p, \qquad m = P\, (P_f^{-1} m_f + P_b^{-1} m_b)

Detecting the symbol under that prior gives its new measurement. Tensors have the symbols on axis 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..detection.symbol import Symbol
from ..estimation.channel_fit import zeroth_order_only
from ..estimation.delay_profile import PowerDelayProfile
from ..estimation.doppler_band import DopplerBand
from ..estimation.doppler_estimate import MEMORY
from ..estimation.kalman import KalmanState
from ..estimation.measurement import Measurement
from ..estimation.pilot_values import PilotValues
from ..kernels.cfo import with_cfo
from ..kernels.loops import repeat, scan_symbols
from ..kernels.streams import by_stream, into_batch
from .pilot_check import inflate_covariance
from .results import Detected, SymbolResults
from .tracker import Tracker

#: Iterations for ``causal=False``. Each takes about as long as the forward pass.
NUM_ITERATIONS = 2
#: Symbols after which the CFO estimate has settled.
SETTLED = 27


def _at(nest: Any, index: tf.Tensor) -> Any:
    return tf.nest.map_structure(lambda x: tf.gather(x, index, axis=1), nest)


class ForwardPass(NamedTuple):
    """What the smoother takes from the forward pass and never updates. The batch is on axis 0."""

    #: ``[batch, antenna, symbol, subcarrier]``.
    spectra: tf.Tensor
    pilots: PilotValues
    #: Of the last power delay profile.
    kl_basis: tf.Tensor
    power: tf.Tensor
    #: For each symbol.
    band: DopplerBand
    noise: tf.Tensor
    excess_innovation: tf.Tensor
    rejected: tf.Tensor

    @classmethod
    def of(
        cls,
        tracker: Tracker,
        spectra: tf.Tensor,
        pilots: PilotValues,
        profile: PowerDelayProfile,
        results: SymbolResults,
        given_noise: tf.Tensor | None,
    ) -> "ForwardPass":
        """From the forward pass's last ``profile`` and its ``results``."""
        symbols, statistics = np.arange(spectra.shape[2]), results.statistics
        # The estimates are running means, so those of a later symbol are centred on this one.
        later = np.minimum(symbols + MEMORY // 2, symbols[-1])
        band, noise = _at([statistics.band, statistics.noise], later)
        near = _at(statistics.band, np.minimum(np.maximum(symbols, SETTLED), symbols[-1]))
        half_width = tf.maximum(band.half_width, near.half_width)
        return cls(
            spectra,
            pilots,
            profile.kl_basis,
            tracker.power(profile, noise[:, 0]),
            near._replace(half_width=half_width, time_varying=band.time_varying),
            tracker.noise(noise, None if given_noise is None else given_noise[:, None] + 0 * noise),
            results.lock.excess_innovation,
            results.lock.rejected,
        )


class Smoother(NamedTuple):
    """Each iteration maps the symbols' ``Detected`` results to better ones."""

    tracker: Tracker
    forward_pass: ForwardPass
    #: ``[symbol]``: the time since the symbol before.
    elapsed: np.ndarray
    #: Makes a ``Symbol`` from its index, its spectrum and the pilots.
    symbol: Callable[[tf.Tensor, tf.Tensor, PilotValues], Symbol]

    def smooth(self, results: SymbolResults) -> SymbolResults:
        """The forward pass's ``results`` after ``NUM_ITERATIONS`` iterations."""
        measurement, cfo = results.detected.measurement, self.forward_pass.band.intra_symbol_cfo
        # The measurements must refer to the smoother's CFO.
        change = results.statistics.intra_symbol_cfo - cfo
        coefficients = with_cfo(into_batch(measurement.coefficients), into_batch(change))
        measurement = measurement._replace(coefficients=by_stream(coefficients, len(self.elapsed)))
        first = results.detected._replace(measurement=measurement)
        return results._replace(
            detected=repeat(lambda _, last: self._iterate(last), first, NUM_ITERATIONS),
            statistics=results.statistics._replace(intra_symbol_cfo=cfo),
        )

    def _iterate(self, last: Detected) -> Detected:
        return self._detect_forward(self._filter_backward(last.measurement), last)

    def _readout(self, index: tf.Tensor, direction: float) -> tf.Tensor:
        return _at(self.forward_pass.band, index).readout(self.tracker.model, direction)

    def _advance(self, state: KalmanState, index: tf.Tensor, direction: float) -> KalmanState:
        """Predict across the time between the symbol ``index`` and the one before it."""
        band, elapsed = _at(self.forward_pass.band, index), tf.gather(self.elapsed, index)
        return band.advance(self.tracker.model, state, self.forward_pass.power, elapsed, direction)

    def _filter_backward(self, measurements: Measurement) -> KalmanState:
        """Each symbol's state as the later symbols predict it, starting with the last symbol."""
        fixed, count = self.forward_pass, len(self.elapsed)

        def step(steps: tf.Tensor, state: KalmanState) -> tuple[KalmanState, KalmanState]:
            index = count - 1 - steps
            updated = _at(measurements, index).update(
                state, self._readout(index, -1), fixed.kl_basis
            )
            return self._advance(updated, index, -1), state

        start = self.tracker.stationary(fixed.power)
        return scan_symbols(step, start, count, start)[1]

    def _detect_forward(self, backward: KalmanState, like: Detected) -> Detected:
        """Filter and detect in one pass, so that each prior has the newest earlier measurements."""
        fixed, count, tracker = self.forward_pass, len(self.elapsed), self.tracker
        kl_basis = fixed.kl_basis

        def step(index: tf.Tensor, state: KalmanState) -> tuple[KalmanState, Detected]:
            symbol = self.symbol(index, tf.gather(fixed.spectra, index, axis=2), fixed.pilots)
            cfo = _at(fixed.band.intra_symbol_cfo, index)
            detector, symbol = tracker.detector.with_cfos(cfo, symbol)
            fitter, readout = detector.fitter, self._readout(index, 1)
            noise, excess, rejected = _at(
                [fixed.noise, fixed.excess_innovation, fixed.rejected], index
            )
            state = inflate_covariance(self._advance(state, index, 1), fixed.power, excess)
            joined = state.join(_at(backward, count - 1 - index).reversed(), fixed.power)
            prior, _ = zeroth_order_only(joined.read(readout)[0], symbol.resolves_first_order)
            responses = fitter.responses(prior.mean, kl_basis)
            residual = symbol.received - fitter.channel(responses).apply(symbol.pilots)
            start = fitter.start(prior, responses, residual)
            detection = detector.detect(symbol, start, prior, kl_basis, noise)
            found = tracker.detected(detector, symbol, detection, rejected, prior, kl_basis, noise)
            return found.measurement.update(state, readout, kl_basis), found

        return scan_symbols(step, tracker.stationary(fixed.power), count, _at(like, 0))[1]
