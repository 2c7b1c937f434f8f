"""Echelons in series, with lead times, capacities and lost sales."""

from typing import Annotated

import numpy as np
from pydantic import Field

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.lq.interface import Interface
from exactgym.envs.models.base import Count, Model, NonNegative, chances_for, check_count
from exactgym.envs.models.rules import Knob, TunableRule
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.noise import Noise
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.stages import Stage
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.vectors import vector

_DEMAND = (4.0, 12.0, 20.0, 32.0, 60.0)
_CHANCES = (0.2, 0.3, 0.25, 0.15, 0.1)
_SEASON = (0.7,) * 8 + (0.8, 0.9, 1.0, 1.1, 1.3, 1.5, 1.8, 2.0, 2.0, 1.0, 0.5, 0.5)


class SupplyChain(Model):
    """Supply a shop through a warehouse and a factory, and lose the sales that it cannot meet.

    The weekly demand is lumpy, and has a peak that the factory cannot keep up with, so stock must
    be built ahead. The numbers are invented. The optimum is bounded by cuts. It costs at least
    1,523.5, and by estimate at most 0.03% more (`exactgym solve SupplyChain-v0`).

    The model
    ---------

    The shop, which is echelon 0, orders from the warehouse. The warehouse orders from the factory,
    and the factory from an outside supplier. The agent sees the period's demand d, and then chooses
    the sales s and each echelon's order qᵢ. An order leaves the stock of the next echelon at once,
    and can be used Lᵢ periods later.

    Echelon i has the stock xᵢ, of which yᵢ is left after the decision, and it receives aᵢ. It pays
    for holding yᵢ and also for the goods gᵢ that are on their way from it.

        cost = p·(d − s) + Σᵢ hᵢ·(yᵢ + gᵢ)
        y₀ = x₀ − s,  yᵢ = xᵢ − qᵢ₋₁
        xᵢ′ = yᵢ + aᵢ
        0 ≤ s ≤ d,  0 ≤ qᵢ ≤ capacityᵢ,  yᵢ ≥ 0

    Demand that is not met is lost. Sales are an action because that keeps the problem convex. The
    state is the stocks, then each amount `due[i,k]` that echelon i can use in k periods, and then
    d. Each stock and each amount due begins at the first period's mean demand. What is left at the
    end is worth nothing.

    The naive choice sells what it can, and orders the mean demand of all periods.

    Args:
        periods: The number of decisions.
        lead_times: Each echelon's L, from the shop up. This list and the next two may have any
            length, if it is the same.
        capacities: The most that each echelon can order in a period, as a multiple of the mean
            demand of all periods.
        holding_costs: The cost h of holding a unit for a period, at each echelon.
        lost_sale_cost: The cost p of a unit of demand that is not met at once.
        demand: The values that d can take, before the season's factor. Periods are independent.
            None means 4, 12, 20, 32 and 60.
        demand_probabilities: Their chances. None means 0.2, 0.3, 0.25, 0.15 and 0.1, or equal
            chances if you give your own demand.
        season: A factor on d for each period, which repeats. With None it rises from 0.7 to 2 and
            then falls to 0.5, or is flat if you give your own demand.
    """

    periods: Count = 20
    lead_times: Annotated[list[Count], Field(min_length=1)] = [2, 2, 3]
    capacities: list[NonNegative] = [2.0, 1.5, 1.2]
    holding_costs: list[NonNegative] = [1.0, 0.5, 0.25]
    lost_sale_cost: NonNegative = 9.0
    demand: Annotated[list[NonNegative], Field(min_length=1)] | None = None
    demand_probabilities: list[float] | None = None
    season: Annotated[list[NonNegative], Field(min_length=1)] | None = None

    def build(self) -> Problem:
        count, size = len(self.lead_times), sum(self.lead_times)
        outcomes = len(self.demand or _DEMAND)
        check_problem_size(self.periods, 1, size + 1, count + 1, 3 * count + 2, outcomes)
        for name in ("capacities", "holding_costs"):
            check_count(getattr(self, name), name, count, "lead_times")
        demands, chances, means = self.market()
        stock, order = vector("stock", count), vector("order", count)
        demand, sales = variables("demand", "sales")
        due = [
            [variables(f"due[{echelon},{wait}]")[0] for wait in range(1, lead)]
            for echelon, lead in enumerate(self.lead_times)
        ]
        left = stock - vector([sales, *order[:-1]])
        pipes = [[*earlier, new] for earlier, new in zip(due, order, strict=True)]
        holding = (left + vector([0, *map(sum, pipes[:-1])])) @ self.holding_costs
        limits = [sales >= 0, order >= 0, order <= means.mean() * np.array(self.capacities)]
        moved = [left + vector([pipe[0] for pipe in pipes]), [pipe[1:] for pipe in pipes]]
        # The demand is written as a state, so that it is one even if it takes a single value.
        first, *later = (Noise("next demand", values, chances, seen="after") for values in demands)

        def period(next_demand: Noise | float) -> Stage:
            return Stage(
                cost=holding + self.lost_sale_cost * (demand - sales),
                subject_to=[*limits, sales <= demand, left >= 0],
                next_state=[moved, next_demand],
            )

        return Problem.from_stages(
            [*map(period, later), period(0.0)],
            states=[stock, due, demand],
            actions=[sales, order],
            start=Start(
                np.append(np.full(size, means[0]), 0.0),
                shifts=np.outer(first.values, np.eye(size + 1)[-1]),
                shift_probabilities=first.probabilities,
            ),
        )

    def interface(self, problem: Problem) -> Interface:
        mean, states = float(self.market()[2].mean()) or 1.0, problem.n_states
        naive = np.zeros((problem.n_actions, states + problem.n_actions + 1))
        naive[0, states - 1], naive[1:, -1] = 1.0, mean
        unit_cost = sum(self.holding_costs) + self.lost_sale_cost / 4
        return Interface(
            lookahead=False,
            naive=naive,
            state_box=(0.0, np.inf),
            state_scales=np.full(states, 2 * mean),
            cost_scale=self.periods * mean * (unit_cost or 1),
        )

    def rule(self, problem: Problem) -> TunableRule:
        """Echelon base stock (Clark and Scarf, 1960), with capped and smoothed orders (Xin, 2021).

        An echelon's position is all that it and those below it hold or await. Its level is the
        forecast until an order can be sold, plus `safety` deviations, plus what must be built ahead
        to sell `cover` times the forecast within the capacity. It orders its plan plus `gain` times
        the gap to that level, and at most `cap` times its plan. Towards the last order that can
        still be sold, `taper` deviations are taken off, fading by `fade` for each period before it.
        """
        means = self.market()[2]
        most, leads = means.mean() * np.array(self.capacities), np.array(self.lead_times)
        echelons, to_shop = np.arange(len(leads)), leads.cumsum()
        counted = np.append(echelons, echelons.repeat(leads - 1))[:, None] <= echelons

        def act(stage: int, modes: Ints, x: Floats, **knobs: Floats) -> Floats:
            coming = np.append(means[stage + 1 :], np.zeros(to_shop[-1] + 1))
            lacks = [
                np.cumsum(cover * coming[lead - 1 :] - limit)
                for cover, lead, limit in zip(knobs["cover"], to_shop, most, strict=True)
            ]
            ahead = np.array([max((lack - lack[0]).max(), 0) for lack in lacks])
            plan = np.minimum(coming[to_shop - 1] + ahead, most)
            spare = self.periods - 1 - stage - to_shop
            safety = knobs["safety"] - knobs["taper"] * knobs["fade"] ** spare.clip(0)
            level = coming.cumsum()[to_shop - 1] + ahead
            level += safety * np.sqrt(np.cumsum(coming**2))[to_shop - 1]
            sales = np.minimum(x[:, :1], x[:, -1:])
            orders = plan + knobs["gain"] * (level - plan - x[:, :-1] @ counted + sales)
            return np.hstack([sales, np.minimum(orders, knobs["cap"] * plan) * (spare >= 0)])

        each = np.ones(len(leads))
        knobs = {
            "safety": Knob(-2, each / 2, 4),
            "cover": Knob(0.5, each, 2),
            "gain": Knob(0, 0.7 * each, 1),
            "cap": Knob(0.5, 1.5 * each, 4),
            "taper": Knob(0, each / 2, 4),
            "fade": Knob(0, 0.5, 1),
        }
        return TunableRule(act, knobs)

    def default_tolerance(self) -> float | None:
        return 3e-4

    def market(self) -> tuple[Floats, Floats, Floats]:
        """The demand's values [period, outcome], their chances, and each period's mean."""
        values = np.array(_DEMAND if self.demand is None else self.demand)
        usual = _CHANCES if self.demand is None else None
        given = usual if self.demand_probabilities is None else self.demand_probabilities
        chances = chances_for(given, "demand_probabilities", len(values), "values of demand")
        season = self.season or (_SEASON if self.demand is None else [1.0])
        values = np.outer(np.resize(season, self.periods), values)
        return values, chances, values @ chances
