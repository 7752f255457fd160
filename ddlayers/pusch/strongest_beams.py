"""A large array as its few strongest eigenbeams, which the receiver takes for antennas."""

import numpy as np
import tensorflow as tf

from ..grid.frame import Frame
from ..grid.layout import merge_antennas, noise_per_antenna, signal_level
from ..kernels.jacobi import converged_eigh
from ..kernels.numerics import abs2, scale

#: For each stream, and beyond those. On 32 antennas, four beams hold all but 0.3 dB of any CDL.
BEAMS_PER_STREAM, SPARE_BEAMS = 2, 2
#: With fewer antennas for each beam, the beams would save less than a second attempt costs.
LEAST_ANTENNAS_PER_BEAM = 4


def num_beams(frame: Frame, y: tf.Tensor) -> int | None:
    """``None`` unless the array of ``y`` is large."""
    count = BEAMS_PER_STREAM * frame.num_streams + SPARE_BEAMS
    return count if y.shape[1] * y.shape[2] >= LEAST_ANTENNAS_PER_BEAM * count else None


def on_strongest_beams(frame: Frame, y: tf.Tensor, no: tf.Tensor | None) -> tuple[tf.Tensor, ...]:
    """Sionna's ``y`` and ``no``, for one receiver with those beams."""
    grid = merge_antennas(y, 2)
    grid = tf.where(np.fft.fftshift(frame.occupied), grid, tf.zeros_like(grid))
    # At equal levels, a noisy antenna cannot pass for a strong beam.
    level = signal_level(grid)[..., None]
    rows = scale(1 / level, tf.reshape(grid, [-1, grid.shape[1], grid.shape[2:].num_elements()]))
    powers, vectors = converged_eigh(tf.cast(tf.matmul(rows, rows, adjoint_b=True), tf.complex128))
    strongest = tf.math.top_k(powers, num_beams(frame, y)).indices
    beams = tf.cast(tf.gather(vectors, strongest, axis=2, batch_dims=1), y.dtype)
    if no is not None:
        no = tf.reduce_sum(abs2(beams) * noise_per_antenna(no, y)[..., None] / level**2, 1)[:, None]
    combined = tf.matmul(beams, rows, adjoint_a=True)
    return tf.reshape(combined, [-1, 1, beams.shape[2], *y.shape[3:]]), no
