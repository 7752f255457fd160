"""Compares pilots with the predicted channel, and lets them restore a lost lock."""

from typing import NamedTuple

import tensorflow as tf

from ..detection.symbol import Symbol
from ..estimation.channel_fit import ChannelFitter
from ..estimation.kalman import KalmanState, identity, trace
from ..kernels.numerics import abs2, double, inner, ratio, scale
from .lock import NOISE_SLACK

#: The factor by which an innovation from pilots may exceed its variance.
PILOT_SLACK = 4.0


class PilotCheck(NamedTuple):
    """Errors on one subcarrier, ``[batch * stream, antenna]``. They are zero without pilots."""

    #: The prediction's error beyond what its variance allows.
    excess_innovation: tf.Tensor
    #: The part of the error that one common phase explains. Pilots correct a cycle slip on a few
    #: subcarriers for good, but a phase jump of the whole band may recur.
    phase_error: tf.Tensor


def check_pilots(
    fitter: ChannelFitter,
    symbol: Symbol,
    predicted: KalmanState,
    responses: tf.Tensor,
    residual: tf.Tensor,
    noise: tf.Tensor,
    is_multiplexed: bool,
) -> PilotCheck:
    """``residual`` is the symbol minus the predicted ``responses`` applied to its pilots."""
    pilots = symbol.pilots
    if is_multiplexed:
        fitter, residual = fitter.centred(residual)
        pilots = scale(fitter.shared(symbol.data_free), pilots)
        residual = scale(symbol.data_free[:, None], residual)
        leaking = scale(symbol.data[:, None, None], responses[:, :, 1:])
        leaked = tf.reduce_sum(inner(leaking, leaking), 2)
        if fitter.cfo is not None:
            sent = scale(symbol.data[:, None], responses[:, :, 0])
            leaked += tf.minimum(fitter.cfo.values[:, None] ** 2 / 12, 1) * inner(sent, sent)
        noise += fitter.total(leaked) / fitter.num_occupied
    band = tf.reduce_sum(symbol.data_free, -1, keepdims=True)
    excess = fitter.shared(inner(residual, residual) - NOISE_SLACK * band * noise)
    energy = tf.reduce_sum(abs2(pilots), -1, keepdims=True) + tf.zeros_like(excess)
    seen = tf.math.conj(pilots)[:, None] * fitter.channel(responses).project(residual)[:, :, 0]
    if fitter.num_streams > 1:
        # Each stream gets the share of the excess that its own channel could explain.
        attribution = ratio(
            tf.reduce_sum(fitter.basis.correlate(seen[:, :, None]) ** 2, [1, 2, 4]), energy
        )
        excess *= ratio(attribution, fitter.shared(fitter.total(attribution)))
    excess_innovation = double(ratio(excess, energy)) - PILOT_SLACK * trace(predicted.covariance)
    mean = responses[:, :, 0]
    match = tf.reduce_sum(tf.math.conj(mean) * (seen + scale(abs2(pilots)[:, None], mean)), -1)
    gain = 2 * (tf.sqrt(abs2(match) + 1e-30) - tf.math.real(match))
    return PilotCheck(tf.maximum(excess_innovation, 0), ratio(gain, energy))


def inflate_covariance(
    kalman_state: KalmanState, power: tf.Tensor, excess_innovation: tf.Tensor
) -> KalmanState:
    """Add the excess innovation to the covariance, so that the pilots outweigh the prediction."""
    widening = excess_innovation[..., None] * power / tf.reduce_sum(power, -1, keepdims=True)
    added = identity(kalman_state.covariance.shape[1]) * widening[:, None, None]
    return kalman_state._replace(covariance=kalman_state.covariance + added)
