r"""The Gaussian posterior of a slot's coefficients, in the basis that makes it diagonal.

The prior's covariance is the Kronecker product of one over the Doppler modes, one over the
antennas, and the delay components' powers :math:`p_r`. The Fisher information is nearly such a
product too. On each of the first two axes, the generalised eigenvectors of the two make the prior
white and the information diagonal. A coefficient's posterior variance is then

.. math::
    (1 / p_r + \gamma_q \lambda_b)^{-1}

Over the antennas, those eigenvectors are the stream's eigenbeams behind the whitening filter.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.jacobi import converged_eigh
from ..kernels.numerics import as_complex
from ..kernels.small_matrices import whitener
from .slot_basis import SymbolSet

#: Added to a prior's diagonal, whose entries are about 1, so that it can be inverted.
LOADING = 1e-7


class Eigenbasis(NamedTuple):
    """Matrices are ``[batch * stream, n, n]``."""

    #: The prior's covariance is ``vectors`` times their adjoint.
    vectors: tf.Tensor
    inverse: tf.Tensor
    #: ``[batch * stream, n]``: the information along each vector.
    gains: tf.Tensor

    @classmethod
    def of(cls, prior: tf.Tensor, information: tf.Tensor) -> "Eigenbasis":
        """The generalised eigenvectors."""
        prior += LOADING * np.eye(prior.shape[1])
        white = whitener(prior)
        root = tf.matmul(prior, white, adjoint_b=True)
        gains, rotation = converged_eigh(tf.matmul(root, information @ root, adjoint_a=True))
        return cls(
            root @ rotation, tf.matmul(rotation, white, adjoint_a=True), tf.maximum(gains, 0)
        )

    @classmethod
    def isotropic(cls, gain: tf.Tensor, size: int) -> "Eigenbasis":
        """For a white prior, and the information ``gain [batch * stream]`` in every direction."""
        eye = as_complex(tf.ones_like(gain)[:, None, None] * np.eye(size))
        return cls(eye, eye, gain[:, None] * np.ones(size))


def _transformed(modes: tf.Tensor, antennas: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    return tf.einsum("bqw,bwar->bqar", modes, tf.einsum("bac,bwcr->bwar", antennas, x))


class Posterior(NamedTuple):
    """*White* coefficients are those in both eigenbases."""

    modes: Eigenbasis
    beams: Eigenbasis
    #: ``[batch * stream, 1, 1, component]``: their prior variance.
    power: tf.Tensor

    @property
    def information(self) -> tf.Tensor:
        """``[batch * stream, mode, beam, 1]``."""
        return self.modes.gains[:, :, None, None] * self.beams.gains[:, None, :, None]

    @property
    def variance(self) -> tf.Tensor:
        """Of each white coefficient."""
        return self.power / (1 + self.power * self.information)

    @property
    def absorbed(self) -> tf.Tensor:
        """The share of a degree of freedom that each takes from the residual."""
        return self.variance * self.information

    @property
    def degrees_of_freedom(self) -> tf.Tensor:
        """``[batch * stream]``: the sum of ``absorbed``."""
        return tf.reduce_sum(self.absorbed, [1, 2, 3])

    def beam_variance(self, symbols: SymbolSet, gains: tf.Tensor) -> tf.Tensor:
        """``[batch * stream, symbol, order, beam]``, on a subcarrier."""
        energies = symbols.energies(self.modes.vectors, gains)
        return tf.einsum("bnpq,bqa->bnpa", energies, tf.reduce_sum(self.variance, -1))

    def to_white(self, coefficients: tf.Tensor) -> tf.Tensor:
        """From modes and antennas."""
        return _transformed(self.modes.inverse, self.beams.inverse, coefficients)

    def from_white(self, white: tf.Tensor) -> tf.Tensor:
        """The inverse of :meth:`to_white`."""
        return _transformed(self.modes.vectors, self.beams.vectors, white)

    def white_gradient(self, gradient: tf.Tensor) -> tf.Tensor:
        """The adjoint of :meth:`from_white`."""
        modes, beams = (tf.linalg.adjoint(basis.vectors) for basis in (self.modes, self.beams))
        return _transformed(modes, beams, gradient)
