"""A sales history, for the inventory models."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym._support.formatting import counted
from exactgym.envs.finite.model import FiniteModel
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.chains import Chain, by_cluster, estimate, is_known, rounded
from exactgym.envs.fitting.fitter import Fitted, Fitter, joined_stages
from exactgym.envs.fitting.options import AS_A_FRAME, DAY, FitOptions, flag, shown, spelt
from exactgym.envs.fitting.periods import Periods, grid, month_grid
from exactgym.envs.fitting.tables.rows import Rows, read_series
from exactgym.envs.models.inventory import Inventory
from exactgym.envs.models.supply_chain import SupplyChain
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.start import Start

_WORDS = r"sales|sold|demand|quantit\w*|qty|units|pieces|menge|absatz|ventes|ventas"
_WITHIN_LEVELS = 0.95
"""The share of periods whose demand is at most `levels` lots."""
_MONTH = 30 * DAY
_CHECKED = 1_000_000
"""The first rows, among which totals are sought."""
_MOST_LEFT_OUT = 0.4
"""The share of rows or periods that may be left out unasked. Weekends and holidays are fewer."""


def read_demand(
    sources: Sequence[Any], step: int, options: FitOptions, account: Account
) -> Periods:
    """From tables of sales to the demand in each period, which is the sum of its rows.

    The values are [period, 1]. A closed period is left out, and one with a bad cell is NaN.
    """
    rows = read_series(sources, options, account, _WORDS)
    sold, unit = rows.values[:, 0], "day" if step == DAY else "period"
    times = np.unique(np.append(rows.clock, rows.others))
    months = _months_apart(times, step)
    _check_rows(rows, options, account)
    both = np.append(rows.clock, times)
    starts, period = month_grid(both, months) if months else grid(both, step)
    period, is_open = period[: len(sold)], np.bincount(period) > 0
    counts = np.bincount(period, minlength=len(starts))
    sums = np.bincount(period, np.where(sold < 0, 0, sold), len(starts)).astype(float)
    is_spoilt = np.isnan(sums)
    account.skip(is_spoilt.sum(), unit, "with a bad cell", shown(starts[is_spoilt.argmax()]))
    if len(times) > is_open.sum() and step > DAY:
        ends = [0] * int(times[0] >= starts[0] + DAY)
        ends += [-1] * int(times[-1] < starts[-1] + step - DAY)
        account.skip(len(ends), unit, "at an end of the data, which cover only part")
        sums[ends] = np.nan
    is_absent = counts == 0
    is_log, is_unsold = (counts > 1).sum() > 0.1 * (counts > 0).sum(), is_absent & is_open
    is_doubtful = is_log or is_unsold.any() or is_absent.mean() > _MOST_LEFT_OUT
    if is_doubtful and is_absent.any() and not options.absent:
        third = f" Give unsold to count only the {is_unsold.sum():,} on which other items sold."
        raise InputError(
            f"{counted(is_absent.sum(), unit)} had no sale, such as "
            f"{shown(starts[is_absent.argmax()])}. Give {flag('absent', 'zero')} if nothing was "
            f"wanted then, or closed to leave them out.{third if is_unsold.any() else ''}"
        )
    is_closed = is_absent & (options.absent != "zero") & ~(is_open & (options.absent == "unsold"))
    why = "without a row, taken as closed; --absent zero counts them"
    account.skip(is_closed.sum(), unit, why, shown(starts[is_closed.argmax()]))
    return Periods(starts[~is_closed], sums[~is_closed, None].round(9), rows.column, rows.where)


def _months_apart(times: Floats, step: int) -> int:
    """0 unless the rows follow the calendar. Other regular rows must fill periods evenly."""
    gaps = np.diff(times)
    apart = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 0
    regular = gaps[abs(gaps - apart) < apart / 8]
    if apart < DAY or len(regular) <= 0.7 * len(gaps):
        return 0
    months = round(apart / _MONTH) if apart >= 28 * DAY and np.ptp(regular) >= DAY else 0
    apart = months * _MONTH or round(apart / DAY) * DAY
    if step != apart if months else step % apart:
        raise InputError(
            f"the sales are {spelt(apart)} apart, but the model's periods take {spelt(step)}. "
            f"Fit with {flag('step', spelt(apart))}."
        )
    return months


def _check_rows(rows: Rows, options: FitOptions, account: Account) -> None:
    """That it is right to skip the negative rows, and to add up the others."""
    sold = np.nan_to_num(rows.values[:, 0])
    is_return, is_again = sold < 0, np.diff(rows.instants, prepend=np.nan) == 0
    if is_return.sum() > _MOST_LEFT_OUT * np.count_nonzero(sold):
        raise InputError(
            f"{counted(is_return.sum(), 'row')} of {rows.column!r} are negative, too many to be "
            "returns. If they are the sales, change the column's sign, in the file or in a data "
            f"frame that you pass in Python: frame[{rows.column!r}] *= -1."
        )
    account.skip(
        is_return.sum(), "row", "below zero, as returns are", shown(rows.clock[is_return.argmax()])
    )
    firsts = np.flatnonzero(np.diff(rows.clock // DAY, prepend=np.nan))
    if (missed := options.missed(rows.where)) and len(firsts) < len(sold):
        raise InputError(
            f"the fit took the rows with {missed}, but these data have no such column. Choose rows "
            f"with {flag('where')}, or add up all with --where '' (where={{}} in Python)."
        )
    largest = np.maximum.reduceat(sold, firsts)
    has_total = np.isclose(2 * largest, np.add.reduceat(sold, firsts))[largest > 0]
    has_subtotals = _share_in_totals(sold[:_CHECKED], is_again[:_CHECKED]) > 0.8
    if len(np.unique(largest)) > 2 and (has_total.mean() > 0.8 or has_subtotals):
        raise InputError(
            "some rows are the sums of the others, so they are totals or copies. "
            f"Choose the rows with {flag('where')}. {AS_A_FRAME}"
        )
    if is_again.any():
        account.note(
            f"{counted(is_again.sum(), 'row')} had the time of another, and all were added up "
            f"(first: {shown(rows.clock[is_again.argmax()])}). {flag('where')} picks one item."
        )


def _share_in_totals(sold: Floats, is_again: Bools) -> float:
    """Of all sales, the share in runs of rows that are followed at once by their own sum."""
    run = covered = 0.0
    for value, could_be_total in zip(sold.tolist(), is_again.tolist(), strict=True):
        if could_be_total and math.isclose(value, run):
            run, covered = 0.0, covered + 2 * value
        else:
            run += value
    return covered / (covered + run) if covered + run else 0.0


class Sales(Fitter[Fitted]):
    quantity = "demand"
    absences = ("closed", "zero", "unsold")
    unused = ("price_scale",)
    read = staticmethod(read_demand)

    def usual(self) -> tuple[int, int]:
        return DAY, 3

    def chain(self, values: Floats, step: int, levels: int) -> Chain:
        """Sales have a long tail, and groups of equal size would lose most of their variance."""
        return estimate(values, levels, by_cluster)


class Stock(Sales[Inventory]):
    fitted = ("demand", "demand_transitions")
    suggested = ("start", "start_level")
    caveat = "Sales were taken for demand. The lead times were drawn as the model draws them."

    @property
    def length(self) -> int:
        return self.model.orders + max(self.model.lead_times)

    def arguments(
        self, chain: Chain, periods: Periods, step: int, account: Account
    ) -> dict[str, Any]:
        """An episode starts as if the mean demand had been ordered in every period before."""
        mean, leads = np.nanmean(periods.values), np.array(self.model.lead_times)
        on_the_way = (leads > np.arange(leads.max())[:, None]) @ self.model._lead_time_chances()
        return {
            "demand": chain.levels[0, :, 0],
            "demand_transitions": chain.transitions[0],
            "start_level": chain.first.argmax(),
            "start": [rounded(mean * share) for share in on_the_way],
        }

    def episode(
        self, values: Floats, state: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Problem]:
        orders, chances = self.model.orders, self.model._lead_time_chances()
        leads = rng.choice(len(chances), orders, p=chances)
        # The last order's cost runs on through all the demands that are left.
        demands = [*values[: orders - 1], values[orders - 1 :, 0]]
        cases = [(self._known(*each), 0) for each in zip(demands, leads, strict=True)]
        levels = self.level_of(values[:orders], self.model._demand_chain()[0][:, None])
        return levels * len(chances) + leads, joined_stages(cases, state, rng)

    def _known(self, demands: Floats, lead: int) -> Problem:
        """The model whose demands come in turn, and whose first mode has this lead time."""
        known = {
            "orders": 2,
            "demand": demands.tolist(),
            "demand_transitions": np.roll(np.eye(len(demands)), 1, axis=1).tolist(),
            "start_level": 0,
            "lead_times": [self.model.lead_times[lead], max(self.model.lead_times)],
            "lead_time_probabilities": [1.0, 0.0],
        }
        return self.model.model_copy(update=known).build()


class Echelons(Sales[SupplyChain]):
    """The model's periods are independent, and it shows the agent the demand itself."""

    fitted = ("demand", "demand_probabilities", "season")
    caveat = "Sales were taken for demand. The lead times are the model's."

    @property
    def length(self) -> int:
        return self.model.periods

    def usual(self) -> tuple[int, int]:
        return DAY, 5

    def chain(self, values: Floats, step: int, levels: int) -> Chain:
        chain = super().chain(values, step, levels)
        return replace(chain, transitions=np.broadcast_to(chain.first, chain.transitions.shape))

    def arguments(
        self, chain: Chain, periods: Periods, step: int, account: Account
    ) -> dict[str, Any]:
        return {"demand": chain.levels[0, :, 0], "demand_probabilities": chain.first}

    def episode(
        self, values: Floats, state: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Problem]:
        """The demand is the last state, which each period sets for the next."""
        problem = self._problem
        dynamics = problem.dynamics[:, :, :1].copy()
        dynamics[:-1, 0, 0, -1, -1] = values[1:, 0]
        return np.zeros(len(values), dtype=np.int64), replace(
            problem,
            probabilities=np.ones(dynamics.shape[:3]),
            next_modes=np.zeros(dynamics.shape[:3], dtype=np.int64),
            dynamics=dynamics,
            start=Start([*state[:-1], values[0, 0]]),
        )

    @cached_property
    def _problem(self) -> Problem:
        return self.model.build()


class Lots(Sales[FiniteModel]):
    """The chance of each whole demand. Many units count as one lot, which keeps the states few."""

    fitted = ("demand", "mean_demand", "variation")

    def usual(self) -> tuple[int, int]:
        return DAY, 10

    def chain(self, values: Floats, step: int, levels: int) -> Chain:
        """A sale between two whole lots counts for both, in the shares that keep the mean."""
        sold = values[is_known(values), 0]
        high = max(np.quantile(sold, _WITHIN_LEVELS), sold.mean())
        lot = max(math.ceil(high / levels), 1)
        below, share = np.divmod(sold / lot, 1)
        lots, places = np.unique([0, 1, *below, *(below + 1)], return_inverse=True)
        chances = np.bincount(places, [0, 0, *(1 - share), *share]) / len(sold)
        return Chain(lot * lots[None, :, None], np.tile(chances, (1, len(lots), 1)), chances)

    def lot(self, chain: Chain) -> int:
        return int(chain.levels[0, 1, 0])

    def arguments(
        self, chain: Chain, periods: Periods, step: int, account: Account
    ) -> dict[str, Any]:
        if (lot := self.lot(chain)) > 1:
            account.note(
                f"A unit of the model is a lot of {lot:,} of yours, and its costs are for one lot. "
                f"A larger {flag('levels')} makes the lots smaller, and the states more."
            )
        lots = np.rint(chain.levels[0, :, 0] / lot).astype(np.int64)
        chances = np.bincount(lots, chain.first)
        return {"demand": chances[: max(np.flatnonzero(chances)[-1] + 1, 2)].round(12)}
