"""Simulates standard PUSCH slots for our receiver, its peers and a perfect-CSI reference."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import nr, ofdm
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.mapping import BinarySource, Demapper
from sionna.phy.mimo import StreamManagement

from ..grid.conversions import blocks_to_ofdm_channel
from ..grid.frame import Frame
from ..grid.layout import demodulate
from ..layers.despreader import Despreader
from ..layers.doubly_selective_channel import DoublySelectiveChannel
from ..layers.pusch_receiver import PUSCHReceiver
from ..layers.tb_decoder import TBDecoder
from .cell import PRECISION, Cell, Neighbours, Slots
from .channels import SINC_MARGIN, Fading, doppler_from_speed, propagate, user_cfos
from .combining import TextbookIRC, genie_aided

#: Slots at a time for Sionna's LMMSE interpolator, which takes much memory.
INTERPOLATED_SLOTS = 8


#: From slots and soft buffers to bits, their CRC status and, with HARQ, the next soft buffers.
Receiver = Callable[[Slots, Any], tuple[tf.Tensor, ...]]


def _genie_aided(slots: Slots) -> tuple[np.ndarray, np.ndarray]:
    return genie_aided(slots.y_without_ici, float(slots.no), slots.h, slots.h_neighbours)


class PUSCHLink:
    """SNR is one layer's mean power on a subcarrier over the noise there, at each antenna.

    ``gains_db`` raise each user's power above that. With ``has_harq`` the receivers combine.
    ``neighbours_db`` are the powers of other cells' users over the noise. Each sends one layer of
    the same grant, in step with ours. On a panel, every slot has its user's nominal power.
    """

    #: Of belief propagation in Sionna's receivers: their default.
    num_decoder_steps = 20

    def __init__(
        self,
        receiver: str,
        cell: Cell,
        fading: Fading,
        frequency_offset: Any = 0.0,
        gains_db: Any = 0.0,
        has_harq: bool = False,
        neighbours_db: Sequence[float] = (),
    ) -> None:
        self.cell, self.fading, self._transmitter = cell, fading, cell.transmitter(False)
        self._has_harq, self._source = has_harq, BinarySource(precision=PRECISION)
        self.rg, self.tb_sizes = self._transmitter.resource_grid, self._transmitter.tb_sizes
        self._frame = frame = Frame(self.rg)
        self._doppler = doppler_from_speed(fading.speed_kmh, fading.carrier_frequency)
        self._cfos = user_cfos(frequency_offset, frame)
        self._gains = 10 ** (np.reshape(gains_db, [-1, 1, 1, 1]) / 20)
        has_panel, num_users = fading.panel_rows is not None, cell.num_users
        model = fading.model(cell.num_layers, PRECISION, range(num_users if has_panel else 1))
        longest, prefix = fading.longest_delay(model, frame), int(frame.prefixes.min())
        # The prefix is short on a narrow band. The paths always stay, and their tails if they fit.
        self.l_min = -int(np.clip((prefix - math.floor(longest)) // 2, 0, SINC_MARGIN))
        last = math.ceil(longest)
        self.l_max = int(np.clip(prefix + self.l_min, last, last + SINC_MARGIN))
        channel = functools.partial(
            DoublySelectiveChannel,
            rg=self.rg,
            l_min=self.l_min,
            l_max=self.l_max,
            return_channel=True,
            normalize_channel=has_panel,
            precision=PRECISION,
        )
        self._channel, self._neighbours = channel(model), None
        #: The power of noise and interference together, over that of the noise.
        self._rise = 1 + sum(10 ** (db / 10) for db in neighbours_db)
        if len(neighbours_db):
            places = range(num_users, num_users + len(neighbours_db))
            sender = cell._replace(num_users=1, num_layers=1).transmitter()
            self._neighbours = Neighbours(
                sender, channel(fading.model(1, PRECISION, places)), neighbours_db
            )
        self._modulator = ofdm.OFDMModulator(prefix, precision=PRECISION)
        self._receiver = functools.cache(self._make_receiver)
        self._receiver(receiver)

    def draw_bits(self, batch_size: int) -> tf.Tensor:
        """New transport blocks."""
        return self._source([batch_size, self.cell.num_users, self.tb_sizes[0]])

    def transmit(self, batch_size: int, snr_db: float) -> Slots:
        """Draw slots from ``sionna.phy.config``'s generator. The draws do not depend on the SNR."""
        return self.send(self.draw_bits(batch_size), snr_db)

    def send(self, bits: tf.Tensor, snr_db: float, rv: Any = 0) -> Slots:
        """The same for these blocks."""
        x, no = self._transmitter(bits, rv=rv), tf.constant(10 ** (-snr_db / 10), tf.float32)
        sent = self._modulator(x * self._gains)
        received, taps = propagate(self._channel, sent, no, self._frame, self._cfos)
        h = blocks_to_ofdm_channel(taps, self.rg, self.l_min) * self._gains
        y_without_ici = ApplyOFDMChannel(precision=PRECISION)(x, h, no)
        slots = Slots(bits, demodulate(received, self._frame, self.l_min), no, h, y_without_ici, rv)
        return slots if self._neighbours is None else self._neighbours.added_to(slots, self._frame)

    def receive(self, slots: Slots, receiver: str) -> tf.Tensor:
        """The bits that a receiver decides on."""
        return self.combine(slots, receiver, None)[0]

    def combine(self, slots: Slots, receiver: str, soft_buffer: Any) -> tuple[tf.Tensor, ...]:
        """The outputs of a :data:`Receiver`."""
        bits, *others = self._receiver(receiver)(slots, soft_buffer)
        return tf.debugging.check_numerics(bits, "The receiver's bits"), *others

    def _outcome(self, slots: Slots, receiver: str) -> tuple[tf.Tensor, None]:
        return self.receive(slots, receiver), None

    def _make_receiver(self, name: str) -> Receiver:
        options: dict[str, Any] = {"return_soft_buffer": self._has_harq, "precision": PRECISION}
        if name == "pusch":
            options |= {"l_min": self.l_min, "return_tb_crc_status": True}
            # A resumed sweep must round as the first run did.
            ours = PUSCHReceiver(self._transmitter, jit_compile=True, **options)
            return lambda slots, buffer: ours(slots.y, slots.no, None, slots.rv, buffer)
        # Sionna's decoder takes neither every grant nor a retransmission. Ours has its algorithm.
        options["num_bp_iter"] = self.num_decoder_steps
        decoder = TBDecoder(self._transmitter.tb_encoder, **options)
        detect = self._sionnas_detector(name)
        return lambda slots, buffer: decoder(detect(slots), slots.rv, buffer)

    def _sionnas_detector(self, name: str) -> Callable[[Slots], tf.Tensor]:
        if name == "sionna_default":
            default = self._sionnas(None, "maxlog")
            return lambda slots: default(slots.y, self._rise * slots.no)
        if name == "sionna_best":
            return self._sionnas_best()
        detect = self._sionnas("perfect")
        if name == "ideal" and self._neighbours is None and self.fading.panel_rows is None:
            return lambda slots: detect(slots.y_without_ici, slots.no, slots.h)
        combine = self._textbook_irc() if name == "mmse_irc" else _genie_aided

        def receive(slots: Slots) -> tf.Tensor:
            y, h = combine(slots)
            return detect(y, tf.ones_like(slots.no), h)

        return receive

    def _textbook_irc(self) -> Callable[[Slots], tuple[np.ndarray, np.ndarray]]:
        irc = TextbookIRC(self._frame, self._doppler, self.fading.delay_spread)
        least_squares = self._least_squares(interpolation_type="nn")

        def combine(slots: Slots) -> tuple[np.ndarray, np.ndarray]:
            no = self._all_noise(slots)
            return irc(slots.y, float(no), least_squares(slots.y, no)[0])

        return combine

    def _least_squares(self, **options: Any) -> nr.PUSCHLSChannelEstimator:
        dmrs = self.cell.configs()[0].dmrs
        layout = (dmrs.length, dmrs.additional_position, dmrs.num_cdm_groups_without_data)
        return nr.PUSCHLSChannelEstimator(self.rg, *layout, **options, precision=PRECISION)

    def _all_noise(self, slots: Slots) -> tf.Tensor:
        """The power of the noise, the interference and the ICI."""
        ici = (np.pi * self._doppler / self.rg.subcarrier_spacing) ** 2 / 6
        return self._rise * slots.no + self._frame.num_streams * ici

    def _sionnas(self, estimator: Any, demapping: str = "app") -> Callable[..., tf.Tensor]:
        """Sionna's receiver up to its LLRs: its LMMSE detector, with despreading if needed."""
        transmitter, streams = self._transmitter, self._frame.stream_shape
        management = StreamManagement(np.ones([1, streams[0]], bool), streams[1])
        num_bits = transmitter.tb_encoder.num_bits_per_symbol
        settings = ("lmmse", "bit", demapping, self.rg, management, "qam", num_bits)
        detector = ofdm.LinearDetector(*settings, precision=PRECISION)
        if self.cell.spreading is not None:
            equalizer = ofdm.LMMSEEqualizer(self.rg, management, precision=PRECISION)
            despreader = Despreader(self.rg, self.cell.spreading, precision=PRECISION)
            demapper = Demapper(demapping, "qam", num_bits, precision=PRECISION)

            def detector(*inputs: tf.Tensor) -> tf.Tensor:
                return demapper(*despreader(*equalizer(*inputs)))

        parts = (estimator, detector, lambda llr: (llr, None))
        receiver = nr.PUSCHReceiver(transmitter, *parts, precision=PRECISION)
        return tf.function(receiver, jit_compile=estimator in (None, "perfect"))

    def _covariances(self) -> tuple[tf.Tensor, ...]:
        """The channel's, in time and in frequency."""
        rg, fading = self.rg, self.fading
        kind, _, profile = fading.channel.partition("-")
        if kind != "TDL":
            raise ValueError(
                f"channel={fading.channel} has no covariances in Sionna, and sionna_best needs "
                "them. Use a TDL, or leave that receiver out."
            )
        motion = (fading.speed_kmh / 3.6, fading.carrier_frequency, rg.ofdm_symbol_duration)
        band = (rg.subcarrier_spacing, rg.fft_size, fading.delay_spread)
        return (
            ofdm.tdl_time_cov_mat(profile, *motion, rg.num_ofdm_symbols, precision=PRECISION),
            ofdm.tdl_freq_cov_mat(profile, *band, precision=PRECISION),
        )

    def _sionnas_best(self) -> Callable[[Slots], tf.Tensor]:
        """Genie-aided LMMSE interpolation, given the true covariances and the ICI power."""
        pattern = self.rg.pilot_pattern
        interpolator = ofdm.LMMSEInterpolator(pattern, *self._covariances(), order="f-t")
        best = self._sionnas(self._least_squares(interpolator=interpolator))

        def receive(slots: Slots) -> tf.Tensor:
            starts, no = range(0, len(slots.y), INTERPOLATED_SLOTS), self._all_noise(slots)
            parts = [best(slots.y[i : i + INTERPOLATED_SLOTS], no) for i in starts]
            return tf.concat(parts, 0)

        return receive
