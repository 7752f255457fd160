"""All users of one slot, and the grid that they share."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components
from sionna.phy import nr
from sionna.phy.ofdm import ResourceGrid

from .. import private_names
from ..nr.carrier import SUBCARRIERS_PER_PRB, nr_carrier
from ..nr.identities import LARGEST_IDENTITIES, Identities
from ..nr.ulsch import ULSCH
from ..nr.waveform import placement
from .format import PUSCHFormat

Placement = dict[str, Any]


def spans(placed: Placement, within: Placement | None = None) -> tuple[slice, slice]:
    """The symbols and the subcarriers of a placement, on the carrier or ``within`` another."""

    def span(axis: str, unit: int) -> slice:
        first, count = placed[axis][0] - (within[axis][0] if within else 0), placed[axis][1]
        return slice(unit * first, unit * (first + count))

    return span("symbols", 1), span("blocks", SUBCARRIERS_PER_PRB)


@dataclasses.dataclass(frozen=True)
class Grants:
    """Users who are alike share one format. Otherwise each has their own, with a placement."""

    formats: list[PUSCHFormat]

    @classmethod
    def of(cls, transmitter: Any, needs_placement: bool = False) -> "Grants":
        """From our ``PUSCHTransmitter`` or Sionna's. A stored receiver passes the grants."""
        if isinstance(transmitter, cls):
            return transmitter
        if (grants := getattr(transmitter, "_grants", None)) is None:
            return cls([PUSCHFormat.of(transmitter, needs_placement)])
        if needs_placement and grants.placement is None:
            # Raises, and says why.
            placement(private_names.read(transmitter, "pusch_configs"))
        return cls([pusch.as_sent_now() for pusch in grants.formats])

    @property
    def are_alike(self) -> bool:
        """Whether one format describes all users."""
        return len(self.formats) == 1

    @property
    def ulschs(self) -> list[ULSCH]:
        """Each user's."""
        return [pusch.ulsch for pusch in self.formats for _ in pusch.n_rnti]

    @property
    def tb_sizes(self) -> tuple[int, ...]:
        """Each user's."""
        return tuple(ulsch.tb_size for ulsch in self.ulschs)

    @property
    def users(self) -> list[list[int]]:
        """Those of each format."""
        everyone = list(range(len(self.tb_sizes)))
        return [everyone] if self.are_alike else [[user] for user in everyone]

    @property
    def placements(self) -> list[Placement]:
        """Those that are known: all, if the users differ."""
        return [pusch.placement for pusch in self.formats if pusch.placement is not None]

    @property
    def placement(self) -> Placement | None:
        """Of the shared grid: the users' common allocation, or else the whole carrier."""
        first = self.formats[0].placement
        if first is None or all(placed == first for placed in self.placements):
            return first
        carrier = first["carrier"]
        whole = {"blocks": carrier["n_size_grid"], "symbols": nr_carrier(carrier).symbols_per_slot}
        return first | {axis: [0, count] for axis, count in whole.items()}

    @property
    def bounds(self) -> Placement:
        """The smallest placement that holds every user's."""

        def covering(axis: str) -> list[int]:
            first = min(placed[axis][0] for placed in self.placements)
            return [first, max(sum(placed[axis]) for placed in self.placements) - first]

        return self.placements[0] | {axis: covering(axis) for axis in ("blocks", "symbols")}

    @functools.cached_property
    def rg(self) -> ResourceGrid:
        """The shared grid."""
        if self.are_alike or self.placement is None:
            return self.formats[0].rg
        return self.empty_grid(self.placement)

    def empty_grid(self, placed: Placement) -> ResourceGrid:
        """Without pilots, since Sionna's pattern needs as many for each user."""
        carrier, size = nr.CarrierConfig(**placed["carrier"]), spans(placed, placed)[1].stop
        spacing, layers = 1e3 * carrier.subcarrier_spacing, max(u.num_layers for u in self.ulschs)
        return ResourceGrid(
            *(placed["symbols"][1], size, spacing, len(self.tb_sizes), layers),
            cyclic_prefix_length=math.ceil(carrier.cyclic_prefix_length * (size * spacing)),
            precision=self.formats[0].rg.precision,
        )

    def overlapping(self) -> list[tuple[list[int], "Grants"]]:
        """The users, in groups that share no resource element with one another."""
        if self.are_alike:
            return [(self.users[0], self)]
        first, count = np.transpose([[p["symbols"], p["blocks"]] for p in self.placements])
        meet = np.all(first[:, None] < (first + count)[..., None], 0)
        _, labels = connected_components(meet & meet.T)
        groups = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
        return [(users, Grants([self.formats[user] for user in users])) for users in groups]

    @property
    def largest_identities(self) -> Identities:
        """The largest value that a call may give for each."""
        known = [pusch.dmrs.largest_identities() for pusch in self.formats if pusch.dmrs]
        return Identities(*map(min, zip(*known, strict=True))) if known else LARGEST_IDENTITIES

    def check(self, given: Identities, batch_size: int | None) -> None:
        """Check a call's slot number, identities and redundancy versions."""
        if given.change_dmrs and any(pusch.dmrs is None for pusch in self.formats):
            raise ValueError(
                "slot_number, dmrs_n_id and n_scid cannot be used, since this receiver does not "
                "know how its DMRS were made: it was stored by ddlayers 0.2, or the transmitter's "
                "configs or pilots were changed. Make a new transmitter, and a receiver from it."
            )
        given.check(self.largest_identities, batch_size, len(self.tb_sizes))

    def to_config(self) -> dict[str, Any]:
        """Plain JSON."""
        configs = [pusch.to_config() for pusch in self.formats]
        return configs[0] if self.are_alike else {"users": configs}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Grants":
        """The inverse of :meth:`to_config`."""
        return cls([PUSCHFormat.from_config(own) for own in config.get("users", [config])])
