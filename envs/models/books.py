"""What one order book and several have in common."""

import numpy as np

from exactgym.oracle.arrays import Floats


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


def typical_spread(shares: float, depths: Floats, resilience: Floats, duration: float) -> float:
    """The spread that continuous optimal trading holds on books of constant depth."""
    return shares / float(np.sum(depths * (2 + resilience * duration)))
