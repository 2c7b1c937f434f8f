"""What one order book and several have in common."""

import numpy as np

from exactgym._support.arrays import Floats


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
