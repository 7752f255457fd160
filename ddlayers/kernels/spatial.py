r"""The MIMO posterior of all streams' symbols on one subcarrier, after MMSE filtering of the ICI.

The channel changes little across the few subcarriers that exchange ICI. With :math:`G(t)` the
streams' Gram matrix at each instant and :math:`D` the neighbours' prior precision, the subcarrier
therefore carries the information

.. math::
    \Gamma = \left( \operatorname{mean}_t\, (G(t) + D)^{-1} \right)^{-1} - D

Matrices are ``[batch, stream, stream, subcarrier]``, and the rest ``[batch * stream, subcarrier]``.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .bases import quadrature
from .cfo import phasor
from .numerics import combine, real_product, scale, short_sum
from .operator import SymbolChannel
from .small_matrices import diagonal, diagonal_matrix, invert
from .streams import by_stream, into_batch

#: Times within a symbol at which the Gram matrix is evaluated. Each costs an inverse.
NUM_NODES = 3
#: The cap on a symbol's prior precision over its SNR, so that a wrong decision can still change.
MOST_PRECISION = 100.0
#: The precision of a symbol that is known, and the least of one that is not.
KNOWN, LEAST_PRECISION = 1e12, 1e-9
#: Roundings by which the diagonal is raised, so that dependent streams leave it positive.
LOADING = 30


def spatial_information(
    channel: SymbolChannel, weights: tf.Tensor, neighbour_variance: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean Gram matrix, and the information. ``weights`` are the inverse noise variances."""
    num_legendre, size = channel.shapes.shape
    times, node_weights, shapes = quadrature(
        size, num_legendre, min(NUM_NODES, 2 * num_legendre - 1)
    )
    gains = combine(tf.constant(shapes, weights.dtype), channel.responses)
    if channel.cfo is not None:
        phases = channel.cfo.values[:, None] * ((times + 0.5) / size - 0.5)
        gains *= phasor(phases)[:, None, :, None]
    gains = by_stream(gains, channel.num_streams)
    weighted = scale(weights[:, None, :, None, None], tf.math.conj(gains))
    gram = short_sum(weighted[:, :, None] * gains[:, None], 3)
    node_weights = tf.constant(node_weights, weights.dtype)
    snr = short_sum(node_weights * diagonal(gram), 2) + LEAST_PRECISION
    rounding = LOADING * np.finfo(weights.dtype.as_numpy_dtype).eps
    variance = by_stream(neighbour_variance, channel.num_streams)
    prior = 1 / (variance + 1 / (MOST_PRECISION * snr))
    loaded = diagonal_matrix(prior + rounding * (snr + prior))
    errors = invert(gram + loaded[:, :, :, None])
    information = invert(short_sum(scale(node_weights, errors), 3)) - diagonal_matrix(prior)
    return short_sum(scale(node_weights, gram), 3) + diagonal_matrix(rounding * snr), information


class SpatialPosterior(NamedTuple):
    """The streams' Gaussian posterior on each subcarrier."""

    #: Zero in the rows and columns of symbols that are known.
    covariance: tf.Tensor
    #: Of each symbol's unbiased estimate, without its own prior.
    precision: tf.Tensor

    @classmethod
    def of(
        cls, information: tf.Tensor, prior_precision: tf.Tensor, unknown: tf.Tensor
    ) -> "SpatialPosterior":
        """``unknown`` is 1 where a symbol is data, and else 0."""
        count = information.shape[1]
        prior = by_stream(prior_precision + KNOWN * (1 - unknown), count)
        covariance = invert(information + diagonal_matrix(prior))
        # This is 1 / variance - prior, without the cancellation.
        precision = short_sum(real_product(covariance, information), 2) / diagonal(covariance)
        unknown = by_stream(unknown, count)
        return cls(
            scale(unknown[:, None] * unknown[:, :, None], covariance),
            tf.maximum(into_batch(precision), 0) + LEAST_PRECISION,
        )

    def covariance_times(self, x: tf.Tensor) -> tf.Tensor:
        """The covariance times ``x``."""
        streams = by_stream(x, self.covariance.shape[1])
        return into_batch(short_sum(self.covariance * streams[:, None], 2))
