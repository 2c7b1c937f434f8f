"""A problem's scenario tree as one dense quadratic program, the form that PPOPT and DAQP take."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from exactgym._support.arrays import Floats
from exactgym.oracle.lq.geometry.feasibility import branches
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.scenarios import nodes_below

_IMPLIED = 1e-9
"""A row that cannot be broken by more than this, within the unit box, is redundant."""


class Condensed(NamedTuple):
    """With v the actions of all nodes and w = (v, x, 1): minimise `w @ cost @ w` over v, such that
    `equalities @ w == 0` and `inequalities @ w <= 0`."""

    cost: Floats
    equalities: Floats
    inequalities: Floats
    n_variables: int


def condense(problem: Problem, mode: int) -> Condensed:
    """The tree from stage 0, for states that meet the constraints on the state alone."""
    m, p = problem.n_states, problem.n_actions
    count = p * round(nodes_below(problem)[0, mode])
    unit = np.eye(count + m + 1)
    cost, equalities, inequalities = np.zeros_like(unit), list[Floats](), list[Floats]()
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
    fixed = np.vstack(equalities)
    return Condensed(cost, fixed, _needed(np.vstack(inequalities), fixed), count)


def _needed(rows: Floats, equalities: Floats) -> Floats:
    """The inequalities that the others do not imply. The rest would only slow a peer down."""
    bounds = [(-1, 1)] * (rows.shape[1] - 1) + [(0, 1)]
    for row in reversed(range(len(rows))):
        others = np.delete(rows, row, axis=0)
        zeros = np.zeros(len(others)), np.zeros(len(equalities))
        least = linprog(-rows[row], others, zeros[0], equalities, zeros[1], bounds).fun
        assert least is not None  # Zero is feasible, and the box is bounded.
        if least > -_IMPLIED:
            rows = others
    return rows
