"""Letting one process fill an entry of a cache while the others that need it wait.

A lock only saves work: entries are written atomically, so two writers do no harm. Hence any
trouble with a lock means going on without it.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from exactgym._support.progress import Status, track

_SECONDS_OF_PATIENCE = 600.0
"""After so long, the holder of a lock is taken to be suspended."""


@contextmanager
def first_or_after(entry: Path) -> Iterator[None]:
    """Run the block while others wait, or else once the first to come has finished.

    The block must look for the entry again. Those that waited all go on at once, so that they do
    not queue up to repeat work that failed or could not be stored.
    """
    from filelock import FileLock  # Slow to import, and a warm cache never needs it.

    with ExitStack() as stack:
        with suppress(Exception):
            entry.parent.mkdir(parents=True, exist_ok=True)
            # As a singleton, it lets the thread that holds it in again.
            lock = FileLock(entry.with_suffix(".lock"), is_singleton=True)
            if _try(lock):
                stack.callback(_remove, lock)
            else:
                for _ in track([Status("at work")], "waiting for another process"):
                    with suppress(TimeoutError):
                        lock.acquire(timeout=_SECONDS_OF_PATIENCE)
                _remove(lock)
        yield


def _try(lock: Any) -> bool:
    # Where the file system has no locks, filelock warns and uses the file's existence instead.
    with suppress(TimeoutError), warnings.catch_warnings(action="ignore"):
        lock.acquire(timeout=0)
    return bool(lock.is_locked)


def _remove(lock: Any) -> None:
    with suppress(OSError):
        os.unlink(lock.lock_file)
    with suppress(OSError):
        lock.release()
