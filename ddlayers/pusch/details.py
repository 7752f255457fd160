"""The channel, noise, SNR, Doppler and CFO that ``PUSCHReceiver`` reports."""

import numpy as np
import tensorflow as tf

from ..kernels.numerics import abs2
from ..tracking.details import Details


def slot_estimates(details: Details) -> dict[str, tf.Tensor]:
    """The estimates after the last turbo iteration, under their public names."""
    # The tracker's running estimate counts the errors of its first decisions as noise.
    residual_noise = details.results.detected.channel.residual_noise
    no = details.noise_variance(tf.reduce_mean(residual_noise, 1))
    h, err_var = details.mean_responses()
    # A CFO shrinks the mean response, but takes no power from the signal.
    power = abs2(details.mean_responses(includes_cfo=False)[0])
    power = tf.reduce_mean(tf.reduce_sum(power, [4, 6]), 4) / len(details.tracking.frame.bins)
    tiny = np.finfo(no.dtype.as_numpy_dtype).tiny
    snr = tf.reduce_mean(power / (no[..., None] + tiny), [1, 2])
    snr_db = 10 / np.log(10) * tf.math.log(snr + tiny)
    return {"h": h, "err_var": err_var, "no": no, "user_snr_db": snr_db} | details.doppler_and_cfo()
