"""Converts the tracker's results to Sionna's layout and to physical units, for ``details``."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..grid.layout import block_tap_outputs
from ..kernels.bases import block_centres, legendre_basis
from ..kernels.cfo import phasor
from ..kernels.numerics import combine
from ..kernels.streams import by_stream, for_each_stream, into_batch
from .frame_tracking import FrameTracking
from .results import SymbolResults

#: Blocks of a symbol in the block taps that are returned.
NUM_BLOCKS = 4


class Details(NamedTuple):
    """The results of a run on ``y``, which was divided by ``level``."""

    tracking: FrameTracking
    results: SymbolResults
    level: tf.Tensor
    y: tf.Tensor

    def noise_variance(self, normalized: tf.Tensor) -> tf.Tensor:
        """Sionna's ``no``, from the tracker's ``[batch, antenna]``."""
        return tf.reshape(normalized * self.level**2, [-1, *self.y.shape[1:3]])

    def doppler_and_cfo(self) -> dict[str, tf.Tensor]:
        """The last estimates in Hz, averaged over each user's layers, under their public names."""
        frame, statistics = self.tracking.frame, self.results.statistics

        def in_hertz(normalized: tf.Tensor) -> tf.Tensor:
            by_user = tf.reshape(normalized[:, -1], [-1, *frame.stream_shape])
            return frame.subcarrier_spacing / (2 * np.pi) * tf.reduce_mean(by_user, 2)

        return {
            "user_max_doppler": in_hertz(statistics.doppler),
            "user_max_doppler_std": in_hertz(statistics.doppler_error),
            "user_frequency_offset": in_hertz(statistics.cfo),
            "user_frequency_offset_std": in_hertz(statistics.cfo_error),
        }

    def block_taps(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Block taps, and their error variance: on a lost symbol, at least the channel's power."""
        (detected, lock, statistics), size = self.results, self.tracking.frame.fft_size
        taps = self.tracking.basis.taps(into_batch(detected.channel.coefficients))
        centres, dtype = block_centres(size, NUM_BLOCKS), self.level.dtype
        taps = combine(tf.constant(legendre_basis(size, taps.shape[-2], centres).T, dtype), taps)
        cfo = tf.cast(into_batch(statistics.intra_symbol_cfo), dtype)[:, None, None]
        taps *= phasor(cfo * ((centres + 0.5) / size - 0.5))[..., None]
        error = tf.maximum(detected.channel.error, (lock.lost * statistics.power)[..., None])
        return self._at_level(taps, error)

    def _at_level(self, taps: tf.Tensor, error: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        frame, by_symbol = self.tracking.frame, by_stream(taps, self.y.shape[3])
        level = for_each_stream(self.level, frame.num_streams)
        return block_tap_outputs(by_symbol, error, level, self.y, frame.stream_shape)
