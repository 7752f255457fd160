"""An approximate inverse of ``H^H W H + prior_precision``, from each subcarrier and the last.

Most ICI passes between neighbours. Predicting each subcarrier from the one below it removes that
part, and the factored form ``L^H D L`` is positive definite whatever the channel.
"""

from typing import NamedTuple

import tensorflow as tf

from .numerics import abs2, scale


def shifted(x: tf.Tensor, by: int) -> tf.Tensor:
    """Entry ``k`` of the result is entry ``k - by`` of the last axis, cyclically."""
    return tf.concat([x[..., -by:], x[..., :-by]], -1)


class NeighbourPreconditioner(NamedTuple):
    """Both are ``[batch, subcarrier]``, and zero where there are no data, which keeps those out."""

    #: ``L`` below its unit diagonal.
    lower: tf.Tensor
    #: ``D``.
    gain: tf.Tensor

    @classmethod
    def factor(
        cls, diagonal: tf.Tensor, below: tf.Tensor, unknown: tf.Tensor
    ) -> "NeighbourPreconditioner":
        """From the matrix's entries ``[k, k]`` and ``[k, k - 1]``."""
        inverse = unknown * shifted(unknown, 1) / shifted(diagonal, 1)
        return cls(scale(-inverse, below), unknown / (diagonal - inverse * abs2(below)))

    def apply(self, residual: tf.Tensor) -> tf.Tensor:
        whitened = scale(self.gain, residual + self.lower * shifted(residual, 1))
        return whitened + shifted(tf.math.conj(self.lower) * whitened, -1)
