"""Buying from several limit order books at once (the paper's §3.7 and Example 2)."""

import numpy as np

from exactgym._support.arrays import Floats, as_floats, as_integer
from exactgym.envs.lq.interface import Interface
from exactgym.envs.models.base import (
    Count,
    Index,
    Model,
    NonNegative,
    Positive,
    Transitions,
    as_chain,
    check_count,
)
from exactgym.envs.models.books import desk_rule, even_split, smooth_growth, typical_spread
from exactgym.envs.models.rules import TunableRule
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import as_expression, variables
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.stages import Stage
from exactgym.oracle.lq.problem.start import Start


class MultiVenue(Model):
    """Split a purchase over three venues and four dates.

    The agent decides both when and where to buy, and each venue's book recovers at its own rate.
    This is an example of Chen, Kou and Wang. Its optimum is exact.

    The model
    ---------

    Each venue k is an order book with its own spread dₖ, resilience ρₖ and fee fₖ. The state is the
    number of remaining shares x and the spreads. The mode sets every depth Qₖ. The dates are
    Δt = T/n apart, and the orders uₖ of the last date must add up to all that remains.

        cost = Σₖ uₖ·(fₖ + dₖ + uₖ / (2Qₖ))
        x′ = x − Σₖ uₖ
        dₖ′ = exp(−ρₖΔt)·(dₖ + uₖ/Qₖ)
        uₖ ≥ 0,  Σₖ uₖ ≤ x

    The naive choice splits what remains evenly over the dates and venues to come.

    If the depth can rise by more than a spread decays in a period, as at zero resilience, the cost
    may not be convex, and `exactgym.solve` then refuses the problem.

    Args:
        periods: The number n of intervals between dates. There is one date more.
        duration: The time T from the first date to the last.
        shares: The number of shares to buy, which is the first x.
        spreads: Each venue's first spread. None means zero.
        depths: The shares on offer per unit of price, Q, by mode and then by venue.
        transitions: The chain of modes: one matrix, or one for each period. With None, every mode
            is equally likely to come next.
        resilience: The rate ρ at which each venue's spread decays.
        start_mode: The first mode.
        fees: What a share costs at each venue beside its price, f. None means zero.
    """

    periods: Count = 3
    duration: Positive = 3.0
    shares: Positive = 100.0
    spreads: list[NonNegative] | None = None
    depths: list[list[Positive]] = [[10.0, 10.0, 10.0], [15.0, 15.0, 15.0]]
    transitions: Transitions | None = None
    resilience: list[NonNegative] = [0.71, 0.86, 0.5]
    start_mode: Index = 0
    fees: list[NonNegative] | None = None

    def build(self) -> Problem:
        depths, first_spreads, fees = self._books()
        modes, venues = depths.shape
        check_problem_size(self.periods + 1, modes, venues + 1, venues, branches=modes)
        (remaining,) = variables("remaining")
        spreads = variables(*(f"spread_{venue}" for venue in range(venues)))
        orders = variables(*(f"order_{venue}" for venue in range(venues)))
        bought = as_expression(sum(orders))
        paid = sum(fee * u for fee, u in zip(fees, orders, strict=True))
        signs = [variable >= 0 for variable in (*orders, remaining, *spreads)]

        def stage(depth: Floats, is_last: bool) -> Stage:
            books = list(zip(orders, spreads, depth, self._decays(), strict=True))
            return Stage(
                cost=paid + sum(u * (d + u / (2 * q)) for u, d, q, _ in books),
                subject_to=[bought == remaining if is_last else bought <= remaining, *signs],
                next_state=[remaining - bought, *(decay * (d + u / q) for u, d, q, decay in books)],
            )

        trading = [stage(depth, is_last=False) for depth in depths]
        closing = [stage(depth, is_last=True) for depth in depths]
        chain = np.full((modes, modes), 1 / modes) if self.transitions is None else self.transitions
        return Problem.from_stages(
            [trading] * self.periods + [closing],
            states=[remaining, *spreads],
            actions=orders,
            transitions=as_chain(chain, "transitions", modes, self.periods),
            start=Start(
                [self.shares, *first_spreads],
                as_integer(self.start_mode, "start_mode", 0, modes - 1),
            ),
        )

    def interface(self, problem: Problem) -> Interface:
        depths, spreads, fees = self._books()
        venues, usual = len(spreads), depths.mean(axis=0)
        held = typical_spread(self.shares, usual, np.array(self.resilience), self.duration)
        impact = max(held, self.shares / (2 * usual.sum() * (self.periods + 1)))
        return Interface(
            lookahead=False,
            naive=even_split(self.periods, venues, venues + 1),
            growth=(1.0, smooth_growth(self.periods, venues)),
            state_box=(0.0, [self.shares, *(spreads + self.shares / depths.min(axis=0))]),
            state_scales=[self.shares, *(spreads + impact)],
            cost_scale=self.shares * ((spreads + fees).min() + impact),
            depths=depths,
        )

    def rule(self, problem: Problem) -> TunableRule:
        depths, _, fees = self._books()
        return desk_rule(problem, depths, self._decays(), fees)

    def _decays(self) -> Floats:
        return np.exp(-np.array(self.resilience) * self.duration / self.periods)

    def _books(self) -> tuple[Floats, Floats, Floats]:
        """The depths [mode, venue], the first spreads and the fees, checked against each other."""
        depths = as_floats(self.depths, "depths")
        if depths.size == 0:
            raise InputError(f"depths must list the venues' depths in each mode, not {self.depths}")
        venues = depths.shape[1]
        spreads = [0.0] * venues if self.spreads is None else self.spreads
        fees = [0.0] * venues if self.fees is None else self.fees
        for name, values in (("resilience", self.resilience), ("spreads", spreads), ("fees", fees)):
            check_count(values, name, venues, "venues in depths")
        return depths, np.array(spreads), np.array(fees)


class LargeMultiVenue(MultiVenue):
    """Split a purchase over five unlike venues and 13 dates.

    This is a larger `MultiVenueLOB-v0`, with 4,096 scenarios. Two deep venues start with wide
    spreads, and are best left alone until those have narrowed. The optimum is exact.
    """

    periods: Count = 12
    duration: Positive = 6.0
    spreads: list[NonNegative] | None = [0.0, 6.0, 0.0, 8.0, 0.0]
    depths: list[list[Positive]] = [[10.0, 14.0, 6.0, 12.0, 8.0], [13.0, 10.0, 9.0, 16.0, 6.0]]
    resilience: list[NonNegative] = [0.9, 0.8, 1.4, 0.7, 1.1]


class DayMultiVenue(MultiVenue):
    """Work an order through a trading day, on six exchanges and two dark pools.

    The agent buys 20,000 shares in a day of 390 minutes, on 41 dates, under the model of
    `MultiVenueLOB-v0`. Prices are in cents, depths in shares per cent, and resilience is per
    minute. The numbers are plausible for a liquid share, but they are not fitted to data. The
    optimum is bounded by cuts. It costs 9,900 cents, or half a cent a share
    (`exactgym solve MultiVenueLOBDay-v0`).

    Venues 0 to 5 are exchanges. They are deep, but they open with wide spreads, and their fees
    include half the quoted spread. Venues 6 and 7 are dark pools, which are cheap but shallow. A
    dark pool is a book like the others here: the agent sees its depth before ordering, and every
    order is filled.

    The market stays thin, normal or deep for an hour or two at a time, and now and then a block
    appears in the dark pools. Waiting for a block is cheap if one comes, and costly if the day ends
    without one.

    | Mode | Market               | Depths                                       |
    |------|----------------------|----------------------------------------------|
    | 0    | Thin                 | Half the normal                              |
    | 1    | Normal, as at first  | From 1,500 at venue 0 down to 100 at venue 7 |
    | 2    | Deep                 | Twice the normal                             |
    | 3    | A block              | Normal, but 100 times that in the dark pools |
    """

    periods: Count = 40
    duration: Positive = 390.0
    shares: Positive = 20_000.0
    spreads: list[NonNegative] | None = [2.0, 2.0, 3.0, 2.0, 4.0, 3.0, 0.0, 0.0]
    depths: list[list[Positive]] = [
        [750.0, 600.0, 450.0, 350.0, 250.0, 200.0, 75.0, 50.0],
        [1500.0, 1200.0, 900.0, 700.0, 500.0, 400.0, 150.0, 100.0],
        [3000.0, 2400.0, 1800.0, 1400.0, 1000.0, 800.0, 300.0, 200.0],
        [1500.0, 1200.0, 900.0, 700.0, 500.0, 400.0, 15_000.0, 10_000.0],
    ]
    transitions: Transitions | None = [
        [0.92, 0.07, 0.005, 0.005],
        [0.05, 0.88, 0.05, 0.02],
        [0.01, 0.08, 0.85, 0.06],
        [0.05, 0.35, 0.3, 0.3],
    ]
    resilience: list[NonNegative] = [0.13, 0.12, 0.1, 0.15, 0.08, 0.1, 0.33, 0.3]
    start_mode: Index = 1
    fees: list[NonNegative] | None = [0.8, 0.8, 0.75, 0.7, 0.5, 0.4, 0.05, 0.1]
