"""What a receiver knows of PUSCH users who are alike: their grid and their transport blocks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import nr
from sionna.phy.ofdm import ResourceGrid

from .. import checks, private_names
from ..grid.configs import grid_from_config, grid_to_config
from ..nr import config_fields
from ..nr.pusch_dmrs import DMRSSequence
from ..nr.ulsch import ULSCH
from ..nr.waveform import placement


@dataclasses.dataclass(frozen=True)
class PUSCHFormat:
    """Read from a transmitter's own values: its configs may have changed since it was made.

    The fields are part of a stored receiver.
    """

    rg: ResourceGrid
    tb_size: int
    target_coderate: float
    num_bits_per_symbol: int
    #: For each user, to seed the scrambling.
    n_rnti: list[int]
    n_id: list[int]
    #: Where it lies on its carrier, unless the configs or an older stored model leave that open.
    placement: dict[str, Any] | None = None
    spreading: str | None = None
    #: ``None`` in an older stored model, and if the configs no longer describe the pilots.
    dmrs: DMRSSequence | None = None
    #: False behind Sionna's transmitter, and in an older stored model.
    has_standard_code: bool = False
    #: With codebook precoding: the real and imaginary parts of ``[user, port, layer]``.
    precoding: list[Any] | None = None

    @classmethod
    def of(cls, transmitter: Any, needs_placement: bool = False) -> "PUSCHFormat":
        """From Sionna's ``PUSCHTransmitter``."""
        if not isinstance(transmitter, nr.PUSCHTransmitter):
            raise TypeError(
                f"pusch_transmitter is a {type(transmitter).__name__}. Pass the link's "
                "PUSCHTransmitter, ddlayers' or Sionna's, which is made from its PUSCHConfig."
            )

        def read(name: str) -> Any:
            return private_names.read(transmitter, name)

        _warn_of_ignored(configs := read("pusch_configs"))
        dmrs, rg = DMRSSequence.as_in_sionna(configs), transmitter.resource_grid
        precoding = precoding_of(read("precoder") if read("precoding") == "codebook" else None)
        pusch = cls.from_parameters(rg, read, needs_placement, dmrs=dmrs, precoding=precoding)
        return pusch.as_sent_now()

    @classmethod
    def from_parameters(
        cls, rg: ResourceGrid, read: Callable[[str], Any], needs_placement: bool, **fields: Any
    ) -> "PUSCHFormat":
        """``read`` gives the entries of Sionna's ``check_pusch_configs``."""
        try:
            # Every user is sent on the first one's allocation.
            placed = _placement(read("pusch_config"), rg)
        except ValueError:
            # Sionna lets an allocation lie outside its carrier, and simulates it all the same.
            if needs_placement:
                raise
            placed = None
        code = (
            int(read("tb_size")),
            float(read("target_coderate")),
            int(read("num_bits_per_symbol")),
        )
        n_rnti, n_id = (list(map(int, read(name))) for name in ("n_rnti", "n_id"))
        return cls(rg, *code, n_rnti, n_id, placed, **fields)

    def as_sent_now(self) -> "PUSCHFormat":
        """Without ``dmrs``, if the grid's pilots are no longer that sequence."""
        pattern = self.rg.pilot_pattern
        mask, pilots = np.asarray(pattern.mask, bool), np.asarray(pattern.pilots)
        is_known = self.dmrs is not None and self.dmrs.is_under(mask, pilots)
        return self if is_known else dataclasses.replace(self, dmrs=None)

    @functools.cached_property
    def ulsch(self) -> ULSCH:
        """The sizes of each user's code."""
        layers, bits = int(self.rg.num_streams_per_tx), self.num_bits_per_symbol
        with tf.init_scope():
            coded = int(self.rg.num_data_symbols) * layers * bits
        rate = self.target_coderate
        return ULSCH(self.tb_size, coded, rate, bits, layers, not self.has_standard_code)

    def to_config(self) -> dict[str, Any]:
        """Plain JSON."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)} | {
            "rg": grid_to_config(self.rg),
            "dmrs": self.dmrs and dataclasses.asdict(self.dmrs),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "PUSCHFormat":
        """The inverse of :meth:`to_config`."""
        dmrs = config.get("dmrs") and DMRSSequence(**config["dmrs"])
        fields: dict[str, Any] = config | {"rg": grid_from_config(config["rg"]), "dmrs": dmrs}
        return cls(**fields)


def precoding_of(precoder: nr.PUSCHPrecoder | None) -> list[Any] | None:
    """``PUSCHFormat.precoding``."""
    if precoder is None:
        return None
    matrices = np.asarray(private_names.read(precoder, "w"))
    return [matrices.real.tolist(), matrices.imag.tolist()]


def _warn_of_ignored(configs: list[Any]) -> None:
    """Sionna's transmitter has ignored these settings, and the receiver follows what it sent."""
    if any(config.transform_precoding for config in configs):
        checks.warn(
            "The PUSCHConfig has transform_precoding=True, but this transmitter sends plain "
            "OFDM, as Sionna's always does, and that is what will be decoded. For DFT-s-OFDM, "
            "make a ddlayers.PUSCHTransmitter from the config."
        )
    remedy = "but all are sent with the first one's. ddlayers.PUSCHTransmitter sends each its own."
    unlike = [f"{clause}, {remedy}" for clause in config_fields.differences(configs)]
    for message in [*unlike, *config_fields.unsupported(configs)]:
        checks.warn(f"Sionna's transmitter ignores a setting, and so does this receiver. {message}")
    config_fields.warn_of_unused(configs)


def _placement(config: Any, rg: ResourceGrid) -> dict[str, Any]:
    placed = placement([config])
    now = (12 * placed["blocks"][1], placed["symbols"][1], placed["carrier"]["subcarrier_spacing"])
    if now != (then := (rg.fft_size, rg.num_ofdm_symbols, round(rg.subcarrier_spacing / 1e3))):
        raise ValueError(
            f"The PUSCHConfig now has the subcarriers, symbols and spacing {now}, but had {then} "
            "when the transmitter was made. Make a new transmitter."
        )
    return placed
