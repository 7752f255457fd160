"""The turbo receiver: from one slot's resource grid to its transport blocks.

The channel is first estimated from the DMRS. Until the slot has decoded, each iteration then

1. takes the decoder's extrinsic LLRs as priors,
2. alternates a few times between detecting all symbols and estimating the channel from them, and
3. continues LDPC decoding with the new LLRs.

On a retransmission, the first priors are what the earlier transmissions say of this one's bits.
A large array first tries all this on its strongest beams, and only failed slots use every antenna.

Whatever goes through ``run`` is a step of ``kernels/steps.py``, with a gradient of its own.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..coding.transport_code import Decoded
from ..detection.data_detection import DataDetector, Layout
from ..detection.given_channel import GivenChannel
from ..detection.slot_detection import Detection, SlotDetector
from ..estimation.doppler_hypotheses import WIDEST
from ..estimation.slot_basis import SlotBasis
from ..estimation.slot_estimator import Slot, SlotEstimate, SlotEstimator
from ..estimation.slot_outputs import SlotOutputs
from ..grid.frame import Frame
from ..grid.layout import noise_per_antenna
from ..kernels.legendre_order import legendre_counts
from ..kernels.loops import repeat
from ..kernels.qam import MixedQAM, SquareQAM
from ..kernels.spreading import Spreading
from ..kernels.steps import Run, directly
from ..kernels.streams import for_each_example
from ..nr.ulsch import ULSCH
from ..tracking.frame_tracking import FrameTracking, TrackingSettings
from .strongest_beams import num_beams, on_strongest_beams
from .transport_block import Coding, SlotDecoder
from .tuning import Tuning
from .unfinished import repeat_unfinished
from .without_ici import WithoutICI, without_ici

#: Steps of the estimator on the DMRS alone. Six need up to 0.15 dB more SNR.
PILOT_STEPS = 4
#: The exponent on the DMRS's likelihood of a Doppler spectrum. On few PRBs, noise can favour an
#: alias of the CFO, and the data can overrule that only while the true CFO keeps some weight.
TEMPERING = 0.5
#: Steps of belief propagation: in each iteration, and the least in all iterations together. They
#: are cheap, and without the latter two iterations need more SNR.
DECODER_STEPS, LEAST_DECODER_STEPS = 20, 50
#: The most symbols over which the estimate grows outward from a DMRS. Over more it loses the
#: phase, so such a slot starts from the tracker, which takes one symbol after another.
LONGEST_REACH = 4
#: That tracker's iterations on each symbol.
TRACKER_ITERATIONS = 2
#: On a CPU, the slots that still fail iterate in groups of this fraction of the batch.
NUM_GROUPS = 8


class TurboSettings(NamedTuple):
    """The receiver's options. ``TrackingSettings`` explains the first four."""

    lags: tuple[int, int]
    window_lag: int
    max_doppler: float | None
    spreading: str | None
    #: Each user's transport block.
    ulschs: tuple[ULSCH, ...]
    #: Take redundancy versions and soft buffers, and return the buffers.
    has_harq: bool
    #: A given channel is the true one, for every iteration. Otherwise it serves the first.
    has_perfect_csi: bool


class Received(NamedTuple):
    """A slot on the receiver's frame."""

    #: ``[batch, num_rx, num_rx_ant, symbol, subcarrier]``, and Sionna's ``no``.
    y: tf.Tensor
    no: tf.Tensor | None
    #: Each example's ``frame.pilots``.
    pilots: tf.Tensor
    coding: Coding
    #: Sionna's ``h_hat`` and ``err_var``, if they come from elsewhere.
    channel: tuple[tf.Tensor, tf.Tensor] | None


#: In the place of the last detection: gives the LLRs in the order in which the bits were sent.
OtherDetector = Callable[[WithoutICI], tf.Tensor]


class _Fixed(NamedTuple):
    """What the iterations read, and leave unchanged."""

    slot: Slot
    coding: Coding
    given: GivenChannel | None


class _Bits(NamedTuple):
    """What is known of the data."""

    #: The detector's output: the LLRs as sent, and the symbols' precision on the grid.
    llr: tf.Tensor
    precision: tf.Tensor
    #: The decoder's state, and its extrinsic LLRs on the grid.
    decoded: list[Decoded]
    prior: tf.Tensor


_State = tuple[SlotEstimate, _Bits]


def _num_groups(run: Run) -> int | None:
    if run is directly:
        return None
    # A GPU takes as long for a group as for the whole batch.
    return 1 if tf.config.get_visible_devices("GPU") else NUM_GROUPS


class TurboReceiver:
    """Receives the users who share the grid ``frame``."""

    def __init__(self, frame: Frame, settings: TurboSettings) -> None:
        self._settings, self._frame, ulschs = settings, frame, settings.ulschs
        num_bits = [ulschs[user].num_bits_per_symbol for user in frame.users]
        self._qam = qam = SquareQAM(num_bits[0]) if len({*num_bits}) == 1 else MixedQAM(num_bits)
        efficiency = max(ulsch.target_coderate * ulsch.num_bits_per_symbol for ulsch in ulschs)
        num_legendre, num_solver_legendre = legendre_counts(2 * np.pi * WIDEST, efficiency)
        basis = SlotBasis(frame, settings.lags, settings.window_lag, num_legendre)
        self._estimator = SlotEstimator(basis, settings.max_doppler, TEMPERING)
        kind = settings.spreading
        spreading = None if kind is None else Spreading(kind, frame.bins, frame.fft_size)
        detector = DataDetector(qam, frame.num_streams, spreading)
        self._detector = SlotDetector(self._estimator, detector, qam.spacing, num_solver_legendre)
        self.decoder = SlotDecoder(frame, ulschs, settings.has_harq)
        #: One function for each number of steps, since `run` knows a step by its function.
        self._decode = functools.cache(
            lambda steps: lambda llr, coding, last: self.decoder.decode(llr, coding, steps, last)
        )

        self._tracking = None
        reach = frame.pilot_distance[frame.data_symbols].max()
        if reach > LONGEST_REACH and frame.has_alike_streams and not isinstance(qam, MixedQAM):
            tracking = TrackingSettings(
                lags=settings.lags,
                window_lag=settings.window_lag,
                max_doppler=settings.max_doppler,
                qam=qam,
                num_iterations=TRACKER_ITERATIONS,
                keeps_details=False,
                spreading=kind,
                code_rate=efficiency / qam.num_bits,
            )
            self._tracking = FrameTracking(frame, tracking)

    def receive(
        self,
        run: Run,
        received: Received,
        weights: tf.Tensor,
        keeps_details: bool,
        other_detector: OtherDetector | None = None,
    ) -> dict[str, tf.Tensor]:
        """The outputs of ``PUSCHReceiver`` for these users, by their names.

        ``weights`` are those of ``Tuning.of``, and say how many iterations there are. With
        ``keeps_details`` every slot takes all, since estimates improve after the bits are known.
        """
        attempt = functools.partial(self._attempt, run, weights, keeps_details, other_detector)
        needs_antennas = keeps_details or other_detector is not None or received.channel is not None
        if needs_antennas or num_beams(self._frame, received.y) is None:
            slot, (estimate, bits) = attempt(received)
        else:
            bits = self._beams_first(run, attempt, received)
        found = run(self._transport_blocks, bits.llr, bits.decoded, received.coding)
        if keeps_details:
            found |= run(self._details, slot, estimate, bits.precision, received.y)
            found["llr"] = bits.llr
            found["decoded_llr"] = bits.llr + self.decoder.in_sent_order(bits.prior)
        return found

    def _beams_first(
        self, run: Run, attempt: Callable[[Received], tuple[Slot, _State]], received: Received
    ) -> _Bits:
        def again(_: tf.Tensor, failed: Received, __: _Bits) -> _Bits:
            _, (_, bits) = attempt(failed)
            return bits

        on_beams, on_antennas = run(self._both_views, received)
        _, (_, bits) = attempt(on_beams)
        return repeat_unfinished(again, on_antennas, bits, 1, self._has_decoded, _num_groups(run))

    def _both_views(self, received: Received) -> tuple[Received, Received]:
        """On the strongest beams; and as it is, but with a row of ``no`` for each example."""
        y, no = received.y, received.no
        beams, beams_no = on_strongest_beams(self._frame, y, no)
        if no is not None:
            no = tf.reshape(noise_per_antenna(no, y), [-1, *y.shape[1:3]])
        return received._replace(y=beams, no=beams_no), received._replace(no=no)

    def _attempt(
        self,
        run: Run,
        weights: tf.Tensor,
        takes_all: bool,
        other_detector: OtherDetector | None,
        received: Received,
    ) -> tuple[Slot, _State]:
        fixed, nothing = run(self._start, received)
        prior = run(Tuning.of, weights, tf.constant(0)).spectrum
        state = self._estimator.from_pilots(fixed.slot, PILOT_STEPS, prior, run), nothing
        iteration = functools.partial(self._iteration, run, weights, other_detector)
        count, groups = weights.shape[1], _num_groups(run)
        if takes_all:
            return fixed.slot, repeat(lambda i, last: iteration(i, fixed, last), state, count)
        return fixed.slot, repeat_unfinished(
            iteration, fixed, state, count, lambda last: self._has_decoded(last[1]), groups
        )

    def _iteration(
        self,
        run: Run,
        weights: tf.Tensor,
        other_detector: OtherDetector | None,
        index: tf.Tensor,
        fixed: _Fixed,
        last: _State,
    ) -> _State:
        (estimate, bits), tuning = last, run(Tuning.of, weights, index)
        uses_given = (index == 0) | self._settings.has_perfect_csi
        prior = tuning.feedback_scale * bits.prior
        begun = run(self._detector.begin, index, fixed.slot, prior, fixed.given, uses_given)
        estimate, found = self._detector.iterate(
            run, fixed.slot, estimate, begun, tuning.rounds, tuning.spectrum
        )
        llr, precision = run(self._demap, found, begun[0].layout)
        if other_detector is not None:
            llr = other_detector(run(self._without_ici, fixed.slot, estimate, found))
        llr *= tuning.llr_scale
        decode = self._decode(max(DECODER_STEPS, math.ceil(LEAST_DECODER_STEPS / weights.shape[1])))
        return estimate, _Bits(llr, precision, *run(decode, llr, fixed.coding, bits.decoded))

    def _start(self, received: Received) -> tuple[_Fixed, _Bits]:
        (y, no, pilots, coding, channel), frame = received, self._frame
        slot, symbols = self._estimator.read(y, no, pilots), self._estimator.all_symbols
        given = None if channel is None else GivenChannel.read(symbols, *channel, slot.level)
        shape = [frame.num_streams, frame.num_symbols, frame.fft_size * self._qam.num_bits]
        prior = for_each_example(tf.zeros(shape, y.dtype.real_dtype), y)
        llr, precision = self.decoder.in_sent_order(prior), prior[..., :: self._qam.num_bits]
        if self._settings.has_harq:
            _, prior = self.decoder.decode(llr, coding, DECODER_STEPS)
        if self._tracking is not None:
            prior += self._qam.llr(*self._tracking.start(y, no, pilots).results.detected.data)
        nothing = _Bits(llr, precision, self.decoder.nothing_decoded(coding), prior)
        return _Fixed(slot, coding, given), nothing

    def _demap(self, found: Detection, layout: Layout) -> tuple[tf.Tensor, tf.Tensor]:
        data = self._detector.estimates(found, layout)
        return self.decoder.in_sent_order(self._qam.llr(*data)), data.precision

    def _without_ici(self, slot: Slot, estimate: SlotEstimate, found: Detection) -> WithoutICI:
        return without_ici(self._estimator.all_symbols, found, estimate.noise.floor, slot.level)

    def _has_decoded(self, bits: _Bits) -> tf.Tensor:
        return self.decoder.all_passed(bits.decoded)

    def _transport_blocks(
        self, llr: tf.Tensor, decoded: list[Decoded], coding: Coding
    ) -> dict[str, tf.Tensor]:
        bits, crc_holds = self.decoder.transport_blocks(decoded)
        # The decoder would make plausible bits of NaN.
        is_finite = tf.reduce_all(tf.math.is_finite(llr), -1)
        found = {"bits": tf.where(is_finite[..., None], bits, tf.constant(np.nan, bits.dtype))}
        if self._settings.has_harq:
            combined = self.decoder.soft_buffers(llr, coding)
            found["soft_buffer"] = tf.where(is_finite[..., None], combined, coding.earlier)
        return found | {"crc_holds": crc_holds & is_finite}

    def _details(
        self, slot: Slot, estimate: SlotEstimate, precision: tf.Tensor, y: tf.Tensor
    ) -> dict[str, tf.Tensor]:
        details = SlotOutputs(self._estimator, slot, estimate, y)
        found = details.doppler_and_cfo() | {"no": details.noise()}
        found["h"], found["err_var"] = details.channel()
        found["user_snr_db"], found["user_sinr_db"] = details.snr_db(), details.sinr_db(precision)
        found["interference"] = details.interference()
        return found | {"noise_covariance": details.noise_covariance()}
