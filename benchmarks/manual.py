"""Writes the stored results into the README and the manual: ``python -m benchmarks.manual``.

A page marks a place for a whole table, or for one cell by its row and column, counted from 1::

    <!-- table pusch.usual -->
    <!-- end -->

    It takes <!-- cell speed.pusch 1 5 --><!-- end --> times as long.
"""

import json
import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
MARK = re.compile(r"(<!-- (?:table|cell) (\w+\.\w+)(?: (\d+) (\d+))? -->).*?(<!-- end -->)", re.S)


def pages() -> list[Path]:
    """The files that may quote a result."""
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def markdown_row(cells: list[str]) -> str:
    """One line of a table, with typographic minus signs."""
    return "| " + " | ".join(map(_typeset, cells)) + " |"


def _typeset(cell: str) -> str:
    return re.sub(r"(?<![\w-])-(?=\d)", "\N{MINUS SIGN}", re.sub(r"^-(0\.0+)$", r"\1", cell))


def _table(result: dict[str, Any]) -> str:
    columns, *rows = result["table"]
    lines = [markdown_row(columns), "|" + "---|" * len(columns), *map(markdown_row, rows)]
    count = f"{result['frames']:,} frames a point, " if result["frames"] else ""
    source = f"`{result['command']}`: {count}seed {result['seed']}, commit {result['commit']}"
    if result["command"].split()[2] == "benchmarks.speed":
        source += f"; {result['machine']}, TensorFlow {result['tensorflow']}"
    return "\n\n" + "\n".join(lines) + f"\n\n{source}.\n\n"


def _filled(mark: re.Match[str]) -> str:
    opening, name, row, column, closing = mark.groups()
    path = RESULTS / f"{name}.json"
    if not path.exists():
        raise FileNotFoundError(
            f"A page quotes {name}, which has no stored result. Run: python -m "
            f"benchmarks.{name.replace('.', ' ')} --publish"
        )
    result = json.loads(path.read_text("utf-8"))
    if row is None:
        return opening + _table(result) + closing
    return opening + _typeset(result["table"][int(row)][int(column) - 1]) + closing


def rendered(text: str) -> str:
    """A page with every marked place filled from the stored results."""
    return MARK.sub(_filled, text)


def update() -> None:
    """Rewrite the pages whose figures differ from the stored results."""
    for page in pages():
        text = page.read_text("utf-8")
        if (new := rendered(text)) != text:
            page.write_text(new, "utf-8")
            print(f"Updated {page.relative_to(ROOT)}")


if __name__ == "__main__":
    update()
