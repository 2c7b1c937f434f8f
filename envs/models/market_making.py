"""Quoting both sides of a market, after Avellaneda and Stoikov (2008), with a signal."""

from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.finite.model import FiniteModel
from exactgym.envs.models.base import Count, NonNegative, Positive, Real
from exactgym.envs.models.demand import Units
from exactgym.envs.models.rules import Integers, Knob, TunableRule
from exactgym.oracle.finite.problem import FiniteProblem

_SIGNALS = range(-2, 3)
_MOVES = np.array(
    [
        [0.60, 0.30, 0.10, 0.00, 0.00],
        [0.15, 0.60, 0.20, 0.05, 0.00],
        [0.05, 0.15, 0.60, 0.15, 0.05],
        [0.00, 0.05, 0.20, 0.60, 0.15],
        [0.00, 0.00, 0.10, 0.30, 0.60],
    ]
)
"""[signal, next signal]"""


class MarketMaking(FiniteModel):
    """Quote a bid and an ask for 200 steps, while a signal tilts the order flow and the price.

    The model is ours, after Avellaneda and Stoikov (2008), "High-frequency trading in a limit order
    book". A closer quote fills more often and earns less. When the signal says that the price will
    rise, the ask fills more often, just when it is better to hold. The optimum is exact.

    The model
    ---------

    The state is the lots held q and the signal s, a Markov chain on −2 to 2 that stays put with a
    chance of 0.6. Both start at zero. The agent quotes one lot b ticks below the mid-price and one
    a ticks above it, where 0 means no quote. It may not bid at its position limit, nor ask at minus
    that. The fills B and A are 1 with the independent chances β and α, and otherwise 0. Money is in
    ticks, and a negative cost is a profit.

        β = λ · (1 − τ · s) · exp(−κ · b)
        α = λ · (1 + τ · s) · exp(−κ · a)
        q′ = q + B − A
        cost = −B · (b − f) − A · (a − f) − μ · s · q′ + γ · (q′)²

    The limits on the position and the quotes are rules of this market. Doubling either lowers the
    optimal cost by less than a millionth of its size.

    The naive choice quotes 1 / κ ticks away on both sides.

    Args:
        horizon: The number of decisions.
        max_held: The position limit, long or short.
        fee: f, paid for each fill. A rebate is negative.
        flow: λ, the chance that a quote at the mid-price would fill, with no signal.
        decay: κ, how fast that chance falls with each tick.
        tilt: τ, how much the signal moves the flow from one side to the other.
        drift: μ, the expected move of the price for each unit of the signal.
        risk: γ, the charge for the square of the position.
        closing: The cost of each lot that is held or owed at the end.
        max_ticks: The furthest quote.
    """

    horizon: Count = 200
    max_held: Units = 10
    fee: Real = 0.1
    flow: Annotated[float, Field(ge=0, le=1)] = 0.5
    decay: Positive = 0.5
    tilt: Annotated[float, Field(ge=-0.5, le=0.5)] = 0.3
    drift: Real = 0.1
    risk: NonNegative = 0.01
    closing: NonNegative = 2.0
    max_ticks: Units = 6

    def build(self) -> FiniteProblem:
        limit = self.max_held

        def fills(side: int, state: Integers, action: Integers) -> list[Floats]:
            ticks, flow = action[side > 0], self.flow * (1 + self.tilt * side * state[1])
            chance = np.where(ticks > 0, np.minimum(flow * np.exp(-self.decay * ticks), 1), 0)
            return [1 - chance, chance]

        def moves(state: Integers, action: Integers) -> list[Floats]:
            return [to[state[1] - _SIGNALS.start] for to in _MOVES.T]

        def step(state: Integers, action: Integers, noise: Integers) -> Any:
            (held, signal), (bid, ask), (bought, sold, moved) = state, action, noise
            after = np.clip(held + bought - sold, -limit, limit)
            costs = {
                "spread": -bought * (bid - self.fee) - sold * (ask - self.fee),
                "drift": -self.drift * signal * after,
                "risk": self.risk * after**2,
            }
            return [after, moved], costs

        def allowed(state: Integers, action: Integers) -> Any:
            (held, _), (bid, ask) = state, action
            return ((held < limit) | (bid == 0)) & ((held > -limit) | (ask == 0))

        return FiniteProblem.from_step(
            step,
            states={"held": range(-limit, limit + 1), "signal": _SIGNALS},
            actions=dict.fromkeys(["bid", "ask"], range(self.max_ticks + 1)),
            noise={
                "bought": ((0, 1), partial(fills, -1)),
                "sold": ((0, 1), partial(fills, 1)),
                "moved": (_SIGNALS, moves),
            },
            start=[0, 0],
            allowed=allowed,
            final_cost=lambda state: self.closing * abs(state[0]),
            horizon=self.horizon,
        )

    def naive(self, state: Integers, stage: int) -> list[Ints]:
        return self._quotes(state[0], 1 / self.decay, 1 / self.decay)

    def rule(self, problem: FiniteProblem) -> TunableRule:
        """Quotes `ticks` either side of a price that is skewed by the inventory and the signal.

        Each lot held lowers that price by `skew`, and each unit of the signal raises it by `lean`.
        At the last step any position lowers it by `unwind` more, and at each step before, that
        shrinks by the factor `fading`.
        """

        def act(state: Integers, stage: int, ticks: float, **knobs: float) -> list[Ints]:
            held, signal = state
            unwind = knobs["unwind"] * knobs["fading"] ** (self.horizon - 1 - stage)
            shift = knobs["lean"] * signal - knobs["skew"] * held - unwind * np.sign(held)
            return self._quotes(held, ticks - shift, ticks + shift)

        most = self.max_ticks
        knobs = {
            "ticks": Knob(1, np.clip(1 / self.decay + self.fee, 1, most), most, step=0.05),
            "skew": Knob(0, 0.2, most, step=0.02),
            "lean": Knob(-most, 0.2, most, step=0.05),
            "unwind": Knob(0, 1, most, step=0.25),
            "fading": Knob(0, 0.9, 1, step=0.02),
        }
        return TunableRule(act, knobs)

    def _quotes(self, held: Ints, bid: Any, ask: Any) -> list[Ints]:
        """The nearest that are allowed."""
        bid, ask = (np.clip(np.rint(ticks), 1, self.max_ticks) for ticks in (bid, ask))
        return [np.where(held < self.max_held, bid, 0), np.where(held > -self.max_held, ask, 0)]
