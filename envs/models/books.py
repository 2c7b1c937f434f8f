"""What one order book and several have in common."""

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.models.rules import Knob, TunableRule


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


def desk_rule(periods: int, duration: float, depths: Floats, resilience: Floats, fees: Floats | float = 0.0) -> TunableRule:
    """A schedule that leans towards liquidity, and a router that sweeps the cheapest offers.

    The schedule is even but for an `opening` and a `closing` block (Obizhaeva and Wang, 2013), in
    units of the textbook's. It speeds up by the power `liquidity` of the depth on offer, and by
    `patience` it waits while spreads are wider than its own trading would hold them. The router
    ends at one price on all the venues it uses. It counts `caution` times the impact that will
    linger, and weighs each depth by the power `lean` of its ratio to the usual one.

    `depths` is [mode, venue]. The state must begin with the remaining shares and the spreads.
    """
    usual, venues = depths.mean(axis=0), depths.shape[1]
    decay = np.exp(-resilience * duration / periods)
    block = 1 / max(1 - np.average(decay, weights=usual), 1 / periods)

    def act(stage: int, modes: Ints, x: Floats, **knobs: float) -> Floats:
        remaining, spreads = x[:, 0], x[:, 1 : 1 + venues]
        if stage == periods:
            return _swept(remaining, fees + spreads, depths[modes])
        now = 1.0 if stage else knobs["opening"] * block
        later = periods - 1 - stage + knobs["closing"] * block
        pace = now * (depths.sum(axis=1) / usual.sum())[modes] ** knobs["liquidity"]
        held = remaining / (now + later) * (block - 1 if stage else 0)
        size = remaining * pace / (pace + later) + knobs["patience"] * (held - spreads @ usual)
        lingering = 1 + knobs["caution"] * decay
        offered = depths * (depths / usual) ** knobs["lean"] / lingering
        return _swept(
            np.minimum(np.maximum(size, 0), remaining), fees + spreads * lingering, offered[modes]
        )

    knobs = {
        "opening": Knob(0.1, 1, 3),
        "closing": Knob(0.1, 1, 3),
        "liquidity": Knob(0, 1, 5),
        "patience": Knob(0, 0, 1),
        "caution": Knob(0, 1, 4),
        "lean": Knob(0, 0, 4),
    }
    return TunableRule(act, knobs)


def _swept(size: Floats, prices: Floats, depths: Floats) -> Floats:
    """Orders [N, venues] that add up to `size`, and lift the books that they touch to one price."""
    order = np.argsort(prices, axis=1) + prices.shape[1] * np.arange(len(prices))[:, None]
    ranked, deep = prices.take(order), depths.take(order)
    limits = (size[:, None] + np.cumsum(deep * ranked, axis=1)) / np.cumsum(deep, axis=1)
    return depths * np.maximum(limits.min(axis=1, keepdims=True) - prices, 0)
