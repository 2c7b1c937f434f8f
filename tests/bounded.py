"""A problem on which cuts leave a gap when they are cut short, and ways to get such solutions."""

import functools
from contextlib import contextmanager
from unittest.mock import patch

from exactgym import solve
from exactgym.envs.lookup import task_of
from exactgym.oracle.lq import solvers
from tests.oracle.bracketing import handicapped
from tests.reference.tree_qp import tree_value

ID, ARGUMENTS = "InventoryLong-v0", {"orders": 4, "lead_times": [1, 3]}
TASK = task_of(ID, **ARGUMENTS)


@functools.cache
def optimum():
    weights, modes, states = TASK.problem.start.outcomes()
    return weights @ [tree_value(TASK.problem, 0, *at) for at in zip(modes, states, strict=True)]


def short(target=TASK, **options):
    with handicapped(early=True):
        return solve(target, **{"method": "cuts", "cache": False} | options)


@contextmanager
def by_default():
    """Every solve that names no method turns to cuts, and is cut short."""
    only_cuts = functools.partial(_by_cuts, solvers.solve_by)
    with handicapped(early=True), patch.object(solvers, "solve_by", only_cuts):
        yield


def _by_cuts(solve_by, name, problem, options):
    is_open = name == solvers.AUTO and options.tolerance != 0
    return solve_by("cuts" if is_open else name, problem, options)
