"""Writing a file so that nobody sees half of it, and no finished work is lost."""

import itertools
import os
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, TypeAlias

from exactgym.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_IN_COMMAND = ContextVar("in_command", default=False)


def as_path(path: PathLike) -> Path:
    """A user's path, or an `InputError` if it is something else."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"a path must be text or a Path, not {path!r}")
    return Path(path)


def refuse_existing(path: PathLike) -> None:
    """Raise `InputError` if something is at `path`. Call it before long work, too."""
    if os.path.lexists(as_path(path)):
        raise InputError(
            f"{os.fspath(path)} exists already. Choose another name, or replace it with "
            "--force (overwrite=True in Python)."
        )


def free_name(path: Path, word: str) -> Path:
    """`name-word.suffix` beside `path`, with a number too if that is taken."""
    endings = itertools.chain([word], (f"{word}-{number}" for number in itertools.count(2)))
    names = (path.with_stem(f"{path.stem}-{ending}") for ending in endings)
    return next(name for name in names if not os.path.lexists(name))


@contextmanager
def keeping_work() -> Iterator[None]:
    """For a command, which checks its files' names first and writes them after long work.

    Ctrl-C then waits for `writing`, which keeps its content even if the name has been taken.
    """
    token = _IN_COMMAND.set(True)
    try:
        yield
    finally:
        _IN_COMMAND.reset(token)


@contextmanager
def writing(path: PathLike, *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once the block has ended well.

    If the name has been taken by then, both files are kept, and an `InputError` says where.
    """
    target, in_command = as_path(path), _IN_COMMAND.get()
    if not (overwrite or in_command):
        refuse_existing(target)
    partial = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        with naming_failures(target), uninterrupted() if in_command else nullcontext():
            target.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("xb") as file:
                yield file
            if os.path.lexists(target) and (not overwrite or target.is_dir()):
                kept = partial.replace(free_name(target, "new"))
                raise InputError(f"{target} exists already, so the result was saved as {kept}.")
            partial.replace(target)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def naming_failures(path: PathLike) -> Iterator[None]:
    """Turn a failure to write, as on a full disk, into an `InputError` that names `path`."""
    try:
        yield
    except OSError as error:
        # Some libraries keep the number, and put a page of their own in place of its text.
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot write {os.fspath(path)}: {cause}") from error


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        handler(*held[0])
