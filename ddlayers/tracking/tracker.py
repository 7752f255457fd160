r"""The decision-directed tracker's recursion: predict, detect, test the lock, update, learn.

The channels are scaled to a mean power of about 1. Each stream has its own Kalman filters, power
delay profile, Doppler and lock, and each user has one carrier frequency offset (CFO).

Dopplers and CFOs are normalised: :math:`f` Hz is :math:`2 \pi f / \Delta f`, the phase in radians
that accrues over one OFDM symbol without its prefix.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..detection.joint_detection import Detection, JointDetector
from ..detection.symbol import Symbol
from ..estimation.acquisition import Acquired, Acquisition
from ..estimation.channel_fit import LEAST_NOISE, ChannelFitter, Fit, zeroth_order_only
from ..estimation.delay_profile import PowerDelayProfile, change_basis, weights_from_noise
from ..estimation.doppler_band import DopplerBand, DopplerSupport
from ..estimation.doppler_model import DopplerModel
from ..estimation.kalman import KalmanState, identity, per_antenna
from ..estimation.measurement import Measurement
from ..estimation.motion import Motion, Observation
from ..estimation.pilot_values import PilotValues
from ..estimation.start_pilots import StartPilots
from ..kernels.loops import repeat, when
from ..kernels.numerics import abs2, double, inner, pad_to, ratio, where_example
from .lock import Lock, is_outage, unexplained_change, unexplained_residual
from .pilot_check import PilotCheck, check_pilots, inflate_covariance
from .results import ChannelEstimate, Detected, LockStatus, Statistics, SymbolResults

#: States of each component's Kalman filter. More predict further, and the cost is cubic.
MODEL_ORDER = 6
#: The noise estimate's step size on pilots and on data. A larger one would absorb cycle slips.
PILOT_NOISE_RATE, DATA_NOISE_RATE = 0.25, 0.05
#: Pilots whose excess innovation is this share of the channel's power indicate a cycle slip.
CYCLE_SLIP_SHARE = 0.1
#: The values of ``Transition.memory``: keep the state, keep it with time reversed, or drop it.
CONTINUE, REVERSE, RESTART = 1.0, -1.0, 0.0


class Transition(NamedTuple):
    """How the tracker gets from one symbol to the next in its schedule."""

    #: In symbol lengths.
    elapsed: tf.Tensor
    #: 1, or -1 for backward in time.
    direction: tf.Tensor
    memory: tf.Tensor
    #: Whether the Karhunen-Loeve basis is updated after this symbol.
    tracks_subspace: tf.Tensor


class Track(NamedTuple):
    """The state that passes from one symbol to the next."""

    kalman_state: KalmanState
    profile: PowerDelayProfile
    motion: Motion
    #: The Doppler band to which ``kalman_state`` refers.
    band: DopplerBand
    #: ``[batch, antenna]``: the noise variance, as estimated from the residuals.
    noise: tf.Tensor
    lock: Lock


class Prediction(NamedTuple):
    """A symbol's channel before its data are seen."""

    #: The filters' state, the symbol's Legendre coefficients, and the covariance between the two.
    kalman_state: KalmanState
    prior: KalmanState
    cross: tf.Tensor
    fit: Fit
    #: The Doppler band that the prediction assumed.
    band: DopplerBand
    check: PilotCheck


class Tracker:
    """``max_doppler`` is normalised, or ``None`` to estimate it."""

    def __init__(
        self, detector: JointDetector, max_doppler: float | None, expects_cfo: bool
    ) -> None:
        self.detector, self.fitter = detector, detector.fitter
        self.max_doppler, self.expects_cfo = max_doppler, expects_cfo
        self.model = DopplerModel(MODEL_ORDER, self.fitter.fft_size, self.fitter.num_legendre)

    def acquire(
        self,
        received: tf.Tensor,
        pilots: StartPilots,
        sent: PilotValues,
        given_noise: tf.Tensor | None,
        lead: float | None,
    ) -> Track:
        """The first track, from ``received [batch, antenna, group, member * subcarrier]``.

        With a ``lead``, the Kalman filters take in the pilots, and their state is predicted that
        many symbols past the last group. Otherwise they start from their stationary state.
        """
        zero = tf.zeros_like(tf.math.real(received[:, :, 0, 0]))
        least = tf.maximum(zero if given_noise is None else given_noise, LEAST_NOISE)
        acquisition = Acquisition(self.fitter, received, pilots, sent, self.expects_cfo)
        acquired, doppler = acquisition.run(least)
        noise, lock = tf.reduce_mean(acquired.noise, 2), Lock.locked(doppler.count)
        stationary = self.stationary(self.power(acquired.profile, noise))
        support = DopplerSupport.of(doppler, acquired.cfo, self.max_doppler, self.fitter.num_layers)
        motion = Motion(doppler, acquired.cfo, support)
        track = Track(stationary, acquired.profile, motion, support.band, noise, lock)
        if lead is None:
            return track
        return track._replace(kalman_state=self._filter_groups(track, acquisition, acquired, lead))

    def step(
        self, track: Track, symbol: Symbol, transition: Transition, given_noise: tf.Tensor | None
    ) -> tuple[Track, SymbolResults]:
        """Advance to one symbol, detect it, and update the state with the decisions."""
        noise = self.noise(track.noise, given_noise)
        track = self._carry(track, transition)
        band = track.motion.support.band
        detector, symbol = self.detector.with_cfos(band.intra_symbol_cfo, symbol)

        prediction = self._predict(track, detector.fitter, symbol, transition, band)
        kl_basis, prior = track.profile.kl_basis, prediction.prior
        detection = detector.detect(symbol, prediction.fit, prior, kl_basis, noise)

        residual_noise = self.fitter.residual_noise(detection.fit, detection.decisions.sent)
        motion = self._measure_motion(track, symbol, transition, prediction, detection)
        lock = self._test_lock(track, symbol, prediction, detection, motion, residual_noise, noise)

        fit, information = self.accepted(detection, lock.rejected)
        kalman_state = prediction.kalman_state.update(
            prior, prediction.cross, fit.score, information, double(symbol.coverage)
        )
        updated = track._replace(kalman_state=kalman_state, lock=lock)
        updated = self._learn(updated, symbol, prediction, fit, motion, residual_noise)
        updated = self._track_subspace(updated, transition.tracks_subspace)

        _, cfo, support = updated.motion
        return updated, SymbolResults(
            self.detected(detector, symbol, detection, lock.rejected, prior, kl_basis, noise),
            LockStatus(
                lost=symbol.is_data * lock.is_lost,
                contradicted=lock.contradicted,
                rejected=lock.rejected,
                excess_innovation=prediction.check.excess_innovation,
            ),
            Statistics(
                noise=updated.noise,
                power=tf.reduce_sum(track.profile.power, -1),
                doppler=support.spread,
                doppler_error=support.spread_error,
                cfo=cfo.mean,
                cfo_error=cfo.error,
                intra_symbol_cfo=band.intra_symbol_cfo,
                band=support.band,
            ),
        )

    def detected(
        self,
        detector: JointDetector,
        symbol: Symbol,
        detection: Detection,
        rejected: tf.Tensor,
        prior: KalmanState,
        kl_basis: tf.Tensor,
        noise: tf.Tensor,
    ) -> Detected:
        """The estimates of the data and of the channel that follow from a detection."""
        fit, information = self.accepted(detection, rejected)
        coefficients = tf.cast(fit.coefficients(prior), kl_basis.dtype)
        known = (symbol.resolves_first_order, symbol.coverage)
        return Detected(
            detector.estimates(detection, symbol, noise),
            ChannelEstimate(change_basis(coefficients, kl_basis, back=True), fit.error),
            Measurement.of(fit, prior, kl_basis, information, *known),
        )

    @staticmethod
    def accepted(detection: Detection, rejected: tf.Tensor) -> tuple[Fit, tf.Tensor]:
        """The fit and its Fisher information. A rejected symbol leaves the prediction unchanged."""
        fit, accepted = detection.fit, double(1 - rejected)[:, None]
        information = accepted * fit.information * double(detection.decisions.certainty)
        return fit._replace(score=per_antenna(accepted) * fit.score), information

    @staticmethod
    def noise(estimated: tf.Tensor, given: tf.Tensor | None) -> tf.Tensor:
        """The noise variance to detect with."""
        return tf.maximum(estimated if given is None else given, LEAST_NOISE)

    def power(self, profile: PowerDelayProfile, noise: tf.Tensor) -> tf.Tensor:
        """The profile's powers as ``[batch * stream, antenna, component]``, like ``noise``."""
        return double(profile.power)[:, None] + np.zeros((noise.shape[1], 1))

    @staticmethod
    def stationary(power: tf.Tensor) -> KalmanState:
        """The Kalman state before any measurement."""
        mean = tf.zeros_like(power)[:, None, None] + np.zeros((MODEL_ORDER, 2, 1, 1))
        return KalmanState(mean, identity(MODEL_ORDER) * power[:, None, None])

    def _filter_groups(
        self, track: Track, acquisition: Acquisition, acquired: Acquired, lead: float
    ) -> KalmanState:
        band, pilots = track.band, acquisition.pilots
        power, kl_basis = self.power(track.profile, track.noise), track.profile.kl_basis
        coefficients = change_basis(acquired.measured, kl_basis, back=True)
        coefficients = pad_to(coefficients, self.fitter.num_legendre, axis=1)
        has_pilots = acquisition.has_pilots[:, None] + 0 * acquired.variance
        information = double(ratio(has_pilots, acquired.variance))
        elapsed = np.r_[pilots.elapsed[1:], lead]

        def add(index: tf.Tensor, state: KalmanState) -> KalmanState:
            # The filter takes in only a group's mean. The change over the group counts as error.
            doppler = tf.minimum(band.half_width * tf.gather(pilots.length, index), np.pi)
            zero = tf.zeros_like(doppler)
            measurement = Measurement(
                coefficients=tf.gather(coefficients, index, axis=4),
                information=tf.gather(information, index, axis=2),
                resolves_first_order=zero,
                coverage=zero[:, None] + 1,
            )
            state = measurement.update(state, self.model.readout(doppler), kl_basis)
            return band.advance(self.model, state, power, tf.gather(elapsed, index), 1.0)

        return repeat(add, track.kalman_state, len(elapsed))

    def _carry(self, track: Track, transition: Transition) -> Track:
        """Forget the earlier snapshots and the lock flags, unless the tracker simply continues."""
        continues = transition.memory == CONTINUE
        return track._replace(
            motion=track.motion.advance(transition.elapsed, continues),
            lock=where_example(continues[None], track.lock, Lock.locked(track.lock.out_of_lock)),
        )

    def _predict(
        self,
        track: Track,
        fitter: ChannelFitter,
        symbol: Symbol,
        transition: Transition,
        band: DopplerBand,
    ) -> Prediction:
        elapsed, direction, memory, _ = transition
        power = self.power(track.profile, track.noise)
        # Reversing time negates the states of odd order.
        kept = tf.where(np.arange(MODEL_ORDER) % 2 == 1, memory, tf.abs(memory))
        state = band.adopt(self.model, track.kalman_state, track.band, direction * memory)
        state = band.advance(self.model, state, power, elapsed, direction, kept)
        readout = band.readout(self.model, direction)

        predicted, _ = state.read(readout)
        responses = fitter.responses(predicted.mean, track.profile.kl_basis)

        def cancel_pilots(carried: tuple[Any, ...]) -> tuple[Any, ...]:
            pilots = carried[0]
            residual = symbol.received - fitter.channel(responses).apply(pilots)
            seen = (responses, residual, track.noise, self.detector.is_multiplexed)
            return tf.zeros_like(pilots), residual, check_pilots(fitter, symbol, predicted, *seen)

        zero = tf.zeros_like(fitter.shared(track.noise))
        unchecked = (symbol.pilots, symbol.received, PilotCheck(double(zero), zero))
        _, residual, check = when(tf.reduce_any(abs2(symbol.pilots) > 0), cancel_pilots, unchecked)
        state = inflate_covariance(state, power, check.excess_innovation)
        prior, cross = state.read(readout)
        prior, fitted = zeroth_order_only(prior, symbol.resolves_first_order)
        start = fitter.start(prior, responses, residual)
        return Prediction(state, prior, cross * fitted, start, band, check)

    def _measure_motion(
        self,
        track: Track,
        symbol: Symbol,
        transition: Transition,
        prediction: Prediction,
        detection: Detection,
    ) -> Motion:
        power, fitter = track.profile.power, self.fitter
        observation = Observation(
            *detection.fit.extrinsic(prediction.prior, detection.decisions.certainty),
            power=power,
            antenna_weights=fitter.shared(weights_from_noise(detection.fit.noise)),
            resolves_first_order=symbol.resolves_first_order,
        )
        # After a cycle slip, the step from the decisions to the pilots would count as Doppler.
        excess = tf.reduce_mean(prediction.check.excess_innovation, 1)
        has_not_slipped = excess < CYCLE_SLIP_SHARE * double(tf.reduce_sum(power, -1))
        motion, certainty = (
            track.motion.advance(0.0, has_not_slipped),
            detection.decisions.certainty[:, 0],
        )
        return motion.add(
            observation, certainty, transition.direction, self.max_doppler, fitter.num_layers
        )

    def _test_lock(
        self,
        track: Track,
        symbol: Symbol,
        prediction: Prediction,
        detection: Detection,
        motion: Motion,
        residual_noise: tf.Tensor,
        noise: tf.Tensor,
    ) -> Lock:
        fitter, width, num_bits = (
            self.fitter,
            self.fitter.num_occupied,
            self.detector.data.qam.num_bits,
        )
        power, predicted = tf.reduce_sum(track.profile.power, -1), prediction.fit.responses[:, :, 0]
        received = inner(symbol.received, symbol.received) / width
        expected = fitter.total(inner(predicted, predicted) / width + prediction.fit.error)
        outage = is_outage(received, expected, tf.maximum(track.noise, LEAST_NOISE), width)
        total = tf.maximum(fitter.total(power), tf.reduce_mean(received, 1))
        allowed = (tf.maximum(noise, track.noise), fitter.total(prediction.fit.error))
        residual = unexplained_residual(residual_noise, *allowed, num_bits) / total
        change = unexplained_change(detection, prediction.prior, symbol.data, width) / power
        unexplained = fitter.shared(residual + tf.cast(outage, total.dtype))
        unexplained += change * fitter.shared(fitter.total(power) / total)
        # Distant pilots only bound the Doppler, and this symbol may have shown it to be lower.
        narrowing = motion.support.band.half_width / (prediction.band.half_width + 1e-12)
        excess = tf.cast(tf.reduce_mean(prediction.check.excess_innovation, 1), power.dtype)
        error = tf.reduce_min(prediction.fit.error, 1) - excess
        return track.lock.update(
            symbol,
            error * tf.cast(tf.minimum(narrowing, 1) ** 2, power.dtype) / power,
            unexplained,
            tf.minimum(excess, tf.reduce_mean(prediction.check.phase_error, 1)) / power,
            num_bits,
        )

    def _learn(
        self,
        track: Track,
        symbol: Symbol,
        prediction: Prediction,
        fit: Fit,
        motion: Motion,
        residual_noise: tf.Tensor,
    ) -> Track:
        """Update the power delay profile, Doppler, CFO and noise of the streams in lock."""
        fitter, lock = self.fitter, track.lock
        weight = symbol.is_data * (1 - lock.rejected) * (1 - lock.out_of_lock)
        measured, variance = fit.extrinsic(prediction.prior)
        antenna_weights = fitter.shared(weights_from_noise(fit.noise))
        profile = track.profile.add(measured[:, 0], variance, antenna_weights, weight)
        is_sounded = symbol.has_pilots * tf.floor(symbol.coverage[:, 0])
        motion = motion.where(weight + is_sounded > 0, track.motion, fitter.num_layers)
        rate = PILOT_NOISE_RATE * is_sounded * (1 - symbol.is_data) + DATA_NOISE_RATE * weight
        rate = fitter.total(rate)[:, None] / fitter.num_streams
        noise = track.noise + rate * (residual_noise - track.noise)
        return Track(track.kalman_state, profile, motion, prediction.band, noise, lock)

    def _track_subspace(self, track: Track, is_due: tf.Tensor) -> Track:
        """Update the Karhunen-Loeve basis, and express the state in the new one."""
        draws_per_symbol = tf.cast(tf.minimum(track.band.half_width / np.pi, 1), track.noise.dtype)

        def update_basis(carried: tuple[Any, ...]) -> tuple[Any, ...]:
            old, mean, doppler = carried
            profile = old.track_subspace(self.fitter.basis.paths, draws_per_symbol)
            rotation = profile.rotation_from(old)
            return profile, change_basis(mean, double(rotation)), doppler.in_basis(rotation)

        state, motion = track.kalman_state, track.motion
        carried = (track.profile, state.mean, motion.doppler)
        profile, mean, doppler = when(is_due, update_basis, carried)
        state, motion = state._replace(mean=mean), motion._replace(doppler=doppler)
        return track._replace(kalman_state=state, profile=profile, motion=motion)
