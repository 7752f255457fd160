"""Joint detection and channel estimation for all symbols of a slot at once.

A round detects every symbol under the present channel, and then fits the channel to the pilots and
the soft decisions together. Where the pilots undersample the channel, decisions far from them would
settle on a wrong phase and then confirm it. A symbol's decisions are therefore admitted only once
its channel is roughly known, so the estimate grows outward from the pilots, round by round.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..estimation.slot_estimator import Evidence, Slot, SlotEstimate, SlotEstimator
from ..kernels.equalization import Equalized
from ..kernels.loops import repeat
from ..kernels.numerics import abs2, inner, ratio
from ..kernels.operator import SymbolChannel
from ..kernels.streams import for_each_stream, sum_streams
from .data_detection import DataDetector, Decisions, Layout

#: A stream's decisions count half where its channel's error over its power is this share of the
#: constellation's least squared distance.
ADMITTED_ERROR = 0.7


class _State(NamedTuple):
    """What passes from round to round. The symbols are in the batch."""

    estimate: SlotEstimate
    decisions: Decisions
    #: ``[batch * symbol, antenna]``: the power that the decisions left unexplained.
    misfit: tf.Tensor


class _Detection(NamedTuple):
    channel: SymbolChannel
    residual: tf.Tensor
    #: The noise plus the error of all streams' channels, or the last misfit if that is larger.
    disturbance: tf.Tensor
    decisions: Decisions


class SlotDetector(NamedTuple):
    """Alternates between detecting the data and estimating the channel."""

    estimator: SlotEstimator
    detector: DataDetector

    def iterate(
        self, slot: Slot, estimate: SlotEstimate, prior: tf.Tensor, num_rounds: int
    ) -> tuple[SlotEstimate, Equalized]:
        """The next estimate, and the QAM symbols' estimates under it.

        Those and the ``prior`` LLRs are ``[batch * stream, symbol, subcarrier (* bit)]``.
        """
        symbols, frame = self.estimator.all_symbols, self.estimator.basis.frame
        data = symbols.by_element(frame.data, slot.level, slot.level.dtype)
        layout = Layout(symbols.sent_pilots(slot.pilots), data, symbols.folded(prior))
        received, first = symbols.received(slot.spectra), self.detector.start(layout)

        def one_round(_: tf.Tensor, last: _State) -> _State:
            found = self._detect(received, last, layout)
            uncertain = found.decisions.sent.uncertain_energy(found.channel.responses)
            misfit = inner(found.residual, found.residual) + sum_streams(
                uncertain, frame.num_streams
            )
            misfit /= len(frame.bins)
            found = found._replace(disturbance=tf.maximum(found.disturbance, misfit))
            evidence = self._evidence(last.estimate, found, first, layout)
            estimate = self.estimator.update(slot, last.estimate, evidence)
            return _State(estimate, found.decisions, misfit)

        start = _State(estimate, first, symbols.each_symbol(estimate.noise))
        last = repeat(one_round, start, num_rounds)
        data = self.detector.estimates(*self._detect(received, last, layout), layout)
        return last.estimate, Equalized(*map(symbols.unfolded, data))

    def _detect(self, received: tf.Tensor, last: _State, layout: Layout) -> _Detection:
        estimator, symbols = self.estimator, self.estimator.all_symbols
        channel = symbols.channel(estimator.responses(symbols, last.estimate))
        is_sending = symbols.basis.frame.is_sending[..., None]
        error = symbols.by_element(is_sending, last.estimate.noise, last.misfit.dtype)
        error = sum_streams(error * estimator.error(last.estimate), symbols.num_streams)
        disturbance = tf.maximum(symbols.each_symbol(last.estimate.noise) + error, last.misfit)
        residual = received - channel.apply(last.decisions.sent.mean)
        solved = self.detector.equalize(channel, residual, disturbance, last.decisions, layout)
        decisions = self.detector.decide(*solved, layout)
        residual = received - channel.apply(decisions.sent.mean)
        return _Detection(channel, residual, disturbance, decisions)

    def _evidence(
        self, estimate: SlotEstimate, found: _Detection, first: Decisions, layout: Layout
    ) -> Evidence:
        symbols, frame = self.estimator.all_symbols, self.estimator.basis.frame
        noise, data = symbols.each_symbol(estimate.noise), layout.data
        # What the decoder knows holds at any phase.
        unknown = ratio(*(tf.reduce_sum(x, 1, keepdims=True) for x in (first.sent.variance, data)))
        admitted = tf.maximum(self._admitted(estimate, found.channel.responses), 1 - unknown)
        has_data = symbols.by_element(frame.is_data[:, None], estimate.noise, noise.dtype)
        excess = tf.reduce_mean(found.disturbance / noise, 1, keepdims=True)
        return Evidence(
            found.channel.responses,
            found.residual,
            found.decisions.sent,
            admitted=1 - data + data * admitted,
            certainty=1 - data + data * found.decisions.certainty,
            weight=1 - has_data + has_data / excess,
        )

    def _admitted(self, estimate: SlotEstimate, responses: tf.Tensor) -> tf.Tensor:
        """``[batch * symbol * stream, 1]``: from 1 for a known channel, to 0."""
        symbols = self.estimator.all_symbols
        weights = for_each_stream(1 / symbols.each_symbol(estimate.noise), symbols.num_streams)
        power = tf.reduce_sum(abs2(responses), [2, 3])
        power, error = (
            tf.reduce_sum(weights * x, 1, keepdims=True)
            for x in (power, self.estimator.error(estimate))
        )
        shares = ADMITTED_ERROR * self.detector.qam.spacing**2 / symbols.basis.frame.bands.sum(1)
        shares = np.tile(shares, len(symbols.symbols))[:, None]
        tolerated = power * symbols.by_element(shares, estimate.noise, power.dtype)
        return ratio(tolerated**2, tolerated**2 + error**2)
