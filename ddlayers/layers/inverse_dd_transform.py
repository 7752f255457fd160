"""The inverse delay-Doppler transform."""

from typing import Any

import tensorflow as tf

from ..grid.layout import demodulator_ramp, to_centred
from ..kernels.transform import from_delay_doppler
from .base.layer import register
from .base.transform import Transform


@register
class InverseDDTransform(Transform):
    """The inverse of :class:`DDTransform`, with the same parameters.

    Input
    -----
    x : [..., num_blocks, fft_size / num_blocks], complex
        Doppler bin, then delay.

    Output
    ------
    subcarriers : [..., fft_size], complex
        Centred.
    """

    def _check(self, x: Any) -> None:
        num_bins, _ = self._last_axes(x, ["num_blocks", "block_size"])
        if num_bins != self.num_blocks:
            raise ValueError(
                f"x has shape {list(x.shape)}, with {num_bins} Doppler bins, but num_blocks="
                f"{self.num_blocks}. Use the num_blocks of the DDTransform that made it."
            )

    def _compute(self, x: tf.Tensor) -> tf.Tensor:
        subcarriers = from_delay_doppler(x)
        return to_centred(subcarriers, demodulator_ramp(subcarriers.shape[-1], self.l_min))
