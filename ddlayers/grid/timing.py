"""Where a grid's symbols lie in time."""

from typing import Any

import numpy as np
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..checks import arguments
from ..kernels.bases import block_centres
from ..nr.carrier import NR_SPACINGS_KHZ
from ..nr.limits import MAX_FFT_SIZE


class Timing:
    """Where a grid's symbols lie in time."""

    def __init__(self, rg: ResourceGrid) -> None:
        if not isinstance(rg, ResourceGrid):
            raise TypeError(
                f"rg is a {type(rg).__name__}, not a resource grid. Pass an SRSResourceGrid, or "
                "any Sionna ResourceGrid."
            )
        self.fft_size = checks.integer("rg.fft_size", rg.fft_size, 4, MAX_FFT_SIZE)
        self.num_symbols = int(rg.num_ofdm_symbols)
        self.subcarrier_spacing = float(rg.subcarrier_spacing)
        if self.subcarrier_spacing in NR_SPACINGS_KHZ:
            checks.warn(
                f"The grid's subcarrier_spacing={self.subcarrier_spacing:g} is taken in Hz. For "
                f"kHz, pass {self.subcarrier_spacing:g}e3."
            )
        self.sample_rate = self.fft_size * self.subcarrier_spacing
        prefixes = getattr(rg, "cyclic_prefix_lengths", rg.cyclic_prefix_length)
        self.prefixes = np.broadcast_to(prefixes, self.num_symbols).astype(int)
        #: Each symbol's first sample after its cyclic prefix.
        self.starts = np.cumsum(self.prefixes + self.fft_size) - self.fft_size
        self.num_samples = int(self.starts[-1]) + self.fft_size

    def block_samples(self, num_blocks: int) -> np.ndarray:
        """``[symbol, block]``: the block centres, in samples from the frame's start."""
        return self.starts[:, None] + block_centres(self.fft_size, num_blocks)

    def block_count(self, num_blocks: Any) -> int:
        """``num_blocks``, if it divides a symbol."""
        return arguments.block_count(num_blocks, self.fft_size)

    def require_room(self, num_taps: int) -> None:
        """A circular convolution holds at most ``fft_size`` taps."""
        if num_taps > self.fft_size:
            raise ValueError(
                f"l_min and l_max span {num_taps} taps, more than fft_size={self.fft_size}. Use "
                "fewer lags or a larger FFT."
            )

    def warn_of_short_prefix(self, l_min: int, l_max: int) -> None:
        """The commonest surprise in a time-domain link."""
        if self.prefixes.min() < l_max - l_min:
            checks.warn(
                f"The cyclic prefix of {self.prefixes.min()} samples is shorter than "
                f"l_max - l_min = {l_max - l_min}, so in a time-domain link symbols interfere and "
                "the BER has a floor. "
                f"Use cyclic_prefix_length={l_max - l_min} or more if the grid allows, or fewer "
                "lags."
            )
