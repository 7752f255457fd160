"""Sionna's PUSCH transmitter, with HARQ, users who differ, DFT-s-OFDM and NR's own waveform."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import Block, nr
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource
from sionna.phy.ofdm import OFDMModulator

from .. import checks, private_names
from ..checks import inputs as input_checks
from ..nr import config_fields, transform_precoding
from ..nr.identities import Identities, nan_unless, unless_zero
from ..nr.sequences import HOPPING_MODES
from ..nr.waveform import Waveform, placement, require_one_carrier, require_samples
from ..pusch.grants import Grants, spans
from ..pusch.sender import DMRSOptions, Sender
from ..pusch.transport_block import in_user_order
from .tb_encoder import TBEncoder


def _require_mcs(tb: nr.TBConfig) -> None:
    try:
        _ = tb.target_coderate
    except tf.errors.InvalidArgumentError:
        raise ValueError(
            f"mcs_index={tb.mcs_index} is reserved in mcs_table={tb.mcs_table}, and has no code "
            "rate. Choose a lower index."
        ) from None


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
        _require_mcs(config.tb)
    for message in config_fields.unsupported(configs):
        raise ValueError(message)
    return configs


class PUSCHTransmitter(nr.PUSCHTransmitter):
    """Sionna's ``PUSCHTransmitter``, for the uplink as a scheduler runs it.

    It sends every MCS and redundancy version, with the code of :class:`TBEncoder`. Each user has
    the PRBs, symbols, MCS and layers of their own config. Where PRBs or symbols differ, the grid is
    the whole carrier's slot. For users who are alike, and where Sionna's code follows the standard,
    the output equals Sionna's. Read the sizes of the transport blocks from :attr:`tb_sizes`.

    With ``transform_precoding=True`` in a config, each data symbol is spread by a DFT and the DMRS
    is a low-PAPR sequence (TS 38.211 sections 6.3.1.4 and 6.4.1.1). The codebook and the MCS tables
    are then that waveform's own.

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
        As for Sionna's: the batch size; or with ``return_bits=False`` the bits, which a
        retransmission needs.
    slot_number : scalar or [batch], int
        The slot within its frame. Here and below, ``None`` takes the configs' values.
    rv : scalar, [num_tx] or [batch, num_tx], int
        The redundancy version, 0 to 3.
    n_rnti, n_id : scalar, [num_tx] or [batch, num_tx], int, by keyword
        The RNTI, and the data's scrambling identity ``tb.n_id``.
    dmrs_n_id, n_scid : likewise
        The DMRS's scrambling identity, or with transform precoding ``nPUSCH-Identity``; and
        ``dmrs.n_scid``.

    Output
    ------
    x : [batch, num_tx, num_tx_ant, num_ofdm_symbols, num_subcarriers], complex
        Zero on the PRBs, symbols and antennas that a user does not have.
        For ``"time"``, ``[batch, num_tx, num_tx_ant, samples]``. With ``sample_rate`` and
        ``slot_number``, zeros pad each slot to the length of the longest.
    b : [batch, num_tx, largest tb_size], real, with ``return_bits``
        The bits, padded with zeros.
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
        self._is_spread = any(config.transform_precoding for config in configs)
        if not self._is_spread and (n_pusch_id is not None or hopping != "neither"):
            raise ValueError(
                f"n_pusch_id={n_pusch_id!r} and hopping={hopping!r} would be ignored, since they "
                "shape the DMRS of transform precoding. Set transform_precoding=True in the "
                "configs, or leave them out."
            )
        # Sionna's own constructor would refuse many grants, and send all users alike.
        Block.__init__(self, precision=precision)
        self._gives_bits, self._configs = checks.flag("return_bits", return_bits), configs
        self._source = BinarySource(precision=self.precision)
        ids = transform_precoding.identities(n_pusch_id, configs)
        groups = [slice(None)]
        if any(config_fields.differences(configs)):
            require_one_carrier(configs)
            groups = [slice(user, user + 1) for user in range(len(configs))]
        options = DMRSOptions([], hopping, checks.flag("standard_dmrs", standard_dmrs))
        needs_placement = len(groups) > 1 or sample_rate is not None
        self._senders = [
            Sender(
                configs[own], options._replace(n_pusch_id=ids[own]), needs_placement, self.precision
            )
            for own in groups
        ]
        self._grants = grants = Grants([sender.format for sender in self._senders])
        self._waveform: Waveform | None = None
        self._modulator: Any = None
        if output_domain == "time":
            prefixes = grants.rg.cyclic_prefix_length
            if sample_rate is not None:
                shared = placement(configs) | (grants.placement or {})
                self._waveform = Waveform(shared, sample_rate, carrier_frequency)
                prefixes = self._waveform.prefixes
                self._longest_modulator = OFDMModulator(
                    self._waveform.longest_prefixes, precision=self.precision
                )
            self._modulator = OFDMModulator(prefixes, precision=self.precision)
        known = {"pusch_configs": configs, "resource_grid": grants.rg}
        known["pilot_pattern"] = grants.rg.pilot_pattern
        if grants.are_alike:
            blocks = ("mapper", "layer_mapper", "resource_grid_mapper", "precoder")
            sender = self._senders[0]
            known |= sender.parameters | {name: getattr(sender, name) for name in blocks}
        # Sionna's receiver, and the methods that we inherit, read these.
        private_names.write(self, known)

    @property
    def tb_sizes(self) -> tuple[int, ...]:
        """The bits in each user's transport block."""
        return self._grants.tb_sizes

    @property
    def transform_precoding(self) -> bool:
        """Whether any user sends DFT-s-OFDM."""
        return self._is_spread

    @property
    def sample_rate(self) -> float | None:
        """In Hz, if it sends NR's own waveform."""
        return None if self._waveform is None else self._waveform.sample_rate

    @property
    def carrier_frequency(self) -> float | None:
        """In Hz, if that waveform has the symbol phases."""
        return None if self._waveform is None else self._waveform.carrier_frequency

    @functools.cached_property
    def tb_encoder(self) -> TBEncoder:
        """The code of users who are alike, for a :class:`TBDecoder`."""
        return TBEncoder(*self._code_arguments(), precision=self.precision)

    @functools.cached_property
    def _tb_encoder(self) -> nr.TBEncoder:
        """The same as Sionna's block, from which Sionna's receiver makes its default decoder."""
        arguments, graph = self._code_arguments(), self._grants.ulschs[0].base_graph
        try:
            encoder = nr.TBEncoder(*arguments, precision=self.precision)
            if private_names.read(code := encoder.ldpc_encoder, "bg") != f"bg{graph}":
                code = LDPC5GEncoder(code.k, code.n, 1, f"bg{graph}", self.precision)
                private_names.write(encoder, {"encoder": code})
        except (AssertionError, ValueError) as error:
            raise ValueError(
                f"Sionna's decoder refuses this grant: {' '.join(str(error).split())} Give "
                "Sionna's receiver tb_decoder=ddlayers.TBDecoder(transmitter.tb_encoder)."
            ) from None
        return encoder

    def _code_arguments(self) -> tuple[int, int, float, int, int, list[int], list[int]]:
        self._require_alike()
        pusch = self._grants.formats[0]
        return *pusch.ulsch[:5], list(pusch.n_rnti), list(pusch.n_id)

    def _require_alike(self, error: type[Exception] = ValueError) -> None:
        for clause in config_fields.differences(self._configs):
            raise error(
                f"{clause}, so no one code or Sionna receiver serves both. Use "
                "ddlayers.PUSCHReceiver, or make a transmitter for each user."
            )

    def __getattr__(self, name: str) -> Any:
        if "_senders" in vars(self) and name[1:] in self._senders[0].parameters:
            self._require_alike(AttributeError)
        raise AttributeError(f"PUSCHTransmitter has no attribute {name!r}.")

    def call(
        self,
        inputs: Any,
        slot_number: Any = None,
        rv: Any = 0,
        *,
        n_rnti: Any = None,
        n_id: Any = None,
        dmrs_n_id: Any = None,
        n_scid: Any = None,
    ) -> Any:
        bits, largest = self._bits(inputs), self._grants.largest_identities
        given = Identities.of_numbers(slot_number, n_rnti, n_id, dmrs_n_id, n_scid, unless_zero(rv))
        given.check(largest, bits.shape[0], len(self.tb_sizes))
        given, is_valid = Identities.as_given(*given).usable(largest)
        x = nan_unless(is_valid, self._samples_or_grid(self._grid(bits, given), given))
        return (x, bits) if self._gives_bits else x

    def _bits(self, inputs: Any) -> tf.Tensor:
        shape = [len(self.tb_sizes), max(self.tb_sizes)]
        is_sent = np.arange(shape[1]) < np.array(self.tb_sizes)[:, None]
        if self._gives_bits:
            return self._source([inputs, *shape]) * is_sent
        bits = tf.cast(inputs, self.rdtype)
        if not bits.shape.is_compatible_with([None, *shape]):
            raise ValueError(
                f"inputs has shape {list(bits.shape)}, but must be [batch, {shape[0]}, {shape[1]}]."
                f" A transport block has {shape[1]} bits, or zeros pad it to that. Take the sizes "
                "from the transmitter's tb_sizes, since config.tb_size may differ."
            )
        input_checks.binary_input("inputs", bits)
        if (known := tf.get_static_value(bits)) is not None and np.any(known * ~is_sent):
            checks.warn(
                f"inputs has ones beyond a user's transport block, of the sizes {self.tb_sizes}. "
                "They are not sent, and the receiver returns zeros there. Pad with zeros."
            )
        return tf.ensure_shape(bits, [None, *shape])

    def _grid(self, bits: tf.Tensor, given: Identities) -> tf.Tensor:
        grants, parts = self._grants, []
        if grants.are_alike:
            return self._senders[0].grid(bits, given)
        sizes = (grants.rg.num_ofdm_symbols, grants.rg.fft_size)
        for user, (sender, placed) in enumerate(zip(self._senders, grants.placements, strict=True)):
            x = sender.grid(bits[:, user, None, : self.tb_sizes[user]], given.of_users([user]))
            own = zip(spans(placed, grants.placement), sizes, strict=True)
            parts.append(tf.pad(x, [(0, 0)] * 3 + [(s.start, n - s.stop) for s, n in own]))
        return in_user_order(parts, grants.users)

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
