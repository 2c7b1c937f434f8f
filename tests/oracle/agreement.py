"""Comparing the partition with the scenario-tree QP on random problems.

`python -m tests.oracle.agreement` prints the figures of docs/oracle.md.
"""

from collections import Counter
from functools import partial

import numpy as np

from exactgym import Problem, TooLargeError, UnsolvableError
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.solve import solve
from tests.reference.problems import wide_problem
from tests.reference.tree_qp import UndecidedError, tree_value

AGREEMENT = 1e-7
"""Relative to the value, or to 1 if the value is smaller."""


def appendix_b(rng):
    """The paper's random problems, with m to 3, l to 4 and n to 3."""
    m, modes, n = (int(rng.integers(1, top + 1)) for top in (3, 4, 3))
    L = rng.uniform(-1, 1, (modes, m + 1, m + 1))
    P = rng.random((modes, modes))
    A, B = np.tile(np.eye(m), (modes, 1, 1)), rng.uniform(-1, 1, (modes, m))
    C, F, G = L.swapaxes(1, 2) @ L, np.zeros((modes, m)), rng.random((modes, m))
    matrices = (A, B, C, F, G, P / P.sum(axis=1, keepdims=True))
    return Problem.from_matrices(*(np.stack([matrix] * (n + 1)) for matrix in matrices))


FAMILIES = {
    "Appendix B": appendix_b,
    "wide": wide_problem,
    "whole numbers": partial(wide_problem, whole=True),
    "semidefinite": partial(wide_problem, semidefinite=True),
    "whole and semidefinite": partial(wide_problem, whole=True, semidefinite=True),
}


def trial_states(solution, stage, mode, rng):
    """Random states, feasible or not; whole ones, which lie on boundaries; and regions' centres."""
    m = solution.problem.n_states
    states = [*rng.normal(size=(2, m)), rng.random(m), rng.integers(-1, 2, m).astype(float)]
    regions = solution.regions(stage, mode)
    for k in rng.permutation(len(regions))[:3]:
        rows = np.vstack([regions[k].inequalities, -np.eye(m + 1)[-1]])
        (centre,), (thickness,) = cones.own_centres(cones.normalised(rows)[None])
        if thickness > 1e-7:
            states.append(centre[:-1] / centre[-1])
    return states


def compare(family, seed, max_regions=20_000):
    """Counts of what happened on one instance, and the worst error. Asserts agreement."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    problem = FAMILIES[family](rng)
    try:
        solution = solve(problem, method="partition", cache=False, max_regions=max_regions)
    except TooLargeError:
        return Counter({"too large": 1}), 0.0
    except UnsolvableError:
        return Counter({"refused": 1}), 0.0
    counts, worst = Counter({"solved": 1}), 0.0
    for stage in (0, int(rng.integers(problem.n_stages))):
        mode = int(rng.integers(problem.n_modes))
        for x in trial_states(solution, stage, mode, rng):
            try:
                expected = tree_value(problem, stage, mode, x)
            except UndecidedError:
                counts["undecided"] += 1
                continue
            place = f"{family} {seed}, stage {stage}, mode {mode}, x = {x.tolist()}"
            value = solution.value(stage, mode, x)
            assert np.isinf(value) == np.isinf(expected), f"{place}: {value} for {expected}"
            if np.isinf(value):
                counts["infeasible"] += 1
                continue
            attained = solution.q_value(stage, mode, x, solution.action(stage, mode, x))
            error = max(abs(value - expected), abs(attained - expected)) / max(abs(expected), 1)
            assert error <= AGREEMENT, f"{place}: {value} and {attained} for {expected}"
            counts["feasible"] += 1
            worst = max(worst, error)
    return counts, worst


def survey(family, seeds):
    results = [compare(family, seed) for seed in seeds]
    return sum((counts for counts, _ in results), Counter()), max(worst for _, worst in results)


SURVEY = dict.fromkeys(FAMILIES, range(100_000, 100_200)) | {"Appendix B": range(100_000, 102_000)}
"""Seeds that the solver was not tuned on."""

if __name__ == "__main__":
    columns = ("solved", "too large", "refused", "feasible", "infeasible", "undecided")
    print("family", *columns, "worst error", sep=" | ")
    for name, seeds in SURVEY.items():
        counts, worst = survey(name, seeds)
        print(name, *(f"{counts[c]:,}" for c in columns), f"{worst:.0e}", sep=" | ", flush=True)
