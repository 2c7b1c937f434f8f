"""Writing a file so that a reader, or a kill, never sees half of it."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

from exactgym.oracle.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def refuse_existing(path: PathLike) -> None:
    """Raise `InputError` if something is at `path`. Call it before long work, too."""
    if os.path.lexists(path):
        raise InputError(
            f"{os.fspath(path)} exists already. Choose another name, or replace it with "
            "--force (overwrite=True in Python)."
        )


@contextmanager
def writing(path: PathLike, *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once the block has ended well."""
    target = Path(path)
    if not overwrite:
        refuse_existing(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
