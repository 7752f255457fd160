"""Runs the sections that the command line names, prints their tables, and stores them."""

import argparse
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from . import manual

Section = Callable[[argparse.Namespace], None]
#: The running section's table: its column names, then its rows.
_table: list[list[str]] = []


def header(*columns: str) -> None:
    """Begin the section's table."""
    _table.clear()
    print()
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells: object) -> None:
    """Add a row, and print it at once, since a section takes minutes."""
    _table.append([str(cell) for cell in cells])
    print(manual.markdown_row(_table[-1]), flush=True)


def save_figure(figure: Any, name: str, options: argparse.Namespace) -> None:
    """Store a Matplotlib figure as a table is stored."""
    for folder in [options.out, *[manual.ROOT / "docs" / "figures"] * options.publish]:
        figure.savefig(folder / name, dpi=120)


def frames(count: int | None) -> Callable[[Section], Section]:
    """Give a section its own default of ``--frames``. ``None`` says that it counts no frames."""

    def decorate(section: Section) -> Section:
        section.frames = count  # type: ignore[attr-defined]
        return section

    return decorate


def _commit() -> str:
    """The commit of the measured code, marked if the code has changes beyond it."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=manual.ROOT, text=True).strip()

    try:
        is_modified = git("status", "--porcelain", "--", "ddlayers", "benchmarks/*.py")
        return git("rev-parse", "--short=7", "HEAD") + ("-modified" if is_modified else "")
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores"


def _measure(section: Section, options: argparse.Namespace, command: str) -> dict[str, Any]:
    commit = _commit()
    print(f"\n## {section.__doc__}", flush=True)
    _table.clear()
    section(options)
    return {
        "title": section.__doc__,
        "command": f"python -m {command} {section.__name__}",
        "seed": options.seed,
        "frames": options.frames,
        "commit": commit,
        "machine": _machine(),
        "tensorflow": importlib.metadata.version("tensorflow"),
        "table": list(_table),
    }


def run(description: str | None, sections: list[Section], frames: int | None) -> None:
    """The ``main`` of a benchmark. ``frames`` is the default of sections that have none."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(by_name)}")
    parser.add_argument("--frames", type=int, help="for each point; each section has a default")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    parser.add_argument("--publish", action="store_true", help="also update the manual's tables")
    given = parser.parse_args()
    for name in set(given.sections) - set(by_name):
        parser.error(f"no section is called {name!r}. Choose from: {', '.join(by_name)}")
    if given.frames is not None and given.frames < 1:
        parser.error(f"--frames {given.frames} leaves nothing to measure. Pass 1 or more.")
    command = sys.modules["__main__"].__spec__.name.replace("__main__", "speed")  # type: ignore[union-attr]
    given.out.mkdir(parents=True, exist_ok=True)
    for name in given.sections or by_name:
        default = getattr(by_name[name], "frames", frames)
        options = argparse.Namespace(
            **vars(given) | {"frames": default and (given.frames or default)}
        )
        result = _measure(by_name[name], options, command)
        if not result["table"]:
            continue
        file_name, text = f"{command.partition('.')[2]}.{name}.json", _to_json(result)
        (given.out / file_name).write_text(text, "utf-8")
        if given.publish:
            (manual.RESULTS / file_name).write_text(text, "utf-8")
            manual.update()


def _to_json(result: dict[str, Any]) -> str:
    """With a line for each row, so that a diff shows the rows that moved."""
    rows = ",\n".join(f"    {json.dumps(cells)}" for cells in result["table"])
    text = json.dumps(result | {"table": None}, indent=2)
    return text.replace('"table": null', f'"table": [\n{rows}\n  ]') + "\n"
