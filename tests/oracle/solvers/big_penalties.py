"""Small linear problems with one huge penalty, and their optimum by HiGHS on the whole tree.

`python -m tests.oracle.solvers.big_penalties 500` counts what each exact method makes of them.
"""

import sys
from collections import Counter

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import lil_array

from exactgym import ExactGymError, Noise, Problem, Stage, maximum, solve, vector

ACCURACY = 1e-7
"""Relative to the optimal cost, or to one."""
_SCALES = 1e3, 1
"""Of the costs: the first that HiGHS can take. At small ones it overlooks those of rare nodes."""


def shop(seed, penalty, curvature=0, *, plain=False):
    """Stocks whose shortage is fined. It may be rare or unavoidable, and purchases unbounded.

    If `plain`, each maximum is written as an action, so that the penalty is only in the objective.
    """
    rng = np.random.default_rng(seed)
    n, days, form = rng.integers(1, 3), rng.integers(2, 5), rng.integers(4)
    stock, buy, short = vector("stock", n), vector("buy", n), vector("short", n)
    rare = rng.choice([0.2, 0.1, 1e-3, 1e-6])
    chances, seen = [(1 - rare) / 2, (1 - rare) / 2, rare], "after" if form == 1 else "before"
    demands = rng.uniform(0, [[9], [9], [16]], (3, n)).round(1)
    left, actions, rules = stock + buy - Noise("demand", demands, chances, seen), [buy], [buy >= 0]

    def positive(terms):
        if not plain:
            return maximum(0, terms)
        actions.append(above := vector(f"above{len(actions)}", len(terms)))
        rules.extend([above >= 0, above >= terms])
        return above

    if rng.random() < 0.7:
        rules += [buy.sum() <= n * rng.choice([8, 12, 17])]
    if form == 1:
        ends = list(zip(chances, stock + buy - demands, strict=True))
        fine = sum(chance * positive(-end).sum() for chance, end in ends)
        held = sum(chance * positive(end) for chance, end in ends)
    elif form == 2:
        new = vector("new", n)
        rules += [new == left + short, short >= 0, new >= 0]
        fine, held, left, actions = short.sum(), new, new, [buy, short, new]
    else:
        left, actions = left + short, [buy, short]
        fine, held, rules = short.sum(), left, [*rules, short >= 0, left >= 0]
    if form == 3:
        fine += positive(left[:1] - left[-1] / 2 - 6).sum()
    holding = held @ rng.uniform(0.05, 0.3, n)
    holding += curvature * sum(action @ action for action in actions[: 1 + seed % 2])
    stages = [
        Stage(cost=buy @ price + holding + penalty * fine, subject_to=rules, next_state=left)
        for price in rng.uniform(1, 3, (days, n))
    ]
    return Problem.from_stages(stages, states=stock, actions=actions, start=rng.integers(0, 17, n))


def by_highs(problem):
    """The optimal cost from the start. Every node has its own z = (x, u, 1)."""
    n, width = problem.n_states, problem.costs.shape[-1]
    starts = zip(*problem.start.outcomes(), strict=True)
    nodes = [(0, mode, chance, None, x) for chance, mode, x in starts]
    for parent, (stage, mode, chance, *_) in enumerate(nodes):
        for branch in np.flatnonzero(problem.probabilities[stage, mode]):
            if stage + 1 < problem.n_stages:
                at = stage, mode, branch
                weight = chance * problem.probabilities[at]
                nodes += [(stage + 1, problem.next_modes[at], weight, parent, problem.dynamics[at])]
    size, height, fixed = len(nodes), problem.inequalities.shape[2], problem.equalities.shape[2]
    at_most = lil_array((size * height, size * width))
    equal = lil_array((size * (n + fixed), size * width))
    costs, bounds = np.zeros((size, width)), np.tile([-np.inf, np.inf], (size, width, 1))
    bounds[:, -1] = 1
    for k, (stage, mode, chance, parent, move) in enumerate(nodes):
        z, top = slice(k * width, (k + 1) * width), k * (n + fixed)
        costs[k] = chance * problem.costs[stage, mode, -1] * np.r_[[2] * (width - 1), 1]
        at_most[k * height : (k + 1) * height, z] = problem.inequalities[stage, mode]
        equal[top + n : top + n + fixed, z] = problem.equalities[stage, mode]
        if parent is None:
            bounds[k, :n] = move[:, None]
        else:
            equal[top : top + n, z] = -np.eye(width)[:n]
            equal[top : top + n, parent * width : (parent + 1) * width] = move
    zeros = np.zeros(at_most.shape[0]), np.zeros(equal.shape[0])
    options = dict.fromkeys(["primal_feasibility_tolerance", "dual_feasibility_tolerance"], 1e-9)
    given = at_most, zeros[0], equal, zeros[1], bounds.reshape(-1, 2)
    for scale in _SCALES:
        if (found := linprog(scale * costs.ravel(), *given, "highs-ds", options=options)).success:
            return found.fun / scale
    return np.nan


def error_of(solution, optimum, penalty):
    """The larger error: of the optimal cost, or of what the policy costs on the whole tree.

    A shortage in the last digit of a stock is fined too, and is no error.
    """
    problem = solution.problem
    (weights, modes, x), paid = problem.start.outcomes(), 0.0
    for stage in range(problem.n_stages):
        u = solution.action(stage, modes, x)
        paid += weights @ problem.cost(stage, modes, x, u)
        rows, chances, modes, x = problem.successors(stage, modes, x, u)
        weights = weights[rows] * chances
    errors = np.abs(np.subtract([*solution.bounds, paid], optimum)) - [0, 0, 1e-14 * penalty]
    return errors.max() / max(abs(optimum), 1)


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1])):
        penalty = 10.0 ** (2 + seed % 11)
        optimum = by_highs(shop(seed, penalty, plain=True))
        for method in sys.argv[2:] or ["partition", "tree"]:
            try:
                solution = solve(shop(seed, penalty), method=method, cache=False, max_regions=2000)
                error = error_of(solution, optimum, penalty)
                verdict = "right" if error <= ACCURACY else "WRONG" if error > 0 else "no reference"
            except ExactGymError as refusal:
                error, verdict = refusal, "refused"
            if verdict != "right":
                print(seed, f"{penalty:g}", method, verdict, optimum, str(error)[:90], flush=True)
            counts[method, "to 1e9" if penalty <= 1e9 else "beyond", verdict] += 1
    print(*sorted(counts.items()), sep="\n")
