"""Which grids can carry spread data."""

from typing import Any

import numpy as np

from .. import checks
from ..kernels.spreading import DOPPLER_BINS
from .frame import Frame


def checked_spreading(spreading: Any, frame: Frame) -> str:
    """The name of a spreading that fits this grid."""
    spreading = checks.choice("spreading", spreading, checks.SPREADINGS)
    frame.require_data()
    frame.require_separate_pilots(f"spreading={spreading!r}", "pass spreading=None")
    if spreading == "dd" and np.any(np.diff(frame.frequencies[frame.bins]) != 1):
        raise ValueError(
            "The grid has dc_null=True, but spreading='dd' needs a band without a gap, or the "
            "Doppler bins would differ on its two sides. Use dc_null=False, or spreading='dft'."
        )
    if excess := len(frame.bins) % DOPPLER_BINS[spreading]:
        raise ValueError(
            f"fft_size and num_guard_carriers leave {len(frame.bins)} subcarriers, but "
            f"spreading={spreading!r} shares them equally among {DOPPLER_BINS[spreading]} Doppler "
            f"bins. Add {excess} to num_guard_carriers."
        )
    return spreading
