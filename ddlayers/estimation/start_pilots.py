"""The first pilots of a frame, from which the acquisition starts."""

from typing import NamedTuple

import numpy as np


class StartPilots(NamedTuple):
    """Pilot symbols in groups, each of which resolves the channel."""

    #: ``[group, member]``. A group with fewer members is padded with a repeat, which is ignored.
    symbols: np.ndarray
    #: ``[group, stream, member * subcarrier]``, and the data-free mask without the stream axis.
    values: np.ndarray
    data_free: np.ndarray
    #: ``[group]``, in symbol lengths: the time since the last group's centre, and the duration.
    elapsed: np.ndarray
    length: np.ndarray
    #: ``[group, stream]``, as in ``Symbol``.
    resolves_first_order: np.ndarray
    #: ``[group, member]``: the time from the group's centre, and whether the member is no padding.
    centres: np.ndarray
    is_member: np.ndarray
    #: ``[group, stream]`` and ``[group, 1]``: the results of ``shows_cfo``.
    shows_cfo: np.ndarray
    cfo_noise: np.ndarray
    #: Whether any of these symbols multiplexes pilots with data.
    is_multiplexed: bool

    @property
    def has_pilots(self) -> np.ndarray:
        """``[group, stream]``: 1 if the group has pilots of that stream."""
        return np.asarray(self.values.any(-1), float)
