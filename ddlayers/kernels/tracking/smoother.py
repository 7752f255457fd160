r"""Detection with the whole frame in view, once the tracker has walked through it.

The symbols' measurements are filtered forward and backward in time. Both predictions of a symbol,
which leave out its own measurement, join into its prior:

.. math::
    P^{-1} = P_f^{-1} + P_b^{-1} - I / p, \qquad m = P\, (P_f^{-1} m_f + P_b^{-1} m_b)

Each symbol is then detected anew, which renews its measurement.
Tensors have the symbols on axis 1.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ..loops import Results, repeat, scan_symbols
from ..offsets import with_offset
from ..streams import by_stream, into_batch
from .channel_fit import value_only
from .delay_profile import DelayProfile
from .doppler_estimate import MEMORY
from .kalman import Belief
from .measurement import Measurement
from .pilot_check import reopen
from .symbol import Symbol
from .tracker import Tracker

#: Rounds of filtering and detection. Each takes about as long as the tracker.
NUM_ROUNDS = 2
#: Rounds of detection for each symbol, where a decoder's priors follow and do the rest.
ROUNDS_WITH_PRIORS = 3
#: The tracker's results that the smoother reads.
NEEDED = ("measurement", "rejected", "unexpected", "band", "inner_offset", "noise")
_RENEWED = ("symbols", "precision", "terms", "error", "measurement")
#: Symbols after which an offset's estimate has settled. From there it follows the offset closely.
SETTLED = 27


def _at(nest: Any, index: tf.Tensor) -> Any:
    return tf.nest.map_structure(lambda x: tf.gather(x, index, axis=1), nest)


class Smoother:
    """``tracked`` holds the tracker's results, and ``elapsed [symbol]`` the time since the last."""

    def __init__(
        self,
        tracker: Tracker,
        profile: DelayProfile,
        tracked: Results,
        elapsed: np.ndarray,
        given_noise: tf.Tensor | None,
        symbol_at: Callable[[tf.Tensor], Symbol],
    ) -> None:
        self.symbol_at = symbol_at
        self.tracker, self.axes, self.tracked = tracker, profile.axes, tracked
        self.elapsed, self.count = elapsed, len(elapsed)
        # The estimates are running means, so those of a later symbol are centred on this one.
        later = np.minimum(np.arange(self.count) + MEMORY // 2, self.count - 1)
        band, noise = _at([tracked["band"], tracked["noise"]], later)
        settled = np.minimum(np.maximum(np.arange(self.count), SETTLED), self.count - 1)
        near = _at(tracked["band"], settled)
        self.band = near._replace(angle=tf.maximum(band.angle, near.angle), moves=band.moves)
        self.noise = tracker.noise(
            noise, None if given_noise is None else given_noise[:, None] + 0 * noise
        )
        self.power = tracker.power(profile, noise[:, 0])

    @property
    def first_results(self) -> Results:
        """Those of the tracker's results that a round renews."""
        results = {name: self.tracked[name] for name in _RENEWED if name in self.tracked}
        change = into_batch(self.tracked["inner_offset"] - self.band.inner_offset)
        terms = with_offset(into_batch(results["measurement"].terms), change)
        measurement = results["measurement"]._replace(terms=by_stream(terms, self.count))
        return results | {"measurement": measurement}

    def completed(self, results: Results) -> Results:
        """All of the tracker's results, with those of a round in their place."""
        return self.tracked | results | {"inner_offset": self.band.inner_offset}

    def smooth(self) -> Results:
        """The tracker's results, renewed."""
        return self.completed(repeat(lambda _, x: self.renew(x), self.first_results, NUM_ROUNDS))

    def renew(self, results: Results, priors: tf.Tensor | None = None) -> Results:
        """One round. ``priors`` holds each symbol's ``Symbol.prior``."""
        return self._detect_all(self._from_later(results["measurement"]), results, priors)

    def _readout(self, index: tf.Tensor, direction: float) -> tf.Tensor:
        return _at(self.band, index).readout(self.tracker.model, direction)

    def _advance(self, belief: Belief, index: tf.Tensor, direction: float) -> Belief:
        """Between this symbol and the one before it."""
        band, elapsed = _at(self.band, index), tf.gather(self.elapsed, index)
        return band.advance(self.tracker.model, belief, self.power, elapsed, direction)

    def _from_later(self, measurements: Measurement) -> Belief:
        """Each symbol's state as the later symbols predict it, from the last symbol down."""

        def step(steps: tf.Tensor, belief: Belief) -> tuple[Belief, Results]:
            index = self.count - 1 - steps
            updated = _at(measurements, index).update(belief, self._readout(index, -1), self.axes)
            return self._advance(updated, index, -1), {"belief": belief}

        start = self.tracker.stationary(self.power)
        return scan_symbols(step, start, self.count, {"belief": start})[1]["belief"]

    def _detect_all(self, from_later: Belief, like: Results, priors: tf.Tensor | None) -> Results:
        """Going forward, so that each prior has the newest measurements of the earlier symbols."""
        tracker, settings, axes = self.tracker, self.tracker.detector, self.axes
        if priors is not None:
            settings = settings._replace(num_rounds=ROUNDS_WITH_PRIORS)

        def step(index: tf.Tensor, belief: Belief) -> tuple[Belief, Results]:
            offset = _at(self.band.inner_offset, index)
            detector, symbol = settings.under(offset, self.symbol_at(index))
            fitter = detector.fitter
            if priors is not None:
                symbol = symbol._replace(prior=_at(priors, index))
            readout, noise = self._readout(index, 1), _at(self.noise, index)
            unexpected, rejected = _at([self.tracked[n] for n in ("unexpected", "rejected")], index)
            belief = reopen(self._advance(belief, index, 1), self.power, unexpected)
            joined = belief.join(_at(from_later, self.count - 1 - index).reversed(), self.power)
            prior, _ = value_only(joined.read(readout)[0], symbol.resolves_slope)
            responses = fitter.responses(prior.mean, axes)
            residual = symbol.received - fitter.channel(responses).apply(symbol.pilots)
            start = fitter.start(prior, responses, residual)
            detection = detector.detect(symbol, start, prior, axes, noise)
            results = tracker.report(detector, symbol, detection, rejected, prior, axes, noise)
            return results["measurement"].update(belief, readout, axes), results

        return scan_symbols(step, tracker.stationary(self.power), self.count, _at(like, 0))[1]
