"""The turbo receiver: from one slot's resource grid to its transport blocks.

1. The forward pass estimates the channel from the DMRS, and detects symbol after symbol.
2. The LDPC decoder takes a few steps.
3. Until the slot has decoded, a turbo iteration follows: the smoother estimates the channel and
   detects again, with the decoder's extrinsic LLRs as priors, and the decoder continues.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..grid.frame import Frame
from ..kernels.loops import repeat
from ..kernels.qam import SquareQAM
from ..nr.identities import Identities
from ..tracking.details import Details
from ..tracking.frame_tracking import FrameTracking, TrackingSettings
from ..tracking.results import Detected
from ..tracking.smoother import ForwardPass, Smoother
from .format import PUSCHFormat
from .transport_block import Decoded, TransportBlockDecoder
from .unfinished import repeat_unfinished

#: Each symbol's detection iterates half as often as the turbo loop, but at least this often.
LEAST_INNER_ITERATIONS = 2
#: Steps of belief propagation after the forward pass, and in each turbo iteration.
DECODER_STEPS = 10
#: On a CPU, the slots that still fail iterate in groups of this fraction of the batch.
NUM_GROUPS = 4


class TurboSettings(NamedTuple):
    """The receiver's options. ``TrackingSettings`` explains the first three."""

    lags: tuple[int, int]
    window_lag: int
    max_doppler: float | None
    #: The most turbo iterations for a slot.
    num_iterations: int
    #: Also estimate the details. Every slot then takes all iterations.
    keeps_details: bool
    precision: str


class ReceivedSlot(NamedTuple):
    """The receiver's result."""

    #: ``[batch, user, bit]``, and ``[batch, user]``.
    bits: tf.Tensor
    crc_holds: tf.Tensor
    #: ``[batch, user, coded bit]``: the decoder's last input.
    llr: tf.Tensor
    #: ``None`` unless the settings ask for them.
    details: Details | None


class _Fixed(NamedTuple):
    """What the turbo iterations read, and leave unchanged."""

    forward_pass: ForwardPass
    scrambling: tf.Tensor


class _TurboState(NamedTuple):
    detected: Detected
    decoded: Decoded


class TurboReceiver:
    """Receives slots of one format on the grid ``frame``."""

    def __init__(self, pusch: PUSCHFormat, frame: Frame, settings: TurboSettings) -> None:
        self._settings, self._qam = settings, SquareQAM(pusch.num_bits_per_symbol)
        self._num_inner_iterations = max(settings.num_iterations // 2, LEAST_INNER_ITERATIONS)
        tracking = TrackingSettings(
            lags=settings.lags,
            window_lag=settings.window_lag,
            max_doppler=settings.max_doppler,
            qam=self._qam,
            num_iterations=self._num_inner_iterations,
            keeps_details=settings.keeps_details,
            spreading=pusch.spreading,
            code_rate=pusch.target_coderate,
        )
        self._tracking = FrameTracking(frame, tracking)
        self.decoder = TransportBlockDecoder(pusch, frame, settings.precision)

    def receive(
        self, y: tf.Tensor, no: tf.Tensor | None, pilots: tf.Tensor | None, given: Identities
    ) -> ReceivedSlot:
        """``y`` is ``[batch, num_rx, num_rx_ant, symbol, subcarrier]``; see ``slot_pilots``."""
        (results, state), smoother = self._tracking.forward_pass(y, no, pilots)
        detected, scrambling = smoother.initial(results), self.decoder.scrambling(given, y)
        decoded = self.decoder.decode(self._llr(detected), scrambling, DECODER_STEPS)
        detected, decoded = self._iterate(smoother, scrambling, _TurboState(detected, decoded))
        bits, crc_holds = self.decoder.transport_blocks(decoded)

        llr = self.decoder.in_sent_order(self._llr(detected))
        # The decoder would make plausible bits of NaN.
        is_finite = tf.reduce_all(tf.math.is_finite(llr), -1)
        bits = tf.where(is_finite[..., None], bits, tf.constant(np.nan, bits.dtype))
        details = None
        if self._settings.keeps_details:
            details = Details(self._tracking, smoother.completed(results, detected), state.level, y)
        return ReceivedSlot(bits, crc_holds & is_finite, llr, details)

    def _iterate(
        self, smoother: Smoother, scrambling: tf.Tensor, first: _TurboState
    ) -> _TurboState:
        decoder, count = self.decoder, self._settings.num_iterations
        smoother = smoother._replace(num_inner_iterations=self._num_inner_iterations)

        def turbo_iteration(fixed: _Fixed, last: _TurboState) -> _TurboState:
            priors = decoder.priors(last.decoded, fixed.scrambling)
            detected = smoother._replace(forward_pass=fixed.forward_pass).turbo_iteration(
                last.detected, priors
            )
            decoded = decoder.decode(
                self._llr(detected), fixed.scrambling, DECODER_STEPS, last.decoded
            )
            return _TurboState(detected, decoded)

        def has_decoded(last: _TurboState) -> tf.Tensor:
            return decoder.all_passed(last.decoded)

        fixed = _Fixed(smoother.forward_pass, scrambling)
        if self._settings.keeps_details:
            # The estimates keep improving after the bits are known.
            return repeat(lambda _, last: turbo_iteration(fixed, last), first, count)
        # A GPU takes as long for a group as for the whole batch.
        num_groups = 1 if tf.config.get_visible_devices("GPU") else NUM_GROUPS
        return repeat_unfinished(turbo_iteration, fixed, first, count, has_decoded, num_groups)

    def _llr(self, detected: Detected) -> tf.Tensor:
        return self._qam.llr(*detected.data)
