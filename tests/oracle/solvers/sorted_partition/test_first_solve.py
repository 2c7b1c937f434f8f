"""A small first solve runs as Python, and nothing shows it."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest

from exactgym._support import interpreted
from tests.oracle.solvers.sorted_partition.problems import (
    book,
    by_sorting,
    random_book,
    random_sortable,
)

FIRST_SOLVE = """
import exactgym
from exactgym.oracle.lq.solvers.sorted_partition import layers, planes, scan

exactgym.solve("LOB-v0", cache=False)
print(sum(len(each.signatures) for each in (planes._span, scan._scan_modes, layers._follow)))
"""


def stored(problem, allowance, monkeypatch):
    monkeypatch.setattr(interpreted, "_ALLOWANCE", allowance)
    if (solution := by_sorting(problem)) is None:
        return None
    values = solution.value(0, 0, np.ones(problem.n_states))
    return values, {name: each.tobytes() for name, each in solution._backend.to_arrays().items()}


@pytest.mark.parametrize("seed", range(8))
def test_the_solution_is_the_same_to_the_last_bit(seed, monkeypatch):
    rng = np.random.default_rng([50, seed])
    for problem in (
        random_book(rng, 6, 4, convex=seed % 2),
        book(periods=3, resilience=10.0 ** rng.uniform(-9, 3)),
        random_sortable(rng, rays=seed % 2, whole=seed > 3),
    ):
        assert stored(problem, math.inf, monkeypatch) == stored(problem, -1, monkeypatch)


def test_the_first_solve_of_one_book_compiles_none_of_its_larger_kernels():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "0"}
    printed = subprocess.check_output([sys.executable, "-c", FIRST_SOLVE], env=environment)
    assert int(printed) == 0
