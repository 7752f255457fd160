"""What the tracker reads, and what it returns for each OFDM symbol.

A run over a frame stacks these on axis 1. The shapes given here are those of one symbol.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from ..estimation.pilot_values import PilotValues
from ..kernels.equalization import Equalized

#: Stands for a field that the caller does not need, and which is then not stored.
OMITTED: Any = ()


class Signal(NamedTuple):
    """The signal and the noise variance, after dividing the signal by its level; and the pilots."""

    spectra: tf.Tensor
    noise: tf.Tensor | None
    level: tf.Tensor
    pilots: PilotValues


class ChannelEstimate(NamedTuple):
    """The posterior of a symbol's channel."""

    #: ``[batch * stream, Legendre order, part, antenna, component]``, in the prolate basis.
    coefficients: tf.Tensor
    #: ``[batch * stream, antenna]``: the error variance on one subcarrier.
    error: tf.Tensor
    #: ``[batch * stream]``: the CFO that was compensated when the coefficients were fitted.
    intra_symbol_cfo: tf.Tensor


class LockStatus(NamedTuple):
    """The lock detector's output. Flags are 1 or 0, ``[batch * stream]``; see ``lock.py``."""

    lost: tf.Tensor
    contradicted: tf.Tensor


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
    #: The probability that the channel varies within a symbol.
    time_varying: tf.Tensor


class SymbolResults(NamedTuple):
    """All that ``Tracker.step`` reports."""

    #: The QAM symbols' estimates, from which the LLRs follow.
    data: Equalized
    channel: ChannelEstimate
    lock: LockStatus
    statistics: Statistics
