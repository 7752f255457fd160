"""The tracker's recursion: predict, detect, test the lock, update, learn.

The streams' channels are scaled to a mean power of about 1. Each has its own filter, profile,
Doppler and lock, and each user one frequency offset. Angles are radians of the highest Doppler over
one symbol without its prefix.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..detection.joint_detection import Detection, JointDetector
from ..detection.symbol import Symbol
from ..estimation.acquisition import Acquired, Acquisition
from ..estimation.channel_fit import ChannelFitter, Fit, value_only
from ..estimation.delay_profile import DelayProfile, draw_weights, rotate
from ..estimation.doppler_band import DopplerBand, Outlook
from ..estimation.doppler_model import DopplerModel
from ..estimation.kalman import Belief, identity, per_antenna
from ..estimation.measurement import Measurement
from ..estimation.motion import Motion
from ..estimation.start_pilots import StartPilots
from ..kernels.loops import repeat, when
from ..kernels.numerics import abs2, double, inner, pad_to, ratio, where_example
from .lock import Lock, is_outage, unexplained_change, unexplained_residual
from .pilot_check import PilotCheck, check_pilots, reopen

#: States of each component's filter: more predict further, at the cube of the cost.
MODEL_ORDER = 6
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
    #: Whether the delay profile's axes turn after this symbol.
    aligns: tf.Tensor


class Track(NamedTuple):
    """All that passes from one symbol to the next."""

    belief: Belief
    profile: DelayProfile
    motion: Motion
    #: That of the belief.
    band: DopplerBand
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
    #: What the model was given.
    band: DopplerBand
    check: PilotCheck


class Tracker:
    """``angle=None`` estimates the Doppler."""

    def __init__(self, detector: JointDetector, angle: float | None, expects_offset: bool) -> None:
        self.expects_offset = expects_offset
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
        acquisition = Acquisition(self.fitter, received, pilots, self.expects_offset)
        acquired, doppler = acquisition.run(least)
        noise, lock = tf.reduce_mean(acquired.noise, 2), Lock.held(doppler.count)
        belief = self.stationary(self.power(acquired.profile, noise))
        outlook = Outlook.of(doppler, acquired.offset, self.angle, self.fitter.num_layers)
        motion = Motion(doppler, acquired.offset, outlook)
        track = Track(belief, acquired.profile, motion, outlook.band, noise, lock)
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
        band = track.motion.outlook.band
        detector, symbol = self.detector.under(band.inner_offset, symbol)
        prediction = self._predict(track, detector.fitter, symbol, move, band)
        axes, prior = track.profile.axes, prediction.prior
        detection = detector.detect(symbol, prediction.fit, prior, axes, noise)
        shown_noise = self.fitter.residual_noise(detection.fit, detection.sent)
        motion = self._measure_motion(track, symbol, move, prediction, detection)
        lock = self._test_lock(track, symbol, prediction, detection, motion, shown_noise, noise)
        fit, information = self.accepted(detection, lock.rejected)
        belief = prediction.belief.update(
            prior, prediction.cross, fit.score, information, double(symbol.coverage)
        )
        learnt = self._learn(
            track._replace(belief=belief, lock=lock), symbol, prediction, fit, motion, shown_noise
        )
        learnt = self._align(learnt, move.aligns)
        _, offset, outlook = learnt.motion
        return learnt, {
            **self.report(detector, symbol, detection, lock.rejected, prior, axes, noise),
            "lost": symbol.is_data * lock.is_lost,
            "rejected": lock.rejected,
            "contradicted": lock.contradicted,
            "unexpected": prediction.check.unexpected,
            "power": tf.reduce_sum(track.profile.power, -1),
            "angle": outlook.spread,
            "angle_error": outlook.spread_error,
            "offset": offset.mean,
            "offset_error": offset.error,
            "inner_offset": band.inner_offset,
            "band": outlook.band,
            "noise": learnt.noise,
        }

    def report(
        self,
        detector: JointDetector,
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
            **detector.estimates(detection, symbol, noise)._asdict(),
            "terms": rotate(tf.cast(fit.coefficients(prior), axes.dtype), axes, back=True),
            "error": fit.error,
            "residual_noise": self.fitter.residual_noise(detection.fit, detection.sent),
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

    def _filter_groups(
        self, track: Track, acquisition: Acquisition, acquired: Acquired, lead: float
    ) -> Belief:
        band, pilots = track.band, acquisition.pilots
        power, axes = self.power(track.profile, track.noise), track.profile.axes
        terms = pad_to(rotate(acquired.measured, axes, back=True), self.fitter.num_terms, axis=1)
        information = double(
            ratio(acquisition.sounds[:, None] + 0 * acquired.variance, acquired.variance)
        )
        elapsed = np.r_[pilots.elapsed[1:], lead]

        def add(index: tf.Tensor, belief: Belief) -> Belief:
            # Only a group's mean is taken in, and its change over the group counts as error.
            angle = tf.minimum(band.angle * tf.gather(pilots.length, index), np.pi)
            readout = self.model.readout(angle)
            seen = (tf.gather(terms, index, axis=4), tf.gather(information, index, axis=2))
            none = tf.zeros_like(angle)
            belief = Measurement(*seen, none, none[:, None] + 1).update(belief, readout, axes)
            return band.advance(self.model, belief, power, tf.gather(elapsed, index), 1.0)

        return repeat(add, track.belief, len(elapsed))

    def _carry(self, track: Track, move: Move) -> Track:
        """What a move keeps of the last symbols."""
        is_onward = move.memory == ONWARD
        return track._replace(
            motion=track.motion.advance(move.elapsed, is_onward),
            lock=where_example(is_onward[None], track.lock, Lock.held(track.lock.adrift)),
        )

    def _predict(
        self, track: Track, fitter: ChannelFitter, symbol: Symbol, move: Move, band: DopplerBand
    ) -> Prediction:
        power = self.power(track.profile, track.noise)
        # Reversing time negates the states of odd order.
        kept = tf.where(np.arange(MODEL_ORDER) % 2 == 1, move.memory, tf.abs(move.memory))
        belief = band.adopt(self.model, track.belief, track.band, move.direction * move.memory)
        belief = band.advance(self.model, belief, power, move.elapsed, move.direction, kept)
        readout = band.readout(self.model, move.direction)

        predicted, _ = belief.read(readout)
        responses = fitter.responses(predicted.mean, track.profile.axes)

        def cancel(state: tuple[Any, ...]) -> tuple[Any, ...]:
            residual = symbol.received - fitter.channel(responses).apply(state[0])
            seen = (responses, residual, track.noise, self.detector.is_mixed)
            return tf.zeros_like(state[0]), residual, check_pilots(fitter, symbol, predicted, *seen)

        zero = tf.zeros_like(fitter.shared(track.noise))
        unchecked = (symbol.pilots, symbol.received, PilotCheck(double(zero), zero))
        _, residual, check = when(tf.reduce_any(abs2(symbol.pilots) > 0), cancel, unchecked)
        belief = reopen(belief, power, check.unexpected)
        prior, cross = belief.read(readout)
        prior, fitted = value_only(prior, symbol.resolves_slope)
        start = fitter.start(prior, responses, residual)
        return Prediction(belief, prior, cross * fitted, start, band, check)

    def _measure_motion(
        self, track: Track, symbol: Symbol, move: Move, prediction: Prediction, detection: Detection
    ) -> Motion:
        measured, variance = detection.fit.extrinsic(prediction.prior, detection.certainty)
        shares = self.fitter.shared(draw_weights(detection.fit.noise))
        power, unexpected = track.profile.power, tf.reduce_mean(prediction.check.unexpected, 1)
        # Against slipped decisions, pilots would show a change that the channel never made.
        has_held = unexpected < SLIPPED * double(tf.reduce_sum(power, -1))
        seen = (measured, variance, power, shares, symbol.resolves_slope)
        return track.motion.advance(0.0, has_held).add(
            seen, detection.certainty[:, 0], move.direction, self.angle, self.fitter.num_layers
        )

    def _test_lock(
        self,
        track: Track,
        symbol: Symbol,
        prediction: Prediction,
        detection: Detection,
        motion: Motion,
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
        slower = tf.minimum(motion.outlook.band.angle / (prediction.band.angle + 1e-12), 1) ** 2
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
        motion: Motion,
        shown_noise: tf.Tensor,
    ) -> Track:
        """Update the delay profile, the motion and the noise, unless the lock is in doubt."""
        fitter, old, lock = self.fitter, track.profile, track.lock
        weight = symbol.is_data * (1 - lock.rejected) * (1 - lock.adrift)
        measured, variance = fit.extrinsic(prediction.prior)
        profile = old.add(measured[:, 0], variance, fitter.shared(draw_weights(fit.noise)), weight)
        sounded = symbol.has_pilots * tf.floor(symbol.coverage[:, 0])
        motion = motion.where(weight + sounded > 0, track.motion, fitter.num_layers)
        rate = PILOT_NOISE_RATE * sounded * (1 - symbol.is_data) + DATA_NOISE_RATE * weight
        rate = fitter.total(rate)[:, None] / fitter.num_streams
        noise = track.noise + rate * (shown_noise - track.noise)
        return Track(track.belief, profile, motion, prediction.band, noise, lock)

    def _align(self, track: Track, is_due: tf.Tensor) -> Track:
        """Turn the profile's axes, and all that lies on them."""
        draws_per_symbol = tf.cast(tf.minimum(track.band.angle / np.pi, 1), track.noise.dtype)

        def turn(on_axes: tuple[Any, ...]) -> tuple[Any, ...]:
            old, mean, doppler = on_axes
            profile = old.align(self.fitter.basis.paths, draws_per_symbol)
            rotation = profile.rotation_from(old)
            return profile, rotate(mean, double(rotation)), doppler.turn(rotation)

        belief, motion = track.belief, track.motion
        profile, mean, doppler = when(is_due, turn, (track.profile, belief.mean, motion.doppler))
        belief, motion = belief._replace(mean=mean), motion._replace(doppler=doppler)
        return track._replace(belief=belief, profile=profile, motion=motion)
