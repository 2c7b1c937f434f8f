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
def files_read() -> Iterator[set[Path]]:
    """Once the block ends: the user's modules that it imported and files that it read.

    Python cannot remove an audit hook, so this is for a process that ends with its job.
    """
    opened: set[str] = set()

    def listen(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            path, _, flags = arguments
            if not flags & (os.O_WRONLY | os.O_RDWR):
                opened.add(os.path.abspath(os.fsdecode(path)))

    found: set[Path] = set()
    before = set(sys.modules)
    sys.addaudithook(listen)
    yield found
    modules = [module for name, module in list(sys.modules.items()) if name not in before]
    imported = {getattr(module, "__dict__", {}).get("__file__") for module in modules}
    own = [f"{_folder(part)}{os.sep}" for part in (*_DECISIVE, "experiments")]
    foreign = (*LIBRARY_FOLDERS, *_SYSTEM_FOLDERS, *own)
    for name in filter(None, opened | imported):
        incidental = name.endswith(_CACHES) or os.path.dirname(name).endswith(_METADATA)
        if os.path.isfile(name) and not name.startswith(foreign) and not incidental:
            found.add(Path(name))


def _folder(part: str) -> Path:
    return Path(str(files(f"exactgym.{part}")))


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return "unreadable"
