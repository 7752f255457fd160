"""What is known of the pilots that a stream starts with."""

from typing import NamedTuple

import numpy as np


class StartPilots(NamedTuple):
    """They come in groups of symbols that each resolve the channel."""

    #: ``[group, member]``. A group with fewer members repeats one, and does not read it.
    symbols: np.ndarray
    #: ``[group, stream, member * subcarrier]``, and where no stream has data, without that axis.
    values: np.ndarray
    clear: np.ndarray
    #: ``[group]``, in symbol lengths: from the centre of the one before, and its own length.
    elapsed: np.ndarray
    length: np.ndarray
    #: ``[group, stream]``, as in ``Symbol``.
    resolves_slope: np.ndarray
    #: ``[group, member]``: each one's time from the group's centre, and whether it is read.
    centres: np.ndarray
    is_member: np.ndarray
    #: ``[group, stream]`` and ``[group, 1]``: the results of ``shows_offset``.
    shows_offset: np.ndarray
    offset_noise: np.ndarray
    #: Whether any of them has data between its pilots.
    is_mixed: bool

    @property
    def sounds(self) -> np.ndarray:
        """``[group, stream]``: 1 if it has pilots of that stream."""
        return np.asarray(self.values.any(-1), float)
