"""Convex problems whose optimum is easily missed. Most come with their optimal cost."""

from itertools import product

import numpy as np

from exactgym import Noise, Problem, Stage, Start, maximum, variables, vector
from tests.oracle.solvers.big_penalties import by_highs


def walk(steps, chances, count):
    """The values and chances of the sum of so many independent whole-number steps."""
    one = np.bincount(steps - steps.min(), chances)
    total = np.ones(1)
    for _ in range(count):
        total = np.convolve(total, one)
    return count * steps.min() + np.arange(len(total)), total


def dear_shortage(penalty=1e9):
    """Two goods with no limit on a shortage, which is never worth its fine."""

    def priced(fine):
        held, bought, missing = vector("held", 2), vector("bought", 2), vector("missing", 2)
        sales = Noise("sales", [[5, 7], [8, 2], [6, 14]], [0.45, 0.45, 0.1], seen="before")
        rest = held + bought + missing - sales
        limits = [bought >= 0, bought.sum() <= 24, missing >= 0, rest >= 0]
        running = rest @ [0.12, 0.19] + fine * missing.sum()
        stages = [
            Stage(cost=bought @ prices + running, subject_to=limits, next_state=rest)
            for prices in ([2.9, 1.5], [1.6, 2.8], [1.8, 1.5], [2.7, 1.5])
        ]
        return Problem.from_stages(stages, states=held, actions=[bought, missing], start=[16, 2])

    return priced(penalty), by_highs(priced(100))


def dam(weeks=50):
    """The reservoir of SDDP.jl, which seldom spills. All its numbers are multiples of 2.5."""
    weather = [(0, 7.5), (5, 5), (10, 2.5)]
    water, burnt, used, spilt = variables("water", "burnt", "used", "spilt")
    inflow, need = Noise("weather", weather)
    rest = water + inflow - used - spilt
    limits = [burnt >= 0, used >= 0, spilt >= 0, burnt + used == need, rest >= 5, rest <= 15]
    week = Stage(cost=burnt + 10 * spilt, subject_to=limits, next_state=[rest])
    problem = Problem.from_stages(
        [week] * weeks, states=[water], actions=[burnt, used, spilt], discount=0.9, start=[10]
    )
    levels, values = np.linspace(5, 15, 5), np.zeros(5)
    for _ in range(weeks):
        later, values = 0.9 * values, np.zeros(5)
        for rain, wanted in weather:
            released = levels[:, None] + rain - levels
            costs = np.maximum(wanted - released, 10 * (released - wanted)) + later
            values += np.where(released >= 0, costs, np.inf).min(axis=1) / 3
    return problem, values[2]


def twin_prices(days=24, limit=17):
    """Two prices share large moves, and are fined if their small ones take them far apart."""
    apart = np.array([-1571, -1093, -817, -389, -131, 127, 397, 811, 1103, 1563])
    first, second, idle = variables("first", "second", "idle")
    moves = [(both + d / 2000, both - d / 2000) for both, d in product((-5, 0, 5), apart)]
    move = Noise("move", moves, seen="after")
    after = [first + move[0], second + move[1]]
    day = Stage(cost=idle + 1 / days, subject_to=[idle >= 0, idle <= 1], next_state=after)
    fine = 1000 * maximum(0, first - second - limit)
    problem = Problem.from_stages(
        [day] * days, states=[first, second], actions=[idle], start=[0, 0], final_cost=fine
    )
    sums, chances = walk(apart, np.full(10, 0.1), days)
    return problem, 1 + chances @ np.maximum(sums - 1000 * limit, 0)


def covered_drift(days=16):
    """What is set aside at first must cover the drift of 11 stocks, even if it never turns."""
    rng = np.random.default_rng(0)
    drifts = rng.choice([-1.0, 1.0], (3, 11)) * rng.uniform(0.5, 1, (3, 11))
    stocks, (aside, added) = vector("stocks", 11), variables("aside", "added")
    after = [stocks + Noise("drift", [*drifts, *-drifts], seen="after"), aside + added]
    stages = [
        Stage(cost=added, subject_to=[added >= 0, added <= most], next_state=after)
        for most in [1000] + [0] * (days - 1)
    ]
    problem = Problem.from_stages(
        stages,
        states=[stocks, aside],
        actions=[added],
        start=[0] * 12,
        final_constraints=[abs(stocks).sum() <= aside],
    )
    return problem, days * np.abs(drifts).sum(axis=1).max()


def rush_order(start=None, demands=(1, 50), chances=(1 - 1e-6, 1e-6)):
    """One day, on which one demand in a million finds 42.5 too few in stock on average."""
    stock, rushed = variables("stock", "rushed")
    rest = stock + rushed - Noise("demand", demands, chances)
    day = Stage(cost=1 + 1000 * rushed, subject_to=[rushed >= 0, rest >= 0], next_state=[rest])
    start = start or Start([5], high=[10])
    return Problem.from_stages([day], states=[stock], actions=[rushed], start=start), 1.0425


def three_shelves():
    """The three stocks of SDDP.jl, which do not affect each other."""

    def shelves(count):
        stock, order = vector("stock", count), vector("order", count)
        rest = stock + order - Noise("demand", list(product([0, 0.15, 0.3], repeat=count)))
        limits = [order >= 0, order <= 0.5, rest >= 0, rest <= 1]
        stages = [
            Stage(cost=price * order.sum(), subject_to=limits, next_state=rest)
            for price in np.sin(3 * np.arange(1, 6)) - 1
        ]
        return Problem.from_stages(stages, states=stock, actions=order, start=[0.5] * count)

    return shelves(3), 3 * by_highs(shelves(1))


def arbitrage(margins, most, days, transitions=None):
    """Each day costs 2, less its mode's margin on up to `most` that are bought and sold again."""
    x, bought, sold = variables("x", "bought", "sold")
    limits = [sold >= 0, sold <= bought, bought >= 0, bought <= most]
    day = [
        Stage(cost=1 + x + bought - (1 + margin) * sold, subject_to=limits, next_state=[x])
        for margin in margins
    ]
    return Problem.from_stages(
        [day] * days, states=[x], actions=[bought, sold], transitions=transitions, start=[1]
    )
