"""Throughput with HARQ: the tables of docs/harq.md."""

import csv
import functools
import math
import multiprocessing
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import sionna.phy
from sionna.phy import SPEED_OF_LIGHT

from ddlayers.sim.cell import Cell
from ddlayers.sim.channels import Fading
from ddlayers.sim.harq import run_harq
from ddlayers.sim.pusch_link import PUSCHLink

from .pusch import EqualSteps, crossing, link_settings
from .report import frames, header, row, run

SHARED = Path(__file__).parents[2] / "shared" / "pusch"
REQUIREMENTS = (SHARED / "ts38104_qpsk.csv", SHARED / "ts38104.csv")
COLUMNS = ("khz", "prbs", "layers", "antennas", "channel", "mcs", "snr_db")
TRANSMISSIONS, REQUIRED_THROUGHPUT = 4, 0.7
#: ``--frames`` counts the blocks on this many PRBs. A wider band fades less, and takes fewer.
USUAL_PRBS = 25


def _throughput(
    link: PUSCHLink, name: str, options: Namespace, processes: int, blocks: int
) -> Callable[[float], float]:
    @functools.cache
    def at(snr_db: float) -> float:
        sionna.phy.config.seed = options.seed
        each = -(-blocks // processes)
        return run_harq(link, name, snr_db, TRANSMISSIONS, processes, each).throughput

    return at


def _needed(
    throughput: Callable[[float], float], target: float, start: float, step: float
) -> float:
    return crossing(lambda snr_db: 1 - throughput(snr_db), start, step, 1 - target)


class _EqualSteps(EqualSteps):
    """PUSCHReceiver also decodes the soft buffer alone."""

    num_decoder_steps = 120


def train(options: Namespace) -> None:
    """The SNR for a share of the peak throughput"""
    columns = (
        "Perfect-CSI reference, dB",
        "PUSCHReceiver, dB above it",
        "Sionna's default, likewise",
    )
    header("Throughput", *columns)
    link = _EqualSteps("pusch", *link_settings(500, 3, mcs=16, resource_blocks=8), has_harq=True)
    ideal, *others = (
        _throughput(link, name, options, 32, options.frames)
        for name in ("ideal", "pusch", "sionna_default")
    )
    for target, start in ((0.3, -1), (0.7, 5)):
        reference = _needed(ideal, target, start, 1)
        gaps = (
            _needed(throughput, target, math.floor(reference) + ahead, step) - reference
            for throughput, ahead, step in zip(others, (0, 3), (1, 3), strict=True)
        )
        cells = (f"{gap:.1f}" if math.isfinite(gap) else "not reached" for gap in gaps)
        row(f"{target:.0%}", f"{reference:.1f}", *cells)


def _margin(options: Namespace, entry: dict[str, str]) -> list[str]:
    """The row of one requirement."""
    khz, prbs, layers, antennas = (int(entry[name]) for name in COLUMNS[:4])
    profile, doppler = entry["channel"].removeprefix("TDL").split("-")
    speed_kmh = 3.6 * float(doppler) * SPEED_OF_LIGHT / 4e9
    fading = Fading(f"TDL-{profile}", float(profile[1:]) * 1e-9, 4e9, speed_kmh, antennas)
    cell = Cell(int(entry["mcs"]), 1, prbs, khz * 1e3, 1, layers)
    link = PUSCHLink("pusch", cell, fading, has_harq=True)
    blocks = max(options.frames // round(prbs / USUAL_PRBS), 4)
    throughput = _throughput(link, "pusch", options, min(blocks, 8), blocks)
    # The standard's SNR is that of all layers together.
    required = float(entry["snr_db"]) - 10 * math.log10(layers)
    margin = required - _needed(throughput, REQUIRED_THROUGHPUT, required - 3.5, 2)
    return [*(entry[name] for name in COLUMNS), f"{throughput(required):.2f}", f"{margin:.1f}"]


def _margins(options: Namespace, are_narrowest: bool) -> None:
    if not all(path.exists() for path in REQUIREMENTS):
        print("Skipped: ../shared/pusch/ts38104.csv or ts38104_qpsk.csv is absent.")
        return
    results = ("Required SNR, dB", "Throughput there", "Margin, dB")
    header("kHz", "PRBs", "Layers", "Antennas", "Channel", "MCS", *results)
    entries = (x for path in REQUIREMENTS for x in csv.DictReader(path.read_text().splitlines()))
    chosen = [entry for entry in entries if (int(entry["prbs"]) == USUAL_PRBS) == are_narrowest]
    # TensorFlow keeps all that it has compiled, and only a new process is rid of it.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=8) as pool:
        for cells in pool.imap(functools.partial(_margin, options), chosen):
            row(*cells)


@frames(32)
def standard(options: Namespace) -> None:
    """The margin to 70% throughput on the 5 MHz links of TS 38.104 8.2.1"""
    _margins(options, True)


@frames(32)
def standard_wide(options: Namespace) -> None:
    """The same on the other bandwidths"""
    _margins(options, False)


if __name__ == "__main__":
    run(__doc__, [train, standard, standard_wide], frames=128)
