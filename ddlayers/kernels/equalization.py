r"""ICI-aware linear MMSE equalisation of one symbol.

.. math::
    (H^H W H + \operatorname{diag}(\text{prior precision}))\, x = H^H W y

:math:`W` holds each antenna's inverse noise variance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .bases import quadrature
from .conjugate_gradient import Product, conjugate_gradient
from .numerics import abs2, combine, scale, shifted, short_sum
from .operator import SymbolChannel
from .preconditioner import NeighbourPreconditioner
from .spatial import LEAST_PRECISION, SpatialPosterior, spatial_information

#: Times within a symbol at which the equaliser's own error is evaluated.
NUM_NODES = 6
#: Subcarriers on either side whose ICI is weighted one by one; the rest count by their mean.
NEAR = 3
#: The share of the CG steps that use fewer Legendre orders. Little error is left by then.
LATE_SHARE = 0.6


class Equalized(NamedTuple):
    """Per subcarrier, ``[batch * stream, subcarrier]``."""

    #: The unbiased estimate, without the subcarrier's own prior.
    symbols: tf.Tensor
    #: The inverse of its error variance.
    precision: tf.Tensor


class Instants(NamedTuple):
    """One stream's channel at a few times within the symbol, for means over it."""

    #: ``[instant, 1]``, summing to 1.
    shares: tf.Tensor
    #: ``[batch, instant, subcarrier]``, summed over the antennas.
    snr: tf.Tensor
    #: ``[batch, subcarrier]``: entry ``[k, k - 1]`` of ``H^H W H``.
    coupling: tf.Tensor

    @classmethod
    def of(cls, channel: SymbolChannel, weights: tf.Tensor) -> "Instants":
        """``weights [batch, antenna]`` are the inverse noise variances."""
        num_legendre, size = channel.shapes.shape
        times, shares, shapes = quadrature(size, num_legendre, NUM_NODES)
        gains = combine(tf.constant(shapes, weights.dtype), channel.responses)
        phases = shares * np.exp(-2j * np.pi * times[:, None] / size)
        mixing = tf.constant(shapes.T @ (phases * shapes), channel.responses.dtype)
        below = shifted(channel.responses, 1)
        mixed = sum(mixing[:, q, None] * below[:, :, q : q + 1] for q in range(num_legendre))
        # XLA would repeat a sum that is written out, in each kernel that reads it.
        weighted = scale(weights[:, :, None, None], tf.math.conj(channel.responses))
        coupling = tf.reduce_sum(weighted * mixed, [1, 2])
        snr = short_sum(weights[:, :, None, None] * abs2(gains), 1)
        return cls(tf.constant(shares, weights.dtype), snr, coupling)

    def output_precision(self, variance: tf.Tensor) -> tf.Tensor:
        """SINR after MMSE filtering, when neighbouring symbols have the variance ``variance``.

        The exact value needs the diagonal of an inverse. The channel changes little across the
        few subcarriers that exchange ICI, so the filter acts like one tap at each instant, and
        its error is the mean of that tap's over the symbol.
        """
        errors = self.shares / (1 + variance[:, None] * self.snr)
        return short_sum(self.snr * errors, 1) / short_sum(errors, 1) + LEAST_PRECISION


class Filter(NamedTuple):
    """The preconditioner and the output precision of a system, which need no solve."""

    precondition: Callable[[tf.Tensor], tf.Tensor]
    #: Of each symbol's unbiased estimate.
    precision: tf.Tensor
    #: As in ``spatial.py``; ``None`` for one stream, whose preconditioner spans neighbours instead.
    information: tf.Tensor | None

    @classmethod
    def of(
        cls,
        channel: SymbolChannel,
        weights: tf.Tensor,
        prior_precision: tf.Tensor,
        unknown: tf.Tensor,
        neighbour_variance: tf.Tensor,
    ) -> "Filter":
        """Only the symbols that are ``unknown`` (1, and else 0) will be solved for."""
        if channel.num_streams > 1:
            gram, information = spatial_information(channel, weights, neighbour_variance)
            alone, filtered = (
                SpatialPosterior.of(x, prior_precision, unknown) for x in (gram, information)
            )
            return cls(alone.covariance_times, filtered.precision, information)
        instants = Instants.of(channel, weights)
        diagonal = short_sum(instants.shares * instants.snr, 1) + prior_precision
        factors = NeighbourPreconditioner.factor(diagonal, instants.coupling, unknown)
        return cls(factors.apply, instants.output_precision(neighbour_variance), None)


def interferers(variance: tf.Tensor) -> tf.Tensor:
    """The mean of other subcarriers' variances, weighted as ICI falls: by ``1 / distance^2``."""
    shares = {d: 3 / (np.pi * d) ** 2 for d in range(-NEAR, NEAR + 1) if d}
    size = variance.shape[-1]
    wrapped = tf.concat([variance[:, -NEAR:], variance, variance[:, :NEAR]], -1)
    near = sum(share * wrapped[:, NEAR + d : NEAR + d + size] for d, share in shares.items())
    return near + (1 - sum(shares.values())) * tf.reduce_mean(variance, -1, keepdims=True)


def solve_mmse(
    channel: SymbolChannel,
    weights: tf.Tensor,
    known: Filter,
    prior_precision: tf.Tensor,
    start: tf.Tensor,
    residual: tf.Tensor,
    num_steps: int,
    num_late_legendre: int | None = None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Solve ``(H^H W H + prior_precision) x = b``. Also returns the step that CG would take next.

    With ``num_late_legendre``, the later steps use only so many of the channel's orders.
    """

    def matrix(channel: SymbolChannel) -> Product:
        return lambda x: channel.gram(weights, x) + scale(prior_precision, x)

    stages = [(matrix(channel), num_steps)]
    if num_late_legendre is not None and num_late_legendre < channel.shapes.shape[0]:
        late = int(LATE_SHARE * num_steps)
        stages = [
            (matrix(channel), num_steps - late),
            (matrix(channel.leading(num_late_legendre)), late),
        ]
    x, residual = conjugate_gradient(
        stages, start, residual, known.precondition, channel.num_streams
    )
    return x, known.precondition(residual)


def equalize(
    channel: SymbolChannel,
    received: tf.Tensor,
    noise: tf.Tensor,
    num_steps: int,
    data: tf.Tensor,
    num_late_legendre: int | None = None,
) -> Equalized:
    """``(H^H H + noise)^-1 H^H y`` for unit-power symbols; ``noise`` is ``[batch, antenna]``.

    ``data`` is 1 on the subcarriers to solve for, and else 0. ``received`` holds no pilots.
    """
    weights = 1 / noise
    matched = channel.adjoint(scale(weights[:, :, None], received))
    ones = tf.ones_like(tf.math.real(matched))
    known = Filter.of(channel, weights, ones, ones * data, ones)
    zero = tf.zeros_like(matched)
    x, _ = solve_mmse(channel, weights, known, ones, zero, matched, num_steps, num_late_legendre)
    return Equalized(scale(1 + 1 / known.precision, x), known.precision)
