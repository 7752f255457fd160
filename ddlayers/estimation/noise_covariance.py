r"""The covariance of noise and interference over the antennas, local in time and frequency.

A tile's sample covariance is that of the residual in a window around it. The tile itself is left
out, so that a wrong decision cannot confirm itself.

The sample is shrunk towards the noise floor, which gives :math:`R`. The floor is what passes the
filter :math:`R^{-2}`, so it leaves out what can be rejected. A subcarrier that still holds too much
power, such as a DC spike, has a factor on :math:`R`.

The error of a user's channel looks like a neighbour, and the fit would never remove what the filter
nulls. So the shrinkage also flattens what that error could explain.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import abs2, ratio, real_product, scale
from ..kernels.small_matrices import matmul, on_last_axes, whitener
from ..kernels.streams import by_stream, for_each_stream, sum_streams
from .channel_fit import LEAST_FREEDOM, LEAST_NOISE
from .evidence import Evidence
from .shrinkage import diagonal_covariance, scatter, shrunk
from .slot_basis import SymbolSet
from .tiles import Tiles

#: The strength of the shrinkage. A fifth of it costs 0.08 dB in white noise, and gains 0.2 dB
#: beside a neighbour on two antennas.
SHRINKAGE = 10.0
#: A subcarrier's power may exceed the noise by this many of its standard errors.
SPIKE_SLACK = 3.0
#: The slack rises by this many times the channel's error over all antennas, and by its square. The
#: square keeps even a large error from more than doubling the noise in its direction. Without it,
#: 16 independent antennas null their own user at 20 dB.
ERROR_MARGIN = 4.0
#: The most slack. Beyond it, the shrinkage would lose the floor to rounding.
MOST_SLACK = 1e4


class NoiseCovariance(NamedTuple):
    """Of the signal divided by its level."""

    #: For each tile, ``T`` with ``T R T^H = I``; and the inverse of ``R``.
    whitener: tf.Tensor
    precision: tf.Tensor
    #: ``[batch, subcarrier]``: the factor on ``R``, at least 1.
    spikes: tf.Tensor
    #: As measured: ``[batch, antenna]`` the floor, and ``[batch, antenna, subcarrier]`` the power
    #: of noise and interference together.
    floor: tf.Tensor
    power: tf.Tensor

    @classmethod
    def white(cls, symbols: SymbolSet, like: tf.Tensor) -> "NoiseCovariance":
        """With the variance 1, for ``like [batch, antenna]``."""
        one, count = tf.ones_like(like), like.shape[1]
        eye = diagonal_covariance(one)[:, None, None] * np.ones(
            (*Tiles(symbols, count).shape, 1, 1)
        )
        power = one[..., None] * np.ones(symbols.mask.shape[1])
        return cls(eye, eye, power[:, 0], one, power)

    def tiles(self, symbols: SymbolSet) -> Tiles:
        """Those of its matrices."""
        return Tiles(symbols, self.floor.shape[1])

    def whiten(self, symbols: SymbolSet, x: tf.Tensor) -> tf.Tensor:
        """For a received signal, or for the streams' responses."""
        factor = symbols.each_symbol(tf.math.rsqrt(self.spikes))[:, None]
        if x.shape.rank == 4:
            factor = for_each_stream(factor, symbols.num_streams)[:, None]
        return scale(factor, self.tiles(symbols).times(self.whitener, x))

    def solve(self, symbols: SymbolSet, x: tf.Tensor) -> tf.Tensor:
        """The inverse of ``R`` times such an ``x``, without the spikes' factor."""
        return self.tiles(symbols).times(self.precision, x)

    def learn(
        self,
        symbols: SymbolSet,
        evidence: Evidence,
        absorbed: tf.Tensor,
        error: tf.Tensor,
        given: tf.Tensor,
    ) -> "NoiseCovariance":
        """The fit took ``absorbed [batch]`` degrees of freedom from each antenna's residual.

        ``error [batch * symbol, 1]`` is its whitened error, summed over the antennas. White noise
        makes up for any power that the residual lacks of ``given [batch, antenna]``.
        """
        tiles, num_symbols, residual = self.tiles(symbols), len(symbols.symbols), evidence.residual
        admitted, certainty = (
            tf.reduce_mean(by_stream(x, symbols.num_streams), [1, 2])[:, None]
            for x in (evidence.admitted, evidence.certainty)
        )
        mask = symbols.by_element(symbols.mask, given, given.dtype)
        counted = evidence.weight * admitted * mask
        # Weighted only by its variance, a spike would be nulled on the subcarriers beside it too.
        weights = counted / symbols.each_symbol(self.spikes) ** 2
        counts, squares, trusted = (
            tiles.sums(x)[:, :, 0] for x in (weights, weights**2, certainty * weights)
        )
        freedom = tf.maximum(1 - absorbed / tf.reduce_sum(trusted, [1, 2]), LEAST_FREEDOM)
        # The symbols' variance includes the channel's error, and the fit absorbs none of it. In
        # full it raises the noise round by round, and one antenna loses a seventh more blocks. For
        # several streams, EP understates it already.
        if symbols.num_streams == 1:
            share = symbols.each_symbol(freedom[:, None]) / (1 + error / given.shape[1])
            sent = evidence.sent._replace(variance=share * evidence.sent.variance)
            evidence = evidence._replace(sent=sent)
        products, power = _second_moments(symbols, tiles, evidence, weights)
        products = scale(1 / freedom[:, None, None, None, None], products)
        power = tf.reduce_sum(by_stream(mask[:, None] * power, num_symbols), 1)
        power /= freedom[:, None, None] * np.maximum(symbols.mask.sum(0), 1)

        floor, total = _floor_and_total(tiles.of_groups(self.precision), products, counts, trusted)
        noise = tf.maximum(floor + tf.maximum(given - total, 0), LEAST_NOISE)
        # The error is in units of the last noise.
        last_gain = tf.reduce_mean(tf.math.real(tf.linalg.diag_part(self.precision)), [1, 2])
        change = tf.reduce_mean(noise * last_gain, 1)[:, None, None]
        errors = tiles.sums(weights * error)[:, :, 0] / change
        sample, slack = _in_windows(tiles, products, errors, counts, squares)
        sample += diagonal_covariance(noise - floor)[:, None, None]
        white = on_last_axes(whitener, shrunk(sample, noise[:, None, None], slack))
        precision = matmul(tf.linalg.adjoint(white), white)
        misfit = tf.reduce_mean(real_product(residual, tiles.times(precision, residual)), 1)
        misfit, counted = (by_stream(x, num_symbols) for x in (misfit, counted))
        spikes = _spikes(misfit, counted, given.shape[1])
        return NoiseCovariance(white, precision, spikes, floor, power)


def _second_moments(
    symbols: SymbolSet, tiles: Tiles, evidence: Evidence, weights: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The residual's expected outer products, summed in each tile; and each element's power."""
    residual, count = evidence.residual, symbols.num_streams
    products = tiles.outer_products(scale(weights[:, None], residual), residual)
    # What the symbols' errors add through their ICI is small, and left out.
    means = evidence.responses[:, :, :1]
    errors = evidence.sent.error_correlation(means)
    weighted = scale(for_each_stream(weights, count)[:, None, None], errors)
    uncertain = sum_streams(real_product(errors, means)[:, :, 0], count)
    return products + tiles.outer_products(weighted, means), abs2(residual) + uncertain


def _floor_and_total(
    precision: tf.Tensor, products: tf.Tensor, counts: tf.Tensor, trusted: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The residual's power behind the nulls, over their gain; and before them."""
    # Among two antennas, a neighbour is at most twice the mean power. The precision alone would
    # then hardly reject it, and the floor would never leave that mean.
    diagonal = tf.math.real(tf.linalg.diag_part(precision))
    nulls = matmul(precision, scale(1 / diagonal[..., None], precision))
    trust = ratio(trusted, counts)[..., None]
    behind = trust * tf.reduce_sum(real_product(nulls, matmul(nulls, products)), -1)
    gain = trusted[..., None] * tf.reduce_sum(abs2(nulls), -1)
    before = trust * tf.math.real(tf.linalg.diag_part(products))
    sums = [tf.reduce_sum(x, [1, 2]) for x in (behind, gain, before, trusted[..., None])]
    return ratio(*sums[:2]), ratio(*sums[2:])


def _in_windows(
    tiles: Tiles, products: tf.Tensor, errors: tf.Tensor, counts: tf.Tensor, squares: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Each tile's sample covariance, and the slack with which to shrink it.

    The arguments are the tiles' weighted sums. The last two are of the weights and their squares.
    """
    window = tiles.window(products)
    count = tiles.around(counts, window)
    sample = scale(ratio(1.0, count)[..., None, None], tiles.around(products, window))
    num_samples = ratio(count**2, tiles.around(squares, window, 2))
    error = ratio(tiles.around(errors, window), count)
    slack = SHRINKAGE * scatter(products.shape[-1], num_samples) + error * (ERROR_MARGIN + error)
    return sample, tf.minimum(slack, MOST_SLACK)


def _spikes(misfit: tf.Tensor, weights: tf.Tensor, num_antennas: int) -> tf.Tensor:
    """From the whitened residual's power and its weights, ``[batch, symbol, subcarrier]``."""
    total, count, squares = (tf.reduce_sum(x, 1) for x in (weights * misfit, weights, weights**2))
    error = tf.sqrt(ratio(squares, num_antennas * count**2) + LEAST_NOISE)
    return tf.maximum(ratio(total, count) - SPIKE_SLACK * error, 1)
