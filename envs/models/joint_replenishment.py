"""Items that share full trucks, as in Vanvuchelen, Gijsbrechts and Boute (2020)."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.finite.model import FiniteModel
from exactgym.envs.models.base import NonNegative, Positive, check_count
from exactgym.envs.models.demand import Discount, Units
from exactgym.envs.models.rules import Integers, Knob, TunableRule
from exactgym.errors import InputError
from exactgym.oracle.finite.problem import FiniteProblem


class JointReplenishment(FiniteModel):
    """Fill whole trucks with two items, each of which has a cost of its own to order.

    This is the test bed of Vanvuchelen, Gijsbrechts and Boute (2020), "Use of proximal policy
    optimization for the joint replenishment problem". A truck must leave full, so the agent chooses
    when to send one and what tops it up. The optimum is exact.

    The model
    ---------

    The state is each item's stock xᵢ, which is negative if customers are waiting. The orders uᵢ
    must fill a whole number n of trucks of size V, and arrive at once. Then each demand Dᵢ is
    drawn. With aᵢ = 1 if item i is ordered and 0 if not, the aim is the least discounted cost from
    an empty start.

        Σᵢ uᵢ = n · V
        xᵢ′ = xᵢ + uᵢ − Dᵢ
        cost = K · n + Σᵢ (kᵢ · aᵢ + h · max(xᵢ′, 0) + b · max(−xᵢ′, 0))

    Stock above `max_stock` vanishes for free, and so does a backlog above `max_backlog`, so lower
    caps than the defaults can make the optimum too low. The limit on trucks is a rule of the model,
    and it binds: with a fourth, the optimum would be 0.03% lower.

    The naive choice sends the fewest trucks that bring each item up to its mean demand.

    Args:
        item_costs: kᵢ, the cost of ordering each item at all.
        holding: h, the cost of a unit that is left at the end of a period.
        backlog: b, the cost of a unit that is owed at the end of a period.
        max_demands: Each item's demand is uniform on the whole numbers from 0 to its entry.
        truck: V, the units that fill a truck.
        truck_cost: K, the cost of a truck.
        discount: The weight of the next period's cost. With 1, the aim is the average.
        max_trucks: The most trucks in a period. None means 3, or enough for twice the largest
            demands if that is more.
        max_stock: The most stock of an item. None leaves room for its economic order quantity, a
            truck and the largest demand, or for six of those demands.
        max_backlog: The most that is owed of an item. None means so much that owing it costs more
            than ordering every item in every period.
    """

    item_costs: Annotated[list[NonNegative], Field(min_length=1, max_length=6)] = [40.0, 10.0]
    holding: Positive = 1.0
    backlog: Positive = 19.0
    max_demands: list[Units] = [5, 3]
    truck: Units = 6
    truck_cost: NonNegative = 75.0
    discount: Discount = 0.99
    max_trucks: Units | None = None
    max_stock: Units | None = None
    max_backlog: Units | None = None

    def build(self) -> FiniteProblem:
        check_count(self.item_costs, "item_costs", len(self.max_demands), "items in max_demands")
        max_trucks, max_stock, max_backlog = self._caps()

        def step(state: Integers, action: Integers, noise: Integers) -> Any:
            left = [x + u - d for x, u, d in zip(state, action, noise, strict=True)]
            costs = {
                "trucks": self.truck_cost * sum(action) / self.truck,
                "items": sum(k * (u > 0) for k, u in zip(self.item_costs, action, strict=True)),
            }
            for item, x in enumerate(left):
                costs[f"stock{item}"] = np.maximum(self.holding * x, -self.backlog * x)
            return [np.clip(x, -max_backlog, max_stock) for x in left], costs

        def allowed(state: Integers, action: Integers) -> Any:
            return (sum(action) % self.truck == 0) & (sum(action) <= max_trucks * self.truck)

        items = range(len(self.max_demands))
        return FiniteProblem.from_step(
            step,
            states={f"stock{i}": range(-max_backlog, max_stock + 1) for i in items},
            actions={f"order{i}": range(max_trucks * self.truck + 1) for i in items},
            noise={f"demand{i}": (range(self.max_demands[i] + 1), None) for i in items},
            start=[0] * len(items),
            allowed=allowed,
            discount=self.discount,
        )

    def naive(self, state: Integers, stage: int) -> list[Ints]:
        short = np.ceil(self._means()) - np.column_stack(state)
        return self._load(short, np.ceil(short.clip(0).sum(axis=1) / self.truck))

    def rule(self, problem: FiniteProblem) -> TunableRule:
        """A can-order rule (Balintfy, 1964) with periodic review, which fills trucks.

        Trucks go when an item is down to its `must` level, or when the items are short of their
        `level`s by a `total`. They take the items that are down to their `can` levels, as near to
        their `level`s as whole trucks allow. With `must` at its lowest and `can` at its highest,
        this is the periodic rule with a minimum quantity (Cachon, 2001), reviewed in every period.
        """
        _, max_stock, max_backlog = self._caps()

        def act(
            state: Integers, stage: int, must: Floats, can: Floats, level: Floats, total: int
        ) -> list[Ints]:
            stock = np.column_stack(state)
            joins = stock <= np.maximum(can, must)
            is_due = (stock <= must).any(axis=1) | ((level - stock).clip(0).sum(axis=1) >= total)
            short = np.where(joins, level - stock, -np.inf)
            trucks = np.maximum(np.floor(short.clip(0).sum(axis=1) / self.truck + 0.5), 1)
            return self._load(short, trucks * (is_due & joins.any(axis=1)))

        must, most = np.floor(self._means()), len(self.max_demands) * (max_stock + max_backlog)
        knobs = {
            "must": Knob(-max_backlog - 1, must, max_stock, step=1),
            "can": Knob(-max_backlog, must + 1, max_stock, step=1),
            "level": Knob(0, must + self._lots(), max_stock, step=1),
            "total": Knob(1, min(self._lots().sum() + self.truck, most), most, step=1),
        }
        return TunableRule(act, knobs)

    def _load(self, short: Floats, trucks: Floats) -> list[Ints]:
        """Fill the trucks unit by unit, each time with the item that is shortest."""
        room = self.truck * np.minimum(trucks, self._caps()[0])
        orders, rows = np.zeros(short.shape, dtype=np.int64), np.arange(len(short))
        for loaded in range(int(room.max(initial=0))):
            orders[rows, np.argmax(short - orders, axis=1)] += loaded < room
        return list(orders.T)

    def _means(self) -> Floats:
        return np.array(self.max_demands) / 2

    def _lots(self) -> Floats:
        """Each item's economic order quantity, where customers wait."""
        rate = self.holding * self.backlog / (self.holding + self.backlog)
        return np.sqrt(2 * np.array(self.item_costs) * self._means() / rate)

    def _caps(self) -> tuple[int, int, int]:
        """The most trucks, stock and backlog."""
        largest, total = max(self.max_demands), sum(self.max_demands)
        max_trucks = self.max_trucks or max(math.ceil(2 * total / self.truck), 3)
        stock = max(math.ceil(self._lots().max()) + largest + self.truck, 6 * largest)
        return max_trucks, self.max_stock or stock, self.max_backlog or self._deepest(max_trucks)

    def _deepest(self, max_trucks: int) -> int:
        """A backlog that costs more in each period than ordering every item does."""
        largest, total = max(self.max_demands), sum(self.max_demands)
        orders = self.truck_cost * total / 2 / self.truck + sum(self.item_costs)
        price = (self.truck_cost + max(self.item_costs) / max_trucks) / self.truck
        owing = self.backlog - (1 - self.discount) * price  # Less the interest on not buying.
        if owing <= 0 or max_trucks * self.truck < total:
            raise InputError(
                "the best policy's backlog has no limit, since owing is cheaper than ordering or "
                "the trucks cannot carry the largest demand. Raise backlog or max_trucks, or give "
                "max_backlog."
            )
        always = orders + self.holding * (total + self.truck)
        return max(math.ceil(always / owing) + largest, 3 * largest)
