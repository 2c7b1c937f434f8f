"""Where chance enters a problem, which decides what a fixed plan has to allow for."""

from dataclasses import replace

import numpy as np

from exactgym._support.arrays import Bools, Floats
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.process import start_of


def without_implied_signs(problem: Problem) -> Problem:
    """The problem less each `x >= 0` that the stage before guarantees, such as a book's spread.

    Otherwise a plan would have to follow that state along every path.
    """
    m, rows = problem.n_states, problem.inequalities
    is_sign = (np.count_nonzero(rows, axis=-1) == 1)[..., None] & (rows < 0)
    is_signed = is_sign.any(axis=2)
    is_signed[..., -1] = True
    harmless = (problem.dynamics == 0) | (is_signed[:, :, None, None] & (problem.dynamics > 0))
    taken = (problem.probabilities > 0)[..., None]
    stays_signed = harmless.all(axis=-1).all(axis=(1, 2), where=taken)
    implied = np.zeros(rows.shape[:-1], dtype=bool)
    implied[1:] = (is_sign[1:, ..., :m] & stays_signed[:-1, None, None]).any(axis=-1)
    return replace(problem, inequalities=rows * ~implied[..., None])


def needs_recourse(problem: Problem) -> bool:
    """Whether noise, as apart from the mode, moves a state that the last action would answer."""
    moved = _moves_of(problem, states_that_matter(problem, recourse=True))
    return _any_branch_differs(problem, moved, _likeliest(problem, moved))


def states_that_matter(problem: Problem, recourse: bool) -> Bools:
    """[stage, state]: whether it bears on a constraint from then on, or on the recourse."""
    m = problem.n_states
    rows = np.concatenate([problem.inequalities, problem.equalities], axis=2)
    matter = np.asarray(rows[..., :m].any(axis=(1, 2)))
    last_equalities = problem.equalities[-1, ..., m:-1]
    pinned = np.linalg.matrix_rank(last_equalities) if last_equalities.size else 0
    if recourse and np.min(pinned) < problem.n_actions:
        matter[-1] |= problem.costs[-1, :, m:-1, :m].any(axis=(0, 1))
    for stage in reversed(range(problem.n_stages - 1)):
        maps = problem.dynamics[stage][problem.probabilities[stage] > 0]
        matter[stage] |= maps[:, matter[stage + 1], :m].any(axis=(0, 1))
    return matter


def has_sure_constraints(problem: Problem, matter: Bools) -> bool:
    """Whether a fixed plan meets the same constraints on every path."""
    low, high = start_of(problem).box
    moved = _moves_of(problem, matter)
    return not (
        (low != high)[matter[0]].any()
        or _any_branch_differs(problem, moved, _likeliest(problem, moved)[:, :1])
        or (problem.inequalities != problem.inequalities[:, :1]).any()
        or (problem.equalities != problem.equalities[:, :1]).any()
    )


def _moves_of(problem: Problem, matter: Bools) -> Floats:
    """The dynamics before the last stage, of the states that matter."""
    return np.where(matter[1:, None, None, :, None], problem.dynamics[:-1], 0.0)


def _likeliest(problem: Problem, dynamics: Floats) -> Floats:
    """Of `dynamics` before the last stage, each stage and mode's likeliest branch."""
    likeliest = problem.probabilities[:-1].argmax(axis=2)
    return np.take_along_axis(dynamics, likeliest[..., None, None, None], axis=2)


def _any_branch_differs(problem: Problem, dynamics: Floats, usual: Floats) -> bool:
    return bool((dynamics != usual).any(axis=(3, 4)).any(where=problem.probabilities[:-1] > 0))
