"""A symbol's channel estimate with the prior removed, which any Kalman filter can reuse."""

from typing import NamedTuple

import tensorflow as tf

from ..kernels.numerics import double, ratio
from ..kernels.small_matrices import times
from .channel_fit import Fit, zeroth_order_only
from .delay_profile import change_basis
from .kalman import KalmanState, per_antenna, shrinkage


class Measurement(NamedTuple):
    """Each stream's channel in one symbol."""

    #: ``[batch * stream, order, part, antenna, component]``, in the prolate basis.
    coefficients: tf.Tensor
    #: ``[batch * stream, antenna]``: the inverse of a coefficient's error variance.
    information: tf.Tensor
    #: As in ``Symbol``.
    resolves_first_order: tf.Tensor
    coverage: tf.Tensor

    @classmethod
    def of(
        cls,
        fit: Fit,
        prior: KalmanState,
        kl_basis: tf.Tensor,
        information: tf.Tensor,
        resolves_first_order: tf.Tensor,
        coverage: tf.Tensor,
    ) -> "Measurement":
        """The measurement that, together with ``prior``, gives the estimate ``fit``."""
        variance = ratio(tf.ones_like(information), information)
        innovation = times(prior.covariance, fit.score) + per_antenna(variance) * fit.score
        coefficients = tf.cast(
            prior.mean + innovation / per_antenna(double(coverage)), kl_basis.dtype
        )
        return cls(
            change_basis(coefficients, kl_basis, back=True),
            information,
            resolves_first_order,
            coverage,
        )

    def update(
        self, kalman_state: KalmanState, readout: tf.Tensor, kl_basis: tf.Tensor
    ) -> KalmanState:
        """The update of ``kalman_state``, which is in ``kl_basis``, with this measurement."""
        prior, cross = kalman_state.read(readout)
        prior, fitted = zeroth_order_only(prior, self.resolves_first_order)
        innovation, coverage = (
            double(change_basis(self.coefficients, kl_basis)) - prior.mean,
            double(self.coverage),
        )
        score = times(shrinkage(prior.covariance, self.information), innovation)
        score *= per_antenna(coverage * self.information)
        return kalman_state.update(prior, cross * fitted, score, self.information, coverage)
