"""Buying from one limit order book whose depth is a Markov chain (the paper's §3.6)."""

import math
from typing import ClassVar

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.envs.lq.interface import Interface
from exactgym.envs.models.base import (
    Count,
    Model,
    NonNegative,
    Positive,
    Real,
    Transitions,
    as_chain,
)
from exactgym.envs.models.books import desk_rule, even_split, smooth_growth, typical_spread
from exactgym.envs.models.rules import TunableRule
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.stages import Outcome, Stage
from exactgym.oracle.lq.problem.start import Start


class OrderBook(Model):
    """Buy a block of shares in 11 orders from a book of random depth.

    A large order pushes the price up, and the book takes time to recover, so the agent should buy
    most while the book is deep. This is an example of Chen, Kou and Wang. Its optimum is exact.

    The model
    ---------

    The agent buys `shares` in n + 1 orders, which are Δt = T/n apart. The state is the number of
    remaining shares x and the spread d. The mode is the book's depth Q. An order u widens the
    spread, which then decays. The last order buys all that remains.

        cost = u·(M + d + u / (2Q))
        x′ = x − u
        d′ = exp(−ρΔt)·(d + u/Q)
        0 ≤ u ≤ x

    The depth's levels run from Q₀·exp(−0.2) to Q₀·exp(0.8), evenly spaced in their logarithm.
    `LOB-v0` has 11 of them. After order i, the depth moves from Q to Q′ with a chance that is
    proportional to w:

        w = exp(−(Q′ − Q − θ·(μ − Q)·Δt)² / (2σ²Q²Δt))
        μ = Q₀·(1 + sin(iπ/n))

    The naive choice splits what remains evenly over the orders to come.

    Args:
        periods: The number n of intervals between orders. There is one order more.
        duration: The time T from the first order to the last.
        shares: The number of shares to buy, which is the first x.
        spread: The first d.
        depth: The first depth Q₀, in shares on offer per unit of price.
        resilience: The rate ρ at which the spread decays.
        reversion: The rate θ at which the depth returns to μ.
        volatility: The depth's volatility σ.
        depths: Your own levels of depth. They must ascend, and include `depth`.
        transitions: Your own chain over the levels, in place of θ and σ: one matrix, or one for
            each period.
        price: The fundamental value M at the start.
        price_volatility: If this is positive, M is a third state, and moves up or down by
            price_volatility·√Δt with equal chance.
    """

    periods: Count = 10
    duration: Positive = 1.0
    shares: Positive = 10_000.0
    spread: NonNegative = 0.1
    depth: Positive = 500.0
    resilience: NonNegative = 6.0
    reversion: NonNegative = 5.0
    volatility: NonNegative = 2.0
    depths: list[Positive] | None = None
    transitions: Transitions | None = None
    price: Real = 0.0
    price_volatility: NonNegative = 0.0

    levels_per_e_fold: ClassVar[int] = 10
    longest_move: ClassVar[float] = math.inf
    """In levels, in one period."""

    def build(self) -> Problem:
        depths = self._levels()
        branches = int(min(len(depths), 2 * self.longest_move + 1))
        check_problem_size(self.periods + 1, len(depths), 2, 1, branches=branches)
        remaining, spread, price, order = variables("remaining", "spread", "price", "order")
        interval = self.duration / self.periods
        decay = math.exp(-self.resilience * interval)
        tick = self.price_volatility * math.sqrt(interval)
        domain = [remaining >= 0, spread >= 0]

        def stage(depth: float, is_last: bool) -> Stage:
            book = [remaining - order, decay * (spread + order / depth)]
            moves = [Outcome(0.5, [*book, price + move]) for move in (tick, -tick)]
            allowed = [order == remaining] if is_last else [order >= 0, order <= remaining]
            return Stage(
                cost=order * ((price if tick else self.price) + spread + order / (2 * depth)),
                subject_to=allowed + domain,
                outcomes=moves if tick else [Outcome(1.0, book)],
            )

        trading = [stage(depth, is_last=False) for depth in depths]
        closing = [stage(depth, is_last=True) for depth in depths]
        count = 3 if tick else 2
        return Problem.from_stages(
            [trading] * self.periods + [closing],
            states=[remaining, spread, price][:count],
            actions=[order],
            transitions=self._chain(depths),
            start=Start([self.shares, self.spread, self.price][:count], self._first_level(depths)),
        )

    def interface(self, problem: Problem) -> Interface:
        count = problem.n_states
        held = typical_spread(
            self.shares, np.array(self.depth), np.array(self.resilience), self.duration
        )
        # With few periods, each order pushes the spread further than continuous trading would.
        impact = max(held, self.shares / (2 * self.depth * (self.periods + 1)))
        widest = self.spread + self.shares / self._levels()[0]
        wander = self.price_volatility * math.sqrt(self.duration)
        furthest = wander * (self.periods + 1) / math.sqrt(self.periods)
        return Interface(
            lookahead=False,
            naive=even_split(self.periods, 1, count),
            growth=(1.0, smooth_growth(self.periods, 1)),
            state_box=(
                [0.0, 0.0, self.price - furthest][:count],
                [self.shares, widest, self.price + furthest][:count],
            ),
            state_scales=[self.shares, self.spread + impact, abs(self.price) + wander][:count],
            cost_scale=self.shares * (abs(self.price) + wander + self.spread + impact),
            ordered_modes=True,
            depths=self._levels()[:, None],
        )

    def rule(self, problem: Problem) -> TunableRule:
        decay = np.exp([-self.resilience * self.duration / self.periods])
        return desk_rule(problem, self._levels()[:, None], decay, np.zeros(1))

    def _levels(self) -> Floats:
        if self.depths is None:
            steps = np.arange(self.levels_per_e_fold + 1) - self.levels_per_e_fold // 5
            return self.depth * np.exp(steps / self.levels_per_e_fold)
        if not self.depths or (np.diff(self.depths) <= 0).any():
            raise InputError(f"depths must list ascending levels, not {self.depths}")
        return np.array(self.depths)

    def _first_level(self, depths: Floats) -> int:
        level = int(np.abs(depths - self.depth).argmin())
        if not math.isclose(depths[level], self.depth):
            raise InputError(
                f"depth, {self.depth:g}, must be one of depths; the nearest is {depths[level]!s}"
            )
        return level

    def _chain(self, depths: Floats) -> Floats:
        if self.transitions is None:
            return self._mean_reverting_chain(depths)
        if unused := sorted({"reversion", "volatility"} & self.model_fields_set):
            raise InputError(f"{unused[0]} has no effect once transitions is given; leave it out")
        return as_chain(self.transitions, "transitions", len(depths), self.periods)

    def _mean_reverting_chain(self, depths: Floats) -> Floats:
        """The paper's (6): a geometric Ornstein-Uhlenbeck step, weighed at each level in reach."""
        check_problem_size(self.periods, len(depths), 0, 0, branches=len(depths) // 2)
        interval = self.duration / self.periods
        mean = self.depth * (1 + np.sin(np.pi * np.arange(self.periods) / self.periods))
        expected = depths + self.reversion * (mean[:, None] - depths) * interval
        surprise = ((depths - expected[..., None]) / depths[:, None]) ** 2
        levels = np.arange(len(depths))
        surprise[:, np.abs(levels - levels[:, None]) > self.longest_move] = np.inf
        # Measured from the likeliest level, the weights survive a volatility that tends to zero.
        surprise -= surprise.min(axis=-1, keepdims=True)
        variance = max(self.volatility**2 * interval, np.finfo(np.float64).tiny)
        with np.errstate(over="ignore"):
            weights = np.exp(-surprise / (2 * variance))
        return weights / weights.sum(axis=-1, keepdims=True)


class HighFrequencyOrderBook(OrderBook):
    """Buy a block of shares in 501 orders from a book of random depth.

    This is `LOB-v0` in small steps, as in Chen, Kou and Wang. The depth has 51 levels over the same
    range, and moves by at most one level in a period. The optimum is exact.
    """

    periods: Count = 500

    levels_per_e_fold: ClassVar[int] = 50
    longest_move: ClassVar[float] = 1
