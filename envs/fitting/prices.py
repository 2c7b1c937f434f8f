"""A price series, for a battery. Each period of the day has its own levels and transitions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.formatting import counted
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.chains import Chain, by_quantile, estimate
from exactgym.envs.fitting.fitter import Fitter
from exactgym.envs.fitting.options import AS_A_FRAME, DAY, HOUR, FitOptions, flag, shown, spelt
from exactgym.envs.fitting.periods import Periods, grid
from exactgym.envs.fitting.tables.rows import Rows, read_series
from exactgym.envs.models.battery import Battery
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem

_WORDS = r"price|preis|prix|precio|prezzo|prijs|pris|lb?mp|rrp|(/ ?|per |eur |usd )mwh"
_MOST_PARTIAL, _FEW = 0.1, 4
"""The share of days that may lack some rows, and a number that always may."""


class Prices(Fitter[Battery]):
    quantity = "price"
    fitted = ("prices", "transitions", "start_probabilities")
    caveat = "Each price was shown when its period began, and trading did not move it."
    absences = ("closed", "previous")

    @property
    def step(self) -> int:
        return round(self.model.duration * HOUR / self.length)

    @property
    def length(self) -> int:
        return len(self.model.market()[0])

    def usual(self) -> tuple[int, int]:
        return HOUR, 7

    def cycle(self, step: int) -> int:
        duration = round(self.model.duration * HOUR)
        if duration % DAY or duration % step or duration <= step:
            raise InputError(
                f"an episode of real prices takes whole days, in two or more periods, but duration "
                f"is {self.model.duration:g} hours and {flag('step')} is {spelt(step)}"
            )
        return duration // step

    def read(
        self, sources: Sequence[Any], step: int, options: FitOptions, account: Account
    ) -> Periods:
        """A period's price is the mean of its rows. A day counts only if all have as many."""
        rows = read_series(sources, options, account, _WORDS)
        if rows.zone == "UTC" and options.timezone is None:
            raise InputError(
                "the times are in UTC, but prices follow the local day. Give the market's zone, "
                f"as in {flag('timezone', 'Europe/Berlin')}, or UTC to keep them as they are."
            )
        if not rows.zone:
            account.note("No time zone is given, so the times were taken as the market's own.")
        clock, prices = _each_once(rows, account)
        prices = prices / options.price_units(prices)
        gaps = np.diff(np.unique(rows.instants))
        apart = (np.min if options.absent == "previous" else np.median)(gaps) if len(gaps) else 0
        if apart > step:
            raise InputError(
                f"the prices are {spelt(apart)} apart, but the model's periods take {spelt(step)}. "
                f"Give finer data, or fit with a longer {flag('step')}. If a price is left out "
                f"where it equals the one before, give {flag('absent', 'previous')}."
            )
        if options.absent == "previous":
            clock, prices = _filled(clock, prices, step, account)
        cycle = self.cycle(step)
        starts, period = grid(clock, step, cycle)
        counts, sums = (
            np.bincount(period, weights, len(starts)).reshape(-1, cycle)
            for weights in (None, prices)
        )
        has_rows = counts.any(axis=1)
        is_uneven = (counts != counts.max(axis=1, keepdims=True)).any(axis=1)
        changes = rows.clock[1:][np.diff(rows.clock - rows.instants) != 0]
        has_change = np.isin(starts[::cycle], changes - (changes - starts[0]) % (step * cycle))
        is_uneven |= has_change & (options.absent == "previous")
        unit, left = "day" if cycle * step == DAY else "episode", np.ones(len(counts), dtype=bool)
        for days, why in (
            (is_uneven, "with times missing or twice, as when the clocks change"),
            (np.isnan(sums).any(axis=1), "with a price that is missing"),
            (~has_rows, "without a row"),
            (~sums.any(axis=1), "with only zeros, taken as not yet published"),
        ):
            account.skip(
                (days & left).sum(), unit, why, shown(starts[(days & left).argmax() * cycle])
            )
            left &= ~days
        partial = is_uneven & ~has_change
        if not options.absent and partial.sum() > max(_MOST_PARTIAL * has_rows.sum(), _FEW):
            raise InputError(
                f"{partial.sum():,} of {counted(has_rows.sum(), unit)} have times missing or "
                f"twice, such as {shown(starts[partial.argmax() * cycle])}. Give "
                f"{flag('absent', 'previous')} if a price is left out where it equals the one "
                "before, or closed to skip them."
            )
        if (lacking := has_change & left).any() and step <= HOUR:
            first = shown(starts[lacking.argmax() * cycle])
            account.note(f"The clocks changed on {first}, but the data lack the repeated hour.")
        means = np.where(left[:, None], sums / counts.clip(1), np.nan)
        return Periods(starts, means.reshape(-1, 1).round(9), rows.column, rows.where)

    def chain(self, values: Floats, step: int, levels: int) -> Chain:
        return estimate(values, levels, by_quantile, cycle=self.cycle(step))

    def arguments(
        self, chain: Chain, periods: Periods, step: int, account: Account
    ) -> dict[str, Any]:
        return {
            "prices": chain.levels[..., 0],
            "transitions": chain.transitions,
            "start_probabilities": chain.first,
        }

    def episode(
        self, values: Floats, state: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Problem]:
        known = {"prices": values.tolist(), "transitions": None, "start_probabilities": None}
        modes = self.level_of(values, self.model.market()[0][..., None])
        return modes, self.model.model_copy(update=known).build()


def _filled(clock: Floats, prices: Floats, step: int, account: Account) -> tuple[Floats, Floats]:
    """With the price before at each time that a day leaves out. A day without a row stays so."""
    order = np.argsort(clock, kind="stable")
    finest = int(np.gcd.reduce([step, DAY, *np.unique(clock % DAY).astype(np.int64)]))
    times, _ = grid(clock, finest, DAY // finest)
    times = times[np.isin(times // DAY, clock // DAY) & ~np.isin(times, clock)]
    before = order[np.searchsorted(clock[order], times) - 1]
    is_near = (clock[before] < times) & (times - clock[before] < DAY)
    account.note(f"{counted(is_near.sum(), 'time')} without a row took the price before.")
    return np.append(clock, times[is_near]), np.append(prices, prices[before[is_near]])


def _each_once(rows: Rows, account: Account) -> tuple[Floats, Floats]:
    """The times and prices, without the rows that only repeat the one before."""
    prices = rows.values[:, 0]
    is_again = np.diff(rows.instants, prepend=np.nan) == 0
    is_copy = is_again & (np.diff(prices, prepend=np.nan) == 0)
    if (clashes := is_again & ~is_copy).mean() > 0.1:
        raise InputError(
            f"{clashes.sum():,} rows have another price at the same time, such as "
            f"{shown(rows.clock[clashes.argmax()])}. Choose one market's rows with "
            f"{flag('where')}, or name the column of times with {flag('time_column')}. {AS_A_FRAME}"
        )
    account.skip(is_copy.sum(), "row", "that repeat another", shown(rows.clock[is_copy.argmax()]))
    return rows.clock[~is_copy], prices[~is_copy]
