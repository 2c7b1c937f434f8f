"""Writing a file so that a reader, or a kill, never sees half of it."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from exactgym.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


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


@contextmanager
def writing(path: PathLike, *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once the block has ended well."""
    target = as_path(path)
    if not overwrite:
        refuse_existing(target)
    partial = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        with naming_failures(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("xb") as file:
                yield file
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
