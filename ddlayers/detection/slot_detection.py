"""Joint detection and channel estimation for all symbols of a slot at once.

A round detects every symbol under the present channel, and then fits the channel to the pilots and
the soft decisions together. Where the pilots undersample the channel, decisions far from them would
settle on a wrong phase and then confirm it. A symbol's decisions are therefore admitted only once
its channel is roughly known, and the estimate grows outward from the pilots by at most one symbol
a round. The error variance alone would not do: two pilots that agree by chance make it small.

The detector works behind the noise's whitening filter, which nulls the neighbours.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..estimation.evidence import Evidence
from ..estimation.slot_estimator import Slot, SlotEstimate, SlotEstimator
from ..estimation.spectrum_prior import SpectrumPrior
from ..kernels.equalization import Equalized
from ..kernels.loops import repeat
from ..kernels.numerics import abs2, inner, ratio
from ..kernels.steps import Run
from ..kernels.streams import sum_streams
from .data_detection import DataDetector, Decisions, Layout
from .expectation_propagation import DAMPING
from .given_channel import GivenChannel

#: The rounds in a turbo iteration. One more detection follows them.
NUM_ROUNDS = 3
#: A stream's decisions count half where its channel's error over its power is this share of the
#: constellation's least squared distance. With 0.3, 64-QAM loses more blocks.
ADMITTED_ERROR = 0.7


class RoundTuning(NamedTuple):
    """Factors for each detection, or for each fit to it. All are 1 by default."""

    #: On the odds of EP's damping, and on the noise that the detector assumes.
    damping: tf.Tensor
    noise_scale: tf.Tensor
    #: On ``ADMITTED_ERROR``, and on the channel's step.
    admission: tf.Tensor
    step_size: tf.Tensor


class Symbols(NamedTuple):
    """What the rounds of one iteration read. The symbols are in the batch."""

    received: tf.Tensor
    layout: Layout
    #: ``[batch * symbol * stream, 1]``: the share of the data's variance that the decoder removed.
    decoded: tf.Tensor
    #: Likewise: the round of this iteration in which the estimate grows to the symbol.
    first_round: tf.Tensor
    #: A channel from elsewhere, and whether this iteration detects with it.
    given: GivenChannel | None
    uses_given: tf.Tensor


class _State(NamedTuple):
    """What passes from round to round."""

    estimate: SlotEstimate
    decisions: Decisions
    #: ``[batch * symbol, 1]``: the power that the decisions left unexplained, over the noise.
    misfit: tf.Tensor


class Detection(NamedTuple):
    """Behind the whitening filter, where the noise and the interference have the variance 1."""

    responses: tf.Tensor
    residual: tf.Tensor
    #: The noise plus the error of all streams' channels, or the last misfit if that is larger.
    disturbance: tf.Tensor
    decisions: Decisions


class SlotDetector(NamedTuple):
    """Alternates between detecting the data and estimating the channel."""

    estimator: SlotEstimator
    detector: DataDetector
    #: The least distance in each stream's constellation.
    spacing: float | np.ndarray
    #: The Legendre orders that the equaliser uses.
    num_solver_legendre: int

    def begin(
        self,
        iteration: tf.Tensor,
        slot: Slot,
        prior: tf.Tensor,
        given: GivenChannel | None,
        uses_given: tf.Tensor,
    ) -> tuple[Symbols, Decisions, tf.Tensor]:
        """The arguments of :meth:`iterate`.

        The ``prior`` LLRs are ``[batch * stream, symbol, subcarrier * bit]``.
        """
        symbols, frame = self.estimator.all_symbols, self.estimator.basis.frame
        data = symbols.by_element(frame.data, slot.level, slot.level.dtype)
        layout = Layout(symbols.sent_pilots(slot.pilots), data, symbols.folded(prior))
        received, first = symbols.received(slot.spectra), self.detector.start(layout)
        unknown = ratio(*(tf.reduce_sum(x, 1, keepdims=True) for x in (first.sent.variance, data)))
        misfit = tf.ones_like(tf.math.real(received[:, 0, :1]))
        distance = symbols.by_element(frame.pilot_distance[..., None], slot.level, misfit.dtype)
        first_round = distance - 1 - NUM_ROUNDS * tf.cast(iteration, distance.dtype)
        return Symbols(received, layout, 1 - unknown, first_round, given, uses_given), first, misfit

    def iterate(
        self,
        run: Run,
        slot: Slot,
        estimate: SlotEstimate,
        begun: tuple[Symbols, Decisions, tf.Tensor],
        tuning: RoundTuning,
        prior: SpectrumPrior,
    ) -> tuple[SlotEstimate, Detection]:
        """The estimate after the rounds, and the detection under it."""
        symbols, *first = begun

        def one_round(index: tf.Tensor, last: _State) -> _State:
            found = run(self._detect, symbols, last, tuning, index)
            return run(self._fit, slot, symbols, last.estimate, *found, tuning, index, prior)

        last = repeat(one_round, _State(estimate, *first), NUM_ROUNDS)
        return last.estimate, run(self._detect, symbols, last, tuning, tf.constant(NUM_ROUNDS))[0]

    def estimates(self, found: Detection, layout: Layout) -> Equalized:
        """The QAM symbols' estimates, ``[batch * stream, symbol, subcarrier]``."""
        symbols = self.estimator.all_symbols
        data = self.detector.estimates(symbols.channel(found.responses), *found[1:], layout)
        return Equalized(*map(symbols.unfolded, data))

    def _detect(
        self, read: Symbols, last: _State, tuning: RoundTuning, index: tf.Tensor
    ) -> tuple[Detection, tf.Tensor, tf.Tensor]:
        """Also the estimate's responses and its residual, at the antennas."""
        symbols, estimate, layout = self.estimator.all_symbols, last.estimate, read.layout
        channel = own = symbols.channel(self.estimator.responses(symbols, estimate))
        error = self._channel_error(estimate)
        if (given := read.given) is not None:
            responses = tf.where(read.uses_given, given.in_place_of(own.responses), own.responses)
            given_error = given.error_over_noise(symbols, estimate.noise.floor)
            channel = symbols.channel(responses)
            error = tf.where(read.uses_given, given_error, error)
        whiten = functools.partial(estimate.noise.whiten, symbols)
        # The residual has all orders, so each detection corrects for those that the last omitted.
        white = symbols.channel(whiten(channel.leading(self.num_solver_legendre).responses))
        disturbance = tf.maximum(1 + error, last.misfit)
        odds, noise_scale = (tf.gather(x, index) for x in (tuning.damping, tuning.noise_scale))

        residual = whiten(read.received - channel.apply(last.decisions.sent.mean))
        noise = noise_scale * disturbance
        solved = self.detector.equalize(white, residual, noise, last.decisions, layout)
        damping = DAMPING * odds / (1 + DAMPING * (odds - 1))
        decisions = self.detector.decide(*solved, layout, damping=damping)
        residual = read.received - channel.apply(decisions.sent.mean)
        found = Detection(white.responses, whiten(residual), disturbance, decisions)
        if given is not None:
            residual = read.received - own.apply(decisions.sent.mean)
        return found, own.responses, residual

    def _fit(
        self,
        slot: Slot,
        read: Symbols,
        estimate: SlotEstimate,
        found: Detection,
        responses: tf.Tensor,
        residual: tf.Tensor,
        tuning: RoundTuning,
        index: tf.Tensor,
        prior: SpectrumPrior,
    ) -> _State:
        frame, sent = self.estimator.basis.frame, found.decisions.sent
        uncertain = sum_streams(sent.uncertain_energy(found.responses), frame.num_streams)
        misfit = inner(found.residual, found.residual) + uncertain
        misfit = tf.reduce_mean(misfit, 1, keepdims=True) / len(frame.bins)
        admission, step_size = (tf.gather(x, index) for x in (tuning.admission, tuning.step_size))
        admitted = self._admitted(estimate, found.responses, admission)
        admitted *= tf.cast(read.first_round <= tf.cast(index, admitted.dtype), admitted.dtype)
        # What the decoder knows holds at any phase.
        admitted = tf.maximum(admitted, read.decoded)
        weights = self._weights(estimate, found, misfit, admitted, read.layout.data)
        evidence = Evidence(responses, residual, sent, *weights)
        estimate = self.estimator.update(slot, estimate, evidence, prior, step_size)
        return _State(estimate, found.decisions, misfit)

    def _channel_error(self, estimate: SlotEstimate) -> tf.Tensor:
        """``[batch * symbol, 1]``: that of all streams, in the beams in which they arrive."""
        symbols, like = self.estimator.all_symbols, estimate.noise.floor
        error = estimate.beam_shares[:, None] * self.estimator.beam_errors(estimate)
        error = symbols.folded(tf.cast(tf.reduce_sum(error, -1, keepdims=True), like.dtype))
        is_sending = symbols.by_element(symbols.basis.frame.is_sending[..., None], like, like.dtype)
        return sum_streams(is_sending * error, symbols.num_streams)

    def _weights(
        self,
        estimate: SlotEstimate,
        found: Detection,
        misfit: tf.Tensor,
        admitted: tf.Tensor,
        data: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The last three fields of ``Evidence``."""
        symbols = self.estimator.all_symbols
        is_data = symbols.basis.frame.is_data[:, None]
        has_data = symbols.by_element(is_data, estimate.noise.floor, misfit.dtype)
        disturbance = tf.maximum(1 - has_data + has_data * found.disturbance, misfit)
        certainty = found.decisions.certainty
        return 1 - data + data * admitted, 1 - data + data * certainty, 1 / disturbance

    def _admitted(
        self, estimate: SlotEstimate, responses: tf.Tensor, admission: tf.Tensor
    ) -> tf.Tensor:
        """``[batch * symbol * stream, 1]``: from 1 for a known channel, to 0."""
        symbols = self.estimator.all_symbols
        power = admission * tf.reduce_sum(abs2(responses), [1, 2, 3])[:, None]
        error = tf.cast(self.estimator.beam_errors(estimate), power.dtype)
        error = symbols.folded(tf.reduce_sum(error, -1, keepdims=True))
        shares = ADMITTED_ERROR * self.spacing**2 / symbols.basis.frame.bands.sum(1)
        shares = np.tile(shares, len(symbols.symbols))[:, None]
        tolerated = power * symbols.by_element(shares, estimate.noise.floor, power.dtype)
        return ratio(tolerated**2, tolerated**2 + error**2)
