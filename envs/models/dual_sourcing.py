"""A slow supplier and a dear one, as in Veeraraghavan and Scheller-Wolf (2008)."""

from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.finite.model import FiniteModel
from exactgym.envs.models.base import NonNegative, Positive
from exactgym.envs.models.demand import Periods, Units, law_of, mean_of, order_cap
from exactgym.envs.models.rules import Integers, Knob, TunableRule
from exactgym.oracle.finite.problem import FiniteProblem


class DualSourcing(FiniteModel):
    """Split each order between a slow supplier and a dear one that delivers at once.

    This is the test bed of Veeraraghavan and Scheller-Wolf (2008), "Now or later: a simple policy
    for effective dual sourcing in capacitated systems". Once the lead times differ by more than a
    period, the best orders depend on the whole pipeline. The optimum is exact.

    The model
    ---------

    The state is the stock x after this period's delivery, which is negative if customers are
    waiting, and the regular orders yⱼ that are due in j periods, for j below the lead time. The
    agent places a rush order e and a regular one r, and then the demand D is drawn. The aim is the
    least average cost per period, and the shop starts empty.

        z = x + e − D
        cost = c · e + h · max(z, 0) + b · max(−z, 0)
        x′ = z + y₁
        yⱼ′ = yⱼ₊₁

    The last slot takes r. The regular price is left out, since every unit costs at least that.
    Stock above `max_stock` vanishes for free, and so does a backlog above `max_backlog`, so lower
    caps than the defaults can make the optimum too low.

    The naive choice rushes the stock up to the largest demand. From the slow supplier it orders up
    to the mean demand of the lead time and one period more.

    Args:
        lead_time: The periods that a regular order takes to arrive.
        premium: c, the extra cost of a rushed unit.
        backlog: b, the cost of a unit that is owed at the end of a period.
        max_demand: The demand is uniform on the whole numbers from 0 to this.
        demand: In place of that, a list of the chances of a demand of 0, 1, 2 and so on.
        holding: h, the cost of a unit that is left at the end of a period.
        max_order: The largest regular order. None means the largest demand; a lower one needs both
            of the caps below. A rush order may be this and `max_backlog` together.
        max_stock: The most stock. None means `max_order` times the lead time + 2, or times 6 if
            that is more.
        max_backlog: The most that is owed. None means the largest demand if rushing always pays,
            and otherwise that of the lead time and one period more.
    """

    lead_time: Periods = 2
    premium: NonNegative = 20.0
    backlog: Positive = 495.0
    max_demand: Units = 4
    demand: list[float] | None = None
    holding: Positive = 5.0
    max_order: Units | None = None
    max_stock: Units | None = None
    max_backlog: Units | None = None

    def build(self) -> FiniteProblem:
        law, (max_order, max_stock, max_backlog) = self._law(), self._caps()

        def step(state: Integers, action: Integers, noise: Integers) -> Any:
            (rush, regular), (demand,) = action, noise
            stock, arriving, *later = *state, regular
            left = stock + rush - demand
            costs = {
                "rush": self.premium * rush,
                "holding": self.holding * np.maximum(left, 0),
                "backlog": self.backlog * np.maximum(-left, 0),
            }
            return [np.clip(left + arriving, -max_backlog, max_stock), *later], costs

        orders = range(max_order + 1)
        due = {f"due{j}": orders for j in range(1, self.lead_time)}
        return FiniteProblem.from_step(
            step,
            states={"stock": range(-max_backlog, max_stock + 1), **due},
            actions={"rush": range(max_order + max_backlog + 1), "regular": orders},
            noise={"demand": (range(len(law)), law)},
            start=[0] * self.lead_time,
        )

    def naive(self, state: Integers, stage: int) -> list[Ints]:
        largest = len(self._law()) - 1
        return _dual_index(state, stage, largest, self._usual_level(), self._caps()[0])

    def rule(self, problem: FiniteProblem) -> TunableRule:
        """The capped dual index (Sun and Van Mieghem, 2019).

        It rushes the stock up to `rush_level`. It then orders the stock and all orders up to
        `level` from the slow supplier, but never more than a `cap`.
        """
        max_order, max_stock, max_backlog = self._caps()
        largest = len(self._law()) - 1
        knobs = {
            "rush_level": Knob(-max_backlog, largest, largest, step=1),
            "level": Knob(0, min(self._usual_level() + 2, max_stock), max_stock, step=1),
            "cap": Knob(0, min(round(mean_of(self._law())) + 1, max_order), max_order, step=1),
        }
        return TunableRule(_dual_index, knobs)

    def _law(self) -> Floats:
        if self.demand is not None:
            return law_of(self.demand)
        return np.full(self.max_demand + 1, 1 / (self.max_demand + 1))

    def _usual_level(self) -> int:
        return round((self.lead_time + 1) * mean_of(self._law()))

    def _caps(self) -> tuple[int, int, int]:
        largest = len(self._law()) - 1
        max_order = order_cap(
            self.max_order, largest, max_stock=self.max_stock, max_backlog=self.max_backlog
        )
        # At worst a rushed unit is then held until a smaller regular order makes up for it.
        rushing_pays = self.backlog >= self.premium + self.holding * self.lead_time
        max_backlog = self.max_backlog or largest * (1 if rushing_pays else self.lead_time + 1)
        return max_order, self.max_stock or max_order * max(self.lead_time + 2, 6), max_backlog


def _dual_index(state: Integers, stage: int, rush_level: int, level: int, cap: int) -> list[Ints]:
    rush = np.maximum(rush_level - state[0], 0)
    return [rush, np.clip(level - sum(state) - rush, 0, cap)]
