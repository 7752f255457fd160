"""Joint detection and channel estimation for all symbols of a slot at once.

A round detects every symbol under the present channel, and then fits the channel to the pilots and
the soft decisions together. Where the pilots undersample the channel, decisions far from them would
settle on a wrong phase and then confirm it. A symbol's decisions are therefore admitted only once
its channel is roughly known, so the estimate grows outward from the pilots, round by round.

The detector works behind the noise's whitening filter, which nulls the neighbours.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..estimation.evidence import Evidence
from ..estimation.slot_estimator import Slot, SlotEstimate, SlotEstimator
from ..kernels.equalization import Equalized
from ..kernels.loops import repeat
from ..kernels.numerics import abs2, inner, ratio
from ..kernels.operator import SymbolChannel
from ..kernels.streams import sum_streams
from .data_detection import DataDetector, Decisions, Layout

#: A stream's decisions count half where its channel's error over its power is this share of the
#: constellation's least squared distance.
ADMITTED_ERROR = 0.7


class _State(NamedTuple):
    """What passes from round to round. The symbols are in the batch."""

    estimate: SlotEstimate
    decisions: Decisions
    #: ``[batch * symbol, 1]``: the power that the decisions left unexplained, over the noise.
    misfit: tf.Tensor


class _Detection(NamedTuple):
    """Behind the whitening filter, where the noise and the interference have the variance 1."""

    channel: SymbolChannel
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
        count = frame.num_streams

        def one_round(_: tf.Tensor, last: _State) -> _State:
            found, responses, residual = self._detect(received, last, layout)
            sent = found.decisions.sent
            uncertain = sent.uncertain_energy(found.channel.responses)
            misfit = inner(found.residual, found.residual) + sum_streams(uncertain, count)
            misfit = tf.reduce_mean(misfit, 1, keepdims=True) / len(frame.bins)
            weights = self._weights(last.estimate, found, misfit, first, layout)
            evidence = Evidence(responses, residual, sent, *weights)
            estimate = self.estimator.update(slot, last.estimate, evidence)
            return _State(estimate, found.decisions, misfit)

        start = _State(estimate, first, tf.ones_like(tf.math.real(received[:, 0, :1])))
        last = repeat(one_round, start, num_rounds)
        data = self.detector.estimates(*self._detect(received, last, layout)[0], layout)
        return last.estimate, Equalized(*map(symbols.unfolded, data))

    def _detect(
        self, received: tf.Tensor, last: _State, layout: Layout
    ) -> tuple[_Detection, tf.Tensor, tf.Tensor]:
        """Also the responses and the residual at the antennas."""
        symbols, estimate = self.estimator.all_symbols, last.estimate
        channel = symbols.channel(self.estimator.responses(symbols, estimate))
        whiten = functools.partial(estimate.noise.whiten, symbols)
        white = symbols.channel(whiten(channel.responses))
        disturbance = tf.maximum(1 + self._channel_error(estimate), last.misfit)
        residual = whiten(received - channel.apply(last.decisions.sent.mean))
        solved = self.detector.equalize(white, residual, disturbance, last.decisions, layout)
        decisions = self.detector.decide(*solved, layout)
        residual = received - channel.apply(decisions.sent.mean)
        found = _Detection(white, whiten(residual), disturbance, decisions)
        return found, channel.responses, residual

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
        found: _Detection,
        misfit: tf.Tensor,
        first: Decisions,
        layout: Layout,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The last three fields of ``Evidence``."""
        symbols, data = self.estimator.all_symbols, layout.data
        # What the decoder knows holds at any phase.
        unknown = ratio(*(tf.reduce_sum(x, 1, keepdims=True) for x in (first.sent.variance, data)))
        admitted = tf.maximum(self._admitted(estimate, found.channel.responses), 1 - unknown)
        is_data = symbols.basis.frame.is_data[:, None]
        has_data = symbols.by_element(is_data, estimate.noise.floor, misfit.dtype)
        disturbance = tf.maximum(1 - has_data + has_data * found.disturbance, misfit)
        certainty = found.decisions.certainty
        return 1 - data + data * admitted, 1 - data + data * certainty, 1 / disturbance

    def _admitted(self, estimate: SlotEstimate, responses: tf.Tensor) -> tf.Tensor:
        """``[batch * symbol * stream, 1]``: from 1 for a known channel, to 0."""
        symbols = self.estimator.all_symbols
        power = tf.reduce_sum(abs2(responses), [1, 2, 3])[:, None]
        error = tf.cast(self.estimator.beam_errors(estimate), power.dtype)
        error = symbols.folded(tf.reduce_sum(error, -1, keepdims=True))
        shares = ADMITTED_ERROR * self.spacing**2 / symbols.basis.frame.bands.sum(1)
        shares = np.tile(shares, len(symbols.symbols))[:, None]
        tolerated = power * symbols.by_element(shares, estimate.noise.floor, power.dtype)
        return ratio(tolerated**2, tolerated**2 + error**2)
