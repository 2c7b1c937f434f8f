"""Cells to times, as they are written. Times are microseconds from 1970, as floats with NaN."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from exactgym._support.arrays import Floats
from exactgym.envs.fitting.options import DAY, HOUR, MINUTE, SECOND, flag
from exactgym.envs.fitting.tables.numbers import as_numbers
from exactgym.errors import InputError

_CLOCK = (
    r"(?i)^(?<date>.*?)[\sT,_]*(?:at |um |- )?(?<h>\d{1,2})[:h](?<m>\d\d)"
    r"(?::(?<s>\d\d(?:[.,]\d+)?))?\s*(?<half>[ap]\.? ?m\b\.?)?\s*(?<utc>z\b|utc|gmt)?"
    r"(?:(?<sign>[-+])(?<oh>\d\d?):?(?<om>\d\d)?\b)?(?:.*?(?<year> \d{4})$)?"
)
_REWRITES = {
    r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[T _]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z|[-+]\d+)?$": (
        "$1-$2-$3 $4:$5:0${6}$7"
    ),
    r":0(\d\d)": ":$1",
    r":0([^\d]|$)": "$1",
    r"^(20\d\d)([01]\d)([0-3]\d)([0-2]\d)$": "$1-$2-$3 $4:00",
    r"^(\d{4}-\d\d-\d\d)[T ](\d\d)(Z?)$": "$1 $2:00$3",
    r"(\d{4},?) (\d\d?)\.(\d\d)(?:\.\d\d)?$": "$1 $2:$3",
    r"(?i) (\d\d?) ?([ap]m)$": " $1:00 $2",
}
_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|mrz|maer|mrt|maart",
    "apr|avr|abr",
    "may|mai|mei|mag|maj",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|dic|des",
)
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_EPOCH, _SPREADSHEET_EPOCH = date(1970, 1, 1), date(1899, 12, 30)
_MOST_OFFSETS = 3
"""With more, "13:00-14:00" is an interval and not an offset from UTC."""
_MOST_DATES = 100_000


@dataclass(frozen=True, eq=False)
class Written:
    """What a column of times says."""

    times: Floats
    offsets: Floats
    """From UTC; NaN where none is given."""
    has_dates: bool = True


def as_times(column: pl.Series, order: str | None, *, seconds: bool = False) -> Written:
    """Numbers count from 1970 in UTC, or are a spreadsheet's days, or else `seconds` of one day."""
    cells = column.cast(pl.String).str.replace_all(r"[\s\p{Cf}]+", " ").str.strip_chars(" '\"=")
    top = cells.drop_nulls().head(200)
    is_compact = top.str.contains(
        r"^(?:(?:19|20)\d\d[01]\d[0-3]\d|20\d\d[01]\d[0-3]\d(?:\d\d){1,3})$"
    )
    if 2 * (np.isfinite(as_numbers(top, ".")) & ~is_compact.to_numpy()).sum() > len(top):
        return _counted(as_numbers(cells, "."), seconds)
    if not top.str.contains(r"\d:\d\d").all():
        for pattern, replacement in _REWRITES.items():
            cells = cells.str.replace(pattern, replacement)
    parts = cells.str.extract_groups(_CLOCK).struct.unnest()
    hour, minute, second, away, minutes_away = (
        parts[name].str.replace(",", ".").cast(pl.Float64).fill_null(0).to_numpy()
        for name in ("h", "m", "s", "oh", "om")
    )
    half = parts["half"].str.to_lowercase().str.head(1).fill_null("")
    hour = np.where((half != "").to_numpy(), hour % 12 + 12 * (half == "p").to_numpy(), hour)
    clock = hour * HOUR + minute * MINUTE + np.rint(second * SECOND)
    clock[(clock > DAY) | (minute > 59) | (second >= 61)] = np.nan
    sign = parts["sign"].replace_strict({"+": 1.0, "-": -1.0}, default=None).to_numpy()
    offsets = sign * (away * HOUR + minutes_away * MINUTE)
    offsets[np.isnan(offsets) & parts["utc"].is_not_null().to_numpy()] = 0
    if len(np.unique(offsets[np.isfinite(offsets)])) > _MOST_OFFSETS:
        offsets[:] = np.nan
    year = pl.when(pl.col("date").str.contains(r"\d{4}")).then(None).otherwise("year")
    dates = parts.select((pl.col("date") + year.fill_null("")).fill_null(cells)).to_series()
    is_bare = dates.str.contains(r"^(1899-12-3[01]|1900-01-01)?$").fill_null(False)
    is_bare &= parts["h"].is_not_null()
    if 2 * is_bare.sum() > cells.count():
        return Written(np.where(is_bare.to_numpy(), clock, np.nan), offsets, has_dates=False)
    return Written(_days(dates, order) * DAY + clock, offsets)


def _counted(numbers: Floats, seconds: bool) -> Written:
    usual, none = np.nanmedian(numbers), np.full(len(numbers), np.nan)
    if usual > 1e8:  # Seconds, milliseconds and so on: only one puts the times in our age.
        times = np.rint(numbers * SECOND / 1000 ** np.floor(np.log10(usual / 1e8) / 3))
        return Written(_plausible(times), np.zeros(len(numbers)))
    if seconds:
        is_sane = (numbers >= 0) & (numbers <= 1e8)
        return Written(np.where(is_sane, np.rint(numbers * SECOND), np.nan), none, has_dates=False)
    days = np.where(numbers > 10_000, numbers, np.nan) - (_EPOCH - _SPREADSHEET_EPOCH).days
    return Written(_plausible(np.rint(days * 1440) * MINUTE), none)


def _plausible(times: Floats) -> Floats:
    return np.where((times > -70 * 365 * DAY) & (times < 230 * 365 * DAY), times, np.nan)


def _days(dates: pl.Series, order: str | None) -> Floats:
    """Days from 1970. The distinct dates are few, so each is read by itself."""
    texts = dates.drop_nulls().unique(maintain_order=True).head(_MOST_DATES).to_list()
    parts = [_parts(text) for text in texts]
    read = {
        name: np.array([_day(*each, name) for each in parts], dtype=np.float64)
        for name in ([order] if order else _ORDERS)
    }
    days = read[order or _order_of(texts, read)]
    table = dates.replace_strict(texts, days.tolist(), default=None, return_dtype=pl.Float64)
    return table.to_numpy() if texts else np.full(len(dates), np.nan)


def _order_of(texts: list[str], read: dict[str, Floats]) -> str:
    """The order under which the most dates exist, or a refusal if two could be right."""
    valid = {name: np.isfinite(days) for name, days in read.items()}
    counts = {name: int(each.sum()) for name, each in valid.items()}
    best = [name for name in read if counts[name] == max(counts.values())]
    if not counts[best[0]]:
        return best[0]
    if "ymd" in best:  # With years of two digits, a wrong order scatters the dates over decades.
        spans = {name: np.ptp(read[name][valid[name]]) for name in best}
        is_tight = all(spans["ymd"] < spans[name] for name in best if name != "ymd")
        best = ["ymd"] if is_tight else best[:-1]
    only = {a: valid[a] & ~valid[b] for a, b in (("dmy", "mdy"), ("mdy", "dmy"))}
    advice = f"Give {flag('date_order', 'dmy')}, or mdy."
    if best != ["ymd"] and 10 * min(map(np.sum, only.values())) > max(map(np.sum, only.values())):
        first, second = (texts[each.argmax()] for each in only.values())
        raise InputError(f"{first} has the day first, but {second} the month. {advice}")
    differ = valid["dmy"] & (read["dmy"] != read["mdy"])
    # Nobody who writes dates with points puts the month first.
    if len(best) > 1 and differ.any() and "." not in (text := texts[differ.argmax()]):
        raise InputError(f"in dates such as {text}, the day or the month could be first. {advice}")
    return best[0]


def _parts(text: str) -> tuple[list[str], str | None]:
    """A date's three numbers, and their order if the date itself shows it."""
    text = unicodedata.normalize("NFKD", text[:80]).encode("ascii", "replace").decode().lower()
    text = re.sub(r"(?<=[a-z])\?", "", text)  # Accents.
    if found := re.fullmatch(r"(\d{4})-?w(\d\d)", text):
        with suppress(ValueError):
            text = str(date.fromisocalendar(int(found[1]), int(found[2]), 1))
    if found := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return list(found.groups()), "ymd"
    numbers, words = re.findall(r"\d+", text), re.findall(r"[a-z]{3,}", text)
    months = [i + 1 for word in words for i, it in enumerate(_MONTHS) if re.match(it, word)]
    if months and len(numbers) == 2:  # The last such word, since "mardi" is a day.
        return [numbers[0], str(months[-1]), numbers[1]], "ymd" if len(numbers[0]) == 4 else "dmy"
    if re.fullmatch(r"\d{4}[-/]\d\d", text):
        numbers.append("1")
    return numbers, "ymd" if numbers and len(numbers[0]) == 4 else None


def _day(numbers: list[str], own_order: str | None, order: str) -> float:
    if len(numbers) != 3:
        return np.nan
    year, month, day = (numbers[place] for place in _ORDERS[own_order or order])
    full = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 70 else 1900)
    try:
        return (date(full, int(month), int(day)) - _EPOCH).days if 1900 <= full < 2200 else np.nan
    except (ValueError, OverflowError):
        return np.nan
