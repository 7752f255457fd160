"""PUSCHReceiver on slots that commercial handsets sent over the air."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import tensorflow as tf

import ddlayers as dd
from examples import recording

from .report import header, row, run

FILE = Path(__file__).parents[2] / "shared" / "recording" / "aerial_ota.npz"
RADIOS = {51: "Serving radio, 4 antennas", 41: "Passive radio, 2 antennas"}
NUM_RECORDS = 10


def handsets(_: Namespace) -> None:
    """Records whose payload equals the live base station's"""
    if not FILE.exists():
        print("Skipped: ../shared/recording/aerial_ota.npz is absent.")
        return
    # Each receiver sees two slots, which would not repay compiling it.
    tf.config.run_functions_eagerly(True)
    outcomes: dict[tuple[int, str, int], list[list[bool]]] = {}
    for record in range(NUM_RECORDS):
        slots = [recording.read(FILE, record, radio) for radio in RADIOS]
        grant, payload, _y = slots[0]
        receiver = dd.PUSCHReceiver(recording.transmitter(grant))
        kind = (grant["rbSize"], f"{2 ** grant['qamModOrder']}-QAM", len(payload))
        are_right = [np.array_equal(np.ravel(receiver(y)), payload) for *_, y in slots]
        outcomes.setdefault(kind, []).append(are_right)
    header("PRBs", "Modulation", "Bits", *RADIOS.values())
    for kind, found in outcomes.items():
        row(*kind, *(f"{count} of {len(found)}" for count in np.sum(found, 0)))


if __name__ == "__main__":
    run(__doc__, [handsets], frames=None)
