"""A fitted task, and its file. See `docs/formats.md`."""

import os
import textwrap
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from exactgym._support.files import PathLike, as_path, writing
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.held_out import HeldOut
from exactgym.errors import ExactGymError, InputError, TooLargeError
from exactgym.oracle.lq.problem.file.syntax import SUFFIXES, dump_document, load_document, suffix_of

VERSION = 2
_WIDTH = 200
_NEW_KEYS = ("file_timezone", "stamps", "price_scale", "date_format", "encoding", "lot")
"""Of `data` in version 2. A task that needs none is written as version 1, which 0.2 can read."""
_STRICT = ConfigDict(frozen=True, extra="forbid", strict=True, defer_build=True)


class Origin(BaseModel):
    """The data of a fit: how they were read, and how to know them again.

    `files` is only for the reader. `first`, `last` and `digest` are the first and last period used
    and a hash of the values. `lot` is how many of the data's units make one of a finite model's.
    The rest are `fit`'s options, with `where` as pairs of a column and a value. Version 2 adds
    `_NEW_KEYS`, and "previous" and "unsold" to `absent`.
    """

    model_config = _STRICT

    files: list[str] = []
    first: str | None = None
    last: str | None = None
    digest: str | None = None
    step: str | None = None
    timezone: str | None = None
    absent: str | None = None
    column: str | None = None
    where: list[list[str]] | None = None
    file_timezone: str | None = None
    stamps: str | None = None
    price_scale: float | None = None
    date_format: str | None = None
    encoding: str | None = None
    lot: int | None = None

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state | {"__dict__": dict.fromkeys(_NEW_KEYS) | state["__dict__"]})


class _TaskDocument(BaseModel):
    model_config = _STRICT

    version: int
    id: str
    data: Origin = Origin()
    arguments: dict[str, Any] = {}


@dataclass(frozen=True, eq=False, repr=False)
class FittedTask:
    """An environment's arguments, fitted to data. It stands wherever an id does.

    Attributes:
        id: The environment, without `exactgym/`.
        arguments: Its keyword arguments, for `gym.make`.

    Example:
        >>> days = np.datetime64("2024-01-01") + np.arange(60)
        >>> fitted = exactgym.fit("Inventory-v0", {"date": days, "sales": np.arange(60) % 7})
        >>> fitted.to_dict()["id"]
        'Inventory-v0'
        >>> fitted.save("task.json")
        >>> again = exactgym.FittedTask.load("task.json")
        >>> env = gym.make(f"exactgym/{again.id}", **again.arguments)
    """

    id: str
    arguments: dict[str, Any]
    _origin: Origin = field(default_factory=Origin)
    _account: Account | None = None
    _held_out: HeldOut | None = None

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """The fit in a task file, without the report on it. Nothing in the file is executed."""
        try:
            document = load_document(path, _suffix(path))
            version = document.get("version") if isinstance(document, dict) else None
            if type(version) is not int or not 1 <= version <= VERSION:
                raise InputError(
                    f"its version is {version!r}, but this release reads task files up to version "
                    f"{VERSION}. A later one needs a newer exactgym."
                )
            read = _TaskDocument.model_validate(document)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"]))
            raise InputError(f"{path}: not a task file: {place}: {fault['msg']}") from None
        except (InputError, TooLargeError) as error:
            raise type(error)(f"{path}: {error}") from None
        return cls(read.id, read.arguments, read.data)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a task file, `.json` or `.toml`, which every command takes in place of an id."""
        if None in self.arguments.values() and _suffix(path) == ".toml":
            raise InputError("TOML cannot hold an argument that is None; write a .json file")
        content = dump_document(self._document(), _suffix(path))
        with writing(path, overwrite=overwrite) as file:
            file.write(content)

    def to_dict(self) -> dict[str, Any]:
        """The task file's content; for a new fit also `read`, `skipped`, `notes` and `held_out`."""
        if self._account is None or self._held_out is None:
            return self._document()
        return self._document() | self._account.to_dict() | {"held_out": self._held_out.to_dict()}

    def __repr__(self) -> str:
        return f"FittedTask({self.id}, to {', '.join(self._origin.files) or 'unknown data'})"

    def __str__(self) -> str:
        if self._account is None or self._held_out is None:
            return repr(self)
        lines = [("fitted", f"{self.id}, in periods of {self._origin.step}")]
        for name, value in self.arguments.items():
            shape = np.shape(value)
            text = textwrap.shorten(str(value), _WIDTH, placeholder=" ...]")
            lines += [("", f"{name}: {' × '.join(map(str, shape)) if len(shape) > 1 else text}")]
        return self._account.report([*lines, *self._held_out.lines()])

    def _document(self) -> dict[str, Any]:
        data = self._origin.model_dump(exclude_none=True)
        is_new = data.keys() & _NEW_KEYS or data.get("absent") in ("previous", "unsold")
        version = VERSION if is_new else 1
        return {"version": version, "id": self.id, "data": data, "arguments": self.arguments}


def is_task_file(target: Any) -> bool:
    """Whether this is the path of one. It has an `id`, which no problem file has."""
    try:
        document = load_document(target, suffix_of(target))
    except ExactGymError:
        return False
    return isinstance(document, dict) and "id" in document and "stages" not in document


def _suffix(path: PathLike) -> str:
    if (suffix := as_path(path).suffix.lower()) not in SUFFIXES:
        raise InputError(f"a task file's name must end in .json or .toml, unlike {os.fspath(path)}")
    return suffix
