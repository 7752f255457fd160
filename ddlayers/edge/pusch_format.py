"""What a receiver knows of a PUSCH: its grid and its transport blocks, and the lags to fit."""

import dataclasses
import math
from typing import Any

from sionna.phy.nr import PUSCHTransmitter
from sionna.phy.ofdm import ResourceGrid

from .. import checks, private_names
from ..nr.waveform import placement
from .frame import Frame
from .grid_configs import grid_from_config, grid_to_config
from .sounding import Sounding

#: Sionna's ``l_min`` for every channel: room for the tails of sinc taps.
USUAL_FIRST_LAG = -6
#: The taps that the DMRS could resolve, over those that are fitted. Near 1, none shows the noise.
OVERSAMPLING = 1.5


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
    #: Where it lies in its slot, if the receiver reads NR's own waveform.
    placement: dict[str, Any] | None = None
    spreading: str | None = None

    @classmethod
    def of(cls, transmitter: Any, is_placed: bool = False) -> "PUSCHFormat":
        """From Sionna's ``PUSCHTransmitter``. A stored receiver passes the format itself."""
        if isinstance(transmitter, cls):
            return transmitter
        if not isinstance(transmitter, PUSCHTransmitter):
            raise TypeError(
                f"pusch_transmitter is a {type(transmitter).__name__}. Pass the link's "
                "sionna.phy.nr.PUSCHTransmitter, which is made from its PUSCHConfig."
            )

        def read(name: str) -> Any:
            return private_names.read(transmitter, name)

        is_spread = getattr(transmitter, "transform_precoding", False)
        if not is_spread and any(c.transform_precoding for c in read("pusch_configs")):
            checks.warn(
                "The PUSCHConfig has transform_precoding=True, but this transmitter sends plain "
                "OFDM, as Sionna's always does, and that is what will be decoded. For DFT-s-OFDM, "
                "make a ddlayers.PUSCHTransmitter from the config."
            )
        return cls(
            transmitter.resource_grid,
            int(read("tb_size")),
            float(read("target_coderate")),
            int(read("num_bits_per_symbol")),
            list(map(int, read("n_rnti"))),
            list(map(int, read("n_id"))),
            _placement(read("pusch_configs"), transmitter.resource_grid) if is_placed else None,
            "dft" if is_spread else None,
        )

    def to_config(self) -> dict[str, Any]:
        """Plain JSON."""
        return vars(self) | {"rg": grid_to_config(self.rg)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "PUSCHFormat":
        """The inverse of :meth:`to_config`."""
        return cls(**config | {"rg": grid_from_config(config["rg"])})


def _placement(configs: list[Any], rg: ResourceGrid) -> dict[str, Any]:
    placed = placement(configs)
    now = (12 * placed["blocks"][1], placed["symbols"][1], placed["carrier"]["subcarrier_spacing"])
    if now != (then := (rg.fft_size, rg.num_ofdm_symbols, round(rg.subcarrier_spacing / 1e3))):
        raise ValueError(
            f"The PUSCHConfig now has the subcarriers, symbols and spacing {now}, but had {then} "
            "when the transmitter was made. Make a new transmitter."
        )
    return placed


def _resolves(frame: Frame, num_taps: int) -> bool:
    return Sounding(frame, 0, num_taps - 1).resolves_streams()


def fitted_lags(frame: Frame, l_min: int, l_max: int | None) -> tuple[int, int]:
    """The lags to fit: up to the prefix's end, or as many of those as the DMRS resolve.

    The early lags hold only the tails of sinc taps, so they go first.
    """
    first, last = l_min, int(frame.prefixes.min()) + 1 if l_max is None else l_max
    while last > first and not _resolves(frame, math.ceil(OVERSAMPLING * (last - first + 1))):
        excess = max((last - first) // 16, 1)
        if first < -1:
            first = min(first + excess, -1)
        elif l_max is None and last > 1:
            last -= excess
        elif first < 0:
            first = 0
        else:
            break
    if l_max is None and not _resolves(frame, last - first + 1):
        raise ValueError(
            f"The DMRS cannot tell the {frame.num_streams} layers apart at any delay. Give each "
            "user ports of their own, in dmrs.dmrs_port_set."
        )
    return first, last
