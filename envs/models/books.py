"""What one order book and several have in common."""

from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.models.rules import Knob, TunableRule, between_knots
from exactgym.oracle.lq.problem import Problem


def orders_left(periods: int, venues: int) -> Floats:
    """At [stage, venue], the number of orders still to place, this one included."""
    return np.arange((periods + 1) * venues, 0, -1.0).reshape(periods + 1, venues)


def even_split(periods: int, venues: int, states: int) -> Floats:
    """The naive rule as `Interface.naive`: what is left, shared equally by the orders to come.

    The remaining shares must be the first state.
    """
    left = np.zeros((venues, states + venues + 1))
    left[:, 0] = 1
    left[:, states:-1] = -np.tri(venues, k=-1)
    return (left / orders_left(periods, venues)[..., None])[:, None]


def smooth_growth(periods: int, venues: int) -> Floats:
    """The growth above the even split that gives the action map one slope on both sides of 0.

    With a kink there, noise around an action buys more than the action does, and a policy that
    was trained with noise buys too little without it. For k orders left, the logarithm r of the
    growth solves (eʳ − 1) / r = k − 1.
    """
    later = orders_left(periods, venues) - 1
    rate = np.ones_like(later)
    for _ in range(100):  # Each pass leaves at most 0.6 of the error, once near the root.
        rate = np.log1p(later * rate)
    return np.where(later > 1, np.exp(rate), 1.0)


def typical_spread(shares: float, depths: Floats, resilience: Floats, duration: float) -> float:
    """The spread that continuous optimal trading holds on books of constant depth."""
    return shares / float(np.sum(depths * (2 + resilience * duration)))


def desk_rule(problem: Problem, depths: Floats, decay: Floats, fees: Floats) -> TunableRule:
    """Sweep every book up to one limit price: the lowest at which the purchase would end in time.

    The later dates are expected to offer the depth that is usual for them, as far as the books
    recover, times `patience`, and times `closing` at the last. Both depend on how deep the market
    is now. An offer counts as dearer by `caution` times the impact that will linger, and as deeper
    by the power `lean` of its ratio to the usual depth. On books of constant depth, the first
    guess is the optimal schedule of Obizhaeva and Wang (2013).

    `depths` is [mode, venue], and `decay` is what a period leaves of each spread. The state must
    begin with the remaining shares and the spreads.
    """
    periods, venues = problem.n_stages - 1, depths.shape[1]
    usual = _mode_chances(problem) @ depths
    between = np.cumsum(usual[-2::-1], axis=0)[::-1] - usual[:-1]
    by_depth = between_knots(depths.sum(axis=1), 4)

    def act(stage: int, modes: Ints, x: Floats, **knobs: Floats) -> Floats:
        remaining, spreads = x[:, 0], x[:, 1 : 1 + venues]
        if stage == periods:
            return _swept(remaining, fees + spreads, depths[modes])
        lingering = 1 + knobs["caution"] * decay
        now = depths * (depths / usual[stage]) ** knobs["lean"] / lingering
        later = np.outer(by_depth @ knobs["patience"], (1 - decay) * between[stage])
        later += np.outer(by_depth @ knobs["closing"], usual[-1])
        prices = np.hstack([fees + spreads * lingering, np.broadcast_to(fees, spreads.shape)])
        return _swept(remaining, prices, np.hstack([now, later / (1 + decay)])[modes])[:, :venues]

    each = np.ones(by_depth.shape[1])
    knobs = {
        "patience": Knob(0.05, each, 3),
        "closing": Knob(0.05, each, 3),
        "caution": Knob(0, 1, 3),
        "lean": Knob(-1, 0, 3),
    }
    return TunableRule(act, knobs)


def _mode_chances(problem: Problem) -> Floats:
    """[stage, mode], as seen from before the start."""
    assert problem.start is not None
    first = problem.start.mode_probabilities
    chances: list[Any] = [np.pad(first, (0, problem.n_modes - len(first)))]
    for branches, targets in zip(problem.probabilities[:-1], problem.next_modes[:-1], strict=True):
        flows = chances[-1][:, None] * branches
        chances.append(np.bincount(targets.ravel(), flows.ravel(), problem.n_modes))
    return np.array(chances)


def _swept(size: Floats, prices: Floats, depths: Floats) -> Floats:
    """Orders [N, venues] that add up to `size`, and lift the books that they touch to one price."""
    order = np.argsort(prices, axis=1) + prices.shape[1] * np.arange(len(prices))[:, None]
    ranked, deep = prices.take(order), depths.take(order)
    limits = (size[:, None] + np.cumsum(deep * ranked, axis=1)) / np.cumsum(deep, axis=1)
    return depths * np.maximum(limits.min(axis=1, keepdims=True) - prices, 0)
