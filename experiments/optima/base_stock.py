"""The best capped base-stock rule of a lost-sales problem, by its exact average cost.

`policy_cost` stores a policy's transitions, which at long lead times are too many. These sweeps
store two values for each state whose position is at most the level, and Odoni's bounds end them.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.compiled import innermost
from exactgym.envs.models.lost_sales import LostSales

_TOLERANCE = 1e-5
"""The width of the bounds, relative to the cost."""


class CappedRule(NamedTuple):
    cost: float
    level: int
    cap: int


def best_rule(model: LostSales, level: int, cap: int) -> CappedRule:
    """From a guess, the best level for each cap, until the caps on both sides do worse."""
    _, max_stock = model.caps()

    @cache
    def with_cap(tried: int) -> CappedRule:
        cost = cache(costs_by_level(model, tried))
        best = _downhill(cost, min(level, max_stock), max_stock)
        return CappedRule(cost(best), best, tried)

    return with_cap(_downhill(lambda tried: with_cap(tried).cost, cap, level))


def costs_by_level(model: LostSales, cap: int) -> Callable[[int], float]:
    """The cost at any level up to the most stock. Each call starts from the last one's values."""
    law, stocks = model.law(), np.arange(model.caps()[1] + 1)
    surplus = stocks[:, None] - np.arange(len(law))
    costs = np.maximum(model.holding * surplus, -model.penalty * surplus) @ law
    leaves = np.array([np.bincount(left, law, len(stocks)) for left in surplus.clip(0)], float)
    tables = list(np.zeros((2, (cap + 1) ** (model.lead_time - 1), len(stocks))))

    def cost(level: int) -> float:
        while True:
            low, high = _sweep(leaves, costs, level, cap, *tables)
            tables.reverse()
            if high - low <= _TOLERANCE * low:
                return (low + high) / 2

    return cost


def _downhill(cost: Callable[[int], float], at: int, most: int) -> int:
    """A whole number from 1 to `most` whose neighbours cost no less."""
    for move in (-1, 1):
        while 1 <= at + move <= most and cost(at) > cost(at + move) * (1 + _TOLERANCE):
            at += move
    return at


@innermost
def _sweep(
    leaves: Floats, costs: Floats, level: int, cap: int, values: Floats, new: Floats
) -> tuple[float, float]:
    """One damped step on values [pipeline, stock], and the least and greatest change.

    A pipeline's digits in base cap + 1 are its orders, the next to arrive first.
    """
    low, high, drift = np.inf, -np.inf, values[0, 0]
    for pipeline in range(len(values)):
        room, digits = level, pipeline
        while digits:
            room, digits = room - digits % (cap + 1), digits // (cap + 1)
        for stock in range(room + 1):
            arriving, later = divmod(pipeline * (cap + 1) + min(room - stock, cap), len(values))
            change, after = costs[stock] - values[pipeline, stock], values[later, arriving:]
            for left in range(stock + 1):
                change += leaves[stock, left] * after[left]
            low, high = min(low, change), max(high, change)
            new[pipeline, stock] = values[pipeline, stock] + 0.9 * change - drift
    return low, high
