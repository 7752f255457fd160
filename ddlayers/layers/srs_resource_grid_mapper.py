"""Data symbols onto a grid with its pilots."""

from typing import Any

import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid, ResourceGridMapper

from ..checks import inputs
from ..grid.layout import GridInPrecision
from ..grid.timing import Timing
from .base.layer import Layer, register


@register
class SRSResourceGridMapper(Layer):
    """Sionna's ``ResourceGridMapper`` as a Keras layer: places data among the SRS.

    Parameters
    ----------
    rg
        An :class:`SRSResourceGrid`, or any other Sionna grid.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    x : [batch, num_tx, num_streams, num_data_symbols], complex
        Data symbols.

    Output
    ------
    grid : [batch, num_tx, num_streams, num_ofdm_symbols, fft_size], complex
        The input of Sionna's ``OFDMModulator``.
    """

    def __init__(self, rg: ResourceGrid, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        timing = Timing(rg)
        self.rg = rg
        self._grid_shape = (rg.num_tx, rg.num_streams_per_tx, timing.num_symbols, timing.fft_size)
        self._num_data_symbols = int(rg.num_data_symbols)
        self._mapper = ResourceGridMapper(GridInPrecision(rg, self.cdtype), self.precision)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return self._run(x)

    def _check(self, x: Any) -> None:
        axes = [("batch", None), ("num_tx", self._grid_shape[0])]
        axes += [("num_streams", self._grid_shape[1]), ("num_data_symbols", self._num_data_symbols)]
        inputs.complex_input("x", x, axes, "Pass the output of Sionna's Mapper.")

    def _compute(self, x: tf.Tensor) -> tf.Tensor:
        return tf.ensure_shape(self._mapper(x), [x.shape[0], *self._grid_shape])
