"""Lost sales where the level of demand is hidden, and must be inferred from the sales."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.finite.model import FiniteModel
from exactgym.envs.models.base import NonNegative, Positive
from exactgym.envs.models.demand import Discount, Units, law_of, order_cap, quantile
from exactgym.envs.models.rules import Integers, Knob, TunableRule
from exactgym.oracle.finite.problem import FiniteProblem

_TAIL = 1e-9
"""The chance of the largest demands, which are counted as one."""


class LostSalesHidden(FiniteModel):
    """Order stock for a demand that is low or high for spells, and see only what was sold.

    This is `LostSales-v0` with a lead time of two and a hidden regime; the model is ours. An agent
    needs memory to tell the regime, and an empty shelf hides the demand, so stock also buys
    information. The reference is the best agent that sees only what yours sees. Its optimum is
    bounded on a grid of beliefs, by default to 0.1%.

    The model
    ---------

    The agent sees the stock x after this period's delivery, the order y that is due in the next
    period, and the last period's sales s. It orders u. The demand D is then Poisson, with the mean
    of the hidden regime. After that the regime stays, or moves to another with equal chances. The
    aim is the least average cost per period. The shop starts empty, in the first regime.

        s′ = min(x, D)
        cost = h · (x − s′) + p · (D − s′)
        x′ = x − s′ + y
        y′ = u

    The reward would give the demand away, and does not count as an observation. Stock above
    `max_stock` vanishes for free, so a lower cap can make the optimum too low.

    The naive choice orders up to three times the mean demand.

    Args:
        means: The mean demand in each of two to four regimes.
        stay: The chance that the regime stays. With 1, give a `discount`.
        penalty: p, the cost of a lost sale.
        holding: h, the cost of a unit that is left at the end of a period.
        discount: The weight of the next period's cost. With 1, the aim is the average.
        max_order: The largest order. None means the quantile p / (p + h) of the highest demand.
            A lower one needs `max_stock`.
        max_stock: The most stock. None means three times `max_order`, and at least 8.
    """

    means: Annotated[list[Positive], Field(min_length=2, max_length=4)] = [2.0, 8.0]
    stay: Annotated[float, Field(ge=0, le=1)] = 0.95
    penalty: NonNegative = 9.0
    holding: Positive = 1.0
    discount: Discount = 1.0
    max_order: Units | None = None
    max_stock: Units | None = None

    def build(self) -> FiniteProblem:
        laws, (max_order, max_stock), regimes = self._laws(), self._caps(), len(self.means)
        demands, orders = range(laws.shape[1]), range(max_order + 1)

        def step(state: Integers, action: Integers, noise: Integers) -> Any:
            (stock, arriving, _, regime), (demand, switch) = state, noise
            sold = np.minimum(stock, demand)
            costs = {
                "holding": self.holding * (stock - sold),
                "lost": self.penalty * (demand - sold),
            }
            after = np.minimum(stock - sold + arriving, max_stock)
            return [after, action[0], sold, (regime + switch) % regimes], costs

        switches = [self.stay] + [(1 - self.stay) / (regimes - 1)] * (regimes - 1)
        return FiniteProblem.from_step(
            step,
            states={
                "stock": range(max_stock + 1),
                "due": orders,
                "sold": demands,
                "regime": range(regimes),
            },
            actions={"order": orders},
            noise={
                "demand": (demands, lambda state, _: [each[state[3]] for each in laws.T]),
                "switch": (range(regimes), switches),
            },
            start=[0, 0, 0, 0],
            hidden=["regime"],
            discount=self.discount,
        )

    def naive(self, state: Integers, stage: int) -> list[Ints]:
        level = round(3 * float(np.mean(self.means)))
        return [np.clip(level - state[0] - state[1], 0, self._caps()[0])]

    def rule(self, problem: FiniteProblem) -> TunableRule:
        """Capped base-stock whose `level` and `cap` follow an estimate of the demand.

        Each is given for the lowest mean, the highest and halfway. Without memory the estimate
        mixes the last sales with the last order, whose share is `echo`. The variant "belief" takes
        the mean under Bayes' belief, and "base-stock" has one level and one cap.
        """
        max_order, max_stock = self._caps()
        knots = np.linspace(min(self.means), max(self.means), 3)

        def orders(state: Integers, estimate: Any, level: Any, cap: Any) -> list[Ints]:
            level, cap = (np.interp(estimate, knots, it * np.ones(3)) for it in (level, cap))
            return [np.rint(np.clip(level - state[0] - state[1], 0, cap))]

        def from_sales(state: Integers, stage: int, echo: float, **knobs: Floats) -> list[Ints]:
            return orders(state, (1 - echo) * state[2] + echo * state[1], **knobs)

        def from_belief(state: Integers, stage: int, belief: Floats, **knobs: Floats) -> list[Ints]:
            return orders(state, belief @ self.means, **knobs)

        knobs = {
            "level": Knob(0, np.minimum(2.5 * knots + 8, max_stock), max_stock, step=1),
            "cap": Knob(0, np.minimum(knots + 2, max_order), max_order, step=1),
        }
        fixed = {name: knob._replace(guess=np.max(knob.guess)) for name, knob in knobs.items()}
        variants = {
            "base-stock": TunableRule(lambda state, _, **it: orders(state, 0, **it), fixed),
            "belief": TunableRule(from_belief, knobs, remembers=True),
        }
        return TunableRule(from_sales, knobs | {"echo": Knob(0, 0.3, 1, step=0.05)}, variants)

    def _laws(self) -> Floats:
        """[regime, demand]"""
        laws = [law_of("poisson", mean, tail=_TAIL) for mean in self.means]
        return np.array([np.pad(law, (0, max(map(len, laws)) - len(law))) for law in laws])

    def _caps(self) -> tuple[int, int]:
        share = self.penalty / (self.penalty + self.holding)
        enough = max(quantile(law_of("poisson", max(self.means)), share), 1)
        max_order = order_cap(self.max_order, enough, max_stock=self.max_stock)
        return max_order, self.max_stock or max(3 * max_order, 8)
