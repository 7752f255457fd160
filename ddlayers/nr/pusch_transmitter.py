"""Sionna's PUSCH transmitter, with transform precoding and NR's own waveform."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import nr
from sionna.phy.mapping import BinarySource
from sionna.phy.ofdm import OFDMModulator
from sionna.phy.signal import fft

from .. import checks, private_names
from . import config_fields, transform_precoding
from .identities import Identities, nan_unless
from .pusch_dmrs import DMRSSequence
from .sequences import HOPPING_MODES
from .waveform import Waveform, placement, require_samples


def checked_copies(pusch_configs: Any) -> list[nr.PUSCHConfig]:
    """Copies of the users' configs, so that a later change to them moves nothing."""
    configs = [pusch_configs] if isinstance(pusch_configs, nr.PUSCHConfig) else pusch_configs
    is_list = isinstance(configs, list | tuple) and len(configs) > 0
    if not is_list or not all(isinstance(config, nr.PUSCHConfig) for config in configs):
        raise TypeError(
            f"pusch_configs={pusch_configs!r} does not describe users. Pass a "
            "sionna.phy.nr.PUSCHConfig, or a list with one for each user."
        )
    configs = [config.clone() for config in configs]
    for config in configs:
        config.check_config()
        if config.transform_precoding:
            transform_precoding.apply_rules(config)
    for message in config_fields.unsupported(configs):
        raise ValueError(message)
    return configs


class PUSCHTransmitter(nr.PUSCHTransmitter):
    """Sionna's ``PUSCHTransmitter``, which also sends DFT-s-OFDM, and a slot as a radio does.

    With ``transform_precoding=True`` in the configs, each data symbol is spread by a DFT and the
    DMRS is a low-PAPR sequence (TS 38.211 sections 6.3.1.4 and 6.4.1.1). The codebook and the MCS
    tables are then that waveform's own, which the config does not know: read the size of the
    transport block from :attr:`tb_sizes`. Without transform precoding, and without the options
    below, the output equals Sionna's.

    The transmitter copies the configs, and refuses by name a setting that it cannot send.

    Parameters
    ----------
    pusch_configs, return_bits, output_domain, precision, verbose
        As for Sionna's.
    n_pusch_id
        With transform precoding: ``nPUSCH-Identity``, 0 to 1007, for all users or for each.
        ``None`` takes the cell's identity.
    hopping
        Of that DMRS: ``"neither"``, ``"groupHopping"`` or ``"sequenceHopping"``.
    sample_rate
        In Hz, for ``output_domain="time"``. The output is then one whole slot, with the carrier's
        FFT and NR's prefixes, and with the allocation at ``n_start_bwp``. The FFT is unitary.
    carrier_frequency
        In Hz, for the symbol phases of TS 38.211 section 5.4. ``None`` leaves them out.
    standard_dmrs
        Count the DMRS sequence from common resource block 0 and from the slot's first symbol, as
        the standard and other radios do. Sionna counts from the allocation's. The low-PAPR DMRS
        is always the standard's.

    Input
    -----
    inputs
        As for Sionna's: the batch size, or with ``return_bits=False`` the bits.
    slot_number : scalar or [batch], int
        The slot within its frame. Here and below, ``None`` takes the configs' values.
    n_rnti, n_id : scalar, [num_tx] or [batch, num_tx], int, by keyword
        The RNTI, and the data's scrambling identity ``tb.n_id``.
    dmrs_n_id, n_scid : likewise
        The DMRS's scrambling identity, or with transform precoding ``nPUSCH-Identity``; and
        ``dmrs.n_scid``.

    Output
    ------
    x : [batch, num_tx, num_tx_ant, num_ofdm_symbols, num_subcarriers], complex
        For ``"time"``, ``[batch, num_tx, num_tx_ant, samples]``. With ``sample_rate`` and
        ``slot_number``, zeros pad each slot to the length of the longest.
    b : [batch, num_tx, tb_size], real, with ``return_bits``
        The bits.
    """

    def __init__(
        self,
        pusch_configs: nr.PUSCHConfig | list[nr.PUSCHConfig],
        return_bits: bool = True,
        output_domain: str = "freq",
        precision: str | None = None,
        verbose: bool = False,
        *,
        n_pusch_id: int | Sequence[int] | None = None,
        hopping: str = "neither",
        sample_rate: float | None = None,
        carrier_frequency: float | None = None,
        standard_dmrs: bool = False,
        **kwargs: Any,
    ) -> None:
        for message in config_fields.unimplemented(kwargs):
            raise ValueError(message)
        for name in kwargs.keys() - config_fields.NOT_IMPLEMENTED.keys():
            raise TypeError(f"PUSCHTransmitter has no argument {name!r}. Leave it out.")
        checks.choice("output_domain", output_domain, ("freq", "time"))
        require_samples("output_domain", output_domain, sample_rate, carrier_frequency)
        hopping = checks.choice("hopping", hopping, HOPPING_MODES)
        configs = checked_copies(pusch_configs)
        config_fields.warn_of_unused(configs)
        is_spread = configs[0].transform_precoding
        if not is_spread and (n_pusch_id is not None or hopping != "neither"):
            raise ValueError(
                f"n_pusch_id={n_pusch_id!r} and hopping={hopping!r} would be ignored, since they "
                "shape the DMRS of transform precoding. Set transform_precoding=True in the "
                "configs, or leave them out."
            )
        super().__init__(configs, return_bits, "freq", precision, verbose)
        self._gives_bits, self._is_spread = return_bits, is_spread
        self._tb_sizes = (int(configs[0].tb_size),) * len(configs)
        self._source = BinarySource(precision=self.precision)
        self._has_codebook = configs[0].precoding == "codebook"
        self._waveform: Waveform | None = None
        self._modulator: Any = None
        if output_domain == "time":
            prefixes = self.resource_grid.cyclic_prefix_length
            if sample_rate is not None:
                self._waveform = Waveform(placement(configs), sample_rate, carrier_frequency)
                prefixes = self._waveform.prefixes
                self._longest_modulator = OFDMModulator(
                    self._waveform.longest_prefixes, precision=self.precision
                )
            self._modulator = OFDMModulator(prefixes, precision=self.precision)
        self._dmrs = sionnas = DMRSSequence.as_in_sionna(configs)
        if checks.flag("standard_dmrs", standard_dmrs) and not is_spread:
            placed = placement(configs)
            first_prb = placed["carrier"]["n_start_grid"] + placed["blocks"][0]
            self._dmrs = sionnas.as_in_standard(configs, first_prb)
        if is_spread:
            self._dmrs = sionnas.low_papr(
                configs, transform_precoding.identities(n_pusch_id, configs), hopping
            )
        if self._dmrs != sionnas:
            self._replace_dmrs(sionnas)

    @property
    def tb_sizes(self) -> tuple[int, ...]:
        """The bits in each user's transport block."""
        return self._tb_sizes

    @property
    def transform_precoding(self) -> bool:
        """Whether it sends DFT-s-OFDM."""
        return self._is_spread

    @property
    def sample_rate(self) -> float | None:
        """In Hz, if it sends NR's own waveform."""
        return None if self._waveform is None else self._waveform.sample_rate

    @property
    def carrier_frequency(self) -> float | None:
        """In Hz, if that waveform has the symbol phases."""
        return None if self._waveform is None else self._waveform.carrier_frequency

    def _replace_dmrs(self, old: DMRSSequence) -> None:
        pattern = self.pilot_pattern
        mask, symbols = np.asarray(pattern.mask, bool), np.arange(pattern.num_ofdm_symbols)
        now, then = (
            x.values(Identities(), symbols, tf.complex128)[0, :, None] for x in (self._dmrs, old)
        )
        factors = np.broadcast_to(now / then, mask.shape)[mask].reshape(pattern.pilots.shape)
        pattern.pilots = tf.constant(pattern.pilots.numpy() * factors, self.cdtype)

    def call(
        self,
        inputs: Any,
        slot_number: Any = None,
        *,
        n_rnti: Any = None,
        n_id: Any = None,
        dmrs_n_id: Any = None,
        n_scid: Any = None,
    ) -> Any:
        bits, largest = self._bits(inputs), self._dmrs.largest_identities()
        given = Identities.of_numbers(slot_number, n_rnti, n_id, dmrs_n_id, n_scid)
        given.check(largest, bits.shape[0], len(self.tb_sizes))
        given, is_valid = Identities.as_given(*given).usable(largest)
        x = nan_unless(is_valid, self._samples_or_grid(self._grid(bits, given), given))
        return (x, bits) if self._gives_bits else x

    def _bits(self, inputs: Any) -> tf.Tensor:
        if self._gives_bits:
            return self._source([inputs, len(self.tb_sizes), self.tb_sizes[0]])
        if inputs.shape[-1] not in (None, self.tb_sizes[0]):
            raise ValueError(
                f"inputs has shape {list(inputs.shape)}, but a transport block has "
                f"{self.tb_sizes[0]} bits. Take that number from the transmitter's tb_sizes: with "
                "transform precoding, config.tb_size may differ."
            )
        return inputs

    def _grid(self, bits: tf.Tensor, given: Identities) -> tf.Tensor:
        """Sionna's steps, with the given identities in place of the configs'."""

        def own(name: str) -> Any:
            return private_names.read(self, name)

        coded, is_pilot = own("tb_encoder")(bits), tf.cast(self.pilot_pattern.mask, bool)
        if given.change_scrambling:
            seeds = (own("n_rnti"), own("n_id"), coded.shape[-1])
            flips = given.scrambling(*seeds) + Identities().scrambling(*seeds)
            coded = (coded + tf.cast(flips, coded.dtype)) % 2
        x = own("resource_grid_mapper")(own("layer_mapper")(own("mapper")(coded)))
        if given.change_dmrs:
            change = self._dmrs.change(given, np.arange(x.shape[3]), x.dtype)
            x = tf.where(is_pilot, x * change[:, :, None], x)
        if self._is_spread:
            x = tf.where(is_pilot, x, fft(x, precision=self.precision))
        return own("precoder")(x) if self._has_codebook else x

    def _samples_or_grid(self, grid: tf.Tensor, given: Identities) -> tf.Tensor:
        if self._waveform is None:
            return grid if self._modulator is None else self._modulator(grid)
        slot = self._on_carrier(grid, self._waveform)
        if given.slot_number is None:
            return self._modulator(slot)
        return self._waveform.from_longest(self._longest_modulator(slot), given.slot_number[:, 0])

    @staticmethod
    def _on_carrier(grid: tf.Tensor, waveform: Waveform) -> tf.Tensor:
        symbols, bins = waveform.symbols, waveform.subcarriers + waveform.fft_size // 2
        in_time = (symbols[0], len(waveform.prefixes) - 1 - symbols[-1])
        in_frequency = (bins[0], waveform.fft_size - 1 - bins[-1])
        slot = tf.pad(grid, [(0, 0), (0, 0), (0, 0), in_time, in_frequency])
        return slot * tf.constant(waveform.phases[:, None], slot.dtype)


def dmrs_sequence(transmitter: nr.PUSCHTransmitter) -> DMRSSequence | None:
    """That of our transmitter or Sionna's; ``None`` if its configs or pilots have changed."""
    pattern = transmitter.pilot_pattern
    if isinstance(transmitter, PUSCHTransmitter):
        sequence = transmitter._dmrs
    else:
        sequence = DMRSSequence.as_in_sionna(private_names.read(transmitter, "pusch_configs"))
    return (
        sequence
        if sequence.is_under(np.asarray(pattern.mask, bool), np.asarray(pattern.pilots))
        else None
    )
