"""What a receiver knows about a PUSCH: its grid, its transport blocks, and the lags to fit."""

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import nr
from sionna.phy.ofdm import ResourceGrid

from .. import checks, private_names
from ..grid.configs import grid_from_config, grid_to_config
from ..grid.frame import Frame
from ..kernels.numerics import swap_axes
from ..nr import config_fields
from ..nr.identities import LARGEST_SCRAMBLING, Identities
from ..nr.pusch_dmrs import DMRSSequence
from ..nr.pusch_transmitter import PUSCHTransmitter, dmrs_sequence
from ..nr.waveform import placement


@dataclasses.dataclass(frozen=True)
class PUSCHFormat:
    """Read from a transmitter's own values: its configs may have changed since it was made."""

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

    @classmethod
    def of(cls, transmitter: Any, needs_placement: bool = False) -> "PUSCHFormat":
        """From Sionna's ``PUSCHTransmitter``. A stored receiver passes the format itself."""
        if isinstance(transmitter, cls):
            return transmitter
        if not isinstance(transmitter, nr.PUSCHTransmitter):
            raise TypeError(
                f"pusch_transmitter is a {type(transmitter).__name__}. Pass the link's "
                "sionna.phy.nr.PUSCHTransmitter, which is made from its PUSCHConfig."
            )

        def read(name: str) -> Any:
            return private_names.read(transmitter, name)

        configs, rg = read("pusch_configs"), transmitter.resource_grid
        is_ours = isinstance(transmitter, PUSCHTransmitter)
        if not is_ours:
            _warn_of_ignored(configs)
        try:
            # Every user is sent on the first one's allocation.
            placed = _placement(configs[0], rg)
        except ValueError:
            # Sionna lets an allocation lie outside its carrier, and simulates it all the same.
            if needs_placement:
                raise
            placed = None
        return cls(
            rg,
            int(read("tb_size")),
            float(read("target_coderate")),
            int(read("num_bits_per_symbol")),
            list(map(int, read("n_rnti"))),
            list(map(int, read("n_id"))),
            placed,
            "dft" if is_ours and transmitter.transform_precoding else None,
            dmrs_sequence(transmitter),
        )

    @property
    def largest_identities(self) -> Identities:
        """The largest value that a call may give for each."""
        return LARGEST_SCRAMBLING if self.dmrs is None else self.dmrs.largest_identities()

    def check(self, given: Identities, batch_size: int | None) -> None:
        """Check a call's slot number and identities."""
        if given.change_dmrs and self.dmrs is None:
            raise ValueError(
                "slot_number, dmrs_n_id and n_scid cannot be used, since this receiver does not "
                "know how its DMRS were made: it was stored by ddlayers 0.2, or the transmitter's "
                "configs or pilots were changed. Make a new transmitter, and a receiver from it."
            )
        given.check(self.largest_identities, batch_size, len(self.n_rnti))

    def to_config(self) -> dict[str, Any]:
        """Plain JSON."""
        return vars(self) | {
            "rg": grid_to_config(self.rg),
            "dmrs": self.dmrs and dataclasses.asdict(self.dmrs),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "PUSCHFormat":
        """The inverse of :meth:`to_config`."""
        dmrs = config.get("dmrs") and DMRSSequence(**config["dmrs"])
        fields: dict[str, Any] = config | {"rg": grid_from_config(config["rg"]), "dmrs": dmrs}
        return cls(**fields)


def slot_pilots(
    pusch: PUSCHFormat, frame: Frame, given: Identities, dtype: tf.DType
) -> tf.Tensor | None:
    """``frame.pilots`` for each example's identities, or ``None`` if they change no pilot."""
    if pusch.dmrs is None or not given.change_dmrs:
        return None
    change = pusch.dmrs.change(given, frame.pilot_symbols, dtype)
    subcarriers = np.zeros(frame.fft_size, int)
    subcarriers[frame.bins] = np.arange(len(frame.bins))
    users = np.arange(frame.num_streams) // frame.stream_shape[1]
    change = tf.gather(tf.gather(change, users, axis=1), subcarriers, axis=3)
    return swap_axes(change, 1, 2) * tf.constant(frame.pilots, dtype)


def _warn_of_ignored(configs: list[Any]) -> None:
    """Sionna's transmitter has ignored these settings, and the receiver follows what it sent."""
    if any(config.transform_precoding for config in configs):
        checks.warn(
            "The PUSCHConfig has transform_precoding=True, but this transmitter sends plain "
            "OFDM, as Sionna's always does, and that is what will be decoded. For DFT-s-OFDM, "
            "make a ddlayers.PUSCHTransmitter from the config."
        )
    for message in config_fields.unsupported(configs):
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
