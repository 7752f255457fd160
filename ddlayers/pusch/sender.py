"""From transport blocks to an allocation's resource grid, for users who are alike."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import nr
from sionna.phy.mapping import Mapper
from sionna.phy.ofdm import ResourceGrid, ResourceGridMapper
from sionna.phy.signal import fft

from ..coding.transport_code import transport_code
from ..nr.identities import Identities
from ..nr.pusch_dmrs import DMRSSequence
from ..nr.ulsch import tb_size
from ..nr.waveform import placement
from .format import PUSCHFormat, precoding_of


class DMRSOptions(NamedTuple):
    """``PUSCHTransmitter`` explains them. ``n_pusch_id`` has an entry for each user."""

    n_pusch_id: list[int]
    hopping: str
    standard_dmrs: bool


class Sender:
    """Sionna's steps, with our code in front. ``parameters`` sum up the configs."""

    def __init__(
        self, configs: list[Any], dmrs: DMRSOptions, needs_placement: bool, precision: str
    ) -> None:
        self.parameters = own = nr.check_pusch_configs(configs)
        own["tb_size"], self._precision = tb_size(configs[0]), precision
        sizes = (
            "num_ofdm_symbols",
            "num_subcarriers",
            "subcarrier_spacing",
            "num_tx",
            "num_layers",
        )
        self.rg = ResourceGrid(
            *(own[name] for name in sizes),
            cyclic_prefix_length=own["cyclic_prefix_length"],
            pilot_pattern=nr.PUSCHPilotPattern(configs, precision=precision),
            precision=precision,
        )
        self.mapper = Mapper("qam", own["num_bits_per_symbol"], precision=precision)
        self.layer_mapper = nr.LayerMapper(own["num_layers"], precision=precision)
        self.resource_grid_mapper = ResourceGridMapper(self.rg, precision=precision)
        self.precoder = None
        if own["precoding"] == "codebook":
            self.precoder = nr.PUSCHPrecoder(own["precoding_matrices"], precision=precision)
        self._dmrs = self._replace_dmrs(configs, dmrs)
        self.format = PUSCHFormat.from_parameters(
            self.rg,
            own.get,
            needs_placement,
            spreading="dft" if configs[0].transform_precoding else None,
            dmrs=self._dmrs,
            has_standard_code=True,
            precoding=precoding_of(self.precoder),
        )
        self._code = transport_code(self.format.ulsch, True)

    def _replace_dmrs(self, configs: list[Any], options: DMRSOptions) -> DMRSSequence:
        """Put the sequence that the options ask for in the place of Sionna's."""
        new = old = DMRSSequence.as_in_sionna(configs)
        if configs[0].transform_precoding:
            new = old.low_papr(configs, options.n_pusch_id, options.hopping)
        elif options.standard_dmrs:
            placed = placement(configs)
            first_prb = placed["carrier"]["n_start_grid"] + placed["blocks"][0]
            new = old.as_in_standard(configs, first_prb)
        if new != old:
            pattern = self.rg.pilot_pattern
            mask, symbols = np.asarray(pattern.mask, bool), np.arange(pattern.num_ofdm_symbols)
            now, then = (
                x.values(Identities(), symbols, tf.complex128)[0, :, None] for x in (new, old)
            )
            factors = np.broadcast_to(now / then, mask.shape)[mask].reshape(pattern.pilots.shape)
            pattern.pilots = tf.constant(pattern.pilots.numpy() * factors, pattern.pilots.dtype)
        return new

    def grid(self, bits: tf.Tensor, given: Identities) -> tf.Tensor:
        """``[batch, user, port, symbol, subcarrier]``, from ``[batch, user, bit]``."""
        pusch, length = self.format, self.format.ulsch.num_coded_bits
        rv = None if given.rv is None else tf.reshape(given.versions(bits), [-1])
        coded = self._code.encode(tf.reshape(bits, [-1, pusch.tb_size]), rv)
        flips = tf.cast(given.scrambling(pusch.n_rnti, pusch.n_id, length), coded.dtype)
        coded = abs(tf.reshape(coded, [-1, len(pusch.n_rnti), length]) - flips)
        x = self.resource_grid_mapper(self.layer_mapper(self.mapper(coded)))
        is_pilot = tf.cast(self.rg.pilot_pattern.mask, bool)
        if given.change_dmrs:
            change = self._dmrs.change(given, np.arange(x.shape[3]), x.dtype)
            x = tf.where(is_pilot, x * change[:, :, None], x)
        if pusch.spreading is not None:
            x = tf.where(is_pilot, x, fft(x, precision=self._precision))
        return x if self.precoder is None else self.precoder(x)
