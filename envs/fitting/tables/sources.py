"""Text, workbooks, Parquet and data frames, each as a `Sheet`."""

import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fastexcel
import numpy as np
import polars as pl

from exactgym._support.files import as_path
from exactgym.envs.fitting.options import flag
from exactgym.envs.fitting.tables.header import LOOKED_AT, find_header
from exactgym.envs.fitting.tables.sheet import (
    MAX_ROWS,
    MAX_WORKBOOK_BYTES,
    SAMPLE,
    Sheet,
    check_limit,
)
from exactgym.envs.fitting.tables.text import read_text
from exactgym.errors import InputError, TooLargeError

_BATCH_CELLS = 4_000_000
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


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
    except OSError as error:
        raise InputError(f"{name}: it cannot be read: {error.strerror or error}") from None


def open_sheet(source: Any, sheet: str | None = None) -> Sheet:
    """A file is known by its content, whatever its name."""
    if (path := path_of(source)) is None:
        frame = _as_frame(source)
        return _typed("the data frame", type(source).__name__, frame.lazy(), len(frame))
    if path.exists() and not path.is_file():
        raise InputError("it is a folder or a pipe; name a file")
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        table = pl.scan_parquet(path.absolute(), glob=False)
        return _typed(path.name, "Parquet", table, table.select(pl.len()).collect().item())
    if magic == _OLD_WORKBOOK:
        return _workbook(path, sheet, path.stat().st_size)
    if magic == b"PK\x03\x04":
        with zipfile.ZipFile(path) as archive:
            names, size = archive.namelist(), sum(it.file_size for it in archive.infolist())
        if {"[Content_Types].xml", "content.xml"} & set(names):
            return _workbook(path, sheet, size)
    return read_text(path)


def _workbook(path: Path, wanted: str | None, size: int) -> Sheet:
    check_limit(size, MAX_WORKBOOK_BYTES, "bytes once unpacked")
    book = fastexcel.read_excel(path.read_bytes())
    names = [it for it in book.sheet_names if wanted is None or wanted.casefold() in it.casefold()]
    tables = {}
    for name in [wanted] if wanted is not None and wanted in names else names:
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
        cells = sheet.to_polars()
        header, first, has_header = find_header(cells.head(LOOKED_AT).rows())
        if len(header) > 1 and len(cells) > first + 2:
            tables[name] = (sheet.visible == "visible", cells[first:], header, first, has_header)
    tables = {name: table for name, table in tables.items() if table[0]} or tables
    if len(tables) != 1:
        raise InputError(
            f"{len(tables) or 'none'} of its sheets could be meant; "
            f"choose one of {', '.join(map(repr, tables or book.sheet_names))} with {flag('sheet')}"
        )
    ((name, (_, cells, header, first, has_header)),) = tables.items()
    cells.columns = [str(c) for c in range(cells.width)]
    form = f"sheet {name!r}" + (f", header in row {first}" if has_header else ", no header")

    def batches(columns: list[int]) -> Iterator[pl.DataFrame]:
        yield cells.select(map(str, columns))

    return Sheet(path.name, form, header, cells.head(SAMPLE), batches, first + 1, None, has_header)


def _typed(name: str, form: str, table: pl.LazyFrame, rows: int) -> Sheet:
    """Numbers stay numbers. Times become text, so that there is one way to read them."""
    check_limit(rows, MAX_ROWS, "rows")
    if not rows:
        raise InputError("it is empty")
    schema = table.collect_schema()
    plain = [_plain(pl.nth(c), kind).alias(str(c)) for c, kind in enumerate(schema.dtypes())]

    def batches(columns: list[int]) -> Iterator[pl.DataFrame]:
        size = _BATCH_CELLS // len(columns)
        for first in range(0, rows, size):
            yield table.slice(first, size).select(plain[c] for c in columns).collect()

    return Sheet(name, form, schema.names(), table.head(SAMPLE).select(plain).collect(), batches)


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
    if isinstance(source, pl.LazyFrame):
        source = source.head(MAX_ROWS + 1).collect()
    if isinstance(source, pl.DataFrame):
        return source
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
