"""The transmitters of a PUSCH link: a cell's users, and their neighbours in other cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import nr, ofdm

from ..grid.conversions import blocks_to_ofdm_channel
from ..grid.frame import Frame
from ..grid.layout import demodulate
from ..kernels.streams import by_stream
from ..layers.doubly_selective_channel import DoublySelectiveChannel
from ..layers.pusch_transmitter import PUSCHTransmitter

#: Of every sweep, since Sionna's global setting is in no record and does not reach a worker.
PRECISION = "single"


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
    #: The neighbours' channels, like ``h``.
    h_neighbours: tf.Tensor | None = None


class Neighbours(NamedTuple):
    """Users of other cells, each with that cell's DMRS and scrambling."""

    transmitter: PUSCHTransmitter
    channel: DoublySelectiveChannel
    powers_db: Sequence[float]

    def added_to(self, slots: Slots, frame: Frame) -> Slots:
        """With their signals, and their channels."""
        count, channel = len(self.powers_db), self.channel
        cells = np.tile(2 + np.arange(count), len(slots.y))[:, None]
        x, _ = self.transmitter(len(cells), n_id=cells, dmrs_n_id=cells)
        received, taps = channel(
            ofdm.OFDMModulator(int(frame.prefixes.min()), precision=PRECISION)(x)
        )
        amplitudes = np.sqrt(float(slots.no) * 10 ** (np.array(self.powers_db) / 10))
        y, h = (
            by_stream(own, count) * amplitudes.reshape(-1, *[1] * len(own.shape[1:]))
            for own in (
                demodulate(received, frame, channel.l_min),
                blocks_to_ofdm_channel(taps, channel.rg, channel.l_min)[:, :, :, 0, 0],
            )
        )
        still = tf.reduce_sum(h * by_stream(x, count), 1)
        return slots._replace(
            y=slots.y + tf.reduce_sum(y, 1),
            y_without_ici=slots.y_without_ici + still,
            h_neighbours=tf.transpose(h, [0, 2, 3, 1, 4, 5])[:, :, :, :, None],
        )
