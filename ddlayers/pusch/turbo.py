"""The turbo receiver: from one slot's resource grid to its transport blocks.

The channel is first estimated from the DMRS. Until the slot has decoded, each iteration then

1. takes the decoder's extrinsic LLRs as priors,
2. alternates a few times between detecting all symbols and estimating the channel from them, and
3. continues LDPC decoding with the new LLRs.

On a retransmission, the first priors are what the earlier transmissions say of this one's bits.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..coding.transport_code import Decoded
from ..detection.data_detection import DataDetector
from ..detection.slot_detection import SlotDetector
from ..estimation.doppler_hypotheses import WIDEST
from ..estimation.slot_basis import SlotBasis
from ..estimation.slot_estimator import Slot, SlotEstimate, SlotEstimator
from ..estimation.slot_outputs import SlotOutputs
from ..grid.frame import Frame
from ..kernels.equalization import Equalized
from ..kernels.legendre_order import legendre_count, polynomial_tolerance
from ..kernels.loops import repeat
from ..kernels.numerics import as_complex
from ..kernels.qam import MixedQAM, SquareQAM
from ..kernels.spreading import Spreading
from ..kernels.streams import for_each_example
from ..nr.ulsch import ULSCH
from ..tracking.frame_tracking import FrameTracking, TrackingSettings
from .transport_block import Coding, SlotDecoder
from .unfinished import repeat_unfinished

#: Steps of the estimator on the DMRS alone. Six need up to 0.15 dB more SNR.
PILOT_STEPS = 4
#: The exponent on the DMRS's likelihood of a Doppler spectrum. On few PRBs, noise can favour an
#: alias of the CFO, and the data can overrule that only while the true CFO keeps some weight.
TEMPERING = 0.5
#: In each iteration: rounds of detection and channel estimation, and steps of belief propagation.
NUM_ROUNDS, DECODER_STEPS = 3, 10
#: The most symbols over which the estimate grows outward from a DMRS. Over more it loses the
#: phase, so such a slot starts from the tracker, which takes one symbol after another.
LONGEST_REACH = 4
#: That tracker's iterations on each symbol.
TRACKER_ITERATIONS = 2
#: On a CPU, the slots that still fail iterate in groups of this fraction of the batch.
NUM_GROUPS = 4


class TurboSettings(NamedTuple):
    """The receiver's options. ``TrackingSettings`` explains the first four."""

    lags: tuple[int, int]
    window_lag: int
    max_doppler: float | None
    spreading: str | None
    #: Each user's transport block.
    ulschs: tuple[ULSCH, ...]
    #: The most turbo iterations for a slot, after the first.
    num_iterations: int
    #: Also estimate the details. Every slot then takes all iterations.
    keeps_details: bool
    #: Take redundancy versions and soft buffers, and return the buffers.
    has_harq: bool


class _Fixed(NamedTuple):
    """What the iterations read, and leave unchanged."""

    slot: Slot
    coding: Coding


class _TurboState(NamedTuple):
    estimate: SlotEstimate
    #: On the grid: the detector's output, and its next input.
    data: Equalized
    prior: tf.Tensor
    decoded: list[Decoded]


class TurboReceiver:
    """Receives the users who share the grid ``frame``."""

    def __init__(self, frame: Frame, settings: TurboSettings) -> None:
        self._settings, self._frame, ulschs = settings, frame, settings.ulschs
        num_bits = [ulschs[user].num_bits_per_symbol for user in frame.users]
        self._qam = qam = SquareQAM(num_bits[0]) if len({*num_bits}) == 1 else MixedQAM(num_bits)
        efficiency = max(ulsch.target_coderate * ulsch.num_bits_per_symbol for ulsch in ulschs)
        num_legendre = legendre_count(2 * np.pi * WIDEST, polynomial_tolerance(efficiency))
        basis = SlotBasis(frame, settings.lags, settings.window_lag, num_legendre)
        self._estimator = SlotEstimator(basis, settings.max_doppler, TEMPERING)
        kind = settings.spreading
        spreading = None if kind is None else Spreading(kind, frame.bins, frame.fft_size)
        detector = DataDetector(qam, frame.num_streams, spreading)
        self._detector = SlotDetector(self._estimator, detector, qam.spacing)
        self.decoder = SlotDecoder(frame, ulschs, settings.has_harq)

        self._tracking = None
        reach = abs(frame.data_symbols[:, None] - frame.pilot_symbols).min(1).max()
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
        self, y: tf.Tensor, no: tf.Tensor | None, pilots: tf.Tensor, *coding: tf.Tensor | None
    ) -> dict[str, tf.Tensor]:
        """The outputs of ``PUSCHReceiver`` for these users, by their names.

        ``y`` is ``[batch, num_rx, num_rx_ant, symbol, subcarrier]``, ``pilots`` are each example's
        ``frame.pilots``, and the rest are the fields of ``Coding``.
        """
        fixed = _Fixed(self._estimator.read(y, no, pilots), Coding(*coding))
        estimate = self._estimator.from_pilots(fixed.slot, PILOT_STEPS)
        prior = self._first_prior(y, no, pilots, fixed.coding)
        unknown = tf.zeros_like(prior[..., :: self._qam.num_bits])
        data = Equalized(as_complex(unknown), unknown)
        first = _TurboState(estimate, data, prior, self.decoder.nothing_decoded(fixed.coding))
        last = self._iterate(fixed, first)
        bits, crc_holds = self.decoder.transport_blocks(last.decoded)

        llr = self.decoder.in_sent_order(self._qam.llr(*last.data))
        # The decoder would make plausible bits of NaN.
        is_finite = tf.reduce_all(tf.math.is_finite(llr), -1)
        found = {"bits": tf.where(is_finite[..., None], bits, tf.constant(np.nan, bits.dtype))}
        if self._settings.has_harq:
            combined = self.decoder.soft_buffers(llr, fixed.coding)
            found["soft_buffer"] = tf.where(is_finite[..., None], combined, fixed.coding.earlier)
        if self._settings.keeps_details:
            details = SlotOutputs(self._estimator, fixed.slot, last.estimate, y)
            found["h"], found["err_var"] = details.channel()
            found |= {"llr": llr, "no": details.noise(), "user_snr_db": details.snr_db()}
            found |= details.doppler_and_cfo()
            found["user_sinr_db"] = details.sinr_db(last.data.precision)
            found["interference"] = details.interference()
            found["noise_covariance"] = details.noise_covariance()
        return found | {"crc_holds": crc_holds & is_finite}

    def _first_prior(
        self, y: tf.Tensor, no: tf.Tensor | None, pilots: tf.Tensor, coding: Coding
    ) -> tf.Tensor:
        frame = self._frame
        shape = [frame.num_streams, frame.num_symbols, frame.fft_size * self._qam.num_bits]
        prior = for_each_example(tf.zeros(shape, y.dtype.real_dtype), y)
        if self._settings.has_harq:
            _, prior = self.decoder.decode(prior, coding, DECODER_STEPS)
        if self._tracking is not None:
            prior += self._qam.llr(*self._tracking.start(y, no, pilots).results.detected.data)
        return prior

    def _iteration(self, fixed: _Fixed, last: _TurboState) -> _TurboState:
        estimate, data = self._detector.iterate(fixed.slot, last.estimate, last.prior, NUM_ROUNDS)
        llr = self._qam.llr(*data)
        decoded, prior = self.decoder.decode(llr, fixed.coding, DECODER_STEPS, last.decoded)
        return _TurboState(estimate, data, prior, decoded)

    def _iterate(self, fixed: _Fixed, first: _TurboState) -> _TurboState:
        count = 1 + self._settings.num_iterations
        if self._settings.keeps_details:
            # The estimates keep improving after the bits are known.
            return repeat(lambda _, last: self._iteration(fixed, last), first, count)

        def has_decoded(last: _TurboState) -> tf.Tensor:
            return self.decoder.all_passed(last.decoded)

        # A GPU takes as long for a group as for the whole batch.
        num_groups = 1 if tf.config.get_visible_devices("GPU") else NUM_GROUPS
        return repeat_unfinished(self._iteration, fixed, first, count, has_decoded, num_groups)
