"""Small problems, and an agent's exact cost by enumeration, with no oracle."""

from dataclasses import replace

import numpy as np

from exactgym import Problem, Stage, Start, variables
from exactgym.envs.lookup import task_of
from tests.reference.problems import wide_problem
from tests.reference.tree_qp import NotConvexError, UndecidedError, tree_value

x, u = variables("x", "u")


def scalar(stages, start=(1.0,), **options):
    return Problem.from_stages(stages, states=[x], actions=[u], start=start, **options)


def act(agent, stage, modes, states):
    """What the environment executes for the agent's answer to the observation."""
    task, modes, states = agent.task, np.asarray(modes), np.asarray(states, dtype=float)
    actions, _ = agent.predict(task.observe(stage, modes, states))
    return task.to_physical(stage, modes, states, actions)


def exact_cost(agent, mode=None):
    problem = agent.task.problem
    modes = problem.start.modes if mode is None else np.array([mode])
    chances = problem.start.mode_probabilities[modes] if mode is None else np.ones(1)
    states, total = np.tile(problem.start.state, (len(modes), 1)), 0.0
    for stage in range(problem.n_stages):
        actions = act(agent, stage, modes, states)
        total += chances @ problem.cost(stage, modes, states, actions)
        rows, branch_chances, modes, states = problem.successors(stage, modes, states, actions)
        chances = chances[rows] * branch_chances
    return total


def random_tasks(seed, count, **options):
    """Feasible problems of the wide class, each with its optimum by the scenario-tree QP."""
    rng = np.random.default_rng(seed)
    while count:
        problem = wide_problem(rng, **options)
        box = np.zeros((2 * problem.n_actions, problem.costs.shape[-1]))  # Every |u| <= 20.
        box[:, problem.n_states : -1] = np.kron([[1], [-1]], np.eye(problem.n_actions))
        box[:, -1] = -20
        box = np.broadcast_to(box, (problem.n_stages, problem.n_modes, *box.shape))
        problem = replace(problem, inequalities=np.concatenate([problem.inequalities, box], axis=2))
        state = rng.normal(size=problem.n_states)
        try:
            optimum = tree_value(problem, 0, 0, state)
        except (NotConvexError, UndecidedError):
            continue
        if np.isfinite(optimum):
            count -= 1
            yield task_of(replace(problem, start=Start(state))), optimum


def two_valleys():
    """A concave first cost. The total is -0.4 at u = -1 and -4.6 at u = 2."""
    first = Stage(cost=-(u**2) - 0.5 * u, subject_to=[u >= -1, u <= 2], next_state=[x + u])
    last = Stage(cost=0.1 * x**2 + u**2, subject_to=[u >= -1, u <= 1])
    return scalar([first, last], start=[0.0])
