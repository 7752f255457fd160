"""The command line's flags. This imports next to nothing, so that ``--help`` answers at once."""

import argparse
from fractions import Fraction
from typing import Any, NoReturn

from .. import __version__
from ..sim.names import CHANNELS, PUSCH_RECEIVERS, RECEIVERS


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would break when a later release adds a flag. Defaults are left to the
        # functions that the commands call.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ddlayers: error: {message}. See '{self.prog} --help'.\n")


def _fraction(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a rate such as 0.5 or 2/3") from None


#: For each argument of ``sweep``: its flag, type, placeholder and help. A placeholder that ends
#: in "+" takes several values.
SWEEP_FLAGS: dict[str, dict[str, tuple[str, Any, str, str]]] = {
    "points": {
        "receivers": (
            *("--receiver", str, "NAME+"),
            f"any of {', '.join(RECEIVERS)} (default: sequential tracking); with --mcs, any of "
            f"{', '.join(PUSCH_RECEIVERS)}",
        ),
        "speeds_kmh": ("--speed", float, "KMH+", "in km/h (default: 360)"),
        "snrs_db": ("--snr", float, "DB+", "per subcarrier and antenna (default: 10 20 30)"),
        "frames": ("--frames", int, "N", "at each speed and SNR (default: 64)"),
        "seed": ("--seed", int, "N", "decides the bits, channels and noise (default: 1)"),
    },
    "channel": {
        "channel": (
            *("--channel", str, "NAME"),
            f"one of {', '.join(CHANNELS)} (default: TDL-C); with --mcs, also UMa",
        ),
        "delay_spread": ("--delay-spread", float, "SECONDS", "RMS (default: 300e-9)"),
        "carrier_frequency": ("--carrier-frequency", float, "HZ", "(default: 4.9e9)"),
        "frequency_offset": (
            *("--frequency-offset", float, "HZ+"),
            "the CFO, for all users or for each (default: 0)",
        ),
        "sinc_taps": ("--sinc-taps", bool, "", "Sionna's taps, in place of whole-sample delays"),
        "num_rx_ant": ("--antennas", int, "N", "at the receiver (default: 1)"),
    },
    "users": {
        "num_users": ("--users", int, "N", "each with pilots and fading of their own (default: 1)"),
        "num_layers": ("--layers", int, "N", "of each user: 1, 2 or 4 (default: 1)"),
    },
    "carrier": {
        "resource_blocks": (
            *("--resource-blocks", int, "N"),
            "an NR carrier, with the widest SRS that fits (default: the paper's 1024 subcarriers)",
        ),
        "subcarrier_spacing": (
            *("--subcarrier-spacing", float, "HZ"),
            "15e3, 30e3, 60e3 or 120e3 (default: 15e3)",
        ),
        "cyclic_prefix_length": (
            *("--cyclic-prefix", int, "SAMPLES"),
            "of the paper's frame; an NR carrier has its own (default: 39)",
        ),
        "num_slots": ("--slots", int, "N", "in a frame (default: 4)"),
        "srs_slots": ("--srs-slots", int, "SLOT+", "those with SRS, from 0 (default: 0 1)"),
    },
    "modulation and code": {
        "num_bits_per_symbol": (
            *("--bits-per-symbol", int, "N"),
            "2, 4, 6 or 8, for 4- to 256-QAM (default: 2)",
        ),
        "code_rate": ("--code-rate", _fraction, "RATE", "5G LDPC, 0.2 to 0.94 (default: uncoded)"),
        "spreading": (
            "--spreading",
            str,
            "NAME",
            "dft or dd, for DFT-s-OFDM or OTFS (default: OFDM)",
        ),
    },
    "a standard PUSCH slot, in place of the SRS frame": {
        "mcs": ("--mcs", int, "INDEX", "0 to 28; chooses this link, by default on 24 PRBs"),
        "mcs_table": ("--mcs-table", int, "N", "1 to 4 (default: 1)"),
        "dmrs_type": ("--dmrs-type", int, "N", "1 or 2 (default: 1)"),
        "dmrs_additional_position": (
            *("--dmrs-additional-position", int, "N"),
            "0 to 3, for 1 to 4 DMRS symbols (default: 1)",
        ),
        "dmrs_cdm_groups": (
            *("--dmrs-cdm-groups", int, "N"),
            "those without data; 1 puts data between the DMRS (default: 2)",
        ),
        "harq": (
            *("--harq", int, "N"),
            "send a block up to N times, and also give throughput and residual BLER",
        ),
        "panel_rows": (
            *("--panel-rows", int, "N"),
            "on CDL or UMa, the antennas are cross-polarised pairs in N rows (default: omni)",
        ),
        "neighbours_db": (
            *("--neighbours", float, "DB+"),
            "users of other cells, each by its power over the noise (default: none)",
        ),
    },
    "Dask": {
        "workers": ("--workers", int, "N", "start N worker processes on this machine"),
        "scheduler": ("--scheduler", str, "ADDRESS", "join a running cluster"),
    },
}
#: The flag for each Python argument that an error may name.
FLAG_OF = {name: entry[0] for group in SWEEP_FLAGS.values() for name, entry in group.items()}


def _add_flag(parser: Any, name: str, flag: str, kind: Any, placeholder: str, text: str) -> None:
    if kind is bool:
        parser.add_argument(flag, dest=name, action="store_true", help=text)
        return
    # Extending keeps a repeated flag from silently replacing its earlier values.
    several = {"nargs": "+", "action": "extend"} if placeholder.endswith("+") else {}
    metavar = placeholder.rstrip("+")
    parser.add_argument(flag, dest=name, type=kind, metavar=metavar, help=text, **several)


def make_parser() -> argparse.ArgumentParser:
    """The parser of ``ddlayers`` and its commands."""
    parser = _Parser(prog="ddlayers", description="Simulate 5G receivers at high speed.")
    parser.add_argument("--version", action="version", version=f"ddlayers {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, summary: str, details: str) -> argparse.ArgumentParser:
        text = f"{summary[0].upper()}{summary[1:]}. {details}"
        subparser = commands.add_parser(name, help=summary, description=text)
        subparser.add_argument("--out", required=True, metavar="DIR", help="folder for the results")
        subparser.add_argument(
            "--no-progress", dest="progress", action="store_false", help="show no progress bar"
        )
        return subparser

    command(
        "demo",
        "compare six receivers at 360 km/h",
        "Prints a BER table, and writes results.csv and results.png.",
    )
    sweep = command(
        "sweep",
        "measure error rates over receivers, speeds and SNRs",
        "All receivers see the same frames. Stopped at any moment, the same command resumes.",
    )
    for title, flags in SWEEP_FLAGS.items():
        group = sweep.add_argument_group(title)
        for name, entry in flags.items():
            _add_flag(group, name, *entry)
    reproduce = command(
        "reproduce",
        "make the five result figures of arXiv:2601.19784",
        "Writes each as PNG and CSV.",
    )
    for name in ("frames", "seed"):
        _add_flag(reproduce, name, *SWEEP_FLAGS["points"][name])
    return parser
