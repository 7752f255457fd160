r"""Soft ICI cancellation by expectation propagation (EP).

EP replaces each QAM symbol's discrete prior with a Gaussian site of mean :math:`m_k` and variance
:math:`v_k`. Conjugate gradients (CG) then solve

.. math::
    (H^H H / \sigma^2 + \operatorname{diag}(1 / v))\, x = H^H y / \sigma^2 + m / v

Dividing a symbol's own site out of that posterior gives its cavity, an unbiased estimate. The site
is then updated so that site times cavity has the moments of the true posterior.
"""

from typing import NamedTuple

import tensorflow as tf

from ..kernels.equalization import Equalized, Filter, interferers, solve_mmse
from ..kernels.numerics import abs2, scale
from ..kernels.operator import SymbolChannel
from ..kernels.spatial import MOST_PRECISION, SpatialPosterior

#: The weight of the old site in an update. More is steadier, and needs more iterations.
DAMPING = 0.1
#: The CG truncation error over the square of the next CG step: for one stream, and for several,
#: whose preconditioner takes shorter steps.
TRUNCATION_GAIN, TRUNCATION_GAIN_OF_STREAMS = 2.0, 5.0


class Sites(NamedTuple):
    """A Gaussian for each subcarrier's symbol, ``[batch * stream, subcarrier]``."""

    mean: tf.Tensor
    variance: tf.Tensor

    def match(
        self,
        cavity: Equalized,
        mean: tf.Tensor,
        variance: tf.Tensor,
        least: float,
        damping: tf.Tensor = DAMPING,
    ) -> "Sites":
        """Match these moments. A site keeps at least ``least`` of its cavity's precision."""
        posterior = 1 / tf.maximum(variance, 1 / (MOST_PRECISION * cavity.precision))
        precision = tf.maximum(posterior - cavity.precision, 1 + least * cavity.precision)
        target = mean + scale(cavity.precision / precision, mean - cavity.symbols)
        return Sites(
            target + scale(damping, self.mean - target),
            1 / precision + damping * (self.variance - 1 / precision),
        )


class Solution(NamedTuple):
    """The Gaussian posterior under some sites."""

    mean: tf.Tensor
    sites: Sites
    #: The cavities' precision, without the truncation error.
    precision: tf.Tensor
    #: The error variance from stopping CG early. At high SNR it exceeds the noise.
    truncation_error: tf.Tensor

    @property
    def cavity(self) -> Equalized:
        """Each symbol's estimate, given the sites of all other symbols."""
        gain = 1 / (self.sites.variance * self.precision)
        symbols = self.mean + scale(gain, self.mean - self.sites.mean)
        return Equalized(symbols, 1 / (1 / self.precision + self.truncation_error))

    def with_sites(self, sites: Sites, posterior: SpatialPosterior) -> "Solution":
        """The posterior after a change of sites, with the neighbouring subcarriers kept fixed."""
        new, old = (scale(1 / s.variance, s.mean - self.mean) for s in (sites, self.sites))
        mean = self.mean + posterior.covariance_times(new - old)
        return Solution(mean, sites, posterior.precision, self.truncation_error)


def solve(
    channel: SymbolChannel,
    residual: tf.Tensor,
    noise: tf.Tensor,
    start: tf.Tensor,
    sites: Sites,
    data: tf.Tensor,
    num_steps: int,
) -> tuple[Solution, tf.Tensor | None]:
    """The posterior of the elements in the mask ``data``, and ``Filter.information``.

    ``residual`` is ``y - H start``.
    """
    weights, site_precision = 1 / noise, 1 / sites.variance
    gradient = channel.adjoint(scale(weights[:, :, None], residual))
    gradient += scale(site_precision, sites.mean - start)
    known = Filter.of(channel, weights, site_precision, data, interferers(data * sites.variance))
    x, pending = solve_mmse(channel, weights, known, site_precision, start, gradient, num_steps)
    gain = TRUNCATION_GAIN if channel.num_streams == 1 else TRUNCATION_GAIN_OF_STREAMS
    truncation_error = gain * interferers(abs2(pending))
    return Solution(x + pending, sites, known.precision, truncation_error), known.information
