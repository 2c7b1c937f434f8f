"""Ordering stock when demand that is not met is lost, as in Zipkin (2008)."""

from functools import partial
from typing import Any, Literal

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.finite.model import FiniteModel
from exactgym.envs.models.base import NonNegative, Positive
from exactgym.envs.models.demand import (
    Discount,
    Periods,
    Units,
    law_of,
    mean_of,
    order_cap,
    quantile,
)
from exactgym.envs.models.rules import Integers, Knob, TunableRule
from exactgym.oracle.finite.problem import FiniteProblem


class LostSales(FiniteModel):
    """Order stock that takes four periods to arrive, for customers who do not wait.

    This is the test bed of Zipkin (2008), "Old and new methods for lost-sales inventory systems".
    Because sales are lost, the best order depends on when each earlier one is due, and not only on
    their sum. The optimum is exact.

    The model
    ---------

    The state is the stock x after this period's delivery, and the orders yⱼ that are due in j
    periods, for j below the lead time L. The agent orders u, and then the demand D is drawn.
    The aim is the least average cost per period, and the shop starts empty.

        cost = h · max(x − D, 0) + p · max(D − x, 0)
        x′ = max(x − D, 0) + y₁
        yⱼ′ = yⱼ₊₁

    The last slot takes u. An optimal order is at most the quantile p / (p + h) of one period's
    demand, and takes the stock and orders to at most that quantile of L + 1 periods' demand
    (Morton, 1971). The default caps respect both bounds. Stock above `max_stock` vanishes for free,
    so a lower cap can make the optimum too low.

    The naive choice orders up to the mean demand of L + 1 periods.

    Args:
        lead_time: L, the periods that an order takes to arrive.
        penalty: p, the cost of a lost sale.
        demand: "poisson", "geometric", or a list of the chances of a demand of 0, 1, 2 and so on.
        mean_demand: The mean of a named law. A list has its own.
        holding: h, the cost of a unit that is left at the end of a period.
        discount: The weight of the next period's cost. With 1, the aim is the average.
        max_order: The largest order. None means the first bound. A lower one needs `max_stock`.
        max_stock: The most stock. None means the second bound, or 4 × (`max_order` + 1) if that is
            more.
    """

    lead_time: Periods = 4
    penalty: NonNegative = 9.0
    demand: Literal["poisson", "geometric"] | list[float] = "poisson"
    mean_demand: Positive = 5.0
    holding: Positive = 1.0
    discount: Discount = 1.0
    max_order: Units | None = None
    max_stock: Units | None = None

    def build(self) -> FiniteProblem:
        law, (max_order, max_stock) = self.law(), self.caps()

        def step(state: Integers, action: Integers, noise: Integers) -> Any:
            (stock, arriving, *later), (demand,) = (*state, *action), noise
            left, lost = np.maximum(stock - demand, 0), np.maximum(demand - stock, 0)
            costs = {"holding": self.holding * left, "lost": self.penalty * lost}
            return [np.minimum(left + arriving, max_stock), *later], costs

        orders = range(max_order + 1)
        due = {f"due{j}": orders for j in range(1, self.lead_time)}
        return FiniteProblem.from_step(
            step,
            states={"stock": range(max_stock + 1), **due},
            actions={"order": orders},
            noise={"demand": (range(len(law)), law)},
            start=[0] * self.lead_time,
            discount=self.discount,
        )

    def naive(self, state: Integers, stage: int) -> list[Ints]:
        return _capped_base_stock(state, stage, self._usual_level(), self.caps()[0])

    def rule(self, problem: FiniteProblem) -> TunableRule:
        """Capped base-stock (Xin, 2021): order up to a `level`, but never more than a `cap`."""
        law, (max_order, max_stock) = self.law(), self.caps()
        level = Knob(0, min(self._usual_level() + 2, max_stock), max_stock, step=1)
        cap = Knob(0, min(round(mean_of(law)) + 1, max_order), max_order, step=1)
        variants = {
            "base-stock": TunableRule(partial(_capped_base_stock, cap=max_order), {"level": level}),
            "myopic": TunableRule(partial(_myopic, law, self._fractile()), {}),
        }
        return TunableRule(_capped_base_stock, {"level": level, "cap": cap}, variants)

    def law(self) -> Floats:
        return law_of(self.demand, self.mean_demand)

    def caps(self) -> tuple[int, int]:
        """The largest order and the most stock."""
        law, share = self.law(), self._fractile()
        max_order = order_cap(
            self.max_order, max(quantile(law, share), 1), max_stock=self.max_stock
        )
        position = quantile(law, share, self.lead_time + 1)
        return max_order, self.max_stock or max(position, 4 * (max_order + 1))

    def _fractile(self) -> float:
        return self.penalty / (self.penalty + self.holding)

    def _usual_level(self) -> int:
        return round((self.lead_time + 1) * mean_of(self.law()))


def _capped_base_stock(state: Integers, stage: int, level: int, cap: int) -> list[Ints]:
    return [np.clip(level - sum(state), 0, cap)]


def _myopic(law: Floats, share: float, state: Integers, stage: int) -> list[Ints]:
    """The order that costs least in the period in which it arrives."""
    units = np.arange(np.max(sum(state)) + 1)
    leaves = np.zeros((len(units), len(units)))  # [stock, what is left of it after one period]
    for demand, chance in enumerate(law):
        leaves[units, np.maximum(units - demand, 0)] += chance
    left = np.tile(units == 0, (len(state[0]), 1))  # [state, units]: the chance of each
    for arriving in state:
        # What the roll brings round from the top is zero, since no stock is above the position.
        left = np.take_along_axis(left, units - arriving[:, None], axis=1) @ leaves
    orders = np.arange(quantile(law, share))
    is_met = law.cumsum().take(units[:, None] + orders, mode="clip")
    return [np.count_nonzero(left @ is_met < share, axis=1)]
