"""A symbol's fit without its prior, which any filter can take in again."""

from typing import NamedTuple

import tensorflow as tf

from ..kernels.numerics import double, ratio
from ..kernels.small_matrices import times
from .channel_fit import Fit, value_only
from .delay_profile import rotate
from .kalman import Belief, per_antenna, shrinkage

#: A symbol with this share of the best one's information counts in full.
TRUSTED_SHARE = 2 / 3


class Measurement(NamedTuple):
    """Of each stream's channel in one symbol."""

    #: ``[batch * stream, term, part, antenna, component]``, on no profile's axes.
    terms: tf.Tensor
    #: ``[batch * stream, antenna]``: the inverse of each one's variance.
    information: tf.Tensor
    #: As in ``Symbol``.
    resolves_slope: tf.Tensor
    coverage: tf.Tensor

    @classmethod
    def of(
        cls,
        fit: Fit,
        prior: Belief,
        axes: tf.Tensor,
        information: tf.Tensor,
        resolves_slope: tf.Tensor,
        coverage: tf.Tensor,
    ) -> "Measurement":
        """The one that moves ``prior`` as far as ``fit`` did."""
        variance = ratio(tf.ones_like(information), information)
        innovation = times(prior.covariance, fit.score) + per_antenna(variance) * fit.score
        terms = tf.cast(prior.mean + innovation / per_antenna(double(coverage)), axes.dtype)
        return cls(rotate(terms, axes, back=True), information, resolves_slope, coverage)

    def weighed(self) -> "Measurement":
        """Of a whole slot, with the symbols on axis 1: those far behind the best count even less.

        A symbol whose residual stands out has probably slipped on a stretch of subcarriers. That
        error is no noise, and its neighbours would hand it back to it round after round.
        """
        share = ratio(self.information, tf.reduce_max(self.information, 1, keepdims=True))
        return self._replace(information=self.information * tf.minimum(share / TRUSTED_SHARE, 1))

    def update(self, belief: Belief, readout: tf.Tensor, axes: tf.Tensor) -> Belief:
        """``belief``, which lies on ``axes``, with this taken in."""
        prior, cross = belief.read(readout)
        prior, fitted = value_only(prior, self.resolves_slope)
        innovation, coverage = double(rotate(self.terms, axes)) - prior.mean, double(self.coverage)
        score = times(shrinkage(prior.covariance, self.information), innovation)
        score *= per_antenna(coverage * self.information)
        return belief.update(prior, cross * fitted, score, self.information, coverage)
