"""One value in each of a model's periods, from rows at any times."""

import hashlib
from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.fitting.options import DAY, flag, shown
from exactgym.errors import TooLargeError

MAX_PERIODS = 10_000_000
_A_MONDAY = 4 * DAY
"""Periods are counted from its midnight, so that days and weeks begin where they should."""


@dataclass(frozen=True, eq=False)
class Periods:
    """A series in the order of time. The values of a period that was skipped are NaN."""

    starts: Floats
    """[period], on the market's clock."""
    values: Floats
    """[period, k]"""
    column: str
    where: dict[str, str]
    """The column and the rows that were read, by their full names."""
    spreads: Floats | None = None
    """[period, venue]: the best ask less the best bid, if these are order books."""
    sizes: Floats | None = None
    """[period, venue]: the shares on offer in the levels that the depth is taken from."""

    @property
    def digest(self) -> str:
        """The same for the same values, whatever file they came from."""
        known = self.values[np.isfinite(self.values)].astype("<f4") + np.float32(0)
        return hashlib.sha256(known.tobytes()).hexdigest()[:16]


def grid(times: Floats, step: int, cycle: int = 1) -> tuple[Floats, Ints]:
    """The starts of whole cycles of periods that cover these times, and each time's period."""
    first, last = times.min(), times.max()
    origin = first - (first - _A_MONDAY) % (step * cycle)
    count = int((last - origin) // (step * cycle) + 1) * cycle
    if count > MAX_PERIODS:
        raise TooLargeError(
            f"the data run from {shown(first)} to {shown(last)}, which makes {count:,} periods; "
            f"the limit is {MAX_PERIODS:,}. Mend any stray date, or give a longer {flag('step')}."
        )
    return origin + step * np.arange(count), ((times - origin) // step).astype(np.int64)


def month_grid(times: Floats, count: int) -> tuple[Floats, Ints]:
    """Likewise, for periods of so many months of the calendar."""
    months = times.astype("datetime64[us]").astype("datetime64[M]")
    starts = np.arange(months.min(), months.max() + 1, count).astype("datetime64[us]")
    return starts.astype(np.float64), (months - months.min()).astype(np.int64) // count
