"""The linear receiver's side of DFT-s-OFDM and OTFS."""

from typing import Any

import tensorflow as tf

from ..checks import inputs
from ..grid.layout import nan_if_negative
from ..kernels.equalization import Equalized
from .base.layer import register
from .base.spreading import SpreadingLayer

#: Stands in for a variance of zero, whose inverse would not be finite.
LEAST_VARIANCE = 1e-20


@register
class Despreader(SpreadingLayer):
    r"""Undoes a :class:`Spreader` of the same parameters, after a linear equaliser.

    .. math::
        \hat{\mathbf s} = (1 + n)\, \mathbf U^H \frac{\hat x_k}{1 + n_k}, \qquad
        \frac{n}{1 + n} = \operatorname{mean}_k \frac{n_k}{1 + n_k}

    That is linear MMSE for the spread symbols, without its bias. The inverse transform alone would
    be zero forcing. :class:`TrackingDetector` needs no such layer: give it ``spreading``.

    Input
    -----
    x_hat : [batch, num_tx, num_streams, num_data_symbols], complex
        From Sionna's ``LMMSEEqualizer``, or from :class:`ICIEqualizer`.
    no_eff : like ``x_hat``, real
        Likewise.

    Output
    ------
    x_hat, no_eff : like the inputs
        Unbiased estimates of the QAM symbols, and their error variance, which is one number for
        each OFDM symbol and stream.
    """

    def call(self, x_hat: tf.Tensor, no_eff: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self._run(x_hat, no_eff)

    def _check(self, x_hat: Any, no_eff: Any) -> None:
        self._check_data("x_hat", x_hat, "Pass the first output of the equaliser.")
        shape = inputs.static_shape("no_eff", no_eff)
        if shape[1:] != list(self._shape) or "complex" in str(no_eff.dtype):
            raise ValueError(
                f"no_eff has shape {shape} and dtype {no_eff.dtype}, but must be real and shaped "
                f"like x_hat, {list(x_hat.shape)}. Pass the second output of the equaliser."
            )
        inputs.same_batch("no_eff", no_eff, x_hat)

    def _compute(self, x_hat: tf.Tensor, no_eff: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        precision = 1 / (nan_if_negative(no_eff) + LEAST_VARIANCE)
        estimates = Equalized(self._rows(x_hat), self._rows(precision))
        symbols, precision = self._map.symbols(self._map.whitened(estimates, 0.0, 1.0))
        return self._data(symbols), self._data(1 / precision)
