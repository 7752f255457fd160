"""Error rates over receivers, speeds and SNRs, in a folder that can be resumed."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from . import cluster, files
from .journal import Journal
from .results import PLOT, TABLE, SweepResults, outdated_mcs, read_folder, summarise
from .settings import Settings
from .startup import start_tensorflow


def sweep(
    out: str | os.PathLike[str],
    receivers: str | Iterable[str] | None = None,
    speeds_kmh: float | Iterable[float] = (360,),
    snrs_db: float | Iterable[float] = (10, 20, 30),
    *,
    frames: int = 64,
    seed: int = 1,
    channel: str = "TDL-C",
    delay_spread: float = 300e-9,
    carrier_frequency: float = 4.9e9,
    frequency_offset: float | Sequence[float] = 0.0,
    sinc_taps: bool = False,
    num_rx_ant: int = 1,
    num_users: int = 1,
    num_layers: int = 1,
    resource_blocks: int | None = None,
    subcarrier_spacing: float = 15e3,
    cyclic_prefix_length: int | None = None,
    num_slots: int | None = None,
    srs_slots: Iterable[int] | None = None,
    num_bits_per_symbol: int | None = None,
    code_rate: float | None = None,
    spreading: str | None = None,
    mcs: int | None = None,
    mcs_table: int | None = None,
    dmrs_type: int | None = None,
    dmrs_additional_position: int | None = None,
    dmrs_cdm_groups: int | None = None,
    harq: int | None = None,
    panel_rows: int | None = None,
    neighbours_db: float | Sequence[float] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
) -> SweepResults:
    """Measure the BER and BLER of each receiver at each speed and SNR, on the same frames.

    Stopped or killed at any moment, the same call resumes and ends with the same counts. They do
    not depend on the workers, nor on the other receivers and points. Sionna's generators are left
    as they were; draw nothing from them in another thread meanwhile.

    Parameters
    ----------
    out
        The folder for ``results.csv``, ``results.png``, ``settings.json`` and ``counts.jsonl``.
        One that holds other settings or damaged results is refused and left as it is.
    receivers
        Names, as for :class:`Link`; with ``mcs``, of ``"sionna_default"``, ``"sionna_best"``,
        ``"mmse_irc"``, ``"pusch"`` and ``"ideal"``. ``None`` takes a usual few.
    speeds_kmh, snrs_db
        Every pair of them is a point. SNR is as for :class:`Link`.
    frames
        At each point. More frames with the same seed begin with the same ones.
    seed
        With the point and a frame's number, it decides the bits, the channel and the noise.
    channel, delay_spread, carrier_frequency, num_rx_ant, num_bits_per_symbol, code_rate
        As for :class:`Link`; in seconds and Hz. ``None`` is 2 bits, and no code. With ``mcs``,
        the channel may also be ``"UMa"``, which draws its own delay spread.
    frequency_offset
        In Hz, for all users or for each.
    num_users, num_layers
        As for :class:`Link`: up to 8 streams in all. The counts are over all of them.
    sinc_taps
        Sionna's sinc taps, in place of the paper's whole-sample delays.
    resource_blocks
        Of an NR carrier, with the widest SRS that fits. ``None`` is the paper's frame of 1024
        subcarriers, or 24 for a PUSCH.
    subcarrier_spacing
        15e3, 30e3, 60e3 or 120e3 Hz.
    cyclic_prefix_length
        In samples, for the paper's frame, where ``None`` is 39. An NR carrier has its own.
    num_slots, srs_slots
        The slots of a frame, and those with SRS, counted from 0. ``None`` is four, and the
        first two.
    spreading
        ``"dft"`` or ``"dd"``, as for :class:`Link`. With ``mcs``, ``"dft"`` is transform precoding.
    mcs, mcs_table
        An MCS index makes each frame one standard PUSCH slot, with sinc taps. ``None`` is table 1.
    dmrs_type, dmrs_additional_position, dmrs_cdm_groups
        Of that slot; the last counts the CDM groups without data. ``None`` is 1, 1 and 2.
    harq
        With ``mcs``: the most transmissions of a block, such as 4. The table then also has the
        throughput and the residual BLER, and its BER and BLER are those of the first transmission.
    panel_rows
        With ``mcs``, on CDL or UMa: the antennas form a panel of cross-polarised pairs in so many
        rows. Each user then has a bearing of their own, and the same power in every slot.
    neighbours_db
        With ``mcs``: the power of each other cell's user, in dB over the noise.
    workers
        Start this many Dask processes on this machine. A script must then call ``sweep`` under
        ``if __name__ == "__main__":``.
    scheduler
        The address of a Dask scheduler to join instead.
    client
        A ``distributed.Client`` to use instead. It is left open.
    progress
        Show a bar on standard error.
    """
    settings = Settings(
        **{name: value for name, value in locals().items() if name in Settings.__annotations__}
    )
    cluster.check_choice(workers, scheduler, client)
    folder = files.output_folder(out)
    # Before anything is written, so that a refused folder is untouched and a finished one may be
    # read-only.
    _, results = read_folder(folder, settings)
    if results.finished and (folder / TABLE).exists() and (folder / PLOT).exists():
        return results
    with files.writing_to(folder):
        # Again, since another run may have held the lock until now.
        journal, results = read_folder(folder, settings)
        if not results.finished:
            with cluster.connected(workers, scheduler, client) as chosen_client:
                _simulate_missing(folder, settings, journal, chosen_client, progress)
            results = summarise(settings, journal)
        _write_outputs(folder, results)
    return results


def _simulate_missing(
    folder: Path, settings: Settings, journal: Journal, client: Any, progress: bool
) -> None:
    start_tensorflow()
    from .chunks import check_links, outdated_code, simulate

    # Before the record, which would make the folder refuse the corrected settings.
    check_links(settings)
    _begin_record(folder, settings, outdated_code(settings))
    missing = (chunk for chunk in settings.chunks() if chunk not in journal.counts)
    if client is None:
        outcomes = ((chunk, simulate(settings, chunk)) for chunk in missing)
    else:
        outcomes = cluster.simulate_on(client, settings, missing)
    total = len(settings.speeds_kmh) * len(settings.snrs_db) * settings.frames
    done = sum(map(settings.frames_in, journal.counts))
    bar = tqdm(total=total, initial=done, unit="frame", disable=not progress)
    with bar, contextlib.closing(outcomes):
        for chunk, counts in outcomes:
            journal.append(chunk, counts)
            bar.update(settings.frames_in(chunk))


def _begin_record(folder: Path, settings: Settings, has_new_code: bool) -> None:
    record = files.read_record(folder, "sweep")
    if record is None:
        files.write_record(folder, "sweep", settings=dataclasses.asdict(settings))
    elif note := outdated_mcs(folder, record, settings):
        raise ValueError(f"{note} This one is left as it is, since new counts would not fit it.")
    elif has_new_code and record["format_version"] <= 2:
        raise ValueError(
            f"The sweep in {folder} began with Sionna's code, which departs from the standard on "
            "this grant. It is left as it is, since new counts would not fit it. Use a new folder."
        )
    elif record["software"] != (now := files.software_versions()):
        warnings.warn(
            f"The sweep in {folder} began with {record['software']} and goes on with {now}, so "
            "its counts may mix two behaviours. For numbers to publish, use a new folder.",
            stacklevel=1,
        )


def _write_outputs(folder: Path, results: SweepResults) -> None:
    # Imported late, so that the command line refuses bad input without waiting for Matplotlib.
    from .curves import sweep_plot

    if not (folder / TABLE).exists():
        files.write_whole(folder / TABLE, files.to_csv(results.rows))
    if not (folder / PLOT).exists():
        files.write_whole(folder / PLOT, sweep_plot(results))
