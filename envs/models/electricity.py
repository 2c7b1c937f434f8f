"""Trading power within the day against an uncertain residual demand (the paper's §4)."""

import itertools
import math
from typing import Annotated

import numpy as np
from pydantic import BaseModel, Field

from exactgym._support.arrays import Floats
from exactgym.envs.lq.interface import Interface
from exactgym.envs.models.base import Count, Model, NonNegative, Positive, Real, chances_for
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.stages import Outcome, Stage

_TOLERANCE = 1e-6
_MOST_EXACT_PIECES = 1_000_000
_WIDEST_RATIO = 1e9


class Jumps(BaseModel):
    """Sudden changes of demand: their `rate` (λ), `sizes` (z) and `probabilities` (f)."""

    model_config = Model.model_config

    rate: NonNegative
    sizes: Annotated[list[Real], Field(min_length=1)]
    probabilities: list[float] | None = None


class Electricity(Model):
    """Trade power four times in a day, then produce what is still short.

    A supplier must meet a demand whose forecast keeps moving. A surplus cannot be undone at the
    end, so much of a policy's cost lies in rare scenarios: judge an agent by `exactgym.score`, and
    not by the mean reward of a few episodes. This is an example of Chen, Kou and Wang. Its optimum
    is exact.

    The model
    ---------

    The agent trades n times, Δt = T/n apart. The state is its position x, the price p and the
    residual demand d. A trade u may have either sign. The noises ε₁ and ε₂ are ±1 with correlation
    ρ, and come after the decision.

        cost = u·(p + γu)
        x′ = x + u
        p′ = p + νu + σ₁·ε₁·√Δt
        d′ = d + μΔt + σ₂·ε₂·√Δt

    The last decision is how much to produce:

        cost = βu² + η·(d − x − u)²
        u ≥ 0

    The naive choice never trades, and produces the shortfall.

    With k outcomes in a period, the exact value function has up to 2·kⁿ⁻¹ + 1 pieces. Past a
    million pieces, which without jumps is from 11 periods on, `exactgym.solve` works to a tolerance
    of 1e-6, says so, and reports a proven `error_bound`. Pass it `tolerance=0` to insist on an
    exact solution.

    Args:
        periods: The number n of trades.
        duration: The hours T until delivery.
        temporary_impact: How much a trade raises its own price, γ. It must be above ν/2.
        permanent_impact: How much a trade moves all later prices, ν.
        production_cost: The factor β on the square of production.
        imbalance_cost: The factor η on the square of the final imbalance. It is at most 10⁹·β.
        drift: The demand's drift μ, per hour.
        price_volatility: The price's volatility σ₁.
        demand_volatility: The demand's volatility σ₂.
        correlation: The correlation ρ of the two noises.
        start: The first x, p and d.
        jumps: Sudden changes of demand, as `{"rate": λ, "sizes": [...], "probabilities": [...]}`.
            With chance λΔt in each period, d also jumps by one of the sizes. By default the sizes
            are equally likely.
    """

    periods: Count = 4
    duration: Positive = 24.0
    temporary_impact: Positive = 0.2
    permanent_impact: NonNegative = 4e-5
    production_cost: Positive = 0.002
    imbalance_cost: Positive = 100.0
    drift: Real = 0.0
    price_volatility: NonNegative = 1.0
    demand_volatility: NonNegative = 1000.0
    correlation: Annotated[float, Field(ge=-1, le=1)] = 0.8
    start: Annotated[list[Real], Field(min_length=3, max_length=3)] = [0.0, 20.0, 6000.0]
    jumps: Jumps | None = None

    def build(self) -> Problem:
        if self.temporary_impact <= self.permanent_impact / 2:
            raise InputError(
                f"temporary_impact, {self.temporary_impact:g}, must be more than half of "
                f"permanent_impact, {self.permanent_impact:g}, or round trips would earn money"
            )
        if self.imbalance_cost > _WIDEST_RATIO * self.production_cost:
            raise InputError(
                f"imbalance_cost, {self.imbalance_cost:g}, can be at most {_WIDEST_RATIO:g} times "
                f"production_cost, {self.production_cost:g}, which would else be lost to rounding"
            )
        check_problem_size(self.periods + 1, 1, 3, 1)
        position, price, demand, power = variables("position", "price", "demand", "power")
        pushed = price + self.permanent_impact * power
        trading = Stage(
            cost=power * (price + self.temporary_impact * power),
            outcomes=[
                Outcome(chance, [position + power, pushed + price_move, demand + demand_move])
                for (price_move, demand_move), chance in self._moves().items()
            ],
        )
        imbalance = demand - position - power
        producing = Stage(
            cost=self.production_cost * power**2 + self.imbalance_cost * imbalance**2,
            subject_to=[power >= 0],
        )
        return Problem.from_stages(
            [trading] * self.periods + [producing],
            states=[position, price, demand],
            actions=[power],
            start=self.start,
        )

    def interface(self, problem: Problem) -> Interface:
        position, _, demand = variables(*problem.state_names)
        moves, chances = np.array([*self._moves()]), np.array([*self._moves().values()])
        mean = chances @ moves
        wander = np.sqrt(self.periods * chances @ (moves - mean) ** 2) + self.periods * abs(mean)
        first_shortfall = self.start[2] - self.start[0]
        trade = 2 * self._largest_optimal_trade(moves) or 1.0
        volume = float(abs(first_shortfall) + wander[1]) or trade
        most = max(first_shortfall, 0) + self.periods * (trade + max(moves[:, 1].max(), 0))
        price_scale = abs(self.start[1]) + wander[0] + self.permanent_impact * self.periods * trade
        from_trading = self.periods * price_scale**2 / (4 * self.temporary_impact)
        cost_scale = self._shortfall_cost * volume**2 + from_trading

        def by_stage(trading: float, producing: float) -> Floats:
            return np.array([[trading]] * self.periods + [[producing]])

        naive = np.zeros((self.periods + 1, 1, 1, 5))
        naive[-1] = (demand - position).row([*problem.state_names, *problem.action_names])
        # A trade or an imbalance of these sizes costs about a hundredth of the day's total.
        fine = np.sqrt(cost_scale / 100 / by_stage(self.temporary_impact, self.imbalance_cost))
        growth = 1 + by_stage(trade, most) / fine
        return Interface(
            lookahead=False,
            naive=naive,
            growth=(growth, growth),
            action_box=(by_stage(-trade, 0.0), by_stage(trade, most)),
            state_scales=[
                abs(self.start[0]) + max(volume, trade),
                price_scale or 1.0,
                abs(self.start[0]) + volume,
            ],
            cost_scale=cost_scale,
            features=[(demand - position) / max(wander[1], volume / 4, trade / 4)],
        )

    def default_tolerance(self) -> float | None:
        """An exact value has up to 2·kⁿ⁻¹ + 1 pieces, for k outcomes in each of n periods."""
        log_pieces = math.log(2) + (self.periods - 1) * math.log(len(self._moves()))
        return _TOLERANCE if log_pieces > math.log(_MOST_EXACT_PIECES) else None

    @property
    def _shortfall_cost(self) -> float:
        """κ: once production is chosen well, a shortfall y > 0 costs κ·y²."""
        return 1 / (1 / self.production_cost + 1 / self.imbalance_cost)

    def _moves(self) -> dict[tuple[float, float], float]:
        """The chance of each distinct move of the price and the demand in one period."""
        interval = self.duration / self.periods
        root = math.sqrt(interval)
        moves: dict[tuple[float, float], float] = {}
        for up, rise, (jump, chance) in itertools.product((1, -1), (1, -1), self._jumps(interval)):
            demand_move = self.drift * interval + rise * self.demand_volatility * root + jump
            move = (up * self.price_volatility * root, demand_move)
            moves[move] = moves.get(move, 0.0) + chance * (1 + up * rise * self.correlation) / 4
        return {move: chance for move, chance in moves.items() if chance > 0}

    def _jumps(self, interval: float) -> list[tuple[float, float]]:
        """Each size of jump in a period, zero included, with its chance."""
        if self.jumps is None:
            return [(0.0, 1.0)]
        sizes, given = self.jumps.sizes, self.jumps.probabilities
        chance = self.jumps.rate * interval
        if chance > 1:
            raise InputError(
                f"jumps['rate'] cannot be {self.jumps.rate:g}: a period holds at most one jump, "
                f"so the rate must be at most periods / duration, {1 / interval:g}"
            )
        chances = chance * chances_for(given, "jumps['probabilities']", len(sizes), "sizes")
        return [(0.0, 1 - chance), *zip(sizes, chances.tolist(), strict=True)]

    def _largest_optimal_trade(self, moves: Floats) -> float:
        """A bound on the size of every trade on an optimal path.

        The optimal trades are a martingale, so after a trade u there is a path on which none is
        larger and one on which none is smaller. The last trade's first-order condition on those
        paths puts u between the trades that would be best if the moves to come were all the
        lowest or all the highest. The shortfall and price are carried forward as intervals.
        """
        slopes = 2 * np.array([self._shortfall_cost, self.imbalance_cost])
        extremes = np.array([moves.min(axis=0), moves.max(axis=0)])
        shortfall = np.full(2, self.start[2] - self.start[0])
        price = np.full(2, self.start[1])
        largest = 0.0
        for left in range(self.periods, 0, -1):
            curvature = 2 * self.temporary_impact + (left - 1) * self.permanent_impact
            # By [lowest or highest trade, end of the shortfall's interval].
            at_delivery = shortfall + left * extremes[:, 1:]
            at_last_trade = (price + (left - 1) * extremes[:, 0])[::-1, None, None]
            trades = (slopes * at_delivery[..., None] - at_last_trade) / (curvature + left * slopes)
            trades = trades.min(axis=-1)
            span = np.array([trades[0, 0], trades[1, 1]])
            largest = max(largest, np.abs(span).max())
            shortfall = shortfall - [trades[1, 0], trades[0, 1]] + extremes[:, 1]
            price = price + self.permanent_impact * span + extremes[:, 0]
        return float(largest)


class HourlyElectricity(Electricity):
    """Trade power every hour for a day, then produce what is still short.

    This is `Electricity-v0` with 24 trades. Much of a policy's cost again lies in rare scenarios.
    The exact value function has too many pieces, so the optimum is known within a proven bound.
    """

    periods: Count = 24
