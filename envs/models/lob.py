"""Buying from one limit order book whose depth is a Markov chain (the paper's §3.6)."""

import math
from typing import ClassVar

import numpy as np

from exactgym._support.arrays import Floats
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
from exactgym.envs.simulation.interface import Interface
from exactgym.errors import InputError
from exactgym.oracle.problem import Problem
from exactgym.oracle.problem.expressions import variables
from exactgym.oracle.problem.size import check_problem_size
from exactgym.oracle.problem.stages import Outcome, Stage
from exactgym.oracle.problem.start import Start


class OrderBook(Model):
    """Buy a block of shares in 11 orders from a book of random depth.

    An order u costs u·(price + spread + u / (2·depth)) and widens the spread by u / depth. The
    spread then decays at the rate `resilience`, and the depth, which is the mode, moves. The last
    order buys whatever remains. The naive agent splits evenly.

    Args:
        periods: Intervals between orders (n); there is one order more.
        duration: Time from the first order to the last (T).
        shares: To be bought (x₀).
        spread: At the start (d₀).
        depth: Shares on offer per unit of price, at the start (Q₀).
        resilience: The spread's rate of decay (ρ).
        reversion: The depth's rate of return (θ) to depth·(1 + sin(π·time / duration)).
        volatility: Of the depth (σ).
        depths: One's own levels: ascending, and holding `depth`.
        transitions: One's own chain over the levels: one matrix, or one for each period.
        price: The fundamental value at the start (M₀).
        price_volatility: If positive, the price is a third state, and moves up or down by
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

    As `OrderBook`, on 51 levels of depth. In a period the depth moves one level or stays.
    """

    periods: Count = 500

    levels_per_e_fold: ClassVar[int] = 50
    longest_move: ClassVar[float] = 1
