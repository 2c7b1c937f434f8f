"""Between a file's bytes and a document of plain tables, lists, strings and numbers."""

import json
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from exactgym._support.files import PathLike
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.problem.file.node import REPEATED, quoted

Document: TypeAlias = dict[str, Any]

VERSION = 2
"""It only adds to version 1, which is still written for a problem that needs no more."""
SUFFIXES = (".toml", ".json")
MAX_BYTES = 32_000_000
"""Of a file, and of its equations when written out for each stage and mode that they vary by."""

_LINE_WIDTH = 100


def suffix_of(path: PathLike) -> str:
    """Which of `SUFFIXES` the path ends in."""
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
    if suffix is None or suffix not in SUFFIXES:
        given = repr(path if suffix is None else os.fspath(path))
        raise InputError(f"the name of a problem file must end in .toml or .json, unlike {given}")
    return suffix


def check_size(size: int, what: str) -> None:
    """Refuse `size` bytes of text if they are too many."""
    if size > MAX_BYTES:
        raise TooLargeError(
            f"{what} more than {MAX_BYTES / 1e6:g} MB, the limit for a problem file. "
            "Build so large a problem in Python."
        )


def load_document(path: PathLike, suffix: str) -> Any:
    """What the file holds, however an editor has encoded it."""
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    check_size(len(content), "it holds")
    text = _decode(content)
    if not text.strip():
        raise InputError("the file is empty")
    try:
        if suffix == ".toml":
            return tomllib.loads(text)
        return json.loads(text, object_pairs_hook=_mark_repeats)
    except ValueError as error:
        raise InputError(f"not valid {suffix[1:].upper()}: {error}{_near(error, text)}") from None
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply") from None


def dump_document(document: Document, suffix: str) -> bytes:
    """The document as a file laid out for reading."""
    lines = _toml_lines(document) if suffix == ".toml" else [_layout(document, toml=False)]
    try:
        content = "\n".join([*lines, ""]).encode()
    except UnicodeEncodeError as error:
        name = error.object[error.start : error.end]
        raise InputError(f"a name holds {quoted(name)}, which is not a character") from None
    check_size(len(content), "this problem takes")
    return content


def _decode(content: bytes) -> str:
    # This goes by the byte-order mark, or else by where the first characters have zero bytes.
    encoding = json.detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"line {line} is neither UTF-8 nor UTF-16 text. Save the file as UTF-8."
        ) from None
    return re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff")


def _near(error: ValueError, text: str) -> str:
    """The text around a syntax error, in which an invisible character shows as its escape."""
    place = re.search(r"line (\d+),? column (\d+)", str(error))
    if place is None:
        return ""
    line, column = text.split("\n")[int(place[1]) - 1], int(place[2])
    return f", near {quoted(line[max(column - 25, 0) : column + 25].strip(' '))}"


def _mark_repeats(pairs: list[tuple[str, Any]]) -> Document:
    table: Document = {}
    for key, value in pairs:
        table[key] = REPEATED if key in table else value
    return table


def _toml_lines(table: Document, prefix: str = "") -> Iterator[str]:
    """Plain values first. Then each table, and each table in a list, under its own header."""
    sections = []
    for key, value in table.items():
        if isinstance(value, dict):
            sections.append((f"[{prefix}{key}]", key, value))
        elif key in ("stages", "by_mode", "outcomes"):
            sections += [(f"[[{prefix}{key}]]", key, item) for item in value]
        else:
            yield f"{key} = {_layout(value, toml=True)}"
    for header, key, section in sections:
        yield f"\n{header}"
        yield from _toml_lines(section, f"{prefix}{key}.")


def _layout(value: Any, *, toml: bool, indent: str = "") -> str:
    """One line if the value is short or holds only numbers; otherwise an entry to a line."""
    if not isinstance(value, list | dict):
        # JSON's strings are TOML's too, but for this one control character.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    inner = indent + "  "
    values = list(value.values()) if isinstance(value, dict) else value
    entries = [_layout(entry, toml=toml, indent=inner) for entry in values]
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    if isinstance(value, dict):
        keys = (f"{key} = " if toml else f'"{key}": ' for key in value)
        entries = [key + entry for key, entry in zip(keys, entries, strict=True)]
    line = opening + ", ".join(entries) + closing
    if len(inner + line) < _LINE_WIDTH or all(isinstance(entry, int | float) for entry in values):
        return line
    return f"{opening}\n{inner}" + f",\n{inner}".join(entries) + f"\n{indent}{closing}"
