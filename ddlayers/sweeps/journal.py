"""A sweep's counts on disk: one checksummed line for each finished chunk."""

import codecs
import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from .files import RECORD, damaged
from .settings import Chunk, Settings

JOURNAL = "counts.jsonl"
_LINE_START, _LINE_END = b'{"speed_kmh":', b'"}'


class Counts(NamedTuple):
    """The outcome of a chunk: for each receiver, the errors in each frame."""

    bits_per_frame: int
    blocks_per_frame: int
    bit_errors: dict[str, list[int]]
    block_errors: dict[str, list[int]]
    #: Only of the receivers that flag them. Format 1 did not count them.
    lost_symbols: dict[str, list[int]] | None = None
    #: With HARQ: the slots that a frame's blocks took, and those blocks that stayed wrong.
    transmissions: dict[str, list[int]] | None = None
    residual_errors: dict[str, list[int]] | None = None


class Journal:
    """Reads the file when made, and then only ever appends to it."""

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.path = folder / JOURNAL
        self.counts: dict[Chunk, Counts] = {}
        # In every checksum, so that counts cannot be read under settings that did not make them.
        self._settings = settings.checksummed()
        self._intact_bytes, self._line_is_open = 0, False
        if os.path.lexists(self.path):
            self._read()

    def _read(self) -> None:
        lines = self.path.read_bytes().splitlines(keepends=True)
        for number, line in enumerate(lines, 1):
            text = line.removeprefix(codecs.BOM_UTF8).strip()
            is_open = not line.endswith((b"\n", b"\r"))
            if text and not self._take(text, number):
                if is_open and _is_cut_short(text):
                    return
                raise damaged(self.path, f"line {number} is not a record of counts in UTF-8")
            self._intact_bytes += len(line)
            self._line_is_open = is_open

    def _take(self, line: bytes, number: int) -> bool:
        try:
            entry = json.loads(line)
            stored = entry.pop("checksum")
            chunk = Chunk(entry["speed_kmh"], entry["snr_db"], entry["chunk"])
            counts = Counts(**{name: entry[name] for name in Counts._fields if name in entry})
        except (ValueError, TypeError, KeyError, AttributeError):
            return False
        if stored != self._checksum(entry):
            raise damaged(
                self.path,
                f"line {number} fails its checksum, so either it or {RECORD} has changed",
                "Restore them from a copy, or name another folder.",
            )
        self.counts.setdefault(chunk, counts)
        return True

    def _checksum(self, entry: dict[str, Any]) -> str:
        text = json.dumps([self._settings, entry], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def append(self, chunk: Chunk, counts: Counts) -> None:
        """Store a chunk, in place of any line that a kill cut short. The caller holds the lock."""
        entry = {"speed_kmh": chunk.speed_kmh, "snr_db": chunk.snr_db, "chunk": chunk.number}
        entry |= {name: value for name, value in counts._asdict().items() if value is not None}
        text = json.dumps({**entry, "checksum": self._checksum(entry)}, separators=(",", ":"))
        line = b"\n" * self._line_is_open + text.encode() + b"\n"
        with open(self.path, "ab") as file:
            file.truncate(self._intact_bytes)
            file.write(line)
            file.flush()
            os.fsync(file.fileno())
        self._intact_bytes, self._line_is_open = self._intact_bytes + len(line), False
        self.counts[chunk] = counts


def _is_cut_short(text: bytes) -> bool:
    # After a power cut, some file systems leave zeros where the write should be.
    start = text.rstrip(b"\0")[: len(_LINE_START)]
    return _LINE_START.startswith(start) and _LINE_END not in text
