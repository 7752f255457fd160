"""An approximate inverse of ``H^H W H + prior_precision``, from each subcarrier and the last.

Most ICI passes between neighbours. Predicting each subcarrier from the one below it removes that
part, and the factored form ``L^H D L`` is positive definite whatever the channel.
"""

from typing import NamedTuple

import tensorflow as tf

from .numerics import abs2, scale, shifted


class NeighbourPreconditioner(NamedTuple):
    """``L^H D L`` multiplied out: ``[batch, subcarrier]``, and zero where there are no data."""

    #: Entries ``[k, k]``, ``[k, k - 1]`` and ``[k, k + 1]``.
    centre: tf.Tensor
    lower: tf.Tensor
    upper: tf.Tensor

    @classmethod
    def factor(
        cls, diagonal: tf.Tensor, below: tf.Tensor, unknown: tf.Tensor
    ) -> "NeighbourPreconditioner":
        """From the matrix's entries ``[k, k]`` and ``[k, k - 1]``."""
        inverse = unknown * shifted(unknown, 1) / shifted(diagonal, 1)
        gain = unknown / (diagonal - inverse * abs2(below))
        lower = scale(-inverse * gain, below)
        centre = gain + shifted(gain * inverse**2 * abs2(below), -1)
        return cls(centre, lower, shifted(tf.math.conj(lower), -1))

    def apply(self, residual: tf.Tensor) -> tf.Tensor:
        wrapped = tf.concat([residual[:, -1:], residual, residual[:, :1]], 1)
        neighbours = self.lower * wrapped[:, :-2] + self.upper * wrapped[:, 2:]
        return scale(self.centre, residual) + neighbours
