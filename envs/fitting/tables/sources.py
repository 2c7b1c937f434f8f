"""Text, workbooks, Parquet and data frames, each as a `Sheet`."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import fastexcel
import numpy as np
import polars as pl
from xopen import xopen

from exactgym._support.files import as_path
from exactgym.envs.fitting.options import AS_A_FRAME, FitOptions, flag
from exactgym.envs.fitting.tables.header import TIME_WORDS, find_header, kind_of
from exactgym.errors import InputError, TooLargeError

MAX_ROWS, MAX_COLUMNS = 10_000_000, 20_000
MAX_BYTES, MAX_WORKBOOK_BYTES = 4_000_000_000, 400_000_000
"""Once unpacked. A workbook is read whole."""

_TOP, _SAMPLE = 300, 2000
"""The first rows, in which the header is sought and by which columns are recognised."""
_BATCH_CELLS, _BLOCK_BYTES = 500_000, 4_000_000
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_ENCODINGS = ["utf_32", "utf_16", "utf_16_le", "utf_16_be", "utf_8", "cp1252"]
"""In order of preference. A few names among numbers are too little text to rank readings by how
natural they look, or to tell one code page from another."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """A header and rows. In its frames, column i is called `str(i)`, and holds text or numbers.

    The column after the last holds what a row has beyond the header.
    """

    name: str
    form: str
    """How it is stored, for the account."""
    header: list[str]
    sample: pl.DataFrame
    batches: Callable[[list[int]], Iterator[pl.DataFrame]]
    """All the rows of some columns, a part at a time."""
    first_row: int = 1
    """The number, in the file, of the first row of data."""
    has_header: bool = True
    title: str = ""
    """Whatever stands above the header."""
    separator: str | None = None
    encoding: str | None = None


def check_limit(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise TooLargeError(
            f"it holds {size:,} {unit} or more, and the limit is {limit:,}. "
            "Give a shorter period, or fewer columns."
        )


def path_of(source: Any) -> Path | None:
    return as_path(source) if isinstance(source, str | os.PathLike) else None


@contextmanager
def naming(source: Any) -> Iterator[None]:
    """Any complaint in the block begins with the file's name."""
    name = path_of(source) or "the data frame"
    try:
        yield
    except (InputError, TooLargeError) as error:
        raise type(error)(f"{name}: {error}") from None
    except (pl.exceptions.PolarsError, fastexcel.FastExcelError, zipfile.BadZipFile) as error:
        raise InputError(f"{name}: it cannot be read: {str(error).splitlines()[0]}") from None
    except csv.Error as error:
        raise InputError(f"{name}: it has an unclosed quote: {error}") from None
    except UnicodeError as error:
        advice = f"Save it in one, or give {flag('encoding', 'cp1252')}."
        raise InputError(f"{name}: it mixes encodings: {error}. {advice}") from None
    except OSError as error:
        raise InputError(f"{name}: it cannot be read: {error.strerror or error}") from None


def open_sheet(source: Any, options: FitOptions) -> Sheet:
    """A file is known by its content, whatever its name."""
    if (path := path_of(source)) is None:
        return _typed("the data frame", type(source).__name__, _as_frame(source).lazy())
    if path.exists() and not path.is_file():
        raise InputError("it is a folder or a pipe; name a file")
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return _typed(path.name, "Parquet", pl.scan_parquet(path.absolute(), glob=False))
    if magic == b"\xd0\xcf\x11\xe0":
        return _workbook(path, options.sheet, path.stat().st_size)
    if magic != b"PK\x03\x04":
        return _text(path, None, options.encoding)
    with zipfile.ZipFile(path) as archive:
        sizes = {it.filename: it.file_size for it in archive.infolist() if not it.is_dir()}
    if sizes.keys() & {"[Content_Types].xml", "content.xml"}:
        return _workbook(path, options.sheet, sum(sizes.values()))
    members = [name for name in sizes if not name.startswith("__MACOSX")]
    if len(members) != 1:
        raise InputError("a zip archive must hold just one table; unpack it, and name the files")
    return _text(path, members[0], options.encoding)


@contextmanager
def _unpacked(path: Path, member: str | None) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        file.raw.name = ""  # Or xopen would go by the name, and not by the content.
        if member:
            file = stack.enter_context(zipfile.ZipFile(file).open(member))
        yield stack.enter_context(xopen(file, "rb", threads=0))


def _first_bytes(path: Path, member: str | None) -> bytes:
    """The start of a text, once all of it has proved sound and within the limits."""
    try:
        with _unpacked(path, member) as file:
            start = file.read(_BLOCK_BYTES)
            while not start[-1:].isascii() and (more := file.read(4)):  # End on a whole character.
                start += more
            block, size, lines = start, 0, 0
            while block and size <= MAX_BYTES and lines <= MAX_ROWS + _TOP:
                size, lines = size + len(block), lines + block.count(b"\n")
                block = file.read(_BLOCK_BYTES)
    except Exception as error:  # Each kind of compression has errors of its own.
        raise InputError(f"it is damaged or cut short: {error}") from None
    check_limit(size, MAX_BYTES, "bytes")
    check_limit(lines - _TOP, MAX_ROWS, "rows")
    return start


def _text(path: Path, member: str | None, given: str | None) -> Sheet:
    if not (start := _first_bytes(path, member)).strip():
        raise InputError("it is empty")
    encoding = given or _encoding(start)

    def rows(separator: str) -> Iterator[list[str]]:
        with _unpacked(path, member) as file:
            lines = io.TextIOWrapper(file, encoding, "replace" if given else "strict")
            yield from _records(lines, separator)

    separator = _separator(rows, encoding)
    form = f"text with {_SEPARATORS[separator]}, in {encoding}"
    sheet = _from_rows(path.name, form, lambda: rows(separator))
    return replace(sheet, separator=separator, encoding=encoding)


def _encoding(start: bytes) -> str:
    readings = charset_normalizer.from_bytes(start, threshold=np.inf, cp_isolation=_ENCODINGS)
    names = [it.encoding for it in readings if re.search("[0-9]{2}", str(it))]
    if not names:
        raise InputError(f"it is no table, or needs its encoding: {flag('encoding', 'cp1251')}")
    return min(names, key=_ENCODINGS.index)


def _records(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """A quoted cell may hold line breaks, but a stray quote must not swallow the rows below."""
    is_in_quotes = False

    def closed() -> Iterator[str]:
        nonlocal is_in_quotes
        for line in lines:
            if is_in_quotes and _is_row(line, separator):
                yield '"'
            is_in_quotes = True  # Unless this line ends a row.
            yield line.removeprefix("\ufeff")

    for row in csv.reader(closed(), delimiter=separator, skipinitialspace=True):
        is_in_quotes = False
        yield row


def _is_row(line: str, separator: str) -> bool:
    """Whether it holds a time or the name of one, ahead of any quote that could end a cell."""
    if line.count('"') % 2:
        line = line.partition('"')[0]
    cells = line.split(separator)
    return len(cells) > 1 and any(kind_of(it) == "time" or TIME_WORDS.fullmatch(it) for it in cells)


def _separator(rows: Callable[[str], Iterator[list[str]]], encoding: str) -> str:
    """The first that makes a table, with a header if any does. Decimal commas split rows too."""
    has_header: dict[str, bool] = {}
    for separator in _SEPARATORS:
        with suppress(csv.Error):
            names, end = find_header(list(islice(rows(separator), _TOP)))
            if names:
                has_header[separator] = end > 0 and (separator != " " or not has_header)
    if not has_header:
        raise InputError(
            f"read as {encoding}, it holds no table with a column of times and one of numbers, "
            f"separated by {', '.join(_SEPARATORS.values())}. If it has another encoding, give "
            f"{flag('encoding')}. {AS_A_FRAME}"
        )
    return max(has_header, key=has_header.__getitem__)


def _workbook(path: Path, wanted: str | None, size: int) -> Sheet:
    check_limit(size, MAX_WORKBOOK_BYTES, "bytes once unpacked")
    book = fastexcel.read_excel(path.read_bytes())
    names = [it for it in book.sheet_names if (wanted or "").casefold() in it.casefold()]
    tables, visible = {}, []
    for name in [wanted] if wanted and wanted in names else names:
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
        cells = sheet.to_polars().fill_null("")
        header, end = find_header(cells.head(_TOP).rows())
        if header and len(cells) > end + 2:
            tables[name] = cells
            visible += [name] if sheet.visible == "visible" else []
    if len(names := visible or list(tables)) != 1:
        raise InputError(
            f"{len(names) or 'none'} of its sheets could be meant; "
            f"choose one of {', '.join(map(repr, names or book.sheet_names))} with {flag('sheet')}"
        )
    return _from_rows(path.name, f"sheet {names[0]!r}", tables[names[0]].iter_rows)


def _from_rows(name: str, form: str, rows: Callable[[], Iterator[Sequence[str]]]) -> Sheet:
    top = list(islice(rows(), _TOP + _SAMPLE))
    header, end = find_header(top[:_TOP])
    check_limit(len(header), MAX_COLUMNS, "columns")

    def framed(part: Iterable[Sequence[str]], columns: Sequence[int]) -> pl.DataFrame:
        cells = [row[c] if c < len(row) else "" for row in part for c in columns]
        named = {str(c): cells[i :: len(columns)] for i, c in enumerate(columns)}
        return pl.DataFrame(named, dict.fromkeys(named, pl.String))

    def batches(columns: list[int]) -> Iterator[pl.DataFrame]:
        data = islice(rows(), end, None)
        while len(batch := framed(islice(data, _BATCH_CELLS // len(columns)), columns)):
            yield batch

    form += f", header in row {end}" if end else ", no header"
    sample = framed(top[end:], range(len(header)))
    title = " ".join(cell for row in top[:end][:-1] for cell in row)
    return Sheet(name, form, header, sample, batches, end + 1, end > 0, title)


def _typed(name: str, form: str, table: pl.LazyFrame) -> Sheet:
    """Numbers stay numbers. Times become text, so that there is one way to read them."""
    check_limit(rows := table.select(pl.len()).collect().item(), MAX_ROWS, "rows")
    if not rows:
        raise InputError("it is empty")
    schema = table.collect_schema()
    plain = [_plain(pl.nth(c), kind).alias(str(c)) for c, kind in enumerate(schema.dtypes())]
    plain.append(pl.lit("").alias(str(len(plain))))

    def batches(columns: list[int]) -> Iterator[pl.DataFrame]:
        for first in range(0, rows, _BATCH_CELLS):
            yield table.slice(first, _BATCH_CELLS).select(plain[c] for c in columns).collect()

    return Sheet(name, form, schema.names(), table.head(_SAMPLE).select(plain).collect(), batches)


def _plain(column: pl.Expr, kind: pl.DataType) -> pl.Expr:
    if isinstance(kind, pl.Datetime):
        return column.dt.to_string("%Y-%m-%d %H:%M:%S%.f" + ("%:z" if kind.time_zone else ""))
    if kind.is_nested() or kind in (pl.Object, pl.Binary) or isinstance(kind, pl.Duration):
        return pl.repeat(None, pl.len(), dtype=pl.String)
    if kind.is_integer():
        return column
    return column.cast(pl.Float64 if kind.is_numeric() else pl.String)


def _as_frame(source: Any) -> pl.DataFrame:
    """From Polars, pandas or a dictionary of columns. Neither pandas nor PyArrow is imported."""
    if isinstance(source, pl.LazyFrame | pl.DataFrame):
        return source.lazy().head(MAX_ROWS + 1).collect()
    if hasattr(source, "reset_index"):
        check_limit(len(source), MAX_ROWS, "rows")
        is_counter = type(source.index).__name__ == "RangeIndex" and source.ndim == 2
        source = source.reset_index(drop=is_counter, allow_duplicates=True)
    elif not isinstance(source, Mapping):
        raise InputError(
            "the data must be a file's path, a pandas or Polars DataFrame, or a dictionary of "
            f"columns, not a {type(source).__name__}"
        )
    columns: dict[str, pl.Series] = {}
    for name, column in source.items():
        values = np.asarray(column)
        if values.ndim != 1:
            raise InputError(f"its column {name!r} has shape {values.shape}; it must be a list")
        unique = f"{name} ({len(columns) + 1})" if str(name) in columns else str(name)
        if values.dtype.kind == "M":
            columns[unique] = pl.Series(values.astype("datetime64[us]"))
        elif values.dtype.kind in "iuf":
            columns[unique] = pl.Series(values)
        else:
            columns[unique] = pl.Series([None if it is None else str(it) for it in values])
    return pl.DataFrame(columns)
