"""The transmitter's side of DFT-s-OFDM and OTFS."""

from typing import Any

import tensorflow as tf

from .base.layer import register
from .base.spreading import SpreadingLayer


@register
class Spreader(SpreadingLayer):
    r"""Spreads each OFDM symbol's QAM symbols over its subcarriers. Unitary.

    It goes between Sionna's ``Mapper`` and the grid's mapper, so pilots stay as they are.

    Parameters
    ----------
    rg
        A Sionna grid in which each OFDM symbol has only data or only pilots.
    spreading
        ``"dft"`` is the DFT of TS 38.211 section 6.3.1.4, from the lowest subcarrier up. ``"dd"``
        is OTFS: :class:`InverseDDTransform` of 4 Doppler bins, filled one after the other. Between
        guard bands it is that transform of the occupied subcarriers, which must be a multiple of 4
        with no null at DC.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    x : [batch, num_tx, num_streams, num_data_symbols], complex
        QAM symbols.

    Output
    ------
    spread : like ``x``
        The values of the subcarriers that carry data.
    """

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return self._run(x)

    def _check(self, x: Any) -> None:
        self._check_data("x", x, "Pass the output of Sionna's Mapper.")

    def _compute(self, x: tf.Tensor) -> tf.Tensor:
        return self._data(self._map.spread(self._rows(x)))
