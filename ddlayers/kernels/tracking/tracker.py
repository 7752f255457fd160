"""The tracker's recursion: predict, detect, test the lock, update, learn.

The streams' channels are scaled to a mean power of about 1. Each has its own filter, profile,
Doppler and lock. Angles are radians of the highest Doppler over one symbol without its prefix.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..loops import repeat
from ..numerics import double, inner, pad_to, ratio, where_example
from .acquisition import Acquired, Acquisition, StartPilots
from .channel_fit import Fit, value_only
from .delay_profile import DelayProfile, draw_weights, rotate
from .doppler_estimate import DopplerEstimate
from .doppler_model import DopplerModel
from .joint_detection import Detection, JointDetector
from .kalman import Belief, identity, per_antenna
from .lock import Lock, is_outage, unexplained_change, unexplained_residual
from .measurement import Measurement
from .pilot_check import PilotCheck, check_pilots, reopen
from .symbol import Symbol

#: States of each component's filter: more predict further, at the cube of the cost.
MODEL_ORDER = 6
#: The model's Doppler over a given one, and over an estimated one. Too high admits a little noise,
#: and too low loses the channel. The model resonates at 0.93 of its Doppler, and predicts best with
#: that on the peak at the edge of a Jakes spectrum.
GIVEN_MARGIN, ESTIMATED_MARGIN = 1.07, 1.06
#: Standard errors that are added to an estimated Doppler, for the same reason.
ESTIMATED_DEVIATIONS = 0.8
#: The least noise: a covariance that fell further would be lost to rounding.
LEAST_NOISE = 1e-7
#: How fast the noise estimate follows pilots and data. Faster, a slip could pass for noise.
PILOT_NOISE_RATE, DATA_NOISE_RATE = 0.25, 0.05
#: Pilots with this share of unexpected error are not compared with the decisions before them.
SLIPPED = 0.1
#: What a move keeps of the state: all of it, all with time reversed, or nothing.
ONWARD, TURNED, AFRESH = 1.0, -1.0, 0.0


class Move(NamedTuple):
    """From one symbol to the next that is visited."""

    #: In symbol lengths.
    elapsed: tf.Tensor
    #: 1, or -1 for back in time.
    direction: tf.Tensor
    memory: tf.Tensor


class Track(NamedTuple):
    """All that passes from one symbol to the next."""

    belief: Belief
    profile: DelayProfile
    doppler: DopplerEstimate
    #: ``[batch, antenna]``: the noise variance that the residuals show.
    noise: tf.Tensor
    lock: Lock


class Prediction(NamedTuple):
    """A symbol's channel before its data are seen."""

    #: Of the state; of the symbol's terms; and the covariance between the two.
    belief: Belief
    prior: Belief
    cross: tf.Tensor
    fit: Fit
    #: ``[batch * stream]``: the angle that the model was given.
    angle: tf.Tensor
    check: PilotCheck


class Tracker:
    """``angle=None`` estimates the Doppler."""

    def __init__(self, detector: JointDetector, angle: float | None) -> None:
        self.detector, self.fitter, self.angle = detector, detector.fitter, angle
        self.model = DopplerModel(MODEL_ORDER, self.fitter.fft_size, self.fitter.num_terms)

    def acquire(
        self,
        received: tf.Tensor,
        pilots: StartPilots,
        given_noise: tf.Tensor | None,
        lead: float | None,
    ) -> Track:
        """The first track, from ``received [batch, antenna, group, member * subcarrier]``.

        With a ``lead``, its belief is that of the pilots, so many symbols after their last group.
        """
        zero = tf.zeros_like(tf.math.real(received[:, :, 0, 0]))
        least = tf.maximum(zero if given_noise is None else given_noise, LEAST_NOISE)
        acquisition = Acquisition(self.fitter, received, pilots)
        acquired, doppler = acquisition.run(least)
        noise, lock = tf.reduce_mean(acquired.noise, 2), Lock.held(doppler.count)
        belief = self.stationary(self.power(acquired.profile, noise))
        track = Track(belief, acquired.profile, doppler, noise, lock)
        if lead is None:
            return track
        return track._replace(belief=self._filter_groups(track, acquisition, acquired, lead))

    def step(
        self,
        track: Track,
        symbol: Symbol,
        move: Move,
        given_noise: tf.Tensor | None,
    ) -> tuple[Track, dict[str, Any]]:
        """Move to a symbol, and detect it."""
        noise = self.noise(track.noise, given_noise)
        track = self._carry(track, move)
        prediction = self._predict(track, symbol, move)
        axes, prior = track.profile.axes, prediction.prior
        detection = self.detector.detect(symbol, prediction.fit, prior, axes, noise)
        shown_noise = self.fitter.residual_noise(detection.fit, detection.sent)
        doppler = self._measure_doppler(track, symbol, prediction, detection)
        lock = self._test_lock(track, symbol, prediction, detection, doppler, shown_noise, noise)
        fit, information = self.accepted(detection, lock.rejected)
        belief = prediction.belief.update(
            prior, prediction.cross, fit.score, information, double(symbol.coverage)
        )
        learnt = self._learn(
            track._replace(belief=belief, lock=lock), symbol, prediction, fit, doppler, shown_noise
        )
        angle, angle_error = learnt.doppler.angle()
        return learnt, {
            **self.report(symbol, detection, lock.rejected, prior, axes, noise),
            "lost": symbol.is_data * lock.is_lost,
            "rejected": lock.rejected,
            "contradicted": lock.contradicted,
            "unexpected": prediction.check.unexpected,
            "power": tf.reduce_sum(track.profile.power, -1),
            "angle": angle,
            "angle_error": angle_error,
            "moves": learnt.doppler.posterior()[2],
            "noise": learnt.noise,
        }

    def report(
        self,
        symbol: Symbol,
        detection: Detection,
        rejected: tf.Tensor,
        prior: Belief,
        axes: tf.Tensor,
        noise: tf.Tensor,
    ) -> dict[str, Any]:
        """What a detection says of the data and of the channel."""
        fit, information = self.accepted(detection, rejected)
        known = (symbol.resolves_slope, symbol.coverage)
        return {
            "symbols": detection.cavity.symbols,
            "precision": self.detector.calibrated_precision(detection, symbol, noise),
            "terms": rotate(tf.cast(fit.coefficients(prior), axes.dtype), axes, back=True),
            "error": fit.error,
            "measurement": Measurement.of(fit, prior, axes, information, *known),
        }

    @staticmethod
    def accepted(detection: Detection, rejected: tf.Tensor) -> tuple[Fit, tf.Tensor]:
        """The fit and its information. A rejected symbol leaves the prediction as it is."""
        fit, accepted = detection.fit, double(1 - rejected)[:, None]
        information = accepted * fit.information * double(detection.certainty)
        return fit._replace(score=per_antenna(accepted) * fit.score), information

    @staticmethod
    def noise(estimated: tf.Tensor, given: tf.Tensor | None) -> tf.Tensor:
        """The noise variance to detect with."""
        return tf.maximum(estimated if given is None else given, LEAST_NOISE)

    def power(self, profile: DelayProfile, noise: tf.Tensor) -> tf.Tensor:
        """``[batch * stream, antenna, component]``, for the antennas of ``noise``."""
        return double(profile.power)[:, None] + np.zeros((noise.shape[1], 1))

    @staticmethod
    def stationary(power: tf.Tensor) -> Belief:
        """The belief before any measurement."""
        mean = tf.zeros_like(power)[:, None, None] + np.zeros((MODEL_ORDER, 2, 1, 1))
        return Belief(mean, identity(MODEL_ORDER) * power[:, None, None])

    def model_angle(self, estimate: tf.Tensor, error: tf.Tensor) -> tf.Tensor:
        """The angle for the filter, given its estimate and that one's standard error."""
        if self.angle is not None:
            return double(tf.zeros_like(estimate)) + min(GIVEN_MARGIN * self.angle, 2 * np.pi)
        return double(ESTIMATED_MARGIN * (estimate + ESTIMATED_DEVIATIONS * error))

    def _filter_groups(
        self, track: Track, acquisition: Acquisition, acquired: Acquired, lead: float
    ) -> Belief:
        angle, pilots = self.model_angle(*track.doppler.angle()), acquisition.pilots
        power, axes = self.power(track.profile, track.noise), track.profile.axes
        terms = pad_to(rotate(acquired.measured, axes, back=True), self.fitter.num_terms, axis=1)
        information = double(
            ratio(acquisition.sounds[:, None] + 0 * acquired.variance, acquired.variance)
        )
        elapsed = np.r_[pilots.elapsed[1:], lead]

        def add(index: tf.Tensor, belief: Belief) -> Belief:
            # Only a group's mean is taken in, and its change over the group counts as error.
            readout = self.model.readout(tf.minimum(angle * tf.gather(pilots.length, index), np.pi))
            seen = (tf.gather(terms, index, axis=4), tf.gather(information, index, axis=2))
            none = tf.zeros_like(angle)
            belief = Measurement(*seen, none, none[:, None] + 1).update(belief, readout, axes)
            return belief.advance(self.model.transition(angle * tf.gather(elapsed, index)), power)

        return repeat(add, track.belief, len(elapsed))

    def _carry(self, track: Track, move: Move) -> Track:
        """What a move keeps of the last symbols."""
        is_onward = move.memory == ONWARD
        return track._replace(
            doppler=track.doppler.advance(move.elapsed, is_onward),
            lock=where_example(is_onward[None], track.lock, Lock.held(track.lock.adrift)),
        )

    def _predict(self, track: Track, symbol: Symbol, move: Move) -> Prediction:
        fitter, angle = self.fitter, self.model_angle(*track.doppler.angle())
        power = self.power(track.profile, track.noise)
        # Reversing time negates the states of odd order.
        kept = tf.where(np.arange(MODEL_ORDER) % 2 == 1, move.memory, tf.abs(move.memory))
        transition = self.model.transition(angle * move.elapsed) * kept
        belief = track.belief.advance(transition, power)
        moves = double(track.doppler.posterior()[2])
        readout = self.model.readout(angle * move.direction * moves)

        predicted, _ = belief.read(readout)
        responses = fitter.responses(predicted.mean, track.profile.axes)
        residual = symbol.received - fitter.channel(responses).apply(symbol.pilots)
        seen = (responses, residual, track.noise, self.detector.is_mixed)
        check = check_pilots(fitter, symbol, predicted, *seen)
        belief = reopen(belief, power, check.unexpected)
        prior, cross = belief.read(readout)
        prior, fitted = value_only(prior, symbol.resolves_slope)
        start = fitter.start(prior, responses, residual)
        return Prediction(belief, prior, cross * fitted, start, angle, check)

    def _measure_doppler(
        self, track: Track, symbol: Symbol, prediction: Prediction, detection: Detection
    ) -> DopplerEstimate:
        measured, variance = detection.fit.extrinsic(prediction.prior, detection.certainty)
        shares = self.fitter.shared(draw_weights(detection.fit.noise))
        power, unexpected = track.profile.power, tf.reduce_mean(prediction.check.unexpected, 1)
        # Against slipped decisions, pilots would show a change that the channel never made.
        has_held = unexpected < SLIPPED * double(tf.reduce_sum(power, -1))
        return track.doppler.advance(0.0, has_held).add(
            measured, variance, power, shares, symbol.resolves_slope
        )

    def _test_lock(
        self,
        track: Track,
        symbol: Symbol,
        prediction: Prediction,
        detection: Detection,
        doppler: DopplerEstimate,
        shown_noise: tf.Tensor,
        noise: tf.Tensor,
    ) -> Lock:
        fitter, band = self.fitter, self.fitter.num_occupied
        power, predicted = tf.reduce_sum(track.profile.power, -1), prediction.fit.responses[:, :, 0]
        received = inner(symbol.received, symbol.received) / band
        expected = fitter.total(inner(predicted, predicted) / band + prediction.fit.error)
        outage = is_outage(received, expected, tf.maximum(track.noise, LEAST_NOISE), band)
        total = tf.maximum(fitter.total(power), tf.reduce_mean(received, 1))
        allowed = (tf.maximum(noise, track.noise), fitter.total(prediction.fit.error))
        residual = unexplained_residual(shown_noise, *allowed, self.detector.qam.num_bits) / total
        change = unexplained_change(detection, prediction.prior, symbol.data, band) / power
        unexplained = fitter.shared(residual + tf.cast(outage, total.dtype))
        unexplained += change * fitter.shared(fitter.total(power) / total)
        # Distant pilots only bound the Doppler, and this symbol may have shown it to be lower.
        slower = tf.minimum(self.model_angle(*doppler.angle()) / (prediction.angle + 1e-12), 1) ** 2
        unexpected = tf.cast(tf.reduce_mean(prediction.check.unexpected, 1), power.dtype)
        error = tf.reduce_min(prediction.fit.error, 1) - unexpected
        return track.lock.update(
            symbol,
            error * tf.cast(slower, power.dtype) / power,
            unexplained,
            tf.minimum(unexpected, tf.reduce_mean(prediction.check.turned, 1)) / power,
            self.detector.qam.num_bits,
        )

    def _learn(
        self,
        track: Track,
        symbol: Symbol,
        prediction: Prediction,
        fit: Fit,
        doppler: DopplerEstimate,
        shown_noise: tf.Tensor,
    ) -> Track:
        """Update the delay profile, the Doppler and the noise, unless the lock is in doubt."""
        fitter, old, lock = self.fitter, track.profile, track.lock
        weight = symbol.is_data * (1 - lock.rejected) * (1 - lock.adrift)
        measured, variance = fit.extrinsic(prediction.prior)
        draws_per_symbol = tf.cast(tf.minimum(prediction.angle / np.pi, 1), weight.dtype)
        profile = old.add(measured[:, 0], variance, fitter.shared(draw_weights(fit.noise)), weight)
        profile = profile.align(fitter.basis.paths, draws_per_symbol)
        rotation = tf.matmul(old.axes, profile.axes, transpose_a=True)
        sounded = symbol.has_pilots * tf.floor(symbol.coverage[:, 0])
        doppler = where_example(weight + sounded > 0, doppler, track.doppler)
        rate = PILOT_NOISE_RATE * sounded * (1 - symbol.is_data) + DATA_NOISE_RATE * weight
        rate = fitter.total(rate)[:, None] / fitter.num_streams
        return Track(
            track.belief._replace(mean=rotate(track.belief.mean, double(rotation))),
            profile,
            doppler.turn(rotation),
            track.noise + rate * (shown_noise - track.noise),
            lock,
        )
