"""Ordering stock that expires, as in De Moor, Gijsbrechts and Boute (2022)."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.finite.model import FiniteModel
from exactgym.envs.models.base import NonNegative, Positive
from exactgym.envs.models.demand import Discount, Periods, Units, law_of, mean_of, quantile
from exactgym.envs.models.rules import Integers, Knob, TunableRule
from exactgym.oracle.finite.problem import FiniteProblem


class Perishable(FiniteModel):
    """Order a product that takes two periods to arrive, and keeps for three.

    This is the test bed of De Moor, Gijsbrechts and Boute (2022), "Reward shaping to improve the
    performance of deep reinforcement learning in perishable inventory management". The best order
    depends on the age of the stock. The optimum is exact.

    The model
    ---------

    The state is the stock of each age, oldest first, and then the orders on their way. The agent
    orders u, and the demand D is met from the stock X, in the order of `issuing`. Demand that is
    not met is lost. What is left of the oldest stock, W, is thrown away, and the rest grows a
    period older. The aim is the least discounted cost, and the shop starts empty.

        cost = c · u + p · max(D − X, 0) + w · W + h · (max(X − D, 0) − W)

    The naive choice orders up to the mean demand of the lead time and one period more.

    Args:
        life: The periods in which a unit can be sold.
        lead_time: The periods that an order takes to arrive.
        issuing: "fifo" sells the oldest units first, and "lifo" the freshest.
        waste: w, the cost of a unit that expires.
        demand: "gamma", which is rounded to whole units, "poisson", "geometric", or a list of the
            chances of a demand of 0, 1, 2 and so on.
        mean_demand: The mean of a named law. A list has its own.
        variation: The gamma law's standard deviation, as a share of its mean.
        price: c, the cost of a unit that is ordered.
        penalty: p, the cost of a lost sale.
        holding: h, the cost of a unit that is kept for the next period.
        discount: The weight of the next period's cost. With 1, the aim is the average.
        max_order: The largest order. None means 2.5 times the mean demand, or the quantile
            p / (p + min(h, c + w)) of the demand if that is more.
    """

    life: Periods = 3
    lead_time: Periods = 2
    issuing: Literal["fifo", "lifo"] = "fifo"
    waste: NonNegative = 7.0
    demand: Literal["gamma", "poisson", "geometric"] | list[float] = "gamma"
    mean_demand: Positive = 4.0
    variation: Annotated[float, Field(ge=0.001, le=10)] = 0.5
    price: NonNegative = 3.0
    penalty: Positive = 5.0
    holding: NonNegative = 1.0
    discount: Discount = 0.99
    max_order: Units | None = None

    def build(self) -> FiniteProblem:
        law, units = self._law(), range(self._max_order() + 1)

        def step(state: Integers, action: Integers, noise: Integers) -> Any:
            (expired, *kept), lost = self._sell(state[: self.life], noise[0])
            costs = {
                "ordering": self.price * action[0],
                "shortage": self.penalty * lost,
                "waste": self.waste * expired,
                "holding": self.holding * sum(kept),
            }
            return [*kept, *state[self.life :], *action], costs

        ages = [f"age{age}" for age in reversed(range(self.life))]
        names = [*ages, *(f"due{j}" for j in range(1, self.lead_time))]
        return FiniteProblem.from_step(
            step,
            states=dict.fromkeys(names, units),
            actions={"order": units},
            noise={"demand": (range(len(law)), law)},
            start=[0] * len(names),
            discount=self.discount,
        )

    def naive(self, state: Integers, stage: int) -> list[Ints]:
        level = round((self.lead_time + 1) * mean_of(self._law()))
        return [np.clip(level - sum(state), 0, self._max_order())]

    def rule(self, problem: FiniteProblem) -> TunableRule:
        """Base-stock that allows for expected waste (Broekmeulen and van Donselaar, 2009).

        The position is the stock and orders, less a `share` of what the mean demand would leave to
        expire in the lead time. The order is the mean demand, plus `gain` times the amount by which
        the position is below a `level`, up to a `cap`. With a gain of 1 that is plain base-stock.
        """
        mean, max_order = mean_of(self._law()), self._max_order()

        def act(
            state: Integers, stage: int, level: float, share: float, gain: float, cap: int
        ) -> list[Ints]:
            position, line = sum(state), list(state)
            for _ in range(self.lead_time):
                (expired, *kept), _ = self._sell(line[: self.life], mean)
                position, line = position - share * expired, [*kept, *line[self.life :]]
            return [np.clip(np.rint(mean + gain * (level - position)), 0, cap)]

        usual = round(self.lead_time * mean)
        knobs = {
            "level": Knob(-max_order, usual, (self.lead_time + 1) * max_order, step=0.5),
            "share": Knob(0, 1, 2, step=0.25),
            "gain": Knob(0, 0.6, 1.2, step=0.1),
            "cap": Knob(0, min(round(mean) + 1, max_order), max_order, step=1),
        }
        return TunableRule(act, knobs)

    def _sell(self, stock: Sequence[Any], demand: Any) -> tuple[list[Any], Any]:
        """What is left of each age, oldest first, and the demand that is not met."""
        left, turn = list(stock), range(self.life)
        for place in turn if self.issuing == "fifo" else reversed(turn):
            sold = np.minimum(left[place], demand)
            left[place], demand = left[place] - sold, demand - sold
        return left, demand

    def _law(self) -> Floats:
        return law_of(self.demand, self.mean_demand, self.variation)

    def _max_order(self) -> int:
        law, unsold = self._law(), min(self.holding, self.price + self.waste)
        share = self.penalty / (self.penalty + unsold)
        return self.max_order or max(round(2.5 * mean_of(law)), quantile(law, share), 1)
