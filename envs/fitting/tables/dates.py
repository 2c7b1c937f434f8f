"""Cells to times, as they are written. Times are microseconds from 1970, as floats with NaN."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import polars as pl

from exactgym._support.arrays import Floats
from exactgym.envs.fitting.options import DAY, HOUR, MINUTE, SECOND, flag
from exactgym.envs.fitting.tables.numbers import as_numbers
from exactgym.errors import InputError

_CELL = (
    r"(?i)^(?<date>.*?)[ T,_]*(?:at |um |- )?(?<h>\d{1,2})[:h](?<m>\d\d)"
    r"(?::(?<s>\d\d(?:[.,]\d+)?))? ?(?<half>[ap]\.? ?m\b\.?)? ?(?<utc>z\b|utc|gmt)?"
    r"(?:(?<sign>[-+])(?<oh>\d\d?):?(?<om>\d\d)?\b)?(?:(?<until>.*\d:\d\d.*)|(?<rest>.*))$"
)
_CLOCKS_WITHOUT_COLON = {
    r"^((?:19|20)\d\d[01]\d[0-3]\d)[T _]?([0-2]\d)([0-5]\d)([0-5]\d)(Z|[-+]\d+)?$": "$1 $2:$3:$4$5",
    r"^((?:19|20)\d\d[01]\d[0-3]\d)[T _]?([0-2]\d)([0-5]\d)(Z|[-+]\d+)?$": "$1 $2:$3$4",
    r"^(20\d\d[01]\d[0-3]\d)([0-2]\d)(Z?)$": "$1 $2:00$3",
    r"^(\d{4}-\d\d-\d\d|\d\d?[-./]\d\d?[-./]\d{4})[T ](?:HE? ?)?(\d\d?)(Z?)$": "$1 $2:00$3",
    r"(\d{4},?) (\d\d?)\.(\d\d)(?:\.\d\d)?$": "$1 $2:$3",
    r"(?i)(^| )(\d\d?) ?([ap]m)$": "$1$2:00 $3",
    r"(^|\d{4} |-\d\d )(\d\d?) ?[-–] ?(\d\d?)$": "$1$2:00 - $3:00",
    r"(?i)^(?:he?|hour) ?(\d\d?)$|^(\d\d?) ?[ab*]$": "$1$2",
}
_NAMED = ("%Y M%m %d", "%d M%m %Y", "M%m %d %Y", "%d M%m %y", "M%m %d %y")
_FORMATS = ("%Y %m %d", *_NAMED, "%G W%V %u", "%Y %m")
"""Of a date's numbers, in which M marks a month that was named. These show their own order."""
_ORDERS = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y"), "ymd": ("%y %m %d",)}
_MONTHS = (
    "jan|ene|gen feb|fev mar|mrz|maer|mrt|maart apr|avr|abr may|mai|mei|mag|maj jun|juin|giu "
    "jul|juil|lug aug|aou|ago sep|set oct|okt|ott|out nov dec|dez|dic|des"
)
_EPOCH, _SERIAL_OF_EPOCH = datetime(1970, 1, 1), 25_569
_MOST_OFFSETS = 3
"""With more, "13:00-14:00" is a range and not an offset from UTC."""
_LEAST_SECONDS = 30
"""A book whose times span less counts a spreadsheet's days, not the seconds of one day."""
_DRIFT = 5 * SECOND
_LAST_MOMENTS = (-1, -1000, -3000)
"""Databases end a period at 59.999999, 59.999 or 59.997 seconds, which is still within it."""


@dataclass(frozen=True, eq=False)
class Written:
    """What a column of times says."""

    times: Floats
    offsets: Floats
    """From UTC; NaN where none is given."""
    has_dates: bool = True
    stamps: str | None = None
    """Whether the cells themselves show that they mark a period's "start" or its "end"."""


def split(column: pl.Series, date_format: str | None = None) -> pl.DataFrame:
    """Each cell as a `number`, or as its `date` (still text), `clock` and `offset`.

    This needs no other rows and keeps little, so a long table is split a part at a time.
    """
    cells = column.cast(pl.String).str.replace_all(r"[\s\p{Cf}]{2,}|[\s\p{Cf}--[ ]]", " ")
    cells = cells.str.strip_chars(" '\"=").replace("", None)
    if date_format:
        if re.search("%[UVW]", date_format) and not re.search("%[aAuwdj]", date_format):
            cells, date_format = cells + " 1", date_format + " %u"  # A week counts only with a day.
        read = {text: _parsed(text, (date_format,)) for text in cells.drop_nulls().unique()}
        cells = pl.Series([read.get(it) and str(read[it]) for it in cells], dtype=pl.String)
    if not cells.head(200).str.contains(r"\d:\d\d").all():
        for pattern, replacement in _CLOCKS_WITHOUT_COLON.items():
            cells = cells.str.replace(pattern, replacement)
    parts = cells.str.extract_groups(_CELL).struct.unnest()
    hour, minute, second, away, minutes_away = (
        pl.col(name).str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)
        for name in ("h", "m", "s", "oh", "om")
    )
    is_pm = pl.col("half").str.contains("[pP]")
    hour = pl.when(is_pm.is_null()).then(hour).otherwise(hour % 12 + 12 * is_pm)
    clock = hour * HOUR + minute * MINUTE + (second * SECOND).round()
    sign = pl.col("sign").replace_strict({"+": 1.0, "-": -1.0}, default=None)
    offset = sign * (away * HOUR + minutes_away * MINUTE)
    date = (pl.col("date") + " " + pl.col("rest").fill_null("")).str.strip_chars()
    is_number = parts["h"].is_null() & ~cells.str.contains(r"^(19|20)\d\d[01]\d[0-3]\d$|\d[-/]\d")
    numbers = pl.Series(as_numbers(cells.set(~is_number.fill_null(False), None), "."))
    return parts.select(
        number=numbers,
        date=pl.when(numbers.is_nan()).then(date.fill_null(cells)).cast(pl.Categorical),
        clock=pl.when(clock <= DAY, minute < 60, second < 61).then(clock),
        offset=offset.fill_null(pl.when(pl.col("utc").is_not_null()).then(0)),
        is_range=pl.col("until").is_not_null(),
    )


def as_times(parts: pl.DataFrame, order: str | None, *, seconds: bool = False) -> Written:
    """The times of a whole column that was `split`. With `seconds`, numbers may be a day's."""
    numbers, dates = parts["number"].to_numpy(), parts["date"]
    if np.isfinite(numbers).sum() > dates.count():
        return _counted(numbers, seconds)
    clock, offsets = parts["clock"].to_numpy(), parts["offset"].to_numpy()
    stamps = "start" if 2 * parts["is_range"].sum() > dates.count() else None
    if parts["offset"].drop_nulls().n_unique() > _MOST_OFFSETS:
        offsets, stamps = offsets * np.nan, "start"
    texts = dates.drop_nulls().unique(maintain_order=True).to_list()
    bare = [it for it in texts if re.fullmatch(r"1899-12-3[01]|1900-01-01|(?i:[a-z]{0,4})", it)]
    is_bare = dates.is_in(bare).fill_null(False).to_numpy()
    has_dates = 2 * is_bare.sum() <= dates.count() or not np.nansum(clock)
    if has_dates:
        table = dict(zip(texts, _days(texts, order).tolist(), strict=True))
        days = dates.replace_strict(table, default=None, return_dtype=pl.Float64).to_numpy()
    else:
        days = np.where(is_bare, 0, np.nan)
    if stamps is None and (clock == DAY).any() and not (clock[np.isfinite(days)] == 0).any():
        stamps = "end"
    times = days * DAY + clock
    return Written(times if seconds else _steadied(times), offsets, has_dates, stamps)


def _counted(numbers: Floats, seconds: bool) -> Written:
    """Numbers count from 1970 in UTC, or are a spreadsheet's days, or else seconds of one day."""
    usual, none = np.nanmedian(numbers), np.full(len(numbers), np.nan)
    if usual > 1e8:  # Seconds, milliseconds and so on: only one puts the times in our age.
        times = np.rint(numbers * SECOND / 1000 ** np.floor(np.log10(usual / 1e8) / 3))
        return Written(_plausible(times), np.zeros(len(numbers)))
    if seconds and (usual < 30_000 or np.nanmax(numbers) - np.nanmin(numbers) > _LEAST_SECONDS):
        is_sane = (numbers >= 0) & (numbers <= 1e8)
        return Written(np.where(is_sane, np.rint(numbers * SECOND), np.nan), none, has_dates=False)
    days = np.where(numbers > 10_000, numbers, np.nan) - _SERIAL_OF_EPOCH
    grain = SECOND / 1000 if seconds else MINUTE
    return Written(_plausible(_steadied(np.rint(days * DAY / grain) * grain)), none)


def _plausible(times: Floats) -> Floats:
    return np.where((times > -70 * 365 * DAY) & (times < 230 * 365 * DAY), times, np.nan)


def _steadied(times: Floats) -> Floats:
    """Whole minutes, if all the times only drift around them, as a spreadsheet's do."""
    whole = np.rint(times / MINUTE) * MINUTE
    drifts = np.unique((times - whole)[np.isfinite(times)])
    is_meant = len(drifts) == 1 and (drifts[0] in _LAST_MOMENTS or abs(drifts[0]) >= SECOND)
    return times if is_meant or abs(drifts).max(initial=0) >= _DRIFT else whole


def _days(texts: list[str], order: str | None) -> Floats:
    """Days from 1970 of distinct dates, in the one order under which the most of them exist."""
    numbers = [_numbers_in(text) for text in texts]
    own = [_parsed(it, _FORMATS) for it, _ in numbers]
    words = np.array([count for _, count in numbers])
    read = {}
    for name in [order] if order else _ORDERS:
        dates = (
            day or _parsed(it, _ORDERS[name]) for day, (it, _) in zip(own, numbers, strict=True)
        )
        days = (
            _plausible(np.array([(it - _EPOCH).days * DAY if it else np.nan for it in dates])) / DAY
        )
        # A word that all dates have is a weekday or a zone. One that only some have is "Total".
        read[name] = np.where(words > words[np.isfinite(days)].min(initial=99), np.nan, days)
    most = max(np.isfinite(days).sum() for days in read.values())
    best = {name: days for name, days in read.items() if np.isfinite(days).sum() == most}
    if most and "ymd" in best and len(best) > 1:  # A year taken for a day scatters the dates.
        spans = {name: np.nanmax(days) - np.nanmin(days) for name, days in best.items()}
        if min(spans, key=spans.__getitem__) == "ymd":
            return best["ymd"]
    if not order:
        dmy, mdy = read["dmy"], read["mdy"]
        only = [np.isfinite(a) & np.isnan(b) for a, b in ((dmy, mdy), (mdy, dmy))]
        fewer, more = sorted(map(np.sum, only))
        differ = np.isfinite(dmy + mdy) & (dmy != mdy)
        # Nobody who writes dates with points puts the month first.
        is_open = differ.any() and not more and "." not in texts[differ.argmax()]
        if best.keys() != {"ymd"} and (is_open or 10 * fewer > more):
            raise InputError(
                f"in dates such as {texts[differ.argmax()]}, the day or the month could be first"
                f"{', and both orders occur' if fewer else ''}. "
                f"Give {flag('date_order', 'dmy')}, or mdy."
            )
    return next(iter(best.values()))


def _numbers_in(text: str) -> tuple[str, int]:
    """A date as `_FORMATS` have it, and how many words it holds besides."""
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text[:80].lower()))
    if week := re.fullmatch(r"(\d{4})-?w(\d\d)", text):
        return f"{week[1]} W{week[2]} 1", 0
    text = re.sub(r"\b(\d{4})(\d\d)(\d\d)\b", r"\1 \2 \3", text)
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\(.*time\)", "", text)
    parts = re.findall(r"\d+|[^\W\d]{2,}(?:-feira)?", text)
    numbers = {i: part for i, part in enumerate(parts) if part.isdigit()}
    if len(numbers) == 2:
        for i in reversed(range(len(parts))):  # The last such word, since "mardi" is a day.
            months = [m for m, it in enumerate(_MONTHS.split(), 1) if re.match(it, parts[i])]
            if months and len(numbers) == 2:
                numbers[i] = f"M{months[0]}"
    return " ".join(numbers[i] for i in sorted(numbers)), len(parts) - len(numbers)


def _parsed(text: str, formats: tuple[str, ...]) -> datetime | None:
    for each in formats:
        with suppress(ValueError, re.error):
            return datetime.strptime(text, each)
    return None
