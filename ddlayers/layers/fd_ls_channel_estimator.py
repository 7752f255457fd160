"""Least-squares channel estimation, in the frequency domain."""

from typing import Any

import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from ..checks.inputs import require_noise
from .base.estimator import LSEstimator
from .base.layer import register


@register
class FDLSChannelEstimator(LSEstimator):
    r"""The paper's baseline: one impulse response for each pilot symbol.

    .. math::
        \hat{\mathbf h} = (\operatorname{diag}(\mathbf x)\, \mathbf F_L)^\dagger \mathbf y

    where :math:`\mathbf F_L` holds the DFT's columns for the lags. Parameters, inputs and outputs
    are those of :class:`DDLSChannelEstimator` on pilots, with ``num_blocks`` of 1.
    """

    def __init__(
        self,
        rg: ResourceGrid,
        l_min: int,
        l_max: int,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self._set_up(rg, l_min, l_max, 1)

    def call(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self._run(y, no)

    def _check(self, y: Any, no: Any) -> None:
        require_noise(no, self)
        self._frame.check_received(y, no, self._frame.num_symbols)

    def _compute(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self._from_pilots(y, no)
