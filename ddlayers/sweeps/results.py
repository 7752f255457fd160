"""A sweep's folder, read and checked, and the table of results that follows from its counts."""

import csv
import dataclasses
import itertools
import os
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from . import files
from .intervals import rate_interval
from .journal import JOURNAL, Counts, Journal
from .settings import LATER_SETTINGS, Settings

TABLE, PLOT = "results.csv", "results.png"
#: The columns of a stored table that are checked, and by what share a spreadsheet may round each.
_TOLERANCES = {
    **dict.fromkeys(("speed_kmh", "snr_db"), 1e-8),
    **dict.fromkeys(("frames", "bits", "bit_errors", "blocks", "block_errors"), 0.0),
    **dict.fromkeys(("transmissions", "residual_errors"), 0.0),
    **dict.fromkeys(("ber", "bler", "throughput", "throughput_mbps", "residual_bler"), 0.01),
}
#: For each ``mcs_table``, the first index at which transform precoding has an MCS of its own.
_FIRST_SPREAD_MCS = {1: 17, 3: 15}


@dataclasses.dataclass(frozen=True)
class SweepResults:
    """What :func:`sweep` and :func:`load_sweep` return."""

    #: The keyword arguments of :func:`sweep` that give these counts.
    settings: dict[str, Any]
    #: One dictionary for each receiver, speed and SNR, with the columns of ``results.csv``.
    rows: list[dict[str, Any]]
    #: If false, ``rows`` holds the frames so far, and leaves out points that have none.
    finished: bool


def rates_of(settings: dict[str, Any]) -> tuple[str, ...]:
    """The error rates worth showing: the BLER only with a code."""
    if settings["harq"] is not None:
        return ("bler", "residual_bler")
    is_coded = settings["code_rate"] is not None or settings["mcs"] is not None
    return ("ber", "bler") if is_coded else ("ber",)


def rate_label(rate: str) -> str:
    """A column's name for a reader."""
    return rate.upper().replace("RESIDUAL_", "Residual ")


def load_sweep(out: str | os.PathLike[str]) -> SweepResults:
    """Read a sweep's folder, finished or not, from this release or any earlier one.

    It changes nothing, and may be called while the sweep runs. Damaged files raise ``ValueError``.
    """
    folder = files.output_folder(out)
    record = files.read_record(folder, "sweep")
    if record is None:
        raise FileNotFoundError(f"{folder} has no {files.RECORD}. Name the folder of a sweep.")
    return read_folder(folder, _stored_settings(folder, record))[1]


def read_folder(folder: Path, settings: Settings) -> tuple[Journal, SweepResults]:
    """What ``folder`` holds of this sweep. Raises if it holds anything that is in the way."""
    record = files.read_record(folder, "sweep")
    if record is None:
        files.refuse_foreign(folder, (JOURNAL, TABLE, PLOT))
    else:
        stored = _stored_settings(folder, record)
        files.refuse_other_settings(folder, stored.canonical(), settings.canonical())
        if note := outdated_mcs(folder, record, settings):
            warnings.warn(note, stacklevel=1)
    # Asked first, since a running sweep writes the table after its last counts.
    has_table = os.path.lexists(folder / TABLE)
    journal = Journal(folder, settings)
    results = summarise(settings, journal)
    if has_table and not results.finished:
        raise files.damaged(
            journal.path,
            f"it has {len(journal.counts)} of {settings.num_chunks} chunks, although {TABLE} is "
            "written only after the last",
            f"Restore it, or move {TABLE} away to simulate the missing chunks.",
        )
    if has_table:
        _check_table(folder / TABLE, results.rows)
    return journal, results


def outdated_mcs(folder: Path, record: dict[str, Any], settings: Settings) -> str | None:
    """What to tell the user of a sweep that sent DFT-s-OFDM with an MCS of CP-OFDM."""
    if record["format_version"] > 2 or settings.spreading is None or settings.mcs is None:
        return None
    if settings.mcs < _FIRST_SPREAD_MCS.get(settings.mcs_table, np.inf):
        return None
    return (
        f"The sweep in {folder} took mcs={settings.mcs} from the table for CP-OFDM. Its counts "
        "hold for that code rate, but the standard has another with transform precoding (TS "
        "38.214 6.1.4.1). For the standard's, run the sweep in a new folder."
    )


def _stored_settings(folder: Path, record: dict[str, Any]) -> Settings:
    names = {field.name for field in dataclasses.fields(Settings)}
    stored = LATER_SETTINGS | record["settings"]
    try:
        if odd := names ^ stored.keys():
            raise ValueError(f"these settings are missing or unknown: {', '.join(sorted(odd))}")
        return Settings(**stored)
    except (TypeError, ValueError) as error:
        raise files.damaged(folder / files.RECORD, str(error).split(". ")[0]) from None


def summarise(settings: Settings, journal: Journal) -> SweepResults:
    """Add up the chunks, in a fixed order, so that even the last digits do not depend on timing."""
    by_point = defaultdict(list)
    for chunk, counts in sorted(journal.counts.items()):
        by_point[chunk.speed_kmh, chunk.snr_db].append(counts)
    points = itertools.product(settings.receivers, settings.speeds_kmh, settings.snrs_db)
    rows = [
        {"receiver": name, "speed_kmh": speed, "snr_db": snr}
        | _rates(name, by_point[speed, snr])
        | _harq_rates(name, by_point[speed, snr], settings)
        for name, speed, snr in points
        if by_point[speed, snr]
    ]
    finished = len(journal.counts) == settings.num_chunks
    return SweepResults(dataclasses.asdict(settings), rows, finished)


def _rates(receiver: str, chunks: list[Counts]) -> dict[str, Any]:
    bit_errors = np.concatenate([counts.bit_errors[receiver] for counts in chunks])
    block_errors = np.concatenate([counts.block_errors[receiver] for counts in chunks])
    row: dict[str, Any] = {"frames": len(bit_errors)}
    for unit, rate, errors, per_frame in (
        ("bit", "ber", bit_errors, chunks[0].bits_per_frame),
        ("block", "bler", block_errors, chunks[0].blocks_per_frame),
    ):
        total, wrong = per_frame * len(errors), int(errors.sum())
        row |= {f"{unit}s": total, f"{unit}_errors": wrong, rate: wrong / total}
        row[f"{rate}_low"], row[f"{rate}_high"] = rate_interval(errors, per_frame)
    lost = [(counts.lost_symbols or {}).get(receiver) for counts in chunks]
    row["frame_errors"] = int(np.count_nonzero(bit_errors))
    return {**row, "lost_symbols": None if None in lost else sum(sum(x or ()) for x in lost)}


def _harq_rates(receiver: str, chunks: list[Counts], settings: Settings) -> dict[str, Any]:
    if settings.harq is None:
        return {}
    slots = sum(sum((counts.transmissions or {})[receiver]) for counts in chunks)
    errors = np.concatenate([(counts.residual_errors or {})[receiver] for counts in chunks])
    blocks, wrong = chunks[0].blocks_per_frame * len(errors), int(errors.sum())
    low, high = rate_interval(errors, chunks[0].blocks_per_frame)
    throughput, slots_per_second = (blocks - wrong) / slots, settings.subcarrier_spacing / 15
    return {
        "transmissions": slots,
        "throughput": throughput,
        "throughput_mbps": throughput * chunks[0].bits_per_frame * slots_per_second / 1e6,
        "residual_errors": wrong,
        "residual_bler": wrong / blocks,
        "residual_bler_low": low,
        "residual_bler_high": high,
    }


def _check_table(path: Path, rows: list[dict[str, Any]]) -> None:
    """No number is taken from the table, but a wrong one must not lie beside the counts unseen."""
    columns = [name for name in _TOLERANCES if name in rows[0]]
    expected = sorted((row["receiver"], [row[name] for name in columns]) for row in rows)
    shares = np.array([_TOLERANCES[name] for name in columns])
    try:
        found = _read_table(path, columns)
        agrees = all(
            name == own_name and all(np.abs(np.subtract(values, own)) <= shares * np.abs(own))
            for (name, values), (own_name, own) in zip(found, expected, strict=True)
        )
    except (KeyError, IndexError, ValueError, csv.Error):
        agrees = False
    if not agrees:
        raise files.damaged(
            path,
            f"it does not read as the counts in {JOURNAL}",
            "Move it away, and the same sweep writes it again at once.",
        )


def _read_table(path: Path, columns: list[str]) -> list[tuple[str, list[float]]]:
    lines = files.decode(path.read_bytes()).strip().splitlines()
    delimiter = max(",;\t", key=lines[0].count)
    decimal = "." if delimiter == "," else ","
    table = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    header = [name.lower() for name in table[0]]
    rows = [dict(zip(header, cells, strict=False)) for cells in table[1:] if any(cells)]
    return sorted(
        (row["receiver"], [float(row[name].replace(decimal, ".")) for name in columns])
        for row in rows
    )
