"""Solutions kept on disk. The cache only saves time: any trouble with it means a fresh solve."""

import functools
import hashlib
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import platformdirs

from exactgym._support.arrays import Floats
from exactgym._support.files import writing
from exactgym._support.locks import first_or_after
from exactgym.errors import InputError
from exactgym.oracle.core.protocols import BaseSolution

_MAX_BYTES = 4 * 10**9
_MAX_ENTRIES = 1000
_IN_MEMORY = 4

_recent: dict[Path, Any] = {}
_Kept = TypeVar("_Kept", bound=BaseSolution)


def cache_folder() -> Path:
    """Where solutions are kept: under $EXACTGYM_CACHE, or in the user's cache folder."""
    root = os.environ.get("EXACTGYM_CACHE") or platformdirs.user_cache_path("exactgym")
    return Path(root).expanduser() / "solutions"


def find(problem: Any, name: str, load: Callable[[Path], _Kept]) -> _Kept | None:
    """The solution of this problem that was kept under this name, if any."""
    if (path := _path(problem, name)) is None:
        return None
    if (solution := _recent.get(path) or _read(path, problem, load)) is not None:
        _remember(path, solution)
    return solution


def keep(solution: BaseSolution, name: str) -> bool:
    """Returns whether it has reached the disk."""
    if (path := _path(solution.problem, name)) is None:
        return False
    _remember(path, solution)
    try:
        solution.save(path, overwrite=True)
    except (InputError, MemoryError):
        return False
    finally:
        with suppress(OSError):
            _trim(path.parent)
    return True


def kept_array(problem: Any, name: str, compute: Callable[[], Floats]) -> Floats:
    """What `compute` gives, which is worked out once for all processes."""
    if (path := _path(problem, name)) is None:
        return compute()
    with nullcontext() if os.path.isfile(path) else first_or_after(path):
        with suppress(Exception), path.open("rb") as stored:  # It is missing or damaged.
            return np.asarray(np.load(stored)["array"])
        array = compute()
        with suppress(InputError, OSError), writing(path, overwrite=True) as file:
            np.savez(file, array=array)
            _trim(path.parent)
    return array


def turn(problem: Any, name: str) -> AbstractContextManager[None]:
    """Waits while another process is solving for this entry, or makes the others wait."""
    return nullcontext() if (path := _path(problem, name)) is None else first_or_after(path)


def _path(problem: Any, name: str) -> Path | None:
    try:
        key = hashlib.sha256(f"{problem.fingerprint} {name} {solver_version()}".encode())
        return cache_folder() / f"{key.hexdigest()}.solution"
    except (OSError, RuntimeError):  # The source cannot be read, or the user has no home folder.
        return None


def _remember(path: Path, solution: BaseSolution) -> None:
    _recent.pop(path, None)
    _recent[path] = solution
    for old in list(_recent)[:-_IN_MEMORY]:
        _recent.pop(old, None)


@functools.cache
def solver_version() -> str:
    """A hash of the solvers' source, so that no change to them can meet an older answer."""
    folders = (Path(str(files(f"exactgym.{name}"))) for name in ("oracle", "_support"))
    sources = [source for folder in folders for source in sorted(folder.rglob("*.py"))]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def _read(path: Path, problem: Any, load: Callable[[Path], _Kept]) -> _Kept | None:
    if not os.path.isfile(path):
        return None
    try:
        solution = load(path)
    except InputError:
        return None
    with suppress(OSError):
        os.utime(path)
    return solution if solution.problem == problem else None


def _trim(folder: Path) -> None:
    """Delete the entries used longest ago, and what killed writers left, once past the limits."""
    entries = [(p.stat(), p) for p in folder.iterdir() if p.suffix in (".solution", ".partial")]
    entries.sort(key=lambda entry: -entry[0].st_mtime)
    total = 0
    for count, (status, path) in enumerate(entries):
        total += status.st_size
        if count >= _MAX_ENTRIES or (count > 0 and total > _MAX_BYTES):
            path.unlink(missing_ok=True)
