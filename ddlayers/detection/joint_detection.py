r"""One symbol's data and channel, each improved from the other in turn.

A round finds each symbol's cavity :math:`(z_k, \gamma_k)` by EP, its posterior

.. math::
    P(x_k = s) \propto e^{-\gamma_k |z_k - s|^2}

and from the posterior's mean and variance one EM step on the channel. Spread symbols differ only
in that posterior: the cavities are despread for it, and its moments spread again.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from ..estimation.channel_fit import ChannelFitter, Fit, SoftSymbols
from ..estimation.kalman import Belief
from ..kernels.equalization import Equalized, Filter, Instants, interferers
from ..kernels.loops import repeat, when
from ..kernels.numerics import abs2, ratio, scale, shifted
from ..kernels.qam import SquareQAM
from ..kernels.small_matrices import diagonal, diagonal_matrix
from ..kernels.spatial import SpatialPosterior
from ..kernels.spreading import Spreading
from ..kernels.streams import by_stream, into_batch
from .expectation_propagation import Sites, Solution, solve
from .symbol import Symbol

#: Estimates and their precision to the mean and variance of each symbol, through a code.
Decoder = Callable[[tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor]]
#: Conjugate-gradient steps a round, by bits a symbol: denser points need the ICI further down.
EQUALIZER_STEPS = {2: 2, 4: 2, 6: 4, 8: 7, 10: 10}
#: Rounds an iteration, for all but one stream of 4-QAM: their decisions pull the channel less.
HARD_ROUNDS = 1.5
#: One stream's least site precision over its cavity's, which keeps a doubtful symbol from running
#: away. Among streams it would make each one sure of the others' errors.
LEAST_PRECISION = 0.3
#: Channel steps on the decoder's output, and on pilots that lie between data.
DECODED_STEPS, PILOT_STEPS = 2, 2
#: Further rounds with the decoder, if there is one. A third gains next to nothing.
DECODED_ROUNDS = 2
#: The least that decisions count for against pilots; less would leave the filter blind in noise.
LEAST_CERTAINTY = 0.05
#: The longest channel step, over EM's. EM crawls on doubtful decisions, and longer overshoots.
LONGEST_STEP = 2.0
#: The least variance of the other symbols in one's LLRs: in a fade they can be wrong together.
NEIGHBOUR_VARIANCE = 0.5
#: The least variance of a decoded symbol, which keeps its cavity from rounding error.
SUREST_PRIOR = 1e-2
#: The LLRs shrink where the residual, over this many subcarriers on either side, exceeds the
#: noise by more than this share.
MISFIT_REACH, MISFIT_SLACK = 4, 0.5


class Detection(NamedTuple):
    """The state of the iteration; all but ``fit`` is ``[batch * stream, subcarrier]``."""

    fit: Fit
    sent: SoftSymbols
    sites: Sites
    cavity: Equalized

    @property
    def certainty(self) -> tf.Tensor:
        """For each stream, its decisions' Fisher information on the channel over that of pilots."""
        kept = abs2(self.sent.mean) * (1 - self.sent.variance * self.cavity.precision)
        sent = abs2(self.sent.mean) + self.sent.variance
        share = ratio(*(tf.reduce_sum(x, -1, keepdims=True) for x in (kept, sent)))
        return tf.maximum(share, LEAST_CERTAINTY)


def rounds_for(num_iterations: int, num_bits: int, num_streams: int) -> int:
    """The rounds that a user's iterations stand for."""
    is_easy = num_bits == 2 and num_streams == 1
    return num_iterations if is_easy else math.ceil(HARD_ROUNDS * num_iterations)


def _local_excess(misfit: tf.Tensor) -> tf.Tensor:
    """By how much to lower the precision, from squared errors in units of their variance."""
    offsets = range(-MISFIT_REACH, MISFIT_REACH + 1)
    local = sum(shifted(misfit, by) for by in offsets) / len(offsets)
    return tf.maximum(local - MISFIT_SLACK, 1)


class JointDetector(NamedTuple):
    """The settings of the iteration."""

    fitter: ChannelFitter
    qam: SquareQAM
    num_rounds: int
    #: The channel's terms that the equaliser's steps read.
    num_solver_terms: int
    decoder: Decoder | None
    #: Whether any symbol has pilots between data.
    is_mixed: bool
    spreading: Spreading | None = None

    def under(self, offsets: tf.Tensor, symbol: Symbol) -> tuple["JointDetector", Symbol]:
        """The detector and the symbol for these frequency offsets, ``[batch * stream]``."""
        fitter, received = self.fitter.under(offsets), symbol.received
        if fitter.basis.occupied.all():
            # That costs two FFTs a symbol, and spares one user two in every step.
            fitter, received = fitter.centred(received)
        return self._replace(fitter=fitter), symbol._replace(received=received)

    def detect(
        self, symbol: Symbol, fit: Fit, prior: Belief, axes: tf.Tensor, noise: tf.Tensor
    ) -> Detection:
        """From the predicted channel ``fit``. Without data, only the channel is fitted."""
        fitter, data, has_data = self.fitter, symbol.data, tf.reduce_any(symbol.is_data > 0)

        def equalize(state: Detection) -> tuple[Solution, tf.Tensor | None]:
            # The residual holds all terms, so each round mends what the last one's solver left out.
            channel = fitter.channel(state.fit.responses).leading(self.num_solver_terms)
            inputs = (state.fit.residual, self._noise(state.fit, noise), state.sent.mean)
            return solve(channel, *inputs, state.sites, data, EQUALIZER_STEPS[self.qam.num_bits])

        def cancel(state: Detection, decided: SoftSymbols) -> Detection:
            mean = scale(data, decided.mean) + symbol.pilots
            sent = decided._replace(mean=mean, variance=data * decided.variance)
            residual = symbol.received - fitter.channel(state.fit.responses).apply(mean)
            return state._replace(fit=state.fit._replace(residual=residual), sent=sent)

        def refit(state: Detection) -> Detection:
            certainty = tf.maximum(state.certainty, 1 / LONGEST_STEP)
            fit = fitter.step(state.fit, prior, axes, state.sent, noise, certainty)
            return state._replace(fit=fit)

        def decide(state: Detection) -> Detection:
            decided, sites, cavity = self._decide(*equalize(state), symbol)
            return cancel(state._replace(sites=sites, cavity=cavity), decided)

        def iterate(_: tf.Tensor, state: Detection) -> Detection:
            return refit(when(has_data, decide, state))

        if self.is_mixed:
            fit = self._fit_pilots(symbol, fit, prior, axes, noise)
        zero, one = tf.zeros_like(symbol.pilots), tf.ones_like(data)
        sent = self._independent(symbol.pilots, data)
        state = Detection(fit, sent, Sites(zero, one), Equalized(zero, one))
        if symbol.prior is not None:
            mean, variance = self.qam.posterior_from_llr(symbol.prior)
            if self.spreading is not None:
                mean, variance = self.spreading.moments(mean, variance)
            sites = Sites(scale(data, mean), variance + SUREST_PRIOR)
            state = cancel(state._replace(sites=sites), self._independent(mean, data * variance))
        state = repeat(iterate, state, self.num_rounds)
        if self.decoder is None:
            return state
        decoder = self.decoder

        def iterate_with_code(_: tf.Tensor, state: Detection) -> Detection:
            mean, variance, sites = self._match(equalize(state)[0].cavity, state.sites, decoder)
            state = state._replace(sites=sites)
            decoded = self._independent(mean, data * variance)
            return repeat(lambda _, state: refit(cancel(state, decoded)), state, DECODED_STEPS)

        state = repeat(iterate_with_code, state, DECODED_ROUNDS)
        # A cavity leaves out its own symbol's site, so the user's decoder gets no echo of this one.
        return state._replace(cavity=equalize(state)[0].cavity)

    def estimates(self, detection: Detection, symbol: Symbol, noise: tf.Tensor) -> Equalized:
        """Of the QAM symbols, for their LLRs."""
        found = Equalized(detection.cavity.symbols, self._calibrated(detection, symbol, noise))
        if self.spreading is None:
            return found
        white = self.spreading.whitened(found, *detection.sites)
        weights = self.fitter.shared(1 / self._noise(detection.fit, noise))
        instants = Instants.of(self.fitter.channel(detection.fit.responses), weights)
        symbols, precision = self.spreading.in_time(white, *detection.sites, instants)
        # What the solver leaves gathers at the ends of the OFDM symbol, and shows only in time.
        mean, variance = self.qam.posterior(symbols, precision)
        misfit = symbol.data * precision * (abs2(symbols - mean) + variance)
        return Equalized(symbols, precision / _local_excess(misfit))

    def _calibrated(self, detection: Detection, symbol: Symbol, noise: tf.Tensor) -> tf.Tensor:
        """The precision for the LLRs, which allows for a run of subcarriers wrong together."""
        fit, precision = detection.fit, detection.cavity.precision
        weights = 1 / self._noise(fit, noise)
        variance = neighbours = NEIGHBOUR_VARIANCE * tf.ones_like(precision)
        if symbol.prior is not None:
            variance *= self.qam.posterior_from_llr(symbol.prior)[1] + SUREST_PRIOR
            variance = variance if self.spreading is None else self.spreading.mean(variance)
            neighbours = interferers(variance)
        doubts = (1 / variance, symbol.data, neighbours)
        bound = Filter.of(self.fitter.channel(fit.responses), weights, *doubts).precision
        precision = tf.minimum(precision, bound)
        misfit = tf.reduce_mean(weights[..., None] * abs2(fit.residual), 1)
        return precision / self.fitter.shared(_local_excess(misfit))

    def _noise(self, fit: Fit, noise: tf.Tensor) -> tf.Tensor:
        """Noise and channel error, or what the residual shows if that is more."""
        return tf.maximum(noise + self.fitter.total(fit.error), fit.noise)

    def _independent(self, mean: tf.Tensor, variance: tf.Tensor) -> SoftSymbols:
        if self.fitter.num_streams == 1:
            return SoftSymbols(mean, variance)
        covariance = diagonal_matrix(by_stream(variance, self.fitter.num_streams))
        return SoftSymbols(mean, variance, covariance)

    def _match(
        self, cavity: Equalized, sites: Sites, decide: Decoder
    ) -> tuple[tf.Tensor, tf.Tensor, Sites]:
        """Each subcarrier's posterior mean and variance, and the sites that match them."""
        if (spreading := self.spreading) is None:
            mean, variance = decide(*cavity)
            least = LEAST_PRECISION if self.fitter.num_streams == 1 else 0.0
            return mean, variance, sites.match(cavity, mean, variance, least)
        white = spreading.whitened(cavity, *sites)
        moments = spreading.moments(*decide(*spreading.symbols(white)))
        sites = sites.match(white, *moments, 0.0)
        # The symbols' errors lie in the fades. Spread evenly, they would shrink the channel's fit.
        variance = 1 / (cavity.precision + 1 / sites.variance)
        pull = scale(cavity.precision * variance, cavity.symbols - sites.mean)
        return sites.mean + pull, variance, sites

    def _decide(
        self, solution: Solution, information: tf.Tensor | None, symbol: Symbol
    ) -> tuple[SoftSymbols, Sites, Equalized]:
        """The symbols' posterior, the sites that match it, and the cavities behind both."""
        cavity, data = solution.cavity, symbol.data
        decide = functools.partial(self.qam.posterior, prior=symbol.prior)
        mean, variance, sites = self._match(cavity, solution.sites, decide)
        if information is None:
            return SoftSymbols(mean, variance), sites, cavity
        # Doubtful streams err together, where the antennas see little of it. Taken as independent,
        # their errors would pass for noise, so the fit gets EP's Gaussian with its covariance.
        posterior = SpatialPosterior.of(information, 1 / sites.variance, data)
        solution, covariance = (
            solution.under(sites, posterior),
            self.fitter.alike(posterior.covariance),
        )
        decided = SoftSymbols(solution.mean, into_batch(diagonal(covariance)), covariance)
        return decided, sites, solution.cavity

    def _fit_pilots(
        self, symbol: Symbol, fit: Fit, prior: Belief, axes: tf.Tensor, noise: tf.Tensor
    ) -> Fit:
        """Fit the pilots before any data are decided, which would only confirm a wrong channel."""
        covers = self.fitter.total(symbol.pilot_coverage)[:, None] >= self.fitter.num_streams
        clear = symbol.clear * tf.cast(covers, noise.dtype)
        centred, residual = self.fitter.centred(fit.residual)
        reader = centred.reading(clear)
        sent = SoftSymbols.known(scale(self.fitter.shared(clear), symbol.pilots))
        fit = fit._replace(residual=scale(clear[:, None], residual))
        fit = repeat(lambda _, fit: reader.step(fit, prior, axes, sent, noise), fit, PILOT_STEPS)
        explained = self.fitter.channel(fit.responses).apply(symbol.pilots)
        return fit._replace(residual=symbol.received - explained)
