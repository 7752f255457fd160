"""What pilots say of the predicted channel, and how they regain a lost lock."""

from typing import NamedTuple

import tensorflow as tf

from ..detection.symbol import Symbol
from ..estimation.channel_fit import ChannelFitter
from ..estimation.kalman import Belief, identity, trace
from ..kernels.numerics import abs2, double, inner, ratio, scale
from .lock import NOISE_SLACK

#: How far an innovation from pilots may exceed its variance.
PILOT_SLACK = 4.0


class PilotCheck(NamedTuple):
    """Errors on one subcarrier, ``[batch * stream, antenna]``. They are zero without pilots."""

    #: By how much the prediction is worse than it claims.
    unexpected: tf.Tensor
    #: The part of its error that one common phase would remove. Pilots mend a stretch that has
    #: slipped, but a turn of the whole band may well come again.
    turned: tf.Tensor


def check_pilots(
    fitter: ChannelFitter,
    symbol: Symbol,
    predicted: Belief,
    responses: tf.Tensor,
    residual: tf.Tensor,
    noise: tf.Tensor,
    is_mixed: bool,
) -> PilotCheck:
    """``residual`` is what the predicted ``responses`` leave of the symbol, given its pilots."""
    pilots = symbol.pilots
    if is_mixed:
        fitter, residual = fitter.centred(residual)
        pilots = scale(fitter.shared(symbol.clear), pilots)
        residual = scale(symbol.clear[:, None], residual)
        leaking = scale(symbol.data[:, None, None], responses[:, :, 1:])
        leaked = tf.reduce_sum(inner(leaking, leaking), 2)
        if fitter.offsets is not None:
            sent = scale(symbol.data[:, None], responses[:, :, 0])
            leaked += tf.minimum(fitter.offsets.angles[:, None] ** 2 / 12, 1) * inner(sent, sent)
        noise += fitter.total(leaked) / fitter.num_occupied
    band = tf.reduce_sum(symbol.clear, -1, keepdims=True)
    excess = fitter.shared(inner(residual, residual) - NOISE_SLACK * band * noise)
    energy = tf.reduce_sum(abs2(pilots), -1, keepdims=True) + tf.zeros_like(excess)
    seen = tf.math.conj(pilots)[:, None] * fitter.channel(responses).project(residual)[:, :, 0]
    if fitter.num_streams > 1:
        # Each stream takes the blame by how much of the residual its own channel could explain.
        blame = ratio(
            tf.reduce_sum(fitter.basis.correlate(seen[:, :, None]) ** 2, [1, 2, 4]), energy
        )
        excess *= ratio(blame, fitter.shared(fitter.total(blame)))
    unexpected = double(ratio(excess, energy)) - PILOT_SLACK * trace(predicted.covariance)
    mean = responses[:, :, 0]
    match = tf.reduce_sum(tf.math.conj(mean) * (seen + scale(abs2(pilots)[:, None], mean)), -1)
    gain = 2 * (tf.sqrt(abs2(match) + 1e-30) - tf.math.real(match))
    return PilotCheck(tf.maximum(unexpected, 0), ratio(gain, energy))


def reopen(belief: Belief, power: tf.Tensor, unexpected: tf.Tensor) -> Belief:
    """Widen the belief by the unexpected error, so that pilots regain a lost lock."""
    widening = unexpected[..., None] * power / tf.reduce_sum(power, -1, keepdims=True)
    added = identity(belief.covariance.shape[1]) * widening[:, None, None]
    return belief._replace(covariance=belief.covariance + added)
