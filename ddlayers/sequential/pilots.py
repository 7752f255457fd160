"""The LS tables for a grid's pilots."""

import numpy as np
import tensorflow as tf

from ..checks import arguments
from ..grid.frame import Frame
from ..grid.pilot_coverage import PilotCoverage
from ..kernels.bases import tap_basis
from ..kernels.streams import into_batch
from .band_extension import extend_band
from .least_squares import EXCITED, BlockRegression, PilotInverse, invert_pilot, solve_pilots

MAX_TABLE_ENTRIES = 2**27
#: Streams that share a block must each keep this much excitation: less would amplify the noise.
SHARED_EXCITED = 0.05


def _check_table_size(frame: Frame, num_taps: int, num_blocks: int) -> None:
    entries = len(frame.pilots) * num_blocks * (frame.num_streams * num_taps) ** 2
    if entries > MAX_TABLE_ENTRIES:
        raise ValueError(
            f"{len(frame.pilots)} pilot symbols with {num_taps} taps need LS tables of "
            f"{entries:,} entries, past the limit of {MAX_TABLE_ENTRIES:,}. Use a shorter frame "
            "or fewer lags, or TrackingDetector."
        )


class PilotEstimator:
    """Block LS on the pilot symbols, factored once."""

    def __init__(self, frame: Frame, l_min: int, l_max: int, num_blocks: int | None) -> None:
        # Once with the fewest blocks, since choosing their number is itself costly.
        _check_table_size(frame, l_max - l_min + 1, 1)
        frame.require_separate_pilots(
            "the LS estimate, which their ICI would swamp,", "use TrackingDetector"
        )
        self.frame, coverage = frame, PilotCoverage(frame, l_min, l_max)
        for row in range(len(frame.pilots)):
            if fault := coverage.fault([row]):
                raise ValueError(fault)
        self.num_taps, patterns = coverage.num_taps, frame.sounded_frequencies
        self._basis = tap_basis(frame.occupied, self.num_taps)
        #: The subcarriers within the reach of every pilot symbol, and whether that leaves any out.
        self._sounded = frame.occupied
        self._is_narrow = max(map(coverage.unsounded, patterns)) > 2 * frame.comb
        if self._is_narrow:
            low, high = max(f[0] for f in patterns), min(f[-1] for f in patterns)
            self._sounded = (
                frame.occupied & (low <= frame.frequencies) & (frame.frequencies <= high)
            )
        self._sounded_basis = tap_basis(self._sounded, self.num_taps)
        self._distinct, self._rows = np.unique(frame.pilots, axis=0, return_inverse=True)
        if num_blocks is None:
            most = min(frame.resolved_blocks, arguments.MAX_BLOCKS)
            counts = [n for n in range(most, 0, -1) if frame.fft_size % n == 0]
            self.num_blocks = next((n for n in counts if self._supports(n)), 1)
        else:
            self.num_blocks = arguments.block_count(num_blocks, frame.fft_size)
            if not self._supports(self.num_blocks):
                raise ValueError(
                    f"num_blocks={self.num_blocks} is more than pilots on a comb of "
                    f"{self.frame.comb} support with {self.num_taps} taps: LS on a "
                    "block is ill-conditioned. Pass a smaller count, or None."
                )
        _check_table_size(frame, self.num_taps, self.num_blocks)
        inverses = [self._invert(x, self.num_blocks) for x in self._distinct]
        self._matrices = np.stack([inverse.matrices for inverse in inverses])
        #: ``[stream, pilot symbol, block, tap]``: error variance at unit noise.
        self.noise_gain = np.stack([inverses[row].noise_gain for row in self._rows.ravel()], 1)
        self.regression = BlockRegression(
            frame.fft_size, self.num_blocks, self._basis, frame.num_streams
        )

    def _invert(self, pilot: np.ndarray, num_blocks: int) -> PilotInverse:
        return invert_pilot(pilot, num_blocks, self._sounded_basis, self._sounded)

    def _supports(self, num_blocks: int) -> bool:
        """Whether each block sees about all the tap combinations that the whole symbol sees."""
        comb, basis = self.frame.comb, self._basis
        count = self.frame.pilots.any(2).sum(1).max()
        if num_blocks == 1 or (count == 1 and comb % num_blocks == 0):
            return True
        if 1 < comb < num_blocks or count * len(basis.to_taps) * num_blocks > self.frame.fft_size:
            return False
        least = EXCITED if count == 1 else SHARED_EXCITED
        return all(
            (self._invert(x, num_blocks).excitation > least).sum(1).min()
            >= (self._invert(x, 1).excitation > 10 * EXCITED).sum()
            for x in self._distinct
        )

    def estimate(self, spectra: tf.Tensor, noise: tf.Tensor, is_read: np.ndarray) -> tf.Tensor:
        """A frame's spectra to block taps ``[batch * stream, antenna, symbol, block, tap]``."""
        on_pilots = tf.gather(spectra, self.frame.pilot_symbols, axis=2)
        pilots = tf.constant(self.frame.pilots, spectra.dtype)
        matrices = tf.gather(tf.constant(self._matrices, spectra.dtype), self._rows.ravel())
        taps = solve_pilots(self.regression, pilots, matrices, on_pilots, is_read)
        if not self._is_narrow:
            return taps
        return extend_band(
            taps, tf.reduce_mean(self.error(noise), [2, 3, 4]) * self.num_taps, self._sounded_basis
        )

    def error(self, noise: tf.Tensor) -> tf.Tensor:
        """The error variance of each tap, for ``noise [batch, antenna]``."""
        gain = tf.constant(self.noise_gain[:, None], noise.dtype)
        return into_batch(noise[:, None, :, None, None, None] * gain)
