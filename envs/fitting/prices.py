"""A price series, for a battery. Each period of the day has its own levels and transitions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.chains import Chain, by_quantile, estimate
from exactgym.envs.fitting.fitter import Fitter
from exactgym.envs.fitting.options import DAY, HOUR, FitOptions, flag, shown, spelt
from exactgym.envs.fitting.periods import Periods, grid
from exactgym.envs.fitting.tables.rows import Rows, read_series
from exactgym.envs.models.battery import Battery
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem

_WORDS = r"price|preis|prix|precio|prezzo|prijs|pris|lmp|mwh"


class Prices(Fitter[Battery]):
    quantity = "price"
    fitted = ("prices", "transitions", "start_probabilities")
    caveat = "Each price was shown when its period began, and trading did not move it."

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
        if (apart := np.median(np.diff(rows.instants)) if len(clock) > 1 else 0) > step:
            raise InputError(
                f"the prices are {spelt(apart)} apart, but the model's periods take {spelt(step)}. "
                f"Give finer data, or fit with a longer {flag('step')}."
            )
        cycle = self.cycle(step)
        starts, period = grid(clock, step, cycle)
        counts, sums = (
            np.bincount(period, weights, len(starts)).reshape(-1, cycle)
            for weights in (None, prices)
        )
        is_uneven = (counts != counts.max(axis=1, keepdims=True).clip(1)).any(axis=1)
        is_spoilt = np.isnan(sums).any(axis=1) & ~is_uneven
        unit = "day" if cycle * step == DAY else "episode"
        for days, why in (
            (is_uneven, "with times missing or twice, as when the clocks change"),
            (is_spoilt, "with a price that is missing"),
        ):
            account.skip(days.sum(), unit, why, shown(starts[days.argmax() * cycle]))
        means = np.where((is_uneven | is_spoilt)[:, None], np.nan, sums / counts.clip(1))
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


def _each_once(rows: Rows, account: Account) -> tuple[Floats, Floats]:
    """The times and prices, without the rows that only repeat the one before."""
    prices = rows.values[:, 0]
    is_again = np.diff(rows.instants, prepend=np.nan) == 0
    is_copy = is_again & (np.diff(prices, prepend=np.nan) == 0)
    if (clashes := is_again & ~is_copy).mean() > 0.1:
        raise InputError(
            f"{clashes.sum():,} rows have another price at the same time, such as "
            f"{shown(rows.clock[clashes.argmax()])}. Choose one market's rows with "
            f"{flag('where')}, or name the column of times with {flag('time_column')}."
        )
    account.skip(is_copy.sum(), "row", "that repeat another", shown(rows.clock[is_copy.argmax()]))
    return rows.clock[~is_copy], prices[~is_copy]
