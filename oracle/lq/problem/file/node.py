"""A value in a document that knows its place there, so that every complaint can name it."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from exactgym.errors import InputError

REPEATED = object()
"""Stands for the value of a key that its table holds more than once."""

_LONGEST_QUOTE = 60


class _PlacedError(InputError):
    """An error whose message begins with its place already."""


class Node(NamedTuple):
    """`value` stands at `place`, a path such as `stages[0].subject_to[1]`."""

    value: Any
    place: str = ""

    def error(self, message: str) -> InputError:
        return _PlacedError(f"{self.place}: {message}" if self.place else message)

    def unexpected(self, wanted: str) -> InputError:
        return self.error(f"expected {wanted}, found {_describe(self.value)}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Give this place to any `InputError` from the block that has none yet."""
        try:
            yield
        except _PlacedError:
            raise
        except InputError as error:
            raise self.error(str(error)) from None

    def table(
        self, allowed: Collection[str] | None = None, required: Collection[str] = ()
    ) -> dict[str, Node]:
        """The entries of a table, whose keys must be among `allowed` if that is given."""
        if not isinstance(self.value, dict):
            raise self.unexpected("a table of keys and values")
        for key, value in self.value.items():
            if value is REPEATED:
                raise self.error(f"the key {quoted(key)} is given twice")
            if allowed is not None and key not in allowed:
                raise self.error(unknown("key", key, allowed))
        for key in required:
            if key not in self.value:
                raise self.error(f"the key {key!r} is missing")
        prefix = f"{self.place}." if self.place else ""
        return {key: Node(value, f"{prefix}{key}") for key, value in self.value.items()}

    def items(self) -> list[Node]:
        """The entries of a list."""
        if not isinstance(self.value, list):
            raise self.unexpected("a list")
        return [Node(value, f"{self.place}[{index}]") for index, value in enumerate(self.value)]

    def one_for_each(self, what: str, count: int) -> list[Node]:
        """The entries of a list that must have one for each `what`."""
        if not isinstance(self.value, list) or len(self.value) != count:
            raise self.unexpected(f"a list of {count}, one for each {what}")
        return self.items()

    def names(self) -> tuple[str, ...]:
        """The entries of a list of at least one name, all distinct."""
        seen: dict[str, None] = {}
        for item in self.items():
            if not isinstance(item.value, str) or not item.value:
                raise item.unexpected("a name in quotes")
            if item.value in seen:
                raise item.error(f"the name {quoted(item.value)} is given twice")
            seen[item.value] = None
        if not seen:
            raise self.unexpected("at least one name")
        return tuple(seen)


def unknown(what: str, given: str, known: Collection[str]) -> str:
    """The sentence for a name that is not among the `known`."""
    folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(given[:_LONGEST_QUOTE].casefold(), folded, n=1)
    if close:
        return f"unknown {what} {quoted(given)}; did you mean {folded[close[0]]!r}?"
    listed = ", ".join(list(known)[:20]) + (", ..." if len(known) > 20 else "")
    choices = f"the {what}s here are {listed}" if known else f"there are no {what}s here"
    return f"unknown {what} {quoted(given)}; {choices}"


def quoted(value: object) -> str:
    """A value as a message shows it, shortened if it is long."""
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."


def _describe(value: object) -> str:
    match value:
        case list():
            return f"a list of {len(value)}"
        case dict():
            return "a table"
        case None:
            return "null"
        case bool():
            return str(value).lower()
    return quoted(value)
