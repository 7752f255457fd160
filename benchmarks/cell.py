"""Neighbours and antenna panels: the tables of docs/interference.md."""

import math
from argparse import Namespace
from typing import Any

from ddlayers.sim.cell import Cell
from ddlayers.sim.channels import Fading

from .pusch import EqualSteps, needed_snr
from .report import header, row, run

CELL = Cell(14, 1, 12, 30e3)
FADING = Fading("CDL-C", 300e-9, 3.5e9, 120, 4, panel_rows=1)
#: The peers' columns, and how far above PUSCHReceiver their search begins and steps, in dB.
PEERS = {"mmse_irc": ("MMSE-IRC", 2), "sionna_default": ("Sionna's default", 4)}


def link(neighbours_db: tuple[float, ...] = (), **changes: Any) -> EqualSteps:
    cell = CELL._replace(**{name: changes.pop(name) for name in Cell._fields if name in changes})
    return EqualSteps("pusch", cell, FADING._replace(**changes), neighbours_db=neighbours_db)


def _gaps(links: dict[str, tuple[Any, ...]], peers: list[str], options: Namespace) -> None:
    """Each link has its settings, an SNR near the reference's, and perhaps our gap to that."""
    columns = (f"{PEERS[name][0]}, likewise" for name in peers)
    header("Link", "Perfect-CSI reference, dB", "PUSCHReceiver, dB above it", *columns)
    for title, (settings, start, *gap) in links.items():
        own = link(**settings)
        reference = needed_snr(own, "ideal", start, 1, options)
        ours = needed_snr(own, "pusch", reference + (gap[0] if gap else 1), 1, options)
        if not math.isfinite(ours):
            raise RuntimeError(f"{title}: the search began too far from 10% BLER. Give it a gap.")
        theirs = (needed_snr(own, n, ours + PEERS[n][1], PEERS[n][1], options) for n in peers)
        cells = (f"{x - reference:.1f}" if math.isfinite(x) else "not reached" for x in theirs)
        row(title, f"{reference:.1f}", f"{ours - reference:.1f}", *cells)


def usual(options: Namespace) -> None:
    """The SNR for 10% BLER"""
    fast = {"speed_kmh": 500, "dmrs_additional_position": 3}
    crowded = {"channel": "UMa", "num_rx_ant": 16, "panel_rows": 2, "num_users": 2}
    edge = {"num_rx_ant": 32, "panel_rows": 4, "speed_kmh": 250, "mcs": 3}
    links: dict[str, Any] = {
        "no neighbour": ({}, 1),
        "a neighbour at 10 dB": ({"neighbours_db": (10,)}, 4),
        "the same at 500 km/h, 4 DMRS": ({"neighbours_db": (10,), **fast}, 4),
        "UMa, 16 antennas, two users, neighbours at 10 and 5 dB": (
            {"neighbours_db": (10, 5), **crowded},
            -2,
        ),
        "32 antennas, MCS 3, 250 km/h": (edge, -18),
    }
    _gaps(links, list(PEERS), options)


def ranges(options: Namespace) -> None:
    """The same over the neighbours' power and number, and over the array's size"""
    large = {"num_rx_ant": 64, "panel_rows": 4, "resource_blocks": 2}
    links: dict[str, Any] = {
        "a neighbour at -10 dB": ({"neighbours_db": (-10,)}, 1),
        "a neighbour at 20 dB": ({"neighbours_db": (20,)}, 4, 3),
        "a neighbour at 30 dB": ({"neighbours_db": (30,)}, 4, 9),
        "six neighbours at 5 dB": ({"neighbours_db": (5,) * 6}, 14),
        "2 antennas, a neighbour at 10 dB": ({"neighbours_db": (10,), "num_rx_ant": 2}, 11),
        "64 antennas, 2 PRBs, a neighbour at 10 dB": ({"neighbours_db": (10,), **large}, -10),
    }
    _gaps(links, ["mmse_irc"], options)


if __name__ == "__main__":
    run(__doc__, [usual, ranges], frames=64)
