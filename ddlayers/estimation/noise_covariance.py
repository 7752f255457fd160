r"""The covariance of noise and interference over the antennas, local in time and frequency.

A tile's sample covariance is that of the residual in a window around it. The tile itself is left
out, so that a wrong decision cannot confirm itself. In units of the noise floor, the sample
covariance is :math:`I + E`, and the estimate is

.. math::
    R = I + E^2 (E + \tau I)^{-1}

This flattens the eigenvalues that few samples scatter around the floor, and keeps those of a
neighbour. The floor is what passes the filter :math:`R^{-1}`, so it leaves out what that rejects.
A subcarrier that still holds too much power, such as a DC spike, has a factor on :math:`R`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import abs2, as_complex, ratio, real_product, scale
from ..kernels.small_matrices import invert, whitener
from ..kernels.streams import by_stream, for_each_stream, sum_streams
from .channel_fit import LEAST_FREEDOM, LEAST_NOISE
from .evidence import Evidence
from .slot_basis import SymbolSet
from .tiles import Tiles

#: The knee :math:`\tau` is 1 plus this many times the eigenvalues' scatter by chance. Twice as
#: much costs 0.15 dB beside a neighbour at 30 dB.
SHRINKAGE = 2.0
#: A subcarrier's power may exceed the noise by this many of its standard errors.
SPIKE_SLACK = 3.0
#: Roundings by which the diagonal is raised, so that the covariance stays positive.
ROUNDINGS = 100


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
        eye = _diagonal(one) * np.ones((*Tiles(symbols, count).shape, 1, 1))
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
        self, symbols: SymbolSet, evidence: Evidence, absorbed: tf.Tensor, given: tf.Tensor
    ) -> "NoiseCovariance":
        """The fit took ``absorbed [batch]`` degrees of freedom from each antenna's residual.

        White noise makes up for any power that the residual lacks of ``given [batch, antenna]``.
        """
        tiles, num_symbols, residual = self.tiles(symbols), len(symbols.symbols), evidence.residual
        admitted, certainty = (
            tf.reduce_mean(by_stream(x, symbols.num_streams), [1, 2])[:, None]
            for x in (evidence.admitted, evidence.certainty)
        )
        mask = symbols.by_element(symbols.mask, given, given.dtype)
        counted = evidence.weight * admitted * mask
        weights = counted / symbols.each_symbol(self.spikes)
        counts, squares, trusted = (
            tiles.sums(x)[:, :, 0] for x in (weights, weights**2, certainty * weights)
        )
        freedom = tf.maximum(1 - absorbed / tf.reduce_sum(trusted, [1, 2]), LEAST_FREEDOM)
        products, power = _second_moments(symbols, tiles, evidence, weights)
        products = scale(1 / freedom[:, None, None, None, None], products)
        power = tf.reduce_sum(by_stream(mask[:, None] * power, num_symbols), 1)
        power /= freedom[:, None, None] * np.maximum(symbols.mask.sum(0), 1)

        floor, total = _floor_and_total(tiles.of_groups(self.precision), products, counts, trusted)
        noise = tf.maximum(floor + tf.maximum(given - total, 0), LEAST_NOISE)
        window = tiles.window(products)
        in_window = tiles.around(counts, window)[..., None, None]
        sample = scale(ratio(1.0, in_window), tiles.around(products, window)) + _diagonal(
            noise - floor
        )
        num_samples = ratio(in_window**2, tiles.around(squares, window, 2)[..., None, None])
        white = in_tiles(whitener, _shrunk(sample, num_samples, noise))
        precision = tf.matmul(white, white, adjoint_a=True)
        misfit = tf.reduce_mean(real_product(residual, tiles.times(precision, residual)), 1)
        spikes = _spikes(*(by_stream(x, num_symbols) for x in (misfit, counted)), given.shape[1])
        return NoiseCovariance(white, precision, spikes, floor, power)


def in_tiles(function: Callable[[tf.Tensor], tf.Tensor], matrices: tf.Tensor) -> tf.Tensor:
    """A function of ``small_matrices.py``, in the layout of ``tiles.py``."""
    return tf.transpose(function(tf.transpose(matrices, [0, 3, 4, 1, 2])), [0, 3, 4, 1, 2])


def _diagonal(entries: tf.Tensor) -> tf.Tensor:
    return as_complex(entries[:, None, None, None] * np.eye(entries.shape[1]))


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
    """The residual's power behind the filter ``precision``, over that one's gain; and before it."""
    trust = ratio(trusted, counts)[..., None]
    behind = trust * tf.reduce_sum(real_product(precision, precision @ products), -1)
    gain = trusted[..., None] * tf.reduce_sum(abs2(precision), -1)
    before = trust * tf.math.real(tf.linalg.diag_part(products))
    sums = [tf.reduce_sum(x, [1, 2]) for x in (behind, gain, before, trusted[..., None])]
    return ratio(*sums[:2]), ratio(*sums[2:])


def _shrunk(sample: tf.Tensor, num_samples: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """``R``, from the ``sample`` covariance and the floor ``noise``."""
    count, white = noise.shape[1], _diagonal(noise)
    sample *= 1 + ROUNDINGS * np.finfo(noise.dtype.as_numpy_dtype).eps * np.eye(count)
    load = count / (num_samples + 1)
    knee = 1 + SHRINKAGE * (load + tf.sqrt(load))
    amplitudes = tf.sqrt(noise[:, None] * noise[..., None])[:, None, None]
    inverse = in_tiles(invert, scale(1 / amplitudes, sample + scale(knee - 1, white)))
    # In this form, nothing cancels in the direction of a strong neighbour.
    return sample - scale(knee, white) + scale(knee**2 * amplitudes, inverse)


def _spikes(misfit: tf.Tensor, weights: tf.Tensor, num_antennas: int) -> tf.Tensor:
    """From the whitened residual's power and its weights, ``[batch, symbol, subcarrier]``."""
    total, count, squares = (tf.reduce_sum(x, 1) for x in (weights * misfit, weights, weights**2))
    error = tf.sqrt(ratio(squares, num_antennas * count**2) + LEAST_NOISE)
    return tf.maximum(ratio(total, count) - SPIKE_SLACK * error, 1)
