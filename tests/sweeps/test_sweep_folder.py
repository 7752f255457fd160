"""A sweep's folder: stored, cut short, damaged, saved again, or in use."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from ddlayers import __version__, load_sweep, sweep
from ddlayers.sweeps import chunks, files
from ddlayers.sweeps.journal import Journal
from ddlayers.sweeps.settings import Settings

STORED = Path(__file__).parents[1] / "data" / "sweep_v1"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(STORED, tmp_path / "sweep"))


@pytest.fixture
def stored():
    return load_sweep(STORED)


@pytest.fixture
def replayed(monkeypatch, stored):
    """Chunks are answered from the stored counts, and listed here as they are asked for."""
    counts = Journal(STORED, Settings(**stored.settings)).counts
    asked = []
    monkeypatch.setattr(chunks, "check_links", lambda _: None)
    monkeypatch.setattr(chunks, "simulate", lambda _, chunk: asked.append(chunk) or counts[chunk])
    monkeypatch.setattr(files, "software_versions", lambda: record(STORED)["software"])
    return asked


def record(folder):
    return json.loads((folder / "settings.json").read_text())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def edit(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))


def test_version_1_opens_whole(folder, stored):
    assert record(STORED)["format_version"] == 1
    assert stored.finished
    assert json.loads(json.dumps(stored.settings)).items() >= record(STORED)["settings"].items()
    header, *lines = (line.split(",") for line in (STORED / "results.csv").read_text().split())
    assert len(lines) == len(stored.rows) == 8
    for line, row in zip(lines, stored.rows, strict=True):
        assert (row["receiver"], row["lost_symbols"]) == (line[0], None)
        assert [row[name] for name in header[1:]] == pytest.approx(list(map(float, line[1:])))
    assert sweep(folder, **stored.settings) == stored
    assert contents(folder) == contents(STORED)


def test_version_2_opens_with_its_lost_symbols():
    folder = STORED.with_name("sweep_v2")
    assert record(folder)["format_version"] == 2
    with open(folder / "results.csv", newline="") as file:
        tracking, other = (row["lost_symbols"] for row in csv.DictReader(file))
    assert (int(tracking) > 0, other) == (True, "")
    assert [row["lost_symbols"] for row in load_sweep(folder).rows] == [int(tracking), None]


def test_a_sweep_with_the_mcs_table_of_cp_ofdm_opens_but_does_not_go_on(tmp_path):
    folder = Path(shutil.copytree(STORED.with_name("sweep_v2_dft"), tmp_path / "sweep"))
    with pytest.warns(UserWarning, match="mcs=20 from the table for CP-OFDM"):
        stored = load_sweep(folder)
    assert stored.finished and [row["frames"] for row in stored.rows] == [8]
    for name in ("results.csv", "counts.jsonl"):
        (folder / name).unlink()
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="left as it is"):
        sweep(folder, progress=False, **stored.settings)
    assert not (folder / "counts.jsonl").exists()


@pytest.mark.parametrize("kept", [0, 1, 30, "line - 1", "line", "line + 5", -2])
def test_a_write_cut_anywhere_resumes_to_the_same_files(folder, stored, replayed, kept):
    whole = (STORED / "counts.jsonl").read_bytes()
    line = whole.index(b"\n") + 1
    cut = whole[: {"line - 1": line - 1, "line": line, "line + 5": line + 5}.get(kept, kept)]
    (folder / "counts.jsonl").write_bytes(cut)
    (folder / "results.csv").rename(folder / ".results.csv.part")
    partial = load_sweep(folder)
    assert not partial.finished
    assert sweep(folder, progress=False, **stored.settings) == stored
    assert len(replayed) == 8 - cut.count(b'"}')
    assert (folder / "counts.jsonl").read_bytes() == whole
    assert not (folder / ".results.csv.part").exists()


def test_missing_outputs_are_made_again_without_simulating(folder, stored, replayed):
    for name in ("results.csv", "results.png"):
        (folder / name).unlink()
    sweep(folder, **stored.settings)
    assert not replayed
    assert load_sweep(folder) == stored
    assert {"results.csv", "results.png"} <= contents(folder).keys()


def test_resuming_a_sweep_of_the_first_release_warns(folder, stored, replayed, monkeypatch):
    now = record(STORED)["software"] | {"ddlayers": __version__}
    monkeypatch.setattr(files, "software_versions", lambda: now)
    for name in ("results.csv", "counts.jsonl"):
        (folder / name).unlink()
    with pytest.warns(UserWarning, match="0.1.0.*may mix"):
        sweep(folder, progress=False, **stored.settings)


@pytest.mark.parametrize(
    "change", [{"seed": 2}, {"frames": 12}, {"snrs_db": [0]}, {"num_users": 2}]
)
def test_other_settings_are_refused(folder, stored, change):
    with pytest.raises(ValueError, match=f"other settings: {next(iter(change))} is"):
        sweep(folder, **stored.settings | change)
    assert contents(folder) == contents(STORED)


def test_the_order_of_lists_is_no_other_setting(folder, stored):
    backwards = {name: stored.settings[name][::-1] for name in ("receivers", "snrs_db")}
    rows = sweep(folder, **stored.settings | backwards).rows
    assert sorted(map(str, rows)) == sorted(map(str, stored.rows))


@pytest.mark.parametrize("name", ["results.csv", "results.png", "counts.jsonl", "settings.json"])
def test_foreign_files_are_not_overwritten(tmp_path, stored, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises((FileExistsError, ValueError), match=name):
        sweep(tmp_path, **stored.settings)
    assert contents(tmp_path) == {name: b"{}"}


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("settings.json", b'"seed": 1', b'"seed": 2', "fails its checksum"),
        ("settings.json", b'"seed": 1', b'"seed": 1, "num_users": 2', "fails its checksum"),
        ("settings.json", b'"seed": 1', b'"sead": 1', "missing or unknown: sead, seed"),
        ("settings.json", b'"seed": 1', b'"seed": 2, "seed": 1', "repeated"),
        ("settings.json", b"}", b"", "not valid JSON"),
        ("settings.json", b'"format_version": 1', b'"format_version": 4', "Upgrade"),
        ("counts.jsonl", b'"fd":[', b'"fd":[1', "line 1 fails its checksum"),
        ("counts.jsonl", b"}\n", b"\n", "line 1 is not a record"),
        ("results.csv", b",11,", b",12,", "does not read as the counts"),
        ("results.csv", b",0.25", b",0.15", "does not read as the counts"),
        ("counts.jsonl", b"}\n", b"}", "line 1 is not a record"),
        ("results.csv", b"bit_errors", b"\xff\x00", "does not read as the counts"),
    ],
)
def test_damage_is_reported_and_left(folder, stored, name, old, new, message):
    edit(folder / name, old, new)
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        load_sweep(folder)
    with pytest.raises(ValueError, match=f"{name}|other settings"):
        sweep(folder, **stored.settings)
    assert contents(folder) == before


@pytest.mark.parametrize(("text", "message"), [("", "0 of 8 chunks"), ("notes", "not a record")])
def test_replaced_counts_are_not_taken_for_a_cut_write(folder, text, message):
    (folder / "counts.jsonl").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_sweep(folder)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_again_elsewhere_read_the_same(folder, stored, encoding):
    table = (folder / "results.csv").read_text().replace(",", ";").replace(".", ",")
    (folder / "results.csv").write_text(table, encoding, newline="\r\n")
    (folder / "settings.json").write_text(json.dumps(record(folder)), encoding)
    counts = (folder / "counts.jsonl").read_text()
    (folder / "counts.jsonl").write_text(counts, "utf-8-sig", newline="\r")
    before = contents(folder)
    assert sweep(folder, **stored.settings) == stored
    assert contents(folder) == before


def test_a_second_writer_is_refused(tmp_path, stored):
    with files.writing_to(tmp_path), pytest.raises(BlockingIOError, match="Another run"):
        sweep(tmp_path, **stored.settings)
    assert list(contents(tmp_path)) == [".lock"]
