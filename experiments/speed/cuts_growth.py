"""How the cuts' time and memory grow to ten times the stages, outcomes and modes."""

import numpy as np

from exactgym.envs.lookup import task_of
from exactgym.experiments.speed.problems import battery, books, cascade
from exactgym.experiments.speed.solving import in_own_process, timed_cuts
from exactgym.experiments.speed.timing import Row
from exactgym.oracle.lq.problem import Problem


def measure() -> list[Row]:
    cases = [
        (f"cascade, {n} stages, {k} outcomes", cascade(n, np.linspace(0.5, 1.5, k)), 1e-3)
        for n, k in ((12, 3), (120, 3), (12, 30))
    ]
    for n, k in ((24, 5), (240, 5), (24, 50)):
        cases.append((f"battery, {n} stages, {k} modes", battery(n, k, 4.0), 1e-4))
    for n, k in ((20, 4), (200, 4), (20, 40)):
        problem = task_of("MultiVenueLOB-v0", **books(n, 8, k)).problem
        cases.append((f"8 venues, {n} periods, {k} modes", problem, 1e-4))
    return [in_own_process(_row, *case) for case in cases]


def _row(case: str, problem: Problem, width: float) -> Row:
    return timed_cuts(case, problem, width)[0]
