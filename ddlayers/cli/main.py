"""The ``ddlayers`` command."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._environment import check_environment
from .arguments import FLAG_OF, make_parser

DEMO: dict[str, Any] = {
    "receivers": ("ls_lmmse", "fd", "bem", "sequential", "tracking", "perfect_csi"),
    "speeds_kmh": (360,),
    "snrs_db": (10, 20, 30),
    "frames": 16,
    "seed": 1,
}
_INTERRUPTED = 130
_ARGUMENT = re.compile(rf"(?<![\w/.])({'|'.join(FLAG_OF)})=")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = vars(make_parser().parse_args(argv))
    command = options.pop("command")
    # A notebook's shell passes on a backend that may not exist here, and no figure is shown.
    os.environ["MPLBACKEND"] = "agg"
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            check_environment()
            if command == "reproduce":
                _reproduce(options)
            else:
                _sweep(DEMO | options if command == "demo" else options)
    except KeyboardInterrupt:
        advice = "" if command == "reproduce" else " The same command resumes."
        print(f"ddlayers: interrupted.{advice}", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, ImportError) as error:
        _say("error", error)
        return 1
    return 0


def _say(kind: str, message: object) -> None:
    """One line, which names flags where Python's message names arguments."""
    line = _ARGUMENT.sub(lambda match: f"{FLAG_OF[match[1]]} ", " ".join(str(message).split()))
    print(f"ddlayers: {kind}: {line}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _sweep(options: dict[str, Any]) -> None:
    from ..sweeps.files import output_folder
    from ..sweeps.results import PLOT, TABLE, rates_of
    from ..sweeps.sweep import sweep

    folder = output_folder(options["out"])
    was_finished = (folder / TABLE).exists()
    results = sweep(**options)
    print(_table(results.rows, rates_of(results.settings)))
    if was_finished:
        print(f"\nNothing was simulated: {folder} already held these results.")
    print(f"\nTable: {folder / TABLE}\nPlot:  {folder / PLOT}")


def _table(rows: list[dict[str, Any]], rates: tuple[str, ...]) -> str:
    from ..sweeps.results import rate_label

    has_harq = "throughput" in rows[0]
    lines = [["receiver", "km/h", "SNR dB", "frames", "bit errors"]]
    for rate in rates:
        lines[0] += [rate_label(rate), "95% interval"]
    lines[0] += ["throughput", "Mbit/s"] if has_harq else ["lost symbols"]
    for row in sorted(rows, key=lambda row: (row["speed_kmh"], row["snr_db"])):
        cells = [row["receiver"], f"{row['speed_kmh']:g}", f"{row['snr_db']:g}"]
        cells += [str(row["frames"]), str(row["bit_errors"])]
        for rate in rates:
            cells += [f"{row[rate]:.2e}", f"{row[rate + '_low']:.1e} to {row[rate + '_high']:.1e}"]
        if has_harq:
            lines.append([*cells, f"{row['throughput']:.3f}", f"{row['throughput_mbps']:.2f}"])
        else:
            lines.append([*cells, "-" if row["lost_symbols"] is None else str(row["lost_symbols"])])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )


def _reproduce(options: dict[str, Any]) -> None:
    from ..paper.reproduce import reproduce

    print(*reproduce(**options), sep="\n")
