"""DFT-s-OFDM and OTFS: the tables of docs/spreading.md."""

import functools
from argparse import Namespace

from ddlayers import Link

from .counting import block_error_rates
from .pusch import USUAL, gaps
from .report import frames, header, row, run
from .timing import in_turns

SPREADINGS = (None, "dft", "dd")


def uncoded(options: Namespace) -> None:
    """BER on the paper's frame at 500 km/h and 20 dB"""
    names = ["perfect_csi", "tracking", "tracking_blind"]
    header("`spreading`", "Perfect CSI", "Tracker", "Tracker, blind")
    for spreading in SPREADINGS[1:]:
        link = Link("tracking", 500, spreading=spreading)
        rates = block_error_rates(link, 20, names, options)
        row(spreading, *(f"{rate.mean():.1e}" for rate in rates))


def pusch(options: Namespace) -> None:
    """The SNR for 10% BLER with transform precoding"""
    links = {
        name: ((cell._replace(spreading="dft"), *rest), start)
        for name, ((cell, *rest), start) in list(USUAL.items())[:2]
    }
    gaps(links, options)


@frames(None)
def speed(_: Namespace) -> None:
    """The tracker's time over that without spreading, at batch 32. Run nothing else meanwhile"""
    header("spreading", "ratio")
    links = [Link("tracking", 500, spreading=spreading) for spreading in SPREADINGS]
    calls = [functools.partial(link.llr, link.transmit(32, 20)) for link in links]
    plain, *others = in_turns(calls, 7)
    for spreading, seconds in zip(SPREADINGS[1:], others, strict=True):
        row(spreading, f"{seconds / plain:.2f}")


if __name__ == "__main__":
    run(__doc__, [uncoded, pusch, speed], frames=128)
