"""What the oldest sounding shows, since no spectrum was learnt from it.

A stationary channel is as hard to predict backwards as forwards. So the error there tells how far
to trust the beams, and by how much the learnt spectra overstate their own accuracy. Powers are in
units of the noise, and tensors are ``[., component, time, antenna]``.
"""

import tensorflow as tf

from ..kernels.numerics import abs2, ratio, real_product
from .wiener import Prediction


def mixing_weight(missed: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
    """The share of ``change`` that best removes what a prediction ``missed``, from 0 to 1."""
    gain, size = (
        tf.reduce_sum(real_product(change, x), [1, 2, 3], keepdims=True) for x in (missed, change)
    )
    # One noise sample's worth of prior, which decides where nothing else does.
    return tf.clip_by_value(gain / (size + 1), 0, 1)


def calibrated_error(
    claim: Prediction, power: tf.Tensor, shortfall: tf.Tensor, missed: tf.Tensor
) -> tf.Tensor:
    """``[., component, time]``, of which the first is the latest snapshot's.

    The odds of the power that is lost after that time, against the power still predicted, are
    scaled by the error seen over the error claimed. Far ahead, the error tends to the spectrum's
    ``power`` times its ``shortfall``; both are ``[., component, 1]``.
    """
    # The errors include the noise, which is all that a weak component would show.
    weights = 1 - 1 / claim.held_error
    seen, claimed = (
        tf.reduce_sum(weights * (x - 1), [1, 2], keepdims=True)
        for x in (tf.reduce_mean(abs2(missed), -1), claim.held_error)
    )
    factor = (tf.maximum(seen, 0) + 1) / (claimed + 1)
    now = claim.error[..., :1]
    lost = tf.maximum(claim.error - now, 0)
    kept = tf.maximum(power - now - lost, 0)
    share = ratio(factor * lost, factor * lost + shortfall * kept)
    return tf.minimum(now, claim.error) + shortfall * (lost + kept) * share
