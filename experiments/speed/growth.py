"""How the solvers' time and memory grow with a problem's size."""

import numpy as np

from exactgym.envs.lookup import task_of
from exactgym.experiments.speed.problems import battery, books, cascade
from exactgym.experiments.speed.solving import in_own_process, timed_cuts, timed_solve
from exactgym.experiments.speed.timing import Row
from exactgym.oracle.lq.problem import Problem


def of_partition() -> list[Row]:
    """Each series goes to ten times the usual size, or as far as the partition allows."""
    return [
        *(timed_solve(f"LOB, {n} periods", "LOB-v0", periods=n) for n in (30, 100, 1000)),
        *(_book(modes) for modes in (33, 111)),
        *(
            timed_solve(f"Electricity, {n} periods", "Electricity-v0", periods=n)
            for n in (6, 40, 96)
        ),
        *(timed_solve(f"Inventory, {n} orders", "Inventory-v0", orders=n) for n in (4, 5)),
        *(_venues(2, periods, 2) for periods in (3, 6, 9)),
        *(_venues(2, 3, modes) for modes in (4, 6)),
        *(_venues(venues, 1, 2) for venues in (3, 5, 7)),
        _venues(3, 4, 2),
    ]


def _book(modes: int) -> Row:
    """Depths from 300 to 700, and a chain that can go from any to any."""
    levels = np.linspace(-1, 1, modes)
    weights = np.exp(-((levels[:, None] / 2 - levels) ** 2) / 0.5)
    chain = weights / weights.sum(axis=1, keepdims=True)
    depths = np.round(500 + 200 * levels, 6)
    return timed_solve(f"LOB, {modes} modes", "LOB-v0", depths=depths, transitions=chain)


def _venues(venues: int, periods: int, modes: int) -> Row:
    """Example 2, with its depths and resiliences spread over more or fewer modes and venues."""
    return timed_solve(
        f"{venues} venues, {periods} periods, {modes} modes",
        "MultiVenueLOB-v0",
        periods=periods,
        duration=periods,
        depths=np.linspace([10] * venues, [15] * venues, modes),
        resilience=np.linspace(0.5, 0.86, venues),
    )


def of_cuts() -> list[Row]:
    """To ten times the stages, outcomes and modes."""
    cases = [
        (f"cascade, {n} stages, {k} outcomes", cascade(n, np.linspace(0.5, 1.5, k)), 1e-3)
        for n, k in ((12, 3), (120, 3), (12, 30))
    ]
    for n, k in ((24, 5), (240, 5), (24, 50)):
        cases.append((f"battery, {n} stages, {k} modes", battery(n, k, 4.0), 1e-4))
    for n, k in ((20, 4), (200, 4), (20, 40)):
        problem = task_of("MultiVenueLOB-v0", **books(n, 8, k)).problem
        cases.append((f"8 venues, {n} periods, {k} modes", problem, 1e-4))
    return [in_own_process(_cuts, *case) for case in cases]


def _cuts(case: str, problem: Problem, width: float) -> Row:
    return timed_cuts(case, problem, width)[0]
