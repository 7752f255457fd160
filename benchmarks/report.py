"""Choosing sections on the command line, and printing their tables as the rows come."""

import argparse
from collections.abc import Callable
from pathlib import Path

Section = Callable[[argparse.Namespace], None]


def header(*columns: str) -> None:
    """Begin a table."""
    print()
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells: object) -> None:
    """One line of a table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def run(description: str | None, sections: list[Section], frames: int) -> None:
    """Run the sections that the command line names, or all."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(by_name)}")
    parser.add_argument("--frames", type=int, default=frames, help="for each BER")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"), help="for plots")
    options = parser.parse_args()
    for name in set(options.sections) - set(by_name):
        parser.error(f"no section is called {name!r}. Choose from: {', '.join(by_name)}")
    for name in options.sections or by_name:
        print(f"\n## {by_name[name].__doc__}", flush=True)
        by_name[name](options)
