"""A sales history, for the inventory models."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.fitting.account import Account, counted
from exactgym.envs.fitting.chains import Chain, by_cluster, estimate, rounded
from exactgym.envs.fitting.fitter import Fitted, Fitter, strung
from exactgym.envs.fitting.options import DAY, FitOptions, flag, shown
from exactgym.envs.fitting.periods import Periods, grid
from exactgym.envs.fitting.tables.rows import read_series
from exactgym.envs.models.inventory import Inventory
from exactgym.envs.models.supply_chain import SupplyChain
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.start import Start

_WORDS = r"sales|sold|demand|quantit|qty|units|menge|absatz|ventes|ventas"


class Sales(Fitter[Fitted]):
    quantity = "demand"

    def usual(self) -> tuple[int, int]:
        return DAY, 3

    def read(
        self, sources: Sequence[Any], step: int, options: FitOptions, account: Account
    ) -> Periods:
        """A period's demand is the sum of its rows."""
        rows = read_series(sources, options, account, _WORDS)
        is_return = rows.values[:, 0] < 0
        first = shown(rows.clock[is_return.argmax()])
        account.skip(is_return.sum(), "row", "below zero, as returns are", first)
        starts, period = grid(rows.clock, step)
        counts = np.bincount(period)
        sums = np.bincount(period, np.where(is_return, 0, rows.values[:, 0])).astype(float)
        unit = "day" if step == DAY else "period"
        if len(repeated := np.flatnonzero(np.diff(rows.instants) == 0)):
            account.note(
                f"{counted(len(repeated), 'row')} had the time of another, and all were added up "
                f"(first: {shown(rows.clock[repeated[0]])}). {flag('where')} picks one item's rows."
            )
        is_spoilt = np.isnan(sums)
        account.skip(is_spoilt.sum(), unit, "with a bad cell", shown(starts[is_spoilt.argmax()]))
        if step > DAY and counts.max() > 1:
            ends = [0] * int(rows.clock[0] >= starts[0] + DAY)
            ends += [-1] * int(rows.clock[-1] < starts[-1] + step - DAY)
            account.skip(len(ends), unit, "at an end of the data, which cover only part")
            sums[ends] = np.nan
        if (is_absent := counts == 0).any():
            first = shown(starts[is_absent.argmax()])
            if options.absent is None and (counts > 1).sum() > 0.1 * (counts > 0).sum():
                raise InputError(
                    f"{counted(is_absent.sum(), unit)} had no sale, such as "
                    f"{first}. Give {flag('absent', 'zero')} if nothing was wanted then, or closed "
                    "to leave them out."
                )
            if options.absent != "zero":
                why = "without a row, taken as closed; --absent zero counts them"
                account.skip(is_absent.sum(), unit, why, first)
                starts, sums = starts[~is_absent], sums[~is_absent]
        return Periods(starts, sums[:, None].round(9), rows.column, rows.where)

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
        return levels * len(chances) + leads, strung(cases, state, rng)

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
