"""How time and memory grow with the size of a link: the last tables of docs/speed.md."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import sionna.phy
from sionna.phy.channel import OFDMChannel, RayleighBlockFading

import ddlayers
from ddlayers import Link, PUSCHReceiver, SRSResourceGrid
from ddlayers.sim.cell import Cell
from ddlayers.sim.channels import Fading
from ddlayers.sim.pusch_link import PUSCHLink

from .accuracy import wide_link
from .pusch import SHORT, link_settings
from .report import header, row
from .timing import MODES, once, peak_memory, process_memory, warm

DETECTORS = (ddlayers.SequentialDetector, ddlayers.TrackingDetector)
#: No block passes here, so every slot takes all of its turbo iterations.
HOPELESS_DB = -15


def detector(layer: Any, link: Link, **options: Any) -> Callable[..., Any]:
    """One of the ``DETECTORS``, for 4-QAM."""
    made = layer(link.rg, link.l_min, link.l_max, link.max_doppler, 2, **options)
    return lambda y, no: made(y, no)


def pusch_link(dmrs_symbols: int = 4, resource_blocks: int = 52, **changes: Any) -> PUSCHLink:
    """At 500 km/h."""
    settings = link_settings(500, dmrs_symbols, resource_blocks=resource_blocks, **changes)
    return PUSCHLink("pusch", *settings)


def _paper_link() -> None:
    link = Link("tracking")
    frames = link.transmit(64, 20)
    for receiver in ("sequential", "tracking"):
        link.receive(frames, receiver)


def _wide_link() -> None:
    wide_link()(4, 5.0)


def _large_array() -> None:
    transmitter = Cell(14, 1, 273, 30e3).transmitter()
    x, bits = transmitter(1)
    fading = Fading("CDL-C", 100e-9, 3.5e9, 30, 64, panel_rows=4)
    channel = OFDMChannel(
        fading.model(1, "single"), transmitter.resource_grid, normalize_channel=True
    )
    if np.any(PUSCHReceiver(transmitter)(channel(x, 1.0)) != bits):
        raise RuntimeError("The slot did not decode.")


def _wide_pusch_link() -> None:
    link = pusch_link(4, 273, num_users=2, num_layers=2, num_rx_ant=8, **SHORT)
    link.receive(link.transmit(4, 3), "pusch")


def _four_streams_on_32_antennas() -> None:
    """The worst case: the slots fail on the beams, and then use all antennas."""
    transmitter = Cell(14, 1, 273, 30e3, num_users=2, num_layers=2).transmitter()
    x, bits = transmitter(2)
    channel = OFDMChannel(RayleighBlockFading(1, 32, 2, 2), transmitter.resource_grid)
    y = channel(x, 10 ** (-HOPELESS_DB / 10))
    if np.array_equal(PUSCHReceiver(transmitter)(y), bits):
        raise RuntimeError("The slots decoded, so they may not have used all antennas.")


def memory(_: Namespace) -> None:
    """Peak memory of a whole process"""
    header("Link", "GB")
    for name, link in (
        ("paper's frame, batch 64, both detectors", _paper_link),
        ("273 PRBs, four antennas, batch 4, the tracker", _wide_link),
        ("273 PRBs, four streams, eight antennas, batch 4, PUSCH", _wide_pusch_link),
        ("273 PRBs, four streams, 32 antennas, batch 2, PUSCH", _four_streams_on_32_antennas),
        ("273 PRBs, one user, 64 antennas, one slot, PUSCH", _large_array),
    ):
        row(name, f"{process_memory(link) / 1e9:.1f}")


def _costs(function: Callable[..., Any], *inputs: Any) -> np.ndarray:
    """Seconds, bytes, and the seconds for compiling."""
    first, seconds = once(function, *inputs), warm(function, *inputs, repeats=2)
    return np.array([seconds, peak_memory(function, *inputs), first - seconds])


def _growth(costs: np.ndarray, usual: np.ndarray) -> list[str]:
    return [*(f"x {ratio:.1f}" for ratio in (costs / usual)[:2]), f"{costs[2]:.0f}"]


def scaling(_: Namespace) -> None:
    """Growth from the paper's frame at batch 8"""
    wide = SRSResourceGrid(fft_size=4096, cyclic_prefix_length=159)
    cases: dict[str, tuple[int, dict[str, Any]]] = {
        "usual": (8, {}),
        "batch x 10": (80, {}),
        "antennas x 10": (8, {"num_rx_ant": 10}),
        "slots x 10": (8, {"rg": SRSResourceGrid(num_slots=40)}),
        "FFT x 4, taps x 4": (8, {"rg": wide}),
    }
    header("Detector", "Size", "Time", "Memory", "Compiling, s")
    for layer in DETECTORS:
        costs = []
        for name, (batch, settings) in cases.items():
            link = Link("fd", **settings)
            frames = link.transmit(batch, 20)
            costs.append(_costs(MODES["XLA"](detector(layer, link)), frames.y, frames.no))
            row(layer.__name__, name, *_growth(costs[-1], costs[0]))


def pusch_scaling(options: Namespace) -> None:
    """Growth of PUSCHReceiver from 24 PRBs and two antennas, at batch 4"""
    cases: list[tuple[str, int, dict[str, Any], int]] = [
        ("usual", 4, {}, 0),
        ("batch x 10", 40, {}, 0),
        ("PRBs x 10", 4, {"resource_blocks": 240}, 0),
        ("antennas x 10", 4, {"num_rx_ant": 20}, 0),
        ("8 streams over 1, on those antennas", 4, {"num_rx_ant": 20, "num_users": 8}, 3),
    ]
    header("Size", "Time", "Memory", "Compiling, s")
    sionna.phy.config.seed, costs = options.seed, []
    for name, batch, changes, reference in cases:
        link = pusch_link(2, **{"resource_blocks": 24} | changes)
        slots = link.transmit(batch, HOPELESS_DB)
        costs.append(_costs(link.receive, slots, "pusch"))
        row(name, *_growth(costs[-1], costs[reference]))
