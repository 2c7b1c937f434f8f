"""A problem's scenario tree as one dense quadratic program, the form that PPOPT and DAQP take."""

from typing import NamedTuple

import numpy as np

from exactgym.oracle.arrays import Floats
from exactgym.oracle.feasibility import branches
from exactgym.oracle.problem import Problem
from exactgym.oracle.scenarios import nodes_below


class Condensed(NamedTuple):
    """With v the actions of all nodes and w = (v, x, 1): minimise `w @ cost @ w` over v, such that
    `equalities @ w == 0` and `inequalities @ w <= 0`."""

    cost: Floats
    equalities: Floats
    inequalities: Floats
    n_variables: int


def condense(problem: Problem, mode: int) -> Condensed:
    """The tree from stage 0. Constraints on the state alone are left out: in the built-in models
    the others imply them, and they would only slow a peer down."""
    m, p = problem.n_states, problem.n_actions
    count = p * round(nodes_below(problem)[0, mode])
    unit = np.eye(count + m + 1)
    cost, equalities, inequalities = np.zeros_like(unit), [], []
    waiting = [(0, mode, 1.0, unit[count:])]
    for first in range(0, count, p):
        stage, mode, weight, to_state = waiting.pop(0)
        to_z = np.vstack([to_state[:-1], unit[first : first + p], unit[-1]])
        cost += weight * to_z.T @ problem.costs[stage, mode] @ to_z
        for rows, own in (equalities, problem.equalities), (inequalities, problem.inequalities):
            rows.append(own[stage, mode][own[stage, mode, :, m:-1].any(axis=1)] @ to_z)
        if stage + 1 < problem.n_stages:
            waiting += [
                (stage + 1, to, weight * chance, step @ to_z)
                for chance, to, step in branches(problem, stage, mode)
            ]
    return Condensed(cost, np.vstack(equalities), np.vstack(inequalities), count)
