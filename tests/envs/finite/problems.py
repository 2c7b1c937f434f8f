"""Finite problems with every feature at once, and their step in plain Python."""

import itertools
from collections import Counter

import numpy as np

from exactgym import FiniteProblem

STATES = {"level": range(-4, 7, 2), "tide": range(3), "fixed": range(5, 6)}
ACTIONS = {"push": range(-2, 5, 2), "bet": range(1, 4)}
HORIZON, DISCOUNT = 6, 0.9


def step(state, action, noise, stage=0):
    (level, tide, fixed), (push, bet), (wind, turn) = state, action, noise
    following = [np.clip(level + push + 2 * wind, -4, 6), (tide + turn) % 3, fixed]
    return following, {"push": abs(push) * (1.5 + stage), "bet": bet * wind - tide / 3}


def allowed(state, action, stage=0):
    return (action[1] != 2 + (stage + state[1]) % 2) & (action[0] + action[1] < 7)


def winds(state, action):
    return [0.2 * action[1], 0 * action[1], 0.1 * state[1], 1 - 0.2 * action[1] - 0.1 * state[1]]


def ended(state):
    return state[0] == 6


def final_cost(state):
    return state[0] ** 2


def awkward(horizon=HORIZON, **changes):
    arguments = {
        "states": STATES,
        "actions": ACTIONS,
        "noise": {"wind": ((-1, 2, 0, 1), winds), "turn": ((0, 1), None)},
        "start": lambda state: (state[0] == 0) * (1 + state[1]) / 6,
        "allowed": allowed,
        "ended": ended,
        "final_cost": final_cost if horizon else None,
        "horizon": horizon,
        "discount": DISCOUNT,
    }
    return FiniteProblem.from_step(step, **arguments | changes)


CHOICES = [it for it in itertools.product(*ACTIONS.values()) if sum(it) < 7]


def nearest(state, action, stage):
    options = [it for it in CHOICES if allowed(state, it, stage)]
    return min(options, key=lambda it: np.abs(np.subtract(it, action)).sum())


def outcomes(state, action, stage):
    """The chance of each next state and cost, for any action."""
    action, found = nearest(state, action, stage), Counter()
    for wind, chance in zip((-1, 2, 0, 1), winds(state, action), strict=True):
        for turn in (0, 1) if chance else ():
            following, costs = step(state, action, (wind, turn), stage)
            is_due = stage == HORIZON - 1 and not ended(following)
            cost = sum(costs.values()) + is_due * DISCOUNT * final_cost(following)
            found[*map(int, following), round(float(cost), 4)] += chance / 2
    return found


def assert_drawn_from(chances, states, costs):
    """Every frequency is within five standard errors."""
    rows = zip(np.asarray(states).tolist(), np.asarray(costs).tolist(), strict=True)
    counts = Counter((*state, round(cost, 4)) for state, cost in rows)
    assert counts.keys() == chances.keys()
    for key, chance in chances.items():
        assert abs(counts[key] / len(costs) - chance) < 5 * np.sqrt(chance / len(costs))


DECISIONS = [((0, 1, 5), (2, 2), 0), ((-4, 2, 5), (-2, 2), 2), ((2, 0, 5), (0, 3), HORIZON - 1)]
"""States, actions and stages. The last two are forbidden."""


def tiger():
    """A hidden side that stays, is heard right four times in five, and costs 1 if it is 1."""
    return FiniteProblem.from_step(
        lambda state, action, noise: ([state[0], state[0] ^ noise[0]], state[0] + 0 * action[0]),
        states={"side": range(2), "heard": range(2)},
        actions={"wait": range(2)},
        noise={"wrong": ((0, 1), (0.8, 0.2))},
        start=lambda state: (state[1] == 0) / 2,
        hidden=["side"],
        horizon=4,
    )
