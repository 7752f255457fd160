"""What the tracker and the smoother return for each OFDM symbol.

A run over a frame stacks these on axis 1. The shapes given here are those of one symbol.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from ..estimation.doppler_band import DopplerBand
from ..estimation.measurement import Measurement
from ..kernels.equalization import Equalized

#: Stands for a field that the caller does not need, and which is then not stored.
OMITTED: Any = ()


class ChannelEstimate(NamedTuple):
    """The posterior of a symbol's channel."""

    #: ``[batch * stream, Legendre order, part, antenna, component]``, in the prolate basis.
    coefficients: tf.Tensor
    #: ``[batch * stream, antenna]``: the error variance on one subcarrier.
    error: tf.Tensor


class Detected(NamedTuple):
    """The outcome of detecting a symbol. Each iteration of the smoother replaces it."""

    #: The QAM symbols' estimates, from which the LLRs follow.
    data: Equalized
    channel: ChannelEstimate
    #: The channel as this symbol alone measured it, for the smoother's Kalman filters.
    measurement: Measurement


class LockStatus(NamedTuple):
    """The lock detector's output. Flags are 1 or 0, ``[batch * stream]``; see ``lock.py``."""

    lost: tf.Tensor
    contradicted: tf.Tensor
    rejected: tf.Tensor
    #: ``[batch * stream, antenna]``; see ``pilot_check.py``.
    excess_innovation: tf.Tensor


class Statistics(NamedTuple):
    """The running estimates after a symbol, ``[batch * stream]`` unless stated."""

    #: ``[batch, antenna]``.
    noise: tf.Tensor
    power: tf.Tensor
    #: Both normalised, and each with its standard error.
    doppler: tf.Tensor
    doppler_error: tf.Tensor
    cfo: tf.Tensor
    cfo_error: tf.Tensor
    #: The CFO that was compensated when this symbol's channel was fitted.
    intra_symbol_cfo: tf.Tensor
    #: The Doppler band that the Kalman filter assumes from here on.
    band: DopplerBand


class SymbolResults(NamedTuple):
    """All that ``Tracker.step`` reports."""

    detected: Detected
    lock: LockStatus
    statistics: Statistics
