"""Output folders that survive a kill, a second writer, and a user's other files."""

import contextlib
import csv
import errno
import importlib.metadata
import io
import json
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .. import __version__

RECORD, FORMAT_VERSION = "settings.json", 3


def output_folder(out: str | os.PathLike[str]) -> Path:
    """``out`` as a path, which is a folder or does not exist yet."""
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise TypeError(f"out={out!r} is not a path. Name a folder for the results.")
    folder = Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Name a folder for the results.")
    return folder


@contextlib.contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Make the folder, and be its only writer. The system lets go of a killed process' lock."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        lock = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise type(error)(
            f"Cannot write to {folder}: {error.strerror}. Name another folder for the results."
        ) from None
    try:
        _lock(lock, folder)
        yield
    finally:
        os.close(lock)


def _lock(descriptor: int, folder: Path) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise BlockingIOError(
            f"Another run is writing to {folder}. Wait for it, or name another folder."
        ) from None
    except OSError as error:
        message = f"Cannot lock {folder} ({error.strerror}): start only one run in it at a time."
        warnings.warn(message, stacklevel=1)


def write_whole(path: Path, content: bytes) -> None:
    """Write a file so that it is either absent or complete. The caller holds the folder's lock."""
    draft = path.with_name(f".{path.name}.part")
    with open(draft, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    os.replace(draft, path)


def decode(content: bytes) -> str:
    """Text as we wrote it, or as an editor saved it again, with or without a byte-order mark."""
    return content.decode(json.detect_encoding(content), "replace")


def to_csv(rows: Sequence[Mapping[str, Any]]) -> bytes:
    """Rows under a header, with every digit of their numbers."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def damaged(path: Path, cause: str, remedy: str = "") -> ValueError:
    """The error for a file that cannot be trusted."""
    remedy = remedy or "Restore it from a copy, or name another folder."
    return ValueError(f"{path} is damaged or was edited: {cause}. It is left as it is. {remedy}")


def refuse_foreign(folder: Path, names: Iterable[str]) -> None:
    """A folder with no record must hold none of the files that a run writes."""
    for name in names:
        if os.path.lexists(folder / name):
            raise FileExistsError(
                f"{folder / name} would be overwritten, and there is no {RECORD} to say what made "
                "it. Move it away, or name another folder."
            )


def refuse_other_settings(folder: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    """Results of two settings never share a folder."""
    changes = [
        f"{name} is {stored.get(name)} there and {value} here"
        for name, value in wanted.items()
        if stored.get(name) != value
    ]
    if changes:
        raise ValueError(
            f"{folder} holds results for other settings: {'; '.join(changes)}. Use the same "
            "settings, or name another folder."
        )


def software_versions() -> dict[str, str]:
    """Of the packages that decide the numbers."""
    versions = {"ddlayers": __version__}
    for package in ("sionna", "sionna-no-rt", "tensorflow", "tensorflow-cpu", "keras", "numpy"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions


def write_record(folder: Path, kind: str, **sections: Any) -> None:
    """Say what the folder holds, and what made it."""
    record = {"format": f"ddlayers {kind}", "format_version": FORMAT_VERSION, **sections}
    text = json.dumps({**record, "software": software_versions()}, indent=2)
    write_whole(folder / RECORD, f"{text}\n".encode())


def read_record(folder: Path, kind: str) -> dict[str, Any] | None:
    """What :func:`write_record` wrote, or ``None`` if there is no such file."""
    path = folder / RECORD
    if not os.path.lexists(path):
        return None
    try:
        record = json.loads(decode(path.read_bytes()), object_pairs_hook=_without_repeats)
    except ValueError as error:
        raise damaged(path, f"it is not valid JSON ({error})") from None
    if not isinstance(record, dict) or record.get("format") != f"ddlayers {kind}":
        raise ValueError(f"{path} is not the record of a ddlayers {kind}. Name another folder.")
    if record.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format_version {record.get('format_version')!r}, but this ddlayers reads "
            f"up to {FORMAT_VERSION}. Upgrade ddlayers if a later release wrote it."
        )
    for section in ("settings", "software"):
        if not isinstance(record.get(section), dict):
            raise damaged(path, f'it has no "{section}"')
    return record


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return dict(pairs)
