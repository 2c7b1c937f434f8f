"""The finished jobs of a run, kept until it ends so that an interrupted one can resume."""

import functools
import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from exactgym._support import files
from exactgym.experiments.leaderboard.sources import code_digest, digests
from exactgym.experiments.paper.study import Computation

_FORMAT = {"format": "exactgym reproduce", "version": 1}
_LIBRARIES = ("numpy", "scipy", "numba", "daqp")


@functools.cache
def source_version() -> str:
    """A hash of all the code that a job can run."""
    studies = digests(Path(__file__).resolve().parent.rglob("*.py"))
    return _checksum(code_digest() + "".join(studies.values()))


@dataclass(frozen=True)
class Store:
    """One JSON file for each job. It is read only by the code and libraries that wrote it."""

    folder: Path

    def read(self, job: Computation) -> Any:
        """The job's result, or None if it is missing, damaged or stale."""
        try:
            entry = json.loads(self._path(job).read_bytes())
            return entry["result"] if entry == _entry(job, entry["result"]) else None
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            return None

    def write(self, job: Computation, result: Any) -> None:
        with files.writing(self._path(job), overwrite=True) as file:
            file.write(json.dumps(_entry(job, result)).encode())

    def forget(self, jobs: list[Computation]) -> None:
        """Remove these jobs' files, and the folder if nothing else is in it."""
        with suppress(OSError):
            for job in jobs:
                self._path(job).unlink(missing_ok=True)
            self.folder.rmdir()

    def _path(self, job: Computation) -> Path:
        return self.folder / f"{_checksum(str(job))[:32]}.json"


def _entry(job: Computation, result: Any) -> dict[str, Any]:
    made_by = {"job": str(job), "source": source_version(), "libraries": _library_versions()}
    return _FORMAT | made_by | {"checksum": _checksum(json.dumps(result)), "result": result}


@functools.cache
def _library_versions() -> dict[str, str]:
    return {library: version(library) for library in _LIBRARIES}


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
