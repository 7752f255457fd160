r"""Soft ICI cancellation by expectation propagation (EP).

Each symbol's constellation is stood in for by a Gaussian site of mean :math:`m_k` and variance
:math:`v_k`, and conjugate gradients solve

.. math::
    (H^H H / \sigma^2 + \operatorname{diag}(1 / v))\, x = H^H y / \sigma^2 + m / v

Taking a symbol's own site out of that leaves its cavity: an unbiased estimate. The site then moves
until, with the cavity, it has the moments of the true posterior.
"""

from typing import NamedTuple

import tensorflow as tf

from ..kernels.equalization import Equalized, Filter, interferers, solve_mmse
from ..kernels.numerics import abs2, scale
from ..kernels.operator import SymbolChannel
from ..kernels.spatial import SpatialPosterior

#: The share of a site that an update keeps: more is steadier, and needs more rounds.
DAMPING = 0.1
#: The most precision of a site over its cavity's, which keeps a sure symbol from freezing.
MOST_PRECISION = 100.0
#: The solver's remaining error over the square of its next step: for one stream, and for several,
#: whose preconditioner takes shorter steps.
UNSETTLED_GAIN, UNSETTLED_GAIN_OF_STREAMS = 2.0, 5.0


class Sites(NamedTuple):
    """A Gaussian for each subcarrier's symbol, ``[batch * stream, subcarrier]``."""

    mean: tf.Tensor
    variance: tf.Tensor

    def match(
        self, cavity: Equalized, mean: tf.Tensor, variance: tf.Tensor, least: float
    ) -> "Sites":
        """Move towards the sites of this posterior, with ``least`` of the cavity's precision."""
        posterior = 1 / tf.maximum(variance, 1 / (MOST_PRECISION * cavity.precision))
        precision = tf.maximum(posterior - cavity.precision, 1 + least * cavity.precision)
        target = mean + scale(cavity.precision / precision, mean - cavity.symbols)
        return Sites(
            target + scale(DAMPING, self.mean - target),
            1 / precision + DAMPING * (self.variance - 1 / precision),
        )


class Solution(NamedTuple):
    """The Gaussian posterior under some sites."""

    mean: tf.Tensor
    sites: Sites
    #: Of the cavities, as filtering alone would leave them.
    precision: tf.Tensor
    #: The variance of what the solver has not settled: at high SNR, the larger part of the error.
    unsettled: tf.Tensor

    @property
    def cavity(self) -> Equalized:
        """Each symbol as the others' sites let it be seen."""
        pull = 1 / (self.sites.variance * self.precision)
        symbols = self.mean + scale(pull, self.mean - self.sites.mean)
        return Equalized(symbols, 1 / (1 / self.precision + self.unsettled))

    def under(self, sites: Sites, posterior: SpatialPosterior) -> "Solution":
        """After a change of sites, with each subcarrier's neighbours held still."""
        new, old = (scale(1 / s.variance, s.mean - self.mean) for s in (sites, self.sites))
        mean = self.mean + posterior.spread(new - old)
        return Solution(mean, sites, posterior.precision, self.unsettled)


def solve(
    channel: SymbolChannel,
    residual: tf.Tensor,
    noise: tf.Tensor,
    start: tf.Tensor,
    sites: Sites,
    data: tf.Tensor,
    num_steps: int,
) -> tuple[Solution, tf.Tensor | None]:
    """``residual`` is ``y - H start``, and only ``data`` moves. Also ``Filter.information``."""
    weights, site_precision = 1 / noise, 1 / sites.variance
    gradient = channel.adjoint(scale(weights[:, :, None], residual))
    gradient += scale(site_precision, sites.mean - start)
    known = Filter.of(channel, weights, site_precision, data, interferers(data * sites.variance))
    x, pending = solve_mmse(channel, weights, known, site_precision, start, gradient, num_steps)
    gain = UNSETTLED_GAIN if channel.num_streams == 1 else UNSETTLED_GAIN_OF_STREAMS
    unsettled = gain * interferers(abs2(pending))
    return Solution(x + pending, sites, known.precision, unsettled), known.information
