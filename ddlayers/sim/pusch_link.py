"""Simulates standard PUSCH slots for our receiver, Sionna's two and a perfect-CSI reference."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
from ..layers.pusch_transmitter import PUSCHTransmitter
from ..layers.tb_decoder import TBDecoder
from .channels import SINC_MARGIN, Fading, doppler_from_speed, propagate, user_cfos

#: Of every sweep, since Sionna's global setting is in no record and does not reach a worker.
PRECISION = "single"
#: Slots at a time for Sionna's LMMSE interpolator, which takes much memory.
INTERPOLATED_SLOTS = 8


class Cell(NamedTuple):
    """Users who share a whole slot, each on DMRS ports of their own."""

    mcs: int
    mcs_table: int = 1
    resource_blocks: int = 24
    subcarrier_spacing: float = 15e3
    num_users: int = 1
    num_layers: int = 1
    dmrs_type: int = 1
    dmrs_additional_position: int = 1
    dmrs_cdm_groups: int = 2
    #: ``"dft"`` for transform precoding.
    spreading: str | None = None

    def _ports(self) -> tuple[list[int], int]:
        """For the streams in turn, and the length of the DMRS, which doubles if it must."""
        count, groups = self.num_users * self.num_layers, self.dmrs_cdm_groups
        if count <= groups and self.num_layers == 1:
            return list(range(0, 2 * count, 2)), 1
        if count > 4 * groups or (count > 2 * groups and self.dmrs_additional_position > 1):
            raise ValueError(
                f"dmrs_cdm_groups={groups} with dmrs_additional_position="
                f"{self.dmrs_additional_position} has too few DMRS ports for {count} streams. A "
                "group has two, or four with an additional position of 0 or 1."
            )
        later = 2 * (1 + self.dmrs_type)
        return [*range(2 * groups), *range(later, later + 2 * groups)], 1 + (count > 2 * groups)

    def configs(self) -> list[nr.PUSCHConfig]:
        """Sionna's, for each user."""
        (ports, length), layers = self._ports(), self.num_layers
        configs = [nr.PUSCHConfig() for _ in range(self.num_users)]
        for user, config in enumerate(configs):
            config.carrier.subcarrier_spacing = round(self.subcarrier_spacing / 1e3)
            config.carrier.n_size_grid, config.n_rnti = self.resource_blocks, user + 1
            config.num_antenna_ports = config.num_layers = layers
            config.tb.mcs_table, config.tb.mcs_index = self.mcs_table, self.mcs
            dmrs, config.transform_precoding = config.dmrs, self.spreading is not None
            dmrs.config_type, dmrs.length = self.dmrs_type, length
            dmrs.additional_position = self.dmrs_additional_position
            dmrs.num_cdm_groups_without_data = self.dmrs_cdm_groups
            dmrs.dmrs_port_set = ports[user * layers : (user + 1) * layers]
        return configs

    def transmitter(self, return_bits: bool = True) -> PUSCHTransmitter:
        """A new one."""
        return PUSCHTransmitter(self.configs(), return_bits, precision=PRECISION)


class Slots(NamedTuple):
    """A batch, with a transport block for each user."""

    bits: tf.Tensor
    y: tf.Tensor
    no: tf.Tensor
    #: For the perfect-CSI reference: each symbol's mean channel with no CFO, and the signal through
    #: it.
    h: tf.Tensor
    y_without_ici: tf.Tensor
    #: ``[batch, user]``, on a link with HARQ.
    rv: Any = 0


#: From slots and soft buffers to bits, their CRC status and, with HARQ, the next soft buffers.
Receiver = Callable[[Slots, Any], tuple[tf.Tensor, ...]]


class PUSCHLink:
    """SNR is one layer's mean power on a subcarrier over the noise there, at each antenna.

    ``gains_db`` raise each user's power above that. With ``has_harq`` the receivers combine.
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
    ) -> None:
        self.cell, self.fading, self._transmitter = cell, fading, cell.transmitter(False)
        self._has_harq, self._source = has_harq, BinarySource(precision=PRECISION)
        self.rg, self.tb_sizes = self._transmitter.resource_grid, self._transmitter.tb_sizes
        self._frame = frame = Frame(self.rg)
        self._cfos = user_cfos(frequency_offset, frame)
        self._gains = 10 ** (np.reshape(gains_db, [-1, 1, 1, 1]) / 20)
        model = fading.model(cell.num_layers, PRECISION)
        longest, prefix = fading.longest_delay(model, frame), int(frame.prefixes.min())
        # The prefix is short on a narrow band. The paths always stay, and their tails if they fit.
        self.l_min = -int(np.clip((prefix - math.floor(longest)) // 2, 0, SINC_MARGIN))
        last = math.ceil(longest)
        self.l_max = int(np.clip(prefix + self.l_min, last, last + SINC_MARGIN))
        self._channel = DoublySelectiveChannel(
            model, self.rg, self.l_min, self.l_max, return_channel=True, precision=PRECISION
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
        return Slots(bits, demodulate(received, self._frame, self.l_min), no, h, y_without_ici, rv)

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
            ours = PUSCHReceiver(self._transmitter, **options)
            return lambda slots, buffer: ours(slots.y, slots.no, None, slots.rv, buffer)
        # Sionna's decoder takes neither every grant nor a retransmission. Ours has its algorithm.
        options["num_bp_iter"] = self.num_decoder_steps
        decoder = TBDecoder(self._transmitter.tb_encoder, **options)
        detect = self._sionnas_detector(name)
        return lambda slots, buffer: decoder(detect(slots), slots.rv, buffer)

    def _sionnas_detector(self, name: str) -> Callable[[Slots], tf.Tensor]:
        if name == "ideal":
            reference = self._sionnas("perfect")
            return lambda slots: reference(slots.y_without_ici, slots.no, slots.h)
        if name == "sionna_default":
            default = self._sionnas(None, "maxlog")
            return lambda slots: default(slots.y, slots.no)
        return self._sionnas_best()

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
        kind, profile = fading.channel.split("-")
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
        rg, fading, dmrs = self.rg, self.fading, self.cell.configs()[0].dmrs
        interpolator = ofdm.LMMSEInterpolator(rg.pilot_pattern, *self._covariances(), order="f-t")
        layout = (dmrs.length, dmrs.additional_position, dmrs.num_cdm_groups_without_data)
        best = self._sionnas(
            nr.PUSCHLSChannelEstimator(rg, *layout, interpolator=interpolator, precision=PRECISION)
        )
        doppler = doppler_from_speed(fading.speed_kmh, fading.carrier_frequency)
        ici = self._frame.num_streams * (np.pi * doppler / rg.subcarrier_spacing) ** 2 / 6

        def receive(slots: Slots) -> tf.Tensor:
            starts = range(0, len(slots.y), INTERPOLATED_SLOTS)
            parts = [best(slots.y[i : i + INTERPOLATED_SLOTS], slots.no + ici) for i in starts]
            return tf.concat(parts, 0)

        return receive
