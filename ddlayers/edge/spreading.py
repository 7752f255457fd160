"""Which grids can be spread, and what the spreader and its inverse share."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..kernels.spreading import DOPPLER_BINS, Spreading
from . import inputs
from .base import Layer
from .frame import Frame


def checked_spreading(spreading: Any, frame: Frame) -> str:
    """The name of a spreading that fits this grid."""
    spreading = checks.choice("spreading", spreading, checks.SPREADINGS)
    frame.require_data()
    frame.require_unmixed(f"spreading={spreading!r}", "pass spreading=None")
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


class SpreadingLayer(Layer):
    """Works on each OFDM symbol's part of Sionna's data symbols."""

    def __init__(
        self, rg: ResourceGrid, spreading: str, *, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(precision, **kwargs)
        self._frame = Frame(rg)
        self.rg, self.spreading = rg, checked_spreading(spreading, self._frame)
        self._width = len(self._frame.bins)
        self._map = Spreading(self.spreading, np.arange(self._width), self._width)
        self._shape = (*self._frame.stream_shape, len(self._frame.data_symbols) * self._width)

    def _check_data(self, name: str, x: Any, hint: str) -> None:
        axes = zip(("num_tx", "num_streams", "num_data_symbols"), self._shape, strict=True)
        inputs.complex_input(name, x, [("batch", None), *axes], hint)

    def _rows(self, x: tf.Tensor) -> tf.Tensor:
        return tf.reshape(x, [-1, self._width])

    def _data(self, rows: tf.Tensor) -> tf.Tensor:
        return tf.reshape(rows, [-1, *self._shape])
