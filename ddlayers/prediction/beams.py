"""Prediction in the eigenbeams of each delay component.

A beam holds fewer paths than its component, so it can be predicted further. But it has only one
draw to learn its spectrum from, so it begins with the component's and takes few steps.
"""

import numpy as np
import tensorflow as tf

from ..kernels.jacobi import eigh
from ..kernels.numerics import abs2, as_complex
from ..kernels.streams import into_batch
from .wiener import TINY, WienerPredictor

#: The strongest beams of a component that are predicted, and the Jacobi sweeps that find them.
MOST_BEAMS, BEAM_SWEEPS = 12, 4
#: MacKay's steps, and the share of each that a beam takes without the others of its component.
BEAM_STEPS, BEAM_SHARE = 5, 0.3
#: Over the noise. A beam that seems empty begins here, since a power of zero could not grow.
LEAST_BEAM_POWER = 1e-2


def _eigenbeams(data: tf.Tensor, shares: tf.Tensor) -> tf.Tensor:
    """``[., component, antenna, beam]``."""
    moments = tf.matmul(data, tf.math.conj(data), transpose_a=True)
    # A cluster spreads over the components at its delay, so those pool their covariances.
    amplitudes = tf.sqrt(shares + TINY)
    overlap = tf.matmul(amplitudes, amplitudes, transpose_b=True) ** 4
    pooled = tf.einsum("brq,bqac->brac", as_complex(overlap), moments)
    values, vectors = eigh(into_batch(pooled), BEAM_SWEEPS)
    strongest = tf.math.top_k(values, min(MOST_BEAMS, data.shape[3])).indices
    beams = tf.gather(vectors, strongest, axis=2, batch_dims=1)
    return tf.reshape(beams, [-1, data.shape[1], *beams.shape[1:]])


def predict_in_beams(
    wiener: WienerPredictor, data: tf.Tensor, spectrum: tf.Tensor, shares: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """``data [., component, snapshot, antenna]`` at the times ahead, and at those held out.

    ``spectrum [., component, band]`` is each component's, and ``shares`` are those of its paths.
    """
    learnt = np.s_[wiener.num_held :]
    beams = _eigenbeams(data[:, :, learnt], shares)
    series = tf.einsum("brna,brac->brcn", data, tf.math.conj(beams))[..., None]
    power = tf.maximum(tf.reduce_mean(abs2(series[..., learnt, :]), 3) - 1, LEAST_BEAM_POWER)
    shape = spectrum / tf.reduce_sum(spectrum, -1, keepdims=True)
    spectra = wiener.learn(series, power * shape[:, :, None], BEAM_STEPS, BEAM_SHARE)
    found = wiener.predict(series, spectra)
    ahead, held = (
        tf.einsum("brct,brac->brta", x[..., 0], beams) for x in (found.mean, found.held_mean)
    )
    return ahead, held
