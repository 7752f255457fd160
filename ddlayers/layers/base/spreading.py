"""What the spreader and its inverse share."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from ...checks import inputs
from ...grid.frame import Frame
from ...grid.spreading import checked_spreading
from ...kernels.spreading import Spreading
from .layer import Layer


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
