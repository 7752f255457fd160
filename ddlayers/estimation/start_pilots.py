"""The first pilots of a frame, from which the acquisition starts."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import scale, swap_axes
from .pilot_values import PilotValues

#: Pilots that keep less of a CFO's first-order signal are not used to estimate the CFO.
LEAST_CFO_SHARE = 0.25


class StartPilots(NamedTuple):
    """Pilot symbols in groups, each of which resolves the channel."""

    #: ``[group, member]``: their places among all symbols, and among the pilot symbols. A group
    #: with fewer members is padded with a repeat, which is ignored.
    symbols: np.ndarray
    rows: np.ndarray
    #: ``[group, member * subcarrier]``: the data-free resource elements.
    data_free: np.ndarray
    #: ``[group, stream]``: 1 if the group has pilots of that stream.
    has_pilots: np.ndarray
    #: The root mean square of all streams' pilots together.
    amplitude: float
    #: ``[group]``, in symbol lengths: the time since the last group's centre, and the duration.
    elapsed: np.ndarray
    length: np.ndarray
    #: ``[group, member]``: the time from the group's centre, and whether the member is no padding.
    centres: np.ndarray
    is_member: np.ndarray
    #: ``[group, 1]``: whether the group's layout lets order 1 show, whatever the pilots' values;
    #: the share of a CFO's signal that it keeps; and the factor on the noise of that signal.
    shows_first_order: np.ndarray
    cfo_share: np.ndarray
    cfo_noise: np.ndarray
    #: Whether any of these symbols multiplexes pilots with data.
    is_multiplexed: bool

    def values(self, sent: PilotValues) -> tf.Tensor:
        """``[batch or 1, group, stream, member * subcarrier]``."""
        values = swap_axes(tf.gather(sent.values, self.rows, axis=1), 2, 3)
        values = tf.reshape(values, [-1, *self.has_pilots.shape, self.data_free.shape[1]])
        return scale(tf.constant(self.data_free[:, None] * 1.0, values.dtype.real_dtype), values)

    def resolves_first_order(self, sent: PilotValues) -> tf.Tensor:
        """``[batch or 1, group, stream]``, as in ``Symbol``."""
        resolves = tf.gather(sent.resolves_first_order, self.rows[:, 0], axis=1)
        return resolves * (self.shows_first_order * 1.0)

    def shows_cfo(self, sent: PilotValues) -> tf.Tensor:
        """``[batch or 1, group, stream]``: the share of a CFO's signal that the fit leaves."""
        share = tf.gather(sent.first_order_share, self.rows[:, 0], axis=1) * self.cfo_share
        return tf.where(share > LEAST_CFO_SHARE, share, tf.zeros_like(share))
