"""Exact expectations of quadratics under a problem's chain, with y = (x, 1) and z = (x, u, 1)."""

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, as_floats, with_constant
from exactgym.errors import InputError, NotApplicableError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.start_sampling import start_moments
from exactgym.oracle.lq.process import start_of
from exactgym.oracle.lq.riccati import action_columns, action_values, state_columns


def mean_at_start(start: Start, values: Floats) -> float:
    """The mean of y' values[mode] y over the first state and mode."""
    means, covariances = start_moments(start)
    y = with_constant(means)
    moments = y[:, :, None] * y[:, None]
    moments[:, :-1, :-1] += covariances
    chances = start.mode_probabilities[start.modes]
    return float(np.einsum("l,lij,lij->", chances, values[start.modes], moments))


def expected_cost(problem: Problem, schedule: ArrayLike) -> float:
    """The exact mean cost of taking `schedule[stage, action]` whatever happens.

    The constraints are not looked at. With one action, the schedule may be a plain list.
    """
    if problem.kinks is not None:
        raise NotApplicableError("the mean of a cost with abs or maximum has no closed form")
    plan = as_floats(schedule, "schedule")
    if plan.ndim == 1 and problem.n_actions == 1:
        plan = plan[:, None]
    if plan.shape != (problem.n_stages, problem.n_actions):
        raise InputError(
            f"schedule has shape {plan.shape}; "
            f"it must have shape ({problem.n_stages}, {problem.n_actions}): [stage, action]"
        )
    to_z = np.eye(problem.costs.shape[-1])[:, state_columns(problem)]
    values = np.zeros((problem.n_modes, problem.n_states + 1, problem.n_states + 1))
    for stage in reversed(range(problem.n_stages)):
        to_z[action_columns(problem), -1] = plan[stage]
        values = to_z.T @ action_values(problem, stage, values) @ to_z
    return mean_at_start(start_of(problem), values)
