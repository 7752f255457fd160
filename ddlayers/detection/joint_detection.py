"""Joint detection and channel estimation for one OFDM symbol.

Each iteration takes one step of ``data_detection.py``. The posterior's mean and variance then drive
one EM step on the channel.
"""

import math
from typing import NamedTuple

import tensorflow as tf

from ..estimation.channel_fit import LONGEST_STEP, ChannelFitter, Fit, SoftSymbols
from ..estimation.kalman import KalmanState
from ..kernels.equalization import Equalized
from ..kernels.loops import repeat, when
from ..kernels.numerics import scale
from .data_detection import DataDetector, Decisions, Decoder, Layout
from .expectation_propagation import Solution
from .symbol import Symbol

#: The factor on the iterations with several streams or beyond QPSK, where EM converges more slowly.
HARD_CASE_FACTOR = 1.5
#: Iterations on each output of the decoder; and EM steps on pilots that are multiplexed with data.
DECODED_STEPS, PILOT_STEPS = 2, 2
#: Calls of the decoder, if there is one. A third gains almost nothing.
DECODED_ITERATIONS = 2


class Detection(NamedTuple):
    """The state of the iteration."""

    fit: Fit
    decisions: Decisions


def inner_iterations(num_iterations: int, num_bits: int, num_streams: int) -> int:
    """The iterations on each symbol, for a layer's ``num_iterations``."""
    is_easy = num_bits <= 2 and num_streams == 1
    return num_iterations if is_easy else math.ceil(HARD_CASE_FACTOR * num_iterations)


class JointDetector(NamedTuple):
    """The settings of the iteration."""

    fitter: ChannelFitter
    data: DataDetector
    num_iterations: int
    #: The Legendre coefficients that the CG steps use.
    num_solver_legendre: int
    decoder: Decoder | None
    #: Whether any symbol multiplexes pilots with data.
    is_multiplexed: bool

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
        fitter, detector, layout = self.fitter, self.data, Layout(symbol.pilots, symbol.data)
        has_data = tf.reduce_any(symbol.is_data > 0)

        def equalize(state: Detection) -> tuple[Solution, tf.Tensor | None]:
            # The residual includes all orders, so each iteration corrects for those that CG omits.
            channel = fitter.channel(state.fit.responses).leading(self.num_solver_legendre)
            disturbed = (state.fit.residual, self._noise(state.fit, noise))
            return detector.equalize(channel, *disturbed, state.decisions, layout)

        def decide(layout: Layout, state: Detection) -> Detection:
            fit = state.fit
            decisions = detector.decide(*equalize(state), layout, fitter.decorrelated)
            residual = symbol.received - fitter.channel(fit.responses).apply(decisions.sent.mean)
            return Detection(fit._replace(residual=residual), decisions)

        def iterate(layout: Layout, state: Detection, count: int) -> Detection:
            def step(_: tf.Tensor, state: Detection) -> Detection:
                fit, decisions = when(has_data, lambda last: decide(layout, last), state)
                certainty = tf.maximum(decisions.certainty, 1 / LONGEST_STEP)
                fit = fitter.step(fit, prior, kl_basis, decisions.sent, noise, certainty)
                return Detection(fit, decisions)

            return repeat(step, state, count)

        if self.is_multiplexed:
            fit = self._fit_pilots(symbol, fit, prior, kl_basis, noise)
        state = iterate(layout, Detection(fit, detector.start(layout)), self.num_iterations)
        if (decoder := self.decoder) is None:
            return state

        def with_decoder(_: tf.Tensor, state: Detection) -> Detection:
            llr = detector.qam.llr(*self.estimates(state, symbol, noise))
            return iterate(layout._replace(prior=decoder(llr)), state, DECODED_STEPS)

        state = repeat(with_decoder, state, DECODED_ITERATIONS)
        # A cavity excludes its own site, so the output is extrinsic for the user's decoder.
        return Detection(state.fit, state.decisions._replace(cavity=equalize(state)[0].cavity))

    def estimates(self, detection: Detection, symbol: Symbol, noise: tf.Tensor) -> Equalized:
        """The QAM symbols' estimates and their calibrated precision, for the LLRs."""
        (fit, decisions), layout = detection, Layout(symbol.pilots, symbol.data)
        channel, noise = self.fitter.channel(fit.responses), self._noise(fit, noise)
        return self.data.estimates(channel, fit.residual, noise, decisions, layout)

    def _noise(self, fit: Fit, noise: tf.Tensor) -> tf.Tensor:
        """The noise plus the channel's error, or the residual's power if that is larger."""
        return tf.maximum(noise + self.fitter.total(fit.error), fit.noise)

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
