"""Order-book snapshots, each reduced to its depth, its spread and the shares that it shows."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.options import SECOND, FitOptions, flag
from exactgym.envs.fitting.tables.columns import folded, listed, time_columns
from exactgym.envs.fitting.tables.numbers import as_numbers
from exactgym.envs.fitting.tables.rows import Rows, read_rows
from exactgym.envs.fitting.tables.sources import Sheet, naming, open_sheet, path_of
from exactgym.errors import InputError

LEVELS = 10
"""Of the asks, from which the depth is taken."""

_SIDES = {"ask": r"ask|offer|sell|^a[pqsv] ?\d", "bid": r"bid|buy|^b[pqsv] ?\d"}
_SIZE = r"size|sz|qty|quantity|amount|vol|shares|^[ab][qsv] ?\d"
_NEITHER = r"\bct\b|count|orders|num|time|exch|\bid\b"
_LOBSTER_SCALE = 1e-4
_FAULT = "whose book is crossed, has fewer than two asks, or holds a bad cell"


def read_snapshots(sources: Sequence[Any], options: FitOptions, account: Account) -> list[Rows]:
    """A table for each source. LOBSTER's message files only lend their times to its books."""
    if options.column is not None:
        raise InputError(f"{flag('column')} is not for order books, whose names tell their columns")
    messages = {_messages_of(path) for path in map(path_of, sources) if path}
    tables = []
    for source in (each for each in sources if path_of(each) not in messages - {None}):
        with naming(source):
            sheet = open_sheet(source, options)
            times: tuple[list[int], list[int]] | Floats
            if sheet.has_header:
                times, columns = time_columns(sheet, options, seconds=True), _named_columns(sheet)
                bids = as_numbers(sheet.sample[str(columns[0])], options.decimal or ".")
                units = options.price_units(bids)
                if not (options.price_scale or np.nansum(bids % 1)):
                    account.note(f"The bids are whole. For ticks, give {flag('price_scale')}.")
            else:
                times, columns = _lobster(sheet, path_of(source), options)
                units = 1 / (options.price_scale or _LOBSTER_SCALE)
            reduce = partial(_measured, units=units)
            tables.append(read_rows(sheet, times, columns, options, account, reduce, _FAULT))
    return tables


def _measured(cells: Floats, units: float) -> Floats:
    """From rows of the best bid, and then each ask's price and size, to depth, spread, size, bid.

    Buying the shares ahead of the last ask moves the price to it. Their ratio is the depth.
    """
    bid, prices, sizes = cells[:, 0] / units, cells[:, 1::2] / units, cells[:, 2::2]
    is_filled = np.isfinite(prices) & (sizes > 0)
    count = is_filled.sum(axis=1)
    last = prices[np.arange(len(prices)), count - 1]
    ahead = np.where(np.arange(sizes.shape[1]) < count[:, None] - 1, sizes, 0).sum(axis=1)
    is_sound = (count > 1) & (bid > 0) & (bid <= prices[:, 0])
    is_sound &= (~is_filled[:, 1:] | (np.diff(prices, axis=1) > 0) & is_filled[:, :-1]).all(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        depth = ahead / (last - prices[:, 0])
    measures = np.column_stack([depth, prices[:, 0] - bid, ahead, bid])
    return np.where(is_sound[:, None], measures, np.nan)


def _named_columns(sheet: Sheet) -> list[int]:
    """As `_measured` takes them, from names such as ask_price_1, asks[0].amount or AskPx01."""
    found: dict[tuple[str, bool], dict[int, list[int]]] = {}
    for column, name in enumerate(map(folded, sheet.header)):
        sides = [side for side, words in _SIDES.items() if re.search(words, name)]
        if len(sides) == 1 and (level := re.search(r"\d+", name)) and not re.search(_NEITHER, name):
            kind = sides[0], bool(re.search(_SIZE, name))
            found.setdefault(kind, {}).setdefault(int(level[0]), []).append(column)
    kinds = ("bid", False), ("ask", False), ("ask", True)
    bids, prices, sizes = (found.get(kind, {}) for kind in kinds)
    levels = sorted(prices.keys() & sizes.keys())[:LEVELS]
    if len(levels) < 2 or not bids:
        raise InputError(
            "it needs the best bid and two or more levels of asks, with names such as bid_price_1, "
            f"ask_price_1, ask_size_1, ask_price_2 and ask_size_2. It has: {listed(sheet)}"
        )
    wanted = [bids[min(bids)], *(each[level] for level in levels for each in (prices, sizes))]
    if twice := [columns for columns in wanted if len(columns) > 1]:
        raise InputError(f"the columns {listed(sheet, twice[0])} could be the same; keep one")
    return [column for (column,) in wanted]


def _lobster(sheet: Sheet, path: Path | None, options: FitOptions) -> tuple[Floats, list[int]]:
    """Each level is an ask's price and size, and a bid's. The message file holds the seconds."""
    messages = path and _messages_of(path)
    if not messages or len(sheet.header) % 4 or len(sheet.header) < 8:
        raise InputError(
            "it has no header, so it must be LOBSTER's: two or more levels of four columns, with "
            "'orderbook' in its name, and its 'message' file beside it"
        )
    with naming(messages):
        times = open_sheet(messages, options)
        seconds = np.concatenate([as_numbers(batch["0"], ".") for batch in times.batches([0])])
    day = re.search(r"(?:19|20)\d\d-(?:0[1-9]|1[0-2])-[0-3]\d", messages.name)
    midnight = np.datetime64(day[0] if day else 0, "us").astype(np.float64)
    levels = range(min(len(sheet.header) // 4, LEVELS))
    return midnight + np.rint(seconds * SECOND), [2, *(4 * it + i for it in levels for i in (0, 1))]


def _messages_of(path: Path) -> Path | None:
    is_book = "orderbook" in path.name
    return path.with_name(path.name.replace("orderbook", "message")) if is_book else None
