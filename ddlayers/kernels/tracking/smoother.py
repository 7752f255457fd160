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
from ..numerics import double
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
NEEDED = ("measurement", "rejected", "unexpected", "angle", "angle_error", "moves", "noise")
_RENEWED = ("symbols", "precision", "terms", "error", "measurement")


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
        angle, error, moves, noise = _at([tracked[name] for name in NEEDED[3:]], later)
        self.angle, self.moves = tracker.model_angle(angle, error), double(moves)
        self.noise = tracker.noise(
            noise, None if given_noise is None else given_noise[:, None] + 0 * noise
        )
        self.power = tracker.power(profile, noise[:, 0])

    @property
    def first_results(self) -> Results:
        """Those of the tracker's results that a round renews."""
        return {name: self.tracked[name] for name in _RENEWED if name in self.tracked}

    def smooth(self) -> Results:
        """The tracker's results, renewed."""
        return self.tracked | repeat(lambda _, x: self.renew(x), self.first_results, NUM_ROUNDS)

    def renew(self, results: Results, priors: tf.Tensor | None = None) -> Results:
        """One round. ``priors`` holds each symbol's ``Symbol.prior``."""
        return self._detect_all(self._from_later(results["measurement"]), results, priors)

    def _readout(self, index: tf.Tensor, direction: float) -> tf.Tensor:
        angle, moves = _at((self.angle, self.moves), index)
        return self.tracker.model.readout(direction * angle * moves)

    def _advance(self, belief: Belief, index: tf.Tensor) -> Belief:
        """Between this symbol and the one before it, in either direction."""
        angle = _at(self.angle, index) * tf.gather(self.elapsed, index)
        return belief.advance(self.tracker.model.transition(angle), self.power)

    def _from_later(self, measurements: Measurement) -> Belief:
        """Each symbol's state as the later symbols predict it, from the last symbol down."""

        def step(steps: tf.Tensor, belief: Belief) -> tuple[Belief, Results]:
            index = self.count - 1 - steps
            updated = _at(measurements, index).update(belief, self._readout(index, -1), self.axes)
            return self._advance(updated, index), {"belief": belief}

        start = self.tracker.stationary(self.power)
        return scan_symbols(step, start, self.count, {"belief": start})[1]["belief"]

    def _detect_all(self, from_later: Belief, like: Results, priors: tf.Tensor | None) -> Results:
        """Going forward, so that each prior has the newest measurements of the earlier symbols."""
        tracker, fitter, axes = self.tracker, self.tracker.fitter, self.axes
        detector = tracker.detector
        if priors is not None:
            detector = detector._replace(num_rounds=ROUNDS_WITH_PRIORS)

        def step(index: tf.Tensor, belief: Belief) -> tuple[Belief, Results]:
            symbol = self.symbol_at(index)
            if priors is not None:
                symbol = symbol._replace(prior=_at(priors, index))
            readout, noise = self._readout(index, 1), _at(self.noise, index)
            unexpected, rejected = _at([self.tracked[n] for n in ("unexpected", "rejected")], index)
            belief = reopen(self._advance(belief, index), self.power, unexpected)
            joined = belief.join(_at(from_later, self.count - 1 - index).reversed(), self.power)
            prior, _ = value_only(joined.read(readout)[0], symbol.resolves_slope)
            responses = fitter.responses(prior.mean, axes)
            residual = symbol.received - fitter.channel(responses).apply(symbol.pilots)
            start = fitter.start(prior, responses, residual)
            detection = detector.detect(symbol, start, prior, axes, noise)
            results = tracker.report(symbol, detection, rejected, prior, axes, noise)
            return results["measurement"].update(belief, readout, axes), results

        return scan_symbols(step, tracker.stationary(self.power), self.count, _at(like, 0))[1]
