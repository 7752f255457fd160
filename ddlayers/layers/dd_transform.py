"""The delay-Doppler transform."""

from typing import Any

import tensorflow as tf

from ..checks import arguments
from ..grid.layout import demodulator_ramp, to_fft_order
from ..kernels.transform import to_delay_doppler
from .base.layer import register
from .base.transform import Transform


@register
class DDTransform(Transform):
    r"""Takes each OFDM symbol to a delay-Doppler grid. Unitary.

    .. math::
        \boldsymbol\Omega (\mathbf I_N \otimes \mathbf F_M^H) \boldsymbol\Psi \mathbf y
        = (\mathbf F_N \otimes \mathbf I_M) \mathbf r

    That is the OTFS demodulator on the symbol's samples :math:`\mathbf r`.

    Parameters
    ----------
    num_blocks
        Blocks in a symbol, and so Doppler bins: the paper's :math:`N`. It divides ``fft_size``.
    l_min
        That of the ``OFDMDemodulator`` which gave the input, whose phase ramp is undone. Delay
        bin 0 is then the lag ``l_min``.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    x : [..., fft_size], complex
        Centred subcarriers.

    Output
    ------
    grid : [..., num_blocks, fft_size / num_blocks], complex
        Doppler bin, then delay.
    """

    def _check(self, x: Any) -> None:
        arguments.block_count(self.num_blocks, *self._last_axes(x, ["fft_size"]))

    def _compute(self, x: tf.Tensor) -> tf.Tensor:
        ramp = demodulator_ramp(x.shape[-1], self.l_min)
        return to_delay_doppler(to_fft_order(x, ramp), self.num_blocks)
