"""Seeded problems that are made to break the bounds of cuts, and what becomes of those.

docs/cuts.md gives the commands that run this file, and their counts.
"""

import logging
import sys
from collections import Counter
from unittest.mock import patch

import numpy as np

from exactgym import Noise, Problem, Stage, UnsolvableError, maximum, solve, variables, vector
from exactgym.oracle.lq.solvers.cuts import proof, residuals, training
from tests.oracle.solvers.big_penalties import by_highs, shop
from tests.oracle.solvers.cuts.traps import walk

ROUNDING = 1e-8
"""Of the references. Relative to the optimal cost, or to one."""
FIRST_SEED = 100_000
"""From here on the solver was not tuned."""


def proven(seed):
    """What became of one small problem. Every other one is bounded as if its tree were large."""
    penalty = 10.0 ** (2 + seed % 11)
    size = "to 1e9" if penalty <= 1e9 else "beyond"
    optimum = by_highs(shop(seed, penalty, plain=True))
    if np.isnan(optimum):
        return size, "no reference"
    with (
        patch.object(training, "WORK", 2 * 10**8),
        patch.object(residuals, "MAX_LISTED", residuals.MAX_LISTED * (seed % 2)),
    ):
        try:
            solution = solve(shop(seed, penalty), method="cuts", seed=seed, cache=False)
        except UnsolvableError:
            return size, "refused"
    verdict = _verdict(solution, optimum)
    if verdict == "open" and penalty <= 1e9:
        verdict = f"{_verdict(solve(shop(seed, penalty), cache=False), optimum)} by auto"
    return size, verdict


def _verdict(solution, optimum):
    (lower, upper), scale = solution.bounds, max(abs(optimum), 1)
    upper = upper if solution.upper_is_proven else np.inf
    if max(lower - optimum, optimum - upper) > ROUNDING * scale:
        return "wrong"
    return "closed" if upper - lower <= 1e-4 * scale else "open"


def rare_loss(seed):
    """Six to twelve prices, and a fine if one blend of them ends far out, with its optimal cost.

    The fine has a chance from 1e-2 to 1e-7, and is from 0.1% to 10% of the cost. The blend moves
    in whole steps, far less than the prices do. Half of the problems can insure against it.
    """
    rng = np.random.default_rng(seed)
    count, outcomes, days = rng.integers(6, 13), rng.integers(8, 17), rng.integers(10, 21)
    steps, chances = rng.integers(-9, 10, outcomes), rng.dirichlet(np.full(outcomes, 3))
    sums, odds = walk(steps, chances, days)
    limit = sums[np.argmax(odds[::-1].cumsum()[::-1] < 10 ** -rng.uniform(2, 7))] - 1
    limit = limit if limit >= sums[0] else sums[-2]
    losses = np.array([odds @ np.maximum(sums - limit - cover, 0) for cover in range(4)])
    weight, most = 10 ** -rng.uniform(1, 3) / losses[0], 3 * (seed % 2)
    premium = weight * (losses[0] - losses[1]) * rng.uniform(0.2, 0.9)

    axes = np.linalg.qr(rng.normal(size=(count, count)))[0]
    moves = np.column_stack([steps, rng.normal(0, 20, (outcomes, count - 1))]) @ axes
    prices, (cover, bought) = vector("prices", count), variables("cover", "bought")
    after = [prices + Noise("move", moves, chances, seen="after"), cover + bought]
    stages = [
        Stage(
            cost=1 / days + premium * bought,
            subject_to=[bought >= 0, bought <= most * (day == 0)],
            next_state=after,
        )
        for day in range(days)
    ]
    problem = Problem.from_stages(
        stages,
        states=[prices, cover],
        actions=[bought],
        start=[0] * (count + 1),
        final_cost=weight * maximum(0, prices @ axes[0] - limit - cover),
    )
    return problem, 1 + (premium * np.arange(4) + weight * losses)[: most + 1].min()


def estimated(seed):
    """Whether the estimate held on one large problem, in a fortieth of the usual work.

    The proof, which would see that only the blend and the cover matter, is turned off.
    """
    problem, optimum = rare_loss(seed)
    with patch.object(training, "WORK", 10**9), patch.object(proof, "MOST_STATES", 0):
        solution = solve(problem, method="cuts", seed=seed, cache=False)
    lower, upper = solution.bounds
    assert lower <= optimum + ROUNDING
    assert not solution.upper_is_proven
    return "held" if optimum <= upper + ROUNDING else "missed"


def survey(check, count):
    """Count the verdicts, and print them as they come."""
    counts = Counter()
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        counts[verdict := check(seed)] += 1
        print(seed, verdict, flush=True)
    return counts


if __name__ == "__main__":
    logging.getLogger("exactgym").setLevel(logging.ERROR)
    check = {"proven": proven, "estimated": estimated}[sys.argv[1]]
    print(*sorted(survey(check, int(sys.argv[2])).items()), sep="\n")
