r"""Detection with the whole frame in view, once the tracker has walked through it.

The symbols' measurements are filtered forward and backward in time. Both predictions of a symbol,
which leave out its own measurement, join into its prior:

.. math::
    P^{-1} = P_f^{-1} + P_b^{-1} - I / p, \qquad m = P\, (P_f^{-1} m_f + P_b^{-1} m_b)

Each symbol is then detected anew, which renews its measurement.
Tensors have the symbols on axis 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..detection.symbol import Symbol
from ..estimation.channel_fit import value_only
from ..estimation.delay_profile import DelayProfile
from ..estimation.doppler_band import DopplerBand
from ..estimation.doppler_estimate import MEMORY
from ..estimation.kalman import Belief
from ..estimation.measurement import Measurement
from ..kernels.cfo import with_offset
from ..kernels.loops import Results, repeat, scan_symbols
from ..kernels.streams import by_stream, into_batch
from .pilot_check import reopen
from .tracker import Tracker

#: Rounds of filtering and detection. Each takes about as long as the tracker.
NUM_ROUNDS = 2
#: The tracker's results that the smoother reads.
NEEDED = ("measurement", "rejected", "unexpected", "band", "inner_offset", "noise")
_RENEWED = ("symbols", "precision", "terms", "error", "residual_noise", "measurement")
#: Symbols after which an offset's estimate has settled. From there it follows the offset closely.
SETTLED = 27


def _at(nest: Any, index: tf.Tensor) -> Any:
    return tf.nest.map_structure(lambda x: tf.gather(x, index, axis=1), nest)


class Walk(NamedTuple):
    """What the rounds keep of the tracker's walk. All of it has the batch on axis 0."""

    #: ``[batch, antenna, symbol, subcarrier]``.
    spectra: tf.Tensor
    #: Of the last delay profile.
    axes: tf.Tensor
    power: tf.Tensor
    #: For each symbol.
    band: DopplerBand
    noise: tf.Tensor
    unexpected: tf.Tensor
    rejected: tf.Tensor

    @classmethod
    def of(
        cls,
        tracker: Tracker,
        spectra: tf.Tensor,
        profile: DelayProfile,
        tracked: Results,
        given_noise: tf.Tensor | None,
    ) -> "Walk":
        """``tracked`` holds the tracker's results."""
        symbols = np.arange(spectra.shape[2])
        # The estimates are running means, so those of a later symbol are centred on this one.
        later = np.minimum(symbols + MEMORY // 2, symbols[-1])
        band, noise = _at([tracked["band"], tracked["noise"]], later)
        near = _at(tracked["band"], np.minimum(np.maximum(symbols, SETTLED), symbols[-1]))
        return cls(
            spectra,
            profile.axes,
            tracker.power(profile, noise[:, 0]),
            near._replace(angle=tf.maximum(band.angle, near.angle), moves=band.moves),
            tracker.noise(noise, None if given_noise is None else given_noise[:, None] + 0 * noise),
            tracked["unexpected"],
            tracked["rejected"],
        )


class Smoother(NamedTuple):
    """Its rounds take the results that they renew, and ``tracked`` are all of the tracker's."""

    tracker: Tracker
    walk: Walk
    #: ``[symbol]``: the time since the one before.
    elapsed: np.ndarray
    #: From a symbol's index and its spectrum.
    symbol: Callable[[tf.Tensor, tf.Tensor], Symbol]
    #: Of each symbol's detection. ``None`` is as many as in the walk.
    num_symbol_rounds: int | None = None

    @property
    def num_symbols(self) -> int:
        """Of the frame."""
        return len(self.elapsed)

    def first_results(self, tracked: Results) -> Results:
        """Those of the tracker's results that a round renews."""
        results = {name: tracked[name] for name in _RENEWED if name in tracked}
        change = into_batch(tracked["inner_offset"] - self.walk.band.inner_offset)
        terms = with_offset(into_batch(results["measurement"].terms), change)
        measurement = results["measurement"]._replace(terms=by_stream(terms, self.num_symbols))
        return results | {"measurement": measurement}

    def completed(self, tracked: Results, results: Results) -> Results:
        """All of the tracker's results, with those of a round in their place."""
        return tracked | results | {"inner_offset": self.walk.band.inner_offset}

    def smooth(self, tracked: Results) -> Results:
        """The tracker's results, renewed."""
        renewed = repeat(lambda _, x: self.renew(x), self.first_results(tracked), NUM_ROUNDS)
        return self.completed(tracked, renewed)

    def renew(self, results: Results, priors: tf.Tensor | None = None) -> Results:
        """One round. ``priors`` holds each symbol's ``Symbol.prior``."""
        return self._detect_all(self._from_later(results["measurement"]), results, priors)

    def mend(self, results: Results, priors: tf.Tensor) -> Results:
        """A round for a short slot that has failed to decode, and so may have slipped."""
        # Where pilots met a slip, it is the slip that must go, and not what came before it.
        walk = self.walk._replace(unexpected=tf.zeros_like(self.walk.unexpected))
        weighed = results | {"measurement": results["measurement"].weighed()}
        return self._replace(walk=walk).renew(weighed, priors)

    def _readout(self, index: tf.Tensor, direction: float) -> tf.Tensor:
        return _at(self.walk.band, index).readout(self.tracker.model, direction)

    def _advance(self, belief: Belief, index: tf.Tensor, direction: float) -> Belief:
        """Between this symbol and the one before it."""
        band, elapsed = _at(self.walk.band, index), tf.gather(self.elapsed, index)
        return band.advance(self.tracker.model, belief, self.walk.power, elapsed, direction)

    def _from_later(self, measurements: Measurement) -> Belief:
        """Each symbol's state as the later symbols predict it, from the last symbol down."""

        def step(steps: tf.Tensor, belief: Belief) -> tuple[Belief, Results]:
            index = self.num_symbols - 1 - steps
            updated = _at(measurements, index).update(
                belief, self._readout(index, -1), self.walk.axes
            )
            return self._advance(updated, index, -1), {"belief": belief}

        start = self.tracker.stationary(self.walk.power)
        return scan_symbols(step, start, self.num_symbols, {"belief": start})[1]["belief"]

    def _detect_all(self, from_later: Belief, like: Results, priors: tf.Tensor | None) -> Results:
        """Going forward, so that each prior has the newest measurements of the earlier symbols."""
        walk = self.walk
        tracker, settings, axes = self.tracker, self.tracker.detector, walk.axes
        settings = settings._replace(num_rounds=self.num_symbol_rounds or settings.num_rounds)

        def step(index: tf.Tensor, belief: Belief) -> tuple[Belief, Results]:
            offset = _at(walk.band.inner_offset, index)
            detector, symbol = settings.under(
                offset, self.symbol(index, tf.gather(walk.spectra, index, axis=2))
            )
            fitter = detector.fitter
            if priors is not None:
                symbol = symbol._replace(prior=_at(priors, index))
            readout, noise = self._readout(index, 1), _at(walk.noise, index)
            unexpected, rejected = _at([walk.unexpected, walk.rejected], index)
            belief = reopen(self._advance(belief, index, 1), walk.power, unexpected)
            joined = belief.join(
                _at(from_later, self.num_symbols - 1 - index).reversed(), walk.power
            )
            prior, _ = value_only(joined.read(readout)[0], symbol.resolves_slope)
            responses = fitter.responses(prior.mean, axes)
            residual = symbol.received - fitter.channel(responses).apply(symbol.pilots)
            start = fitter.start(prior, responses, residual)
            detection = detector.detect(symbol, start, prior, axes, noise)
            results = tracker.report(detector, symbol, detection, rejected, prior, axes, noise)
            return results["measurement"].update(belief, readout, axes), results

        return scan_symbols(step, tracker.stationary(walk.power), self.num_symbols, _at(like, 0))[1]
