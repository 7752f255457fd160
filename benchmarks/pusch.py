"""PUSCHReceiver on standard slots: the tables of docs/pusch.md."""

import math
from argparse import Namespace
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import sionna.phy
from scipy.special import expit

from ddlayers import PUSCHReceiver
from ddlayers.sim.cell import Cell
from ddlayers.sim.channels import Fading
from ddlayers.sim.names import PUSCH_RECEIVERS
from ddlayers.sim.pusch_link import PUSCHLink

from .report import frames, header, row, run

BATCH = 32


class EqualSteps(PUSCHLink):
    """Sionna's receivers decode for as many steps as PUSCHReceiver does at most."""

    num_decoder_steps = 100


def link_settings(
    speed_kmh: float, dmrs_symbols: int, offsets: Any = 0.0, **changes: Any
) -> tuple[Cell, Fading, Any]:
    cell = Cell(14, dmrs_additional_position=dmrs_symbols - 1)
    fading = Fading("TDL-C", 300e-9, 4.9e9, speed_kmh, 2)
    cell_changes = {name: changes.pop(name) for name in Cell._fields if name in changes}
    return cell._replace(**cell_changes), fading._replace(**changes), offsets


SHORT: dict[str, Any] = {"subcarrier_spacing": 30e3, "delay_spread": 100e-9}
TWO_USERS: dict[str, Any] = {"num_users": 2, "num_rx_ant": 4}
#: Each link, and an SNR near the perfect-CSI reference's.
USUAL = {
    "500 km/h, 4 DMRS": (link_settings(500, 4), 6),
    "360 km/h, 2 DMRS": (link_settings(360, 2), 6),
    "120 km/h, 2 DMRS, MCS 3": (link_settings(120, 2, mcs=3), -3),
    "500 km/h, 2 DMRS with data between, MCS 20, 30 kHz, 100 ns": (
        link_settings(500, 2, mcs=20, dmrs_cdm_groups=1, **SHORT),
        12,
    ),
    "250 km/h, 2 DMRS, 4 PRBs": (link_settings(250, 2, resource_blocks=4), 7),
    "500 km/h, 4 DMRS, two users, 4 antennas": (link_settings(500, 4, **TWO_USERS), 4),
    "200 km/h, 2 DMRS, two users, 4 antennas, TDL-B, 100 ns, 30 kHz, 2.14 GHz": (
        link_settings(200, 2, channel="TDL-B", carrier_frequency=2.14e9, **TWO_USERS, **SHORT),
        5,
    ),
    "360 km/h, 4 DMRS, two users with two layers, 8 antennas": (
        link_settings(360, 4, num_users=2, num_layers=2, num_rx_ant=8),
        1,
    ),
}
OFFSETS = {
    "3334 Hz; 30 km/h, 3 DMRS, TDL-D, 100 ns, 30 kHz": (
        link_settings(30, 3, 3334, channel="TDL-D", **SHORT),
        5,
    ),
    "-4500 Hz; 120 km/h, 2 DMRS": (link_settings(120, 2, -4500), 6),
    "1740 and -1740 Hz; 120 km/h, 3 DMRS, two users, 4 antennas": (
        link_settings(120, 3, (1740, -1740), **TWO_USERS),
        4,
    ),
}
NARROW: dict[str, Any] = {"resource_blocks": 12}
OTHERS = {
    "0 km/h, 1 DMRS, TDL-A, 30 ns": (
        link_settings(0, 1, channel="TDL-A", delay_spread=30e-9, **NARROW),
        8,
    ),
    "250 km/h, 1 DMRS": (link_settings(250, 1, **NARROW), 7),
    "500 km/h, 2 DMRS, TDL-E": (link_settings(500, 2, channel="TDL-E", **NARROW), 5),
    "360 km/h, 3 DMRS of type 2, 256-QAM, 30 kHz, 100 ns": (
        link_settings(360, 3, mcs=21, mcs_table=2, dmrs_type=2, **SHORT, **NARROW),
        20,
    ),
    "360 km/h, 3 DMRS, CDL-B": (link_settings(360, 3, channel="CDL-B", **NARROW), 8),
    "1000 km/h, 4 DMRS": (link_settings(1000, 4, **NARROW), 6),
}
LOW_SNR = {"500 km/h, 3 DMRS, MCS 3": (link_settings(500, 3, mcs=3, **NARROW), -3)}


def block_error_rate(link: PUSCHLink, name: str, snr_db: float, options: Namespace) -> float:
    """On the same bits, channels and noise at every SNR."""
    sionna.phy.config.seed = options.seed
    batches = (link.transmit(BATCH, snr_db) for _ in range(-(-options.frames // BATCH)))
    return float(np.mean([np.any(link.receive(s, name) != s.bits, -1) for s in batches]))


def needed_snr(
    link: PUSCHLink, name: str, start: float, step: float, options: Namespace, bler: float = 0.1
) -> float:
    """The :func:`crossing` of one receiver."""
    return crossing(lambda snr_db: block_error_rate(link, name, snr_db, options), start, step, bler)


def crossing(rate: Callable[[float], float], start: float, step: float, target: float) -> float:
    """The SNR at which a rate falls to ``target``; infinity if eight steps do not get there."""

    def excess(snr_db: float) -> float:
        # The offset keeps a point without errors on the logarithmic scale.
        return math.log((rate(snr_db) / target + 0.2) / 1.2)

    last = excess(start)
    step = step if last > 0 else -step
    for snr_db in start + step * np.arange(1, 9):
        now = excess(snr_db)
        if (now > 0) != (last > 0):
            return snr_db - step * now / (now - last)
        last = now
    return math.copysign(math.inf, step)


def gaps(links: dict[str, Any], options: Namespace, kind: type[PUSCHLink] = EqualSteps) -> None:
    """A row for each link."""
    header("Link", "Perfect-CSI reference, dB", "PUSCHReceiver, dB above it")
    for name, (settings, start) in links.items():
        link = kind("pusch", *settings)
        reference = needed_snr(link, "ideal", start, 0.75, options)
        ours = needed_snr(link, "pusch", reference, 1, options)
        row(name, f"{reference:.1f}", f"{ours - reference:.1f}")


def peers(options: Namespace) -> None:
    """The SNR for 10% BLER at 360 km/h with four DMRS symbols"""
    header("Receiver", "SNR for 10% BLER, dB", "dB above PUSCHReceiver")
    link = EqualSteps("pusch", *link_settings(360, 4))
    ours = needed_snr(link, "pusch", 5, 1, options)
    row(PUSCH_RECEIVERS["pusch"], f"{ours:.1f}", "")
    for name, start, step in (("ideal", 5, 1), ("sionna_best", 7, 1), ("sionna_default", 9, 3)):
        theirs = needed_snr(link, name, start, step, options)
        cells = (f"{theirs:.1f}", f"{theirs - ours:.1f}")
        is_reached = math.isfinite(theirs)
        row(PUSCH_RECEIVERS[name], *(cells if is_reached else (f"not by {start + 8 * step}", "")))


def usual(options: Namespace) -> None:
    """The SNR for 10% BLER"""
    gaps(USUAL, options)


def others(options: Namespace) -> None:
    """The same on 12 PRBs, with other profiles, patterns and speeds"""
    gaps(OTHERS, options)


@frames(512)
def low_snr(options: Namespace) -> None:
    """The same where the DMRS undersample the channel and the decisions are poor"""
    gaps(LOW_SNR, options)


@frames(512)
def floor(options: Namespace) -> None:
    """Failed blocks of two users on 12 PRBs at 500 km/h"""
    snrs_db = (7, 10, 15, 25)
    header("Blocks", *(f"Failed at {snr_db} dB" for snr_db in snrs_db))
    link = PUSCHLink("pusch", *link_settings(500, 4, **TWO_USERS, **NARROW))
    blocks = 2 * BATCH * -(-options.frames // BATCH)
    row(blocks, *(round(blocks * block_error_rate(link, "pusch", s, options)) for s in snrs_db))


def near_far(options: Namespace) -> None:
    """Failed blocks of a user at 10 dB, on the PRBs of one at 30 dB"""
    header("Slots", "Failed at 10 dB", "Failed at 30 dB")
    cell, fading, _ = link_settings(360, 4, resource_blocks=8, **TWO_USERS)
    link, failed = PUSCHLink("pusch", cell, fading, gains_db=(0, 20)), []
    sionna.phy.config.seed = options.seed
    for _ in range(-(-options.frames // BATCH)):
        slots = link.transmit(BATCH, 10)
        failed.extend(np.any(link.receive(slots, "pusch") != slots.bits, -1))
    row(len(failed), *np.sum(failed, 0))


def calibration(options: Namespace) -> None:
    """The LLRs' errors over the number that they predict"""
    edges = [0, 2, 4, 6, 8, 10]
    header("Link", "SNR, dB", *(f"LLR {a} to {b}" for a, b in pairwise(edges)), "Errors above 10")
    for name, settings, snrs_db in (
        ("500 km/h, 4 DMRS", link_settings(500, 4, **NARROW), (3, 7, 15)),
        ("360 km/h, 2 DMRS", link_settings(360, 2, **NARROW), (3, 7, 15)),
        ("two users", link_settings(500, 4, **TWO_USERS, resource_blocks=6), (1, 5)),
    ):
        link = PUSCHLink("ideal", *settings)
        transmitter = link.cell.transmitter()
        receiver = PUSCHReceiver(transmitter, l_min=link.l_min, return_details=True)
        for snr_db in snrs_db:
            sionna.phy.config.seed, (counted, predicted) = options.seed, np.zeros((2, len(edges)))
            for _ in range(-(-options.frames // BATCH)):
                slots = link.transmit(BATCH, snr_db)
                llr = np.ravel(receiver(slots.y, slots.no)[1]["llr"])
                sent = np.ravel(transmitter.tb_encoder(slots.bits)) > 0
                bins = np.digitize(abs(llr), edges) - 1
                counted += np.bincount(bins, (llr > 0) != sent, len(edges))
                predicted += np.bincount(bins, expit(-abs(llr)), len(edges))
            ratios = (f"{ratio:.1f}" for ratio in (counted / predicted)[:-1])
            row(name, snr_db, *ratios, f"{counted[-1]:.0f} for {predicted[-1]:.1f}")


def offsets(options: Namespace) -> None:
    """The same with CFOs, which the reference does not have"""
    gaps(OFFSETS, options)


if __name__ == "__main__":
    sections = [peers, usual, others, low_snr, floor, near_far, calibration, offsets]
    run(__doc__, sections, frames=128)
