r"""Soft decisions and LLRs for the data of OFDM symbols, given their channel.

EP finds every QAM symbol's cavity :math:`(z_k, \gamma_k)`, and from that its posterior

.. math::
    P(x_k = s) \propto e^{-\gamma_k |z_k - s|^2}

With spreading, the cavities are despread before this posterior, and its moments are spread again
after it. ``noise`` is ``[batch, antenna]``, and includes the error of the channel's estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from ..estimation.channel_fit import SoftSymbols
from ..kernels.constellation import Modulation
from ..kernels.equalization import Equalized, Filter, Instants, interferers
from ..kernels.numerics import abs2, ratio, scale, shifted
from ..kernels.operator import SymbolChannel
from ..kernels.small_matrices import diagonal, diagonal_matrix
from ..kernels.spatial import SpatialPosterior
from ..kernels.spreading import Spreading
from ..kernels.streams import by_stream, for_each_stream, into_batch
from .expectation_propagation import DAMPING, Sites, Solution, solve

#: Maps the detector's LLRs to a code's extrinsic LLRs, for ``Layout.prior``.
Decoder = Callable[[tf.Tensor], tf.Tensor]
#: CG steps in an iteration, by bits per symbol. Denser constellations need less residual ICI.
EQUALIZER_STEPS = {2: 2, 4: 2, 6: 4, 8: 7, 10: 10}
#: For a single stream, the least site precision over the cavity's, which keeps EP from diverging.
#: With several streams it would make each one overconfident in the others' errors.
LEAST_PRECISION = 0.3
#: The floor of ``Decisions.certainty``. With less, the channel stops being updated at low SNR.
LEAST_CERTAINTY = 0.05
#: The variance assumed for the other symbols when LLRs are computed: in a fade, their errors are
#: correlated.
NEIGHBOUR_VARIANCE = 0.5
#: The least variance of a decoded symbol, which protects its cavity from rounding error.
LEAST_PRIOR_VARIANCE = 1e-2
#: The LLRs shrink where the residual, over this many subcarriers on either side, exceeds the
#: noise by more than this share.
MISFIT_REACH, MISFIT_SLACK = 4, 0.5


class Decisions(NamedTuple):
    """The state of EP, ``[batch * stream, subcarrier]``."""

    sent: SoftSymbols
    sites: Sites
    cavity: Equalized

    @property
    def certainty(self) -> tf.Tensor:
        """A stream's Fisher information on the channel from decisions, over that from pilots."""
        kept = abs2(self.sent.mean) * (1 - self.sent.variance * self.cavity.precision)
        sent = abs2(self.sent.mean) + self.sent.variance
        share = ratio(*(tf.reduce_sum(x, -1, keepdims=True) for x in (kept, sent)))
        return tf.maximum(share, LEAST_CERTAINTY)


class Layout(NamedTuple):
    """What is known of the symbols beforehand, ``[batch * stream, subcarrier]``."""

    #: The pilots, zero elsewhere; and the mask of the data.
    pilots: tf.Tensor
    data: tf.Tensor
    #: ``[batch * stream, subcarrier * bit]``: a decoder's extrinsic LLRs of the data, if any.
    prior: tf.Tensor | None = None

    def with_pilots(self, decided: SoftSymbols) -> SoftSymbols:
        """These decisions on the data, and the pilots elsewhere."""
        mean = scale(self.data, decided.mean) + self.pilots
        return decided._replace(mean=mean, variance=self.data * decided.variance)


def _local_excess(misfit: tf.Tensor) -> tf.Tensor:
    """The divisor of the precision, from squared errors in units of their variance."""
    shifts = range(-MISFIT_REACH, MISFIT_REACH + 1)
    local = sum(shifted(misfit, by) for by in shifts) / len(shifts)
    return tf.maximum(local - MISFIT_SLACK, 1)


class DataDetector(NamedTuple):
    """The steps of EP for one modulation."""

    qam: Modulation
    num_streams: int
    spreading: Spreading | None = None

    def start(self, layout: Layout) -> Decisions:
        """Before the signal is seen."""
        zero, one = tf.zeros_like(layout.pilots), tf.ones_like(layout.data)
        sites, variance = Sites(zero, one), one
        if layout.prior is not None:
            mean, variance = self.qam.posterior_from_llr(layout.prior)
            if self.spreading is not None:
                mean, variance = self.spreading.moments(mean, variance)
            sites = Sites(scale(layout.data, mean), variance + LEAST_PRIOR_VARIANCE)
        sent = SoftSymbols(sites.mean + layout.pilots, layout.data * variance)
        if self.num_streams > 1:
            covariance = diagonal_matrix(by_stream(sent.variance, self.num_streams))
            sent = sent._replace(covariance=covariance)
        return Decisions(sent, sites, Equalized(zero, one))

    def equalize(
        self,
        channel: SymbolChannel,
        residual: tf.Tensor,
        noise: tf.Tensor,
        last: Decisions,
        layout: Layout,
    ) -> tuple[Solution, tf.Tensor | None]:
        """See ``solve``. The ``residual`` is that of the ``last`` decisions."""
        num_steps = EQUALIZER_STEPS[self.qam.num_bits + self.qam.num_bits % 2]
        return solve(channel, residual, noise, last.sent.mean, last.sites, layout.data, num_steps)

    def decide(
        self,
        solution: Solution,
        information: tf.Tensor | None,
        layout: Layout,
        decorrelate: Callable[[tf.Tensor], tf.Tensor] = tf.identity,
        damping: tf.Tensor = DAMPING,
    ) -> Decisions:
        """The symbols' posterior, the sites that match it, and the cavities behind both."""
        mean, variance, sites = self._match(solution.cavity, solution.sites, layout.prior, damping)
        decided = SoftSymbols(mean, variance)
        if information is not None:
            # The streams' errors are correlated, in directions that the antennas barely receive.
            # Treated as independent they would count as noise, so the channel fit gets EP's full
            # covariance.
            posterior = SpatialPosterior.of(information, 1 / sites.variance, layout.data)
            solution = solution.with_sites(sites, posterior)
            covariance = decorrelate(posterior.covariance)
            decided = SoftSymbols(solution.mean, into_batch(diagonal(covariance)), covariance)
        return Decisions(layout.with_pilots(decided), sites, solution.cavity)

    def _match(
        self, cavity: Equalized, sites: Sites, prior: tf.Tensor | None, damping: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, Sites]:
        """Each subcarrier's posterior mean and variance, and the sites that match them."""
        if (spreading := self.spreading) is None:
            mean, variance = self.qam.posterior(*cavity, prior)
            least = LEAST_PRECISION if self.num_streams == 1 else 0.0
            return mean, variance, sites.match(cavity, mean, variance, least, damping)
        white = spreading.whitened(cavity, *sites)
        moments = spreading.moments(*self.qam.posterior(*spreading.symbols(white), prior))
        sites = sites.match(white, *moments, 0.0, damping)
        # The errors lie in the fades. Their mean over the band would bias the channel towards zero.
        variance = 1 / (cavity.precision + 1 / sites.variance)
        correction = scale(cavity.precision * variance, cavity.symbols - sites.mean)
        return sites.mean + correction, variance, sites

    def estimates(
        self,
        channel: SymbolChannel,
        residual: tf.Tensor,
        noise: tf.Tensor,
        decisions: Decisions,
        layout: Layout,
    ) -> Equalized:
        """The QAM symbols' estimates and their calibrated precision, for the LLRs."""
        weights, (_, sites, cavity) = 1 / noise, decisions
        # The errors on adjacent subcarriers are correlated.
        precision = tf.minimum(cavity.precision, self._most_precision(channel, weights, layout))
        misfit = tf.reduce_mean(weights[..., None] * abs2(residual), 1)
        excess = for_each_stream(_local_excess(misfit), self.num_streams)
        found = Equalized(cavity.symbols, precision / excess)
        if self.spreading is None:
            return found
        instants = Instants.of(channel, for_each_stream(weights, self.num_streams))
        white = self.spreading.whitened(found, *sites)
        symbols, precision = self.spreading.in_time(white, *sites, instants)
        # The truncation error lies at the ends of the OFDM symbol, so it is measured in time.
        mean, variance = self.qam.posterior(symbols, precision)
        misfit = layout.data * precision * (abs2(symbols - mean) + variance)
        return Equalized(symbols, precision / _local_excess(misfit))

    def _most_precision(
        self, channel: SymbolChannel, weights: tf.Tensor, layout: Layout
    ) -> tf.Tensor:
        variance = neighbours = NEIGHBOUR_VARIANCE * tf.ones_like(layout.data)
        if layout.prior is not None:
            variance *= self.qam.posterior_from_llr(layout.prior)[1] + LEAST_PRIOR_VARIANCE
            variance = variance if self.spreading is None else self.spreading.mean(variance)
            neighbours = interferers(variance)
        return Filter.of(channel, weights, 1 / variance, layout.data, neighbours).precision
