"""Delimited text, in any usual encoding and packing, read a few megabytes at a time."""

import bz2
import codecs
import csv
import gzip
import io
import json
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import polars as pl

from exactgym.envs.fitting.tables.header import LOOKED_AT, find_header
from exactgym.envs.fitting.tables.sheet import (
    MAX_BYTES,
    MAX_COLUMNS,
    MAX_ROWS,
    SAMPLE,
    SURPLUS,
    Sheet,
    check_limit,
)
from exactgym.errors import InputError

_CHUNK = 8_000_000
"""Characters at a time."""
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def _as_windows_text(error: Any) -> tuple[str, int]:
    """Bytes that are not UTF-8 are nearly always Windows-1252, or Latin-1 within it."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("exactgym.windows", _as_windows_text)


def read_text(path: Path) -> Sheet:
    size = _unpacked_size(path)
    check_limit(size, MAX_BYTES, "bytes")
    with _opened(path) as stream:
        start = stream.read(_CHUNK // 4)
        lines = start.split("\n")[: -1 if stream.read(1) else None]
        width = len("a".encode(stream.encoding.removesuffix("-sig")).lstrip(b"\xff\xfe")) or 1
    if not start.strip():
        raise InputError("it is empty")
    if "\0" in start.rstrip("\0"):
        raise InputError("it holds zero bytes, so it is neither text, nor a workbook, nor Parquet")
    check_limit(len(lines) * size / width / len(start), MAX_ROWS, "rows")
    separator, header, first, has_header = _layout(lines[:LOOKED_AT])
    check_limit(len(header), MAX_COLUMNS, "columns")

    def batches(columns: list[int]) -> Iterator[pl.DataFrame]:
        with _opened(path) as stream:
            for _ in range(first):
                stream.readline()
            total = 0
            while chunk := stream.read(_CHUNK) + stream.readline(_CHUNK):
                for _ in range(LOOKED_AT * (chunk.count('"') % 2)):  # A cell with line breaks.
                    chunk += (line := stream.readline(_CHUNK))
                    if line.count('"') % 2:
                        break
                check_limit(total := total + len(chunk), MAX_BYTES, "bytes")
                yield _parsed(chunk, separator, len(header), columns)

    top = "\n".join(lines[first : first + SAMPLE])
    sample = _parsed(top, separator, len(header), list(range(len(header)))).drop(SURPLUS)
    form = f"text with {_SEPARATORS[separator]}"
    form += f", header in line {first}" if has_header else ", no header"
    return Sheet(path.name, form, header, sample, batches, first + 1, separator, has_header)


def _layout(lines: list[str]) -> tuple[str, list[str], int, bool]:
    """The separator that splits the rows most evenly, then the header and the data's first line.

    Decimal commas split rows evenly too, so the other separators come before the comma.
    """
    found = []
    for separator in _SEPARATORS:
        rows, ends = _split(lines, separator)
        widths = Counter(len(row) for row in rows if any(row) and len(row) > 1)
        header, first, has_header = find_header(rows) if widths else ([], 0, False)
        if len(header) > 1:
            share = max(widths[len(header)], max(widths.values()) * (separator != ","))
            share = max(share, max(widths.values()) // 2) // (1 + (separator == " "))
            found.append((share, (separator, header, ([0, *ends])[first], has_header)))
    if not found:
        raise InputError(
            "it holds no table with a column of times and one of numbers, "
            f"separated by {', '.join(_SEPARATORS.values())}"
        )
    most = max(share for share, _ in found)
    even = [layout for share, layout in found if share >= 0.8 * most]
    return next((layout for layout in even if layout[3]), even[0])


def _split(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """Each row's cells, and how many lines have been read at its end."""
    if separator == " ":
        lines = _single_spaced("\n".join(lines)).split("\n")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        read = [(row, reader.line_num) for row in reader]
    except csv.Error:  # A stray quote must not swallow the rows below it.
        read = [(_cells(line, separator), i + 1) for i, line in enumerate(lines)]
    return [row for row, _ in read], [end for _, end in read]


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _single_spaced(text: str) -> str:
    return re.sub(r"(?m)^ +| +$| +(?= )", "", text)


def _parsed(text: str, separator: str, width: int, columns: list[int]) -> pl.DataFrame:
    names = [*map(str, range(width)), SURPLUS]
    wanted = [*map(str, columns), SURPLUS]
    text = _single_spaced(text) if separator == " " else text
    if f'{separator} "' not in text:
        content = (separator.join(names) + "\n" + text).encode()
        try:
            return pl.read_csv(
                content,
                separator=separator,
                columns=wanted,
                infer_schema=False,
                truncate_ragged_lines=True,
            )
        except pl.exceptions.PolarsError:
            pass
    rows, _ = _split(text.removesuffix("\n").split("\n"), separator)
    cells = [[row[c] if c < len(row) else None for row in rows] for c in [*columns, width]]
    return pl.DataFrame(dict(zip(wanted, cells, strict=True)), dict.fromkeys(wanted, pl.String))


@contextmanager
def _opened(path: Path) -> Iterator[io.TextIOWrapper]:
    """The text, with every kind of line end as a newline."""
    try:
        with ExitStack() as stack:
            raw: IO[bytes] = stack.enter_context(path.open("rb"))
            magic, _ = raw.read(8), raw.seek(0)
            for mark, unpack in _PACKINGS.items():
                if magic.startswith(mark):
                    raw = stack.enter_context(unpack(raw))
            if magic.startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(raw))
                raw = stack.enter_context(archive.open(_only_member(archive)))
            # This goes by the byte-order mark, or else by where the first characters have zeros.
            encoding, _ = json.detect_encoding(raw.read(4)), raw.seek(0)
            errors = "exactgym.windows" if encoding.startswith("utf-8") else "replace"
            yield io.TextIOWrapper(raw, encoding, errors)
    except _DAMAGE as error:
        raise InputError(f"it is damaged or cut short: {error}") from None


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    files = (each for each in archive.infolist() if not each.is_dir())
    members = list(islice((it for it in files if not it.filename.startswith("__MACOSX")), 2))
    if len(members) != 1:
        raise InputError("a zip archive must hold just one table; unpack it, and name the files")
    return members[0]


def _unpacked_size(path: Path) -> int:
    """As far as it is known without unpacking. Gzip notes it modulo 2³²."""
    size = path.stat().st_size
    with path.open("rb") as file:
        magic = file.read(4)
        if magic.startswith(b"\x1f\x8b") and size > 18:
            file.seek(-4, 2)
            noted = int.from_bytes(file.read(4), "little")
            # Nothing unpacks to over 1,032 times its size: the end of a file cut short is no size.
            return max(size, noted if noted <= 1032 * size else 0)
    if magic == b"PK\x03\x04" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return _only_member(archive).file_size
    return size
