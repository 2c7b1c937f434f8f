"""Hashes of the files that a result depends on, so that a changed one is never resumed from."""

import functools
import hashlib
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

from exactgym._support.libraries import LIBRARY_FOLDERS
from exactgym.experiments.child import retire

_DECISIVE = ("_support", "oracle", "envs", "baselines", "scoring")
"""The parts of exactgym that decide a score."""
_CACHES = (".pyc", ".nbi", ".nbc", ".solution")
_METADATA = (".egg-info", ".dist-info")
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/")


def digests(paths: Iterable[Path]) -> dict[str, str]:
    """The hash of each file, under its path from the current folder if it lies below that."""
    here = Path.cwd()
    return {
        str(path.relative_to(here) if path.is_relative_to(here) else path): _digest(path)
        for path in sorted(set(paths))
    }


def first_changed(known: Mapping[str, str]) -> str | None:
    """A file that no longer has its hash."""
    return next((name for name, digest in known.items() if _digest(Path(name)) != digest), None)


@functools.cache
def code_digest() -> str:
    """One hash of exactgym's own solvers, environments, baselines, settings and scoring."""
    paths = [
        path
        for part in _DECISIVE
        for path in sorted(_folder(part).rglob("*"))
        if path.suffix in (".py", ".yml", ".json")
    ]
    return hashlib.sha256("".join(map(_digest, paths)).encode()).hexdigest()[:16]


@contextmanager
def users_code(home: Path) -> Iterator[set[Path]]:
    """Run a user's code, and then forget its modules, so that the next job finds no state in them.

    By then the set holds those modules and the files that were read. Only Python files in `home`
    or the current folder are forgotten. After any others, the process serves no further job.
    """
    sys.dont_write_bytecode = True  # Python can mistake a file edited within a second for the old.
    opened, found, before, path = _files_opened(), set[Path](), set(sys.modules), sys.path.copy()
    opened.clear()
    yield found
    found.update(Path(name) for name in opened.copy() if _is_users(name))
    for name in sys.modules.keys() - before:
        file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
        if file and _is_users(file):
            found.add(file := Path(file))
            is_near = file.is_relative_to(home) or file.is_relative_to(Path.cwd())
            if is_near and file.suffix == ".py" and "site-packages" not in file.parts:
                del sys.modules[name]
            else:
                retire()
    sys.path[:] = path


@functools.cache
def _files_opened() -> set[str]:
    """A set to which every file is added that is read from now on. The hook cannot be removed."""
    opened: set[str] = set()

    def listen(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            path, _, flags = arguments
            if not flags & (os.O_WRONLY | os.O_RDWR):
                opened.add(os.path.abspath(os.fsdecode(path)))

    sys.addaudithook(listen)
    return opened


def _is_users(name: str) -> bool:
    if name.startswith((*LIBRARY_FOLDERS, *_SYSTEM_FOLDERS)) or name.endswith(_CACHES):
        return False
    own = tuple(f"{_folder(part)}{os.sep}" for part in (*_DECISIVE, "experiments"))
    is_metadata = os.path.dirname(name).endswith(_METADATA)
    return os.path.isfile(name) and not name.startswith(own) and not is_metadata


def _folder(part: str) -> Path:
    return Path(str(files(f"exactgym.{part}")))


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return "unreadable"
