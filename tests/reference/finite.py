"""Random finite problems, and their optima by methods that share no code with the oracle."""

import itertools
from functools import cache

import numpy as np
from scipy.optimize import linprog

CRITERIA = "horizon", "discount", "average"


def random_problem(seed, criterion):
    """The arguments of `from_step`. Some have a pipeline, masks, an end, or tables by stage."""
    rng = np.random.default_rng([seed, CRITERIA.index(criterion)])
    levels, orders, outcomes = rng.integers([2, 2, 1], [6, 5, 4])
    lead = rng.integers(0, 4) if orders < 4 else rng.integers(0, 3)
    if seed % 10 in (
        5,
        8,
    ):  # Enough values are passed along to fill the widest vectors, and part of one.
        levels, orders, lead = 2, 3 + 3 * (seed % 2), 5 - 2 * (seed % 2)
    horizon = int(rng.integers(1, 6)) if criterion == "horizon" else None
    stages = horizon if horizon and rng.random() < 0.5 else 1
    low, gap = int(rng.integers(-3, 3)), int(rng.integers(1, 3))
    moves = rng.integers(levels, size=(stages, levels, orders, outcomes))
    costs = rng.normal(size=moves.shape) * 10.0 ** rng.integers(-3, 4)
    prices = rng.random(orders) * abs(costs).mean()
    chances = rng.dirichlet(np.ones(outcomes), size=(levels, orders))
    is_allowed = rng.random((levels, orders)) < rng.choice([0.6, 1])
    is_allowed[range(levels), rng.integers(orders, size=levels)] = True
    final = rng.normal(size=levels) * abs(costs).mean()

    def level(state):
        return (state[0] - low) // gap

    def step(state, action, noise, stage=0):
        arriving, *later = *state[1:], *action
        at = stage % stages, level(state), arriving, noise[0]
        return [low + gap * moves[at], *later], {"drawn": costs[at], "price": prices[action[0]]}

    def law(state, action):
        return [chances[level(state), (*state, *action)[1], k] for k in range(outcomes)]

    states = {"level": range(low, low + gap * levels, gap)}
    states |= {f"due{k}": range(orders) for k in range(lead)}
    return {
        "step": step,
        "states": states,
        "actions": {"order": range(orders)},
        "noise": {"drawn": (range(outcomes), law)},
        "start": [each[rng.integers(len(each))] for each in states.values()],
        "allowed": lambda state, action: is_allowed[level(state), action[0]],
        "final_cost": (lambda state: final[level(state)]) if horizon else None,
        "ended": (lambda s: level(s) == 1) if criterion != "average" and seed % 4 == 1 else None,
        "horizon": horizon,
        "discount": 1.0 if criterion == "average" else rng.choice([0.5, 0.9, 0.99, 0.999]),
    }


def listed(model, stage=0):
    """The states, transitions [S, A, S] and costs [S, A], from one call at each point."""
    states = list(itertools.product(*model["states"].values()))
    actions = list(itertools.product(*model["actions"].values()))
    index = {state: k for k, state in enumerate(states)}
    ((values, law),) = model["noise"].values()
    transitions = np.zeros((len(states), len(actions), len(states)))
    costs = np.zeros(transitions.shape[:2])
    for (s, state), (a, action) in itertools.product(enumerate(states), enumerate(actions)):
        if model["ended"] and model["ended"](state):
            transitions[s, a, s] = 1
            continue
        for value, chance in zip(values, law(state, action), strict=True):
            after, parts = model["step"](state, action, (value,), stage)
            transitions[s, a, index[tuple(after)]] += chance
            costs[s, a] += chance * sum(parts.values())
        costs[s, a] += 0 if model["allowed"](state, action) else np.inf
    return states, transitions, costs


def linear_program(transitions, costs, discount):
    """Each state's optimal value, or its optimal average (Puterman, 1994, 6.9 and 9.3)."""
    states, actions = np.nonzero(np.isfinite(costs))
    own, unit = np.eye(len(costs))[states], abs(costs[states, actions]).max() or 1.0
    rows, limits = own - discount * transitions[states, actions], costs[states, actions] / unit
    weights = np.ones(len(costs))
    if discount == 1:
        rows, limits = np.block([[rows, 0 * own], [own, rows]]), np.append(0 * limits, limits)
        weights = np.append(weights, 0 * weights)
    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    found = linprog(-weights, rows, limits, bounds=(None, None), options=options)
    assert found.success, found.message
    return unit * found.x[: len(costs)]


def best_over_histories(transitions, costs, start, horizon, discount):
    """The optimum of an agent that sees v and not h, with transitions [v, h, a, v′, h′].

    It tries every action after every history. `start` is [v, h], and `costs` are [v, h, a].
    """

    @cache
    def best(stage, seen, joint):
        if stage == horizon or not any(joint):
            return 0.0
        after = np.einsum("h,havk->avk", joint, transitions[seen])
        later = [[best(stage + 1, v, tuple(row)) for v, row in enumerate(rows)] for rows in after]
        return min(joint @ costs[seen] + discount * np.sum(later, axis=1))

    return sum(best(0, seen, tuple(joint)) for seen, joint in enumerate(start))
