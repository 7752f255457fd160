"""The figures that docs/paper.md sets beside the paper's claims, from ``ddlayers reproduce``."""

import csv
import shutil
from argparse import Namespace
from pathlib import Path

import numpy as np
import tensorflow as tf

from ddlayers import Link
from ddlayers.paper.reproduce import FIGURES, reproduce

from .counting import block_error_rates
from .manual import ROOT
from .report import frames, header, row, run


def _table(options: Namespace, figure: str) -> list[dict[str, str]]:
    """The first section to ask runs the simulation, and the others read its folder."""
    folder = Path(options.out, "paper")
    reproduce(str(folder), options.frames, options.seed, progress=False)
    for name in FIGURES if options.publish else ():
        shutil.copy(folder / f"{name}.png", ROOT / "docs" / "figures" / "paper")
    return list(csv.DictReader((folder / f"{figure}.csv").read_text().splitlines()))


def _crossing(rows: list[dict[str, str]], axis: str, baseline: str, estimator: str) -> float:
    """The value of ``axis`` from which ``estimator`` has the lower NMSE."""
    x = [float(r[axis]) for r in rows if r["estimator"] == baseline]
    theirs, ours = (
        [float(r["nmse"]) for r in rows if r["estimator"] == e] for e in (baseline, estimator)
    )
    lead = np.log(theirs) - np.log(ours)
    last = np.flatnonzero(lead < 0)[-1]
    return float(np.interp(0, lead[last : last + 2], x[last : last + 2]))


def crossings(options: Namespace) -> None:
    """Where delay-Doppler estimation becomes better than frequency-domain estimation"""
    header("Baseline", "DD estimates joined by", "SNR at 500 km/h, dB", "Speed at 20 dB, km/h")
    by_snr, by_speed = (_table(options, f"nmse_vs_{axis}") for axis in ("snr", "speed"))
    for baseline, kind in (("fd_held", "held"), ("fd_linear", "interpolated")):
        for estimator, joined in (("dd_cubic", "a cubic"), ("dd_linear", "straight lines")):
            snr = _crossing(by_snr, "snr_db", baseline, estimator)
            speed = _crossing(by_speed, "speed_kmh", baseline, estimator)
            row(kind, joined, f"{snr:.0f}", f"{round(speed, -1):.0f}")


def detection(options: Namespace) -> None:
    """BER at 360 km/h"""
    places = [("symbol", 15), ("symbol", 16), ("symbol", 17), ("slot", 2), ("slot", 4)]
    header("Receiver", "SNR, dB", *(f"{unit.title()} {number}" for unit, number in places))
    ber = {
        (r["receiver"], float(r["snr_db"]), unit, int(r[unit])): float(r["ber"])
        for unit in ("symbol", "slot")
        for r in _table(options, f"ber_by_{unit}")
    }
    names = {"fd": "frequency domain", "bem": "BEM only", "sequential": "Algorithm 1"}
    for name, label in names.items():
        for snr in (10, 30):
            row(label, snr, *(f"{ber[name, snr, unit, n]:.1e}" for unit, n in places))


@frames(8)
def pseudo_inverse(options: Namespace) -> None:
    """Algorithm 1 with each fit of the BEM, at 360 km/h and 30 dB"""
    header("Fit", "Q", "BER")
    for is_literal, order in ((False, 24), (True, 8), (True, 24)):
        link = Link(
            "sequential", receiver_options={"pseudo_inverse": is_literal, "basis_order": order}
        )
        try:
            ber = f"{block_error_rates(link, 30, ['sequential'], options, 8)[0].mean():.1e}"
        except tf.errors.InvalidArgumentError as error:
            if "LLRs" not in error.message:
                raise
            ber = "none: the LLRs are not finite"
        row("pseudo-inverse" if is_literal else "ridge (the default)", order, ber)


if __name__ == "__main__":
    run(__doc__, [crossings, detection, pseudo_inverse], frames=64)
