"""How often a score against cuts holds the regret that an exact method finds.

`python -m tests.scoring.coverage` prints the counts.
"""

import logging
from collections import Counter
from unittest.mock import patch

import numpy as np

from exactgym import baseline, score, solve
from exactgym.envs.lookup import task_of
from exactgym.scoring import enumeration
from tests.oracle.bracketing import FAMILIES, handicapped, in_other_units, instance

EPISODES = 300
ROUNDING = 1e-8
"""The error of the exact regret. Relative to the agent's cost, or to 1 if that is smaller."""
STOPS = {"early": {"early": True}, "late": {}, "early, sampled": {"early": True, "sampled": True}}
"""In the last, the oracle's upper bound is sampled too."""
METHODS = ("exact", "sampled", "auto")
SEEDS = range(200_000, 200_036)
"""Seeds that nothing was tuned on."""


def wavy(observations, actions):
    return np.sin(3 * observations.sum(axis=1, keepdims=True) + np.arange(actions))


def compare(family, seed):
    """Counts for one problem and two agents. Asserts all that is proven."""
    (problem, optimum), counts, unit = instance(family, seed), Counter(), 1
    if optimum == np.inf:
        return counts
    if seed % 3 == 0:
        problem, unit = in_other_units(problem, np.random.default_rng(seed))
    task = task_of(problem)
    exact = solve(problem, method="tree", cache=False)
    for stop, handicap in STOPS.items():
        with handicapped(**handicap):
            cuts = solve(problem, method="cuts", tolerance=1e-6, seed=seed, cache=False)
        counts[stop, "solved"] += 1
        counts[stop, "open"] += bool(np.ptp(cuts.bounds) > 1e-5 * max(abs(optimum), 1) * unit)
        counts[stop, "verified"] += cuts.verify(samples=30).passed
        own = baseline("oracle", task, solution=cuts)
        for agent in (own, lambda seen: wavy(seen, problem.n_actions)):
            cost = score(agent, task, method="exact", batched=True, solution=exact).cost
            regret, slack = cost - optimum * unit, ROUNDING * max(abs(cost), unit)
            for method in METHODS:
                found = _scored(agent, task, method, seed=seed, solution=cuts)
                covers = found.interval[0] - slack <= regret <= found.interval[1] + slack
                assert not found.exact
                if method == "exact":
                    place = f"{family} {seed}, {stop}: {regret} and {found}"
                    assert abs(found.cost - cost) <= slack, place
                    assert covers or "sampled" in stop, place
                counts[stop, method, "scored"] += 1
                counts[stop, method, "covered"] += bool(covers)
    return counts


def _scored(agent, task, method, **given):
    """These trees are small, so "auto" is made to sample as it would on a large one."""
    agent.is_deterministic = True  # Inspecting it would take most of the time.
    reason = "" if method == "exact" else "a test asks for it"
    with patch.object(enumeration, "obstacle_to_enumeration", return_value=reason):
        return score(agent, task, method=method, episodes=EPISODES, batched=True, **given)


def survey(seeds):
    return sum((compare(family, seed) for family in FAMILIES for seed in seeds), Counter())


if __name__ == "__main__":
    logging.getLogger("exactgym").setLevel(logging.ERROR)  # Most solves stop early on purpose.
    counts = survey(SEEDS)
    print("solve", "problems", "open", "verified", "scores", *METHODS, sep=" | ")
    for stop in STOPS:
        sizes = [counts[stop, each] for each in ("solved", "open", "verified")]
        sizes.append(counts[stop, "exact", "scored"])
        print(stop, *sizes, *(counts[stop, method, "covered"] for method in METHODS), sep=" | ")
