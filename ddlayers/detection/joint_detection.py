r"""Joint detection and channel estimation for one OFDM symbol.

Each iteration finds every QAM symbol's cavity :math:`(z_k, \gamma_k)` by EP, and its posterior

.. math::
    P(x_k = s) \propto e^{-\gamma_k |z_k - s|^2}

The posterior's mean and variance then drive one EM step on the channel. With spreading, the
cavities are despread before this posterior, and its moments are spread again after it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from ..estimation.channel_fit import ChannelFitter, Fit, SoftSymbols
from ..estimation.kalman import KalmanState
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

#: Maps estimates and their precision to each symbol's posterior mean and variance, using a code.
Decoder = Callable[[tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor]]
#: CG steps in an iteration, by bits per symbol. Denser constellations need less residual ICI.
EQUALIZER_STEPS = {2: 2, 4: 2, 6: 4, 8: 7, 10: 10}
#: The factor on the iterations with several streams or beyond QPSK, where EM converges more slowly.
HARD_CASE_FACTOR = 1.5
#: For a single stream, the least site precision over the cavity's, which keeps EP from diverging.
#: With several streams it would make each one overconfident in the others' errors.
LEAST_PRECISION = 0.3
#: EM steps on the decoder's output, and on pilots that are multiplexed with data.
DECODED_STEPS, PILOT_STEPS = 2, 2
#: Further iterations with the decoder, if there is one. A third gains almost nothing.
DECODED_ITERATIONS = 2
#: The floor of ``Detection.certainty``. With less, the Kalman filter stops updating at low SNR.
LEAST_CERTAINTY = 0.05
#: The longest channel step, in EM steps. EM is slow on unreliable decisions, but longer steps
#: overshoot.
LONGEST_STEP = 2.0
#: The variance assumed for the other symbols when LLRs are computed: in a fade, their errors are
#: correlated.
NEIGHBOUR_VARIANCE = 0.5
#: The least variance of a decoded symbol, which protects its cavity from rounding error.
LEAST_PRIOR_VARIANCE = 1e-2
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
        """A stream's Fisher information on the channel from decisions, over that from pilots."""
        kept = abs2(self.sent.mean) * (1 - self.sent.variance * self.cavity.precision)
        sent = abs2(self.sent.mean) + self.sent.variance
        share = ratio(*(tf.reduce_sum(x, -1, keepdims=True) for x in (kept, sent)))
        return tf.maximum(share, LEAST_CERTAINTY)


def inner_iterations(num_iterations: int, num_bits: int, num_streams: int) -> int:
    """The iterations on each symbol, for a layer's ``num_iterations``."""
    is_easy = num_bits == 2 and num_streams == 1
    return num_iterations if is_easy else math.ceil(HARD_CASE_FACTOR * num_iterations)


def _local_excess(misfit: tf.Tensor) -> tf.Tensor:
    """The divisor of the precision, from squared errors in units of their variance."""
    shifts = range(-MISFIT_REACH, MISFIT_REACH + 1)
    local = sum(shifted(misfit, by) for by in shifts) / len(shifts)
    return tf.maximum(local - MISFIT_SLACK, 1)


class JointDetector(NamedTuple):
    """The settings of the iteration."""

    fitter: ChannelFitter
    qam: SquareQAM
    num_iterations: int
    #: The Legendre coefficients that the CG steps use.
    num_solver_legendre: int
    decoder: Decoder | None
    #: Whether any symbol multiplexes pilots with data.
    is_multiplexed: bool
    spreading: Spreading | None = None

    def with_cfos(self, cfo: tf.Tensor, symbol: Symbol) -> tuple["JointDetector", Symbol]:
        """The detector and the symbol, with these CFOs ``[batch * stream]`` compensated."""
        fitter, received = self.fitter.with_cfos(cfo), symbol.received
        if fitter.basis.occupied.all():
            # Compensating the signal takes two FFTs once, and saves one user two in each step.
            fitter, received = fitter.centred(received)
        return self._replace(fitter=fitter), symbol._replace(received=received)

    def detect(
        self, symbol: Symbol, fit: Fit, prior: KalmanState, kl_basis: tf.Tensor, noise: tf.Tensor
    ) -> Detection:
        """Iterate from the predicted channel ``fit``. Without data, only fit the channel."""
        fitter, data, has_data = self.fitter, symbol.data, tf.reduce_any(symbol.is_data > 0)

        def equalize(state: Detection) -> tuple[Solution, tf.Tensor | None]:
            # The residual includes all orders, so each iteration corrects for those that CG omits.
            channel = fitter.channel(state.fit.responses).leading(self.num_solver_legendre)
            inputs = (state.fit.residual, self._noise(state.fit, noise), state.sent.mean)
            return solve(channel, *inputs, state.sites, data, EQUALIZER_STEPS[self.qam.num_bits])

        def cancel(state: Detection, decided: SoftSymbols) -> Detection:
            mean = scale(data, decided.mean) + symbol.pilots
            sent = decided._replace(mean=mean, variance=data * decided.variance)
            residual = symbol.received - fitter.channel(state.fit.responses).apply(mean)
            return state._replace(fit=state.fit._replace(residual=residual), sent=sent)

        def refit(state: Detection) -> Detection:
            certainty = tf.maximum(state.certainty, 1 / LONGEST_STEP)
            fit = fitter.step(state.fit, prior, kl_basis, state.sent, noise, certainty)
            return state._replace(fit=fit)

        def decide(state: Detection) -> Detection:
            decided, sites, cavity = self._decide(*equalize(state), symbol)
            return cancel(state._replace(sites=sites, cavity=cavity), decided)

        def iterate(_: tf.Tensor, state: Detection) -> Detection:
            return refit(when(has_data, decide, state))

        if self.is_multiplexed:
            fit = self._fit_pilots(symbol, fit, prior, kl_basis, noise)
        zero, one = tf.zeros_like(symbol.pilots), tf.ones_like(data)
        sent = self._independent(symbol.pilots, data)
        state = Detection(fit, sent, Sites(zero, one), Equalized(zero, one))
        if symbol.prior is not None:
            mean, variance = self.qam.posterior_from_llr(symbol.prior)
            if self.spreading is not None:
                mean, variance = self.spreading.moments(mean, variance)
            sites = Sites(scale(data, mean), variance + LEAST_PRIOR_VARIANCE)
            state = cancel(state._replace(sites=sites), self._independent(mean, data * variance))
        state = repeat(iterate, state, self.num_iterations)
        if self.decoder is None:
            return state
        decoder = self.decoder

        def iterate_with_code(_: tf.Tensor, state: Detection) -> Detection:
            mean, variance, sites = self._match(equalize(state)[0].cavity, state.sites, decoder)
            state = state._replace(sites=sites)
            decoded = self._independent(mean, data * variance)
            return repeat(lambda _, state: refit(cancel(state, decoded)), state, DECODED_STEPS)

        state = repeat(iterate_with_code, state, DECODED_ITERATIONS)
        # A cavity excludes its own site, so the output is extrinsic for the user's decoder.
        return state._replace(cavity=equalize(state)[0].cavity)

    def estimates(self, detection: Detection, symbol: Symbol, noise: tf.Tensor) -> Equalized:
        """The QAM symbols' estimates and their calibrated precision, for the LLRs."""
        found = Equalized(detection.cavity.symbols, self._calibrated(detection, symbol, noise))
        if self.spreading is None:
            return found
        white = self.spreading.whitened(found, *detection.sites)
        weights = self.fitter.shared(1 / self._noise(detection.fit, noise))
        instants = Instants.of(self.fitter.channel(detection.fit.responses), weights)
        symbols, precision = self.spreading.in_time(white, *detection.sites, instants)
        # The truncation error lies at the ends of the OFDM symbol, so it is measured in time.
        mean, variance = self.qam.posterior(symbols, precision)
        misfit = symbol.data * precision * (abs2(symbols - mean) + variance)
        return Equalized(symbols, precision / _local_excess(misfit))

    def _calibrated(self, detection: Detection, symbol: Symbol, noise: tf.Tensor) -> tf.Tensor:
        """The LLRs' precision, which allows for correlated errors on adjacent subcarriers."""
        fit, precision = detection.fit, detection.cavity.precision
        weights = 1 / self._noise(fit, noise)
        variance = neighbours = NEIGHBOUR_VARIANCE * tf.ones_like(precision)
        if symbol.prior is not None:
            variance *= self.qam.posterior_from_llr(symbol.prior)[1] + LEAST_PRIOR_VARIANCE
            variance = variance if self.spreading is None else self.spreading.mean(variance)
            neighbours = interferers(variance)
        priors = (1 / variance, symbol.data, neighbours)
        bound = Filter.of(self.fitter.channel(fit.responses), weights, *priors).precision
        precision = tf.minimum(precision, bound)
        misfit = tf.reduce_mean(weights[..., None] * abs2(fit.residual), 1)
        return precision / self.fitter.shared(_local_excess(misfit))

    def _noise(self, fit: Fit, noise: tf.Tensor) -> tf.Tensor:
        """The noise plus the channel's error, or the residual's power if that is larger."""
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
        # The errors lie in the fades. Their mean over the band would bias the channel towards zero.
        variance = 1 / (cavity.precision + 1 / sites.variance)
        correction = scale(cavity.precision * variance, cavity.symbols - sites.mean)
        return sites.mean + correction, variance, sites

    def _decide(
        self, solution: Solution, information: tf.Tensor | None, symbol: Symbol
    ) -> tuple[SoftSymbols, Sites, Equalized]:
        """The symbols' posterior, the sites that match it, and the cavities behind both."""
        cavity, data = solution.cavity, symbol.data
        decide = functools.partial(self.qam.posterior, prior=symbol.prior)
        mean, variance, sites = self._match(cavity, solution.sites, decide)
        if information is None:
            return SoftSymbols(mean, variance), sites, cavity
        # The streams' errors are correlated, in directions that the antennas barely receive.
        # Treated as independent they would count as noise, so the channel fit gets EP's full
        # covariance.
        posterior = SpatialPosterior.of(information, 1 / sites.variance, data)
        solution, covariance = (
            solution.with_sites(sites, posterior),
            self.fitter.decorrelated(posterior.covariance),
        )
        decided = SoftSymbols(solution.mean, into_batch(diagonal(covariance)), covariance)
        return decided, sites, solution.cavity

    def _fit_pilots(
        self, symbol: Symbol, fit: Fit, prior: KalmanState, kl_basis: tf.Tensor, noise: tf.Tensor
    ) -> Fit:
        """Fit the pilots first, since decisions made with a wrong channel would confirm it."""
        covers = self.fitter.total(symbol.pilot_coverage)[:, None] >= self.fitter.num_streams
        data_free = symbol.data_free * tf.cast(covers, noise.dtype)
        centred, residual = self.fitter.centred(fit.residual)
        reader = centred.reading(data_free)
        sent = SoftSymbols.known(scale(self.fitter.shared(data_free), symbol.pilots))
        fit = fit._replace(residual=scale(data_free[:, None], residual))
        fit = repeat(
            lambda _, fit: reader.step(fit, prior, kl_basis, sent, noise), fit, PILOT_STEPS
        )
        explained = self.fitter.channel(fit.responses).apply(symbol.pilots)
        return fit._replace(residual=symbol.received - explained)
