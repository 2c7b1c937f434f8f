"""The results file: JSON lines, only ever appended to, each with a version and a checksum.

A "run" line announces a run's jobs, and a "record" line follows as each finishes. So a kill can
spoil only the last line, and damage to a line costs only that line.
"""

import json
import logging
import os
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from exactgym._support.files import PathLike, as_path, free_name, naming_failures
from exactgym._support.formatting import as_json
from exactgym.errors import InputError
from exactgym.experiments.leaderboard.records import Record, Results

FORMAT = "exactgym-results"
VERSION = 3
"""Version 1 had no `oracle_gap`, and version 2 no `policy_value` beside a critic."""

_LINE_START = json.dumps({"format": FORMAT})[:-1].replace(" ", "").encode()
_MAX_BYTES = 2 * 10**9


class _Run(BaseModel):
    settings: dict[str, Any]
    jobs: list[str]
    pending: list[str]
    """Jobs that this run does afresh. Any earlier record of theirs is void."""


def read_results(path: PathLike) -> Results:
    """The results of the latest run in a file, as far as it got."""
    run, records = _read(as_path(path))
    if run is None:
        raise InputError(f"{os.fspath(path)} describes no run; `bench` with this file mends it")
    found = tuple(records[key] for key in run.jobs if key in records)
    return Results(found, run.settings, len(run.jobs) - len(found))


def holds_results(path: PathLike) -> bool:
    """Whether any line of the file is of this format, even if damaged or of another version."""
    try:
        lines = _content(as_path(path)).splitlines()
    except InputError:
        return False
    return any(line.startswith(_LINE_START) for line in lines)


class Journal:
    """A results file that a run appends to.

    Attributes:
        earlier: The records that were in it, by key.
    """

    def __init__(self, path: PathLike, *, overwrite: bool = False) -> None:
        self._path, self._overwrite = as_path(path), overwrite
        self._replaced: Path | None = None
        self.earlier = _read(self._path)[1] if os.path.lexists(path) and not overwrite else {}

    def begin(self, settings: Mapping[str, Any], jobs: Sequence[str], todo: Sequence[str]) -> None:
        """Announce a run. A file that it replaces is set aside until `finish`."""
        with naming_failures(self._path):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if self._overwrite and self._path.is_file():
                self._replaced = self._path.replace(free_name(self._path, "previous"))
                logging.getLogger("exactgym").info(
                    "Until this run ends, the earlier file is kept as %s.", self._replaced
                )
        self._append("run", _Run(settings=dict(settings), jobs=list(jobs), pending=list(todo)))

    def finish(self) -> None:
        if self._replaced:
            self._replaced.unlink(missing_ok=True)

    def add(self, record: Record) -> None:
        self._append("record", record)

    def _append(self, kind: str, content: BaseModel) -> None:
        entry = {"format": FORMAT, "version": VERSION, "kind": kind}
        entry |= as_json(content.model_dump())
        line = _encoded(entry | {"checksum": zlib.crc32(_encoded(entry))}) + b"\n"
        with naming_failures(self._path), self._path.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            torn = file.read(1) not in (b"", b"\n")
            file.write(b"\n" + line if torn else line)
            file.flush()
            os.fsync(file.fileno())


def _encoded(entry: Mapping[str, Any]) -> bytes:
    return json.dumps(entry, separators=(",", ":")).encode()


def _read(path: Path) -> tuple[_Run | None, dict[str, Record]]:
    """The latest run, and the latest record of every job of any run."""
    content = _content(path)
    run, records, damaged = None, dict[str, Record](), []
    for number, line in enumerate(content.splitlines(), 1):
        entry = _parsed(line, path)
        if isinstance(entry, Record):
            records[entry.key] = entry
        elif entry is not None:
            run = entry
            for key in run.pending:
                records.pop(key, None)
        elif line.strip():
            damaged.append(number)
    if run is None and not records and not _LINE_START.startswith(content[: len(_LINE_START)]):
        raise InputError(
            f"{path} is not an exactgym results file. Choose another name, or have `bench` "
            "replace it with --force (overwrite=True in Python)."
        )
    if damaged:
        logging.getLogger("exactgym").warning(
            "Skipped %d damaged line(s) of %s, beginning at line %d.",
            len(damaged),
            path,
            damaged[0],
        )
    return run, records


def _content(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{path} is too large for a results file: over {_MAX_BYTES:,} bytes")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _parsed(line: bytes, path: Path) -> _Run | Record | None:
    """What a line holds, or `None` if it is damaged."""
    try:
        entry = json.loads(line)
        if entry.pop("checksum") != zlib.crc32(_encoded(entry)) or entry["format"] != FORMAT:
            return None
        version = entry["version"]
        if version in range(1, VERSION + 1):
            return _Run(**entry) if entry["kind"] == "run" else Record(**entry)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
    raise InputError(
        f"{path} is in version {version} of the results format, and this exactgym reads "
        f"versions up to {VERSION}. Upgrade exactgym, or choose another file."
    )
