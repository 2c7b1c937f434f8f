"""Small environments, and what the reference solver says about a decision in one."""

import gymnasium as gym
import numpy as np

from tests.reference.tree_qp import tree_solve, tree_value

SMALL = {
    "LOB-v0": {"periods": 2, "depths": [450, 500, 600]},
    "Electricity-v0": {"periods": 2},
    "MultiVenueLOB-v0": {"periods": 1},
    "InventoryLong-v0": {"orders": 3},
}


def make(name="LOB-v0", **arguments):
    return gym.make(f"exactgym/{name}", **SMALL.get(name, {}) | arguments)


def make_vec(count, name="LOB-v0", **arguments):
    return gym.make_vec(f"exactgym/{name}", count, **SMALL.get(name, {}) | arguments)


def reference(env, action):
    """V*, Q* of the bare environment's action, and the optimal physical action, where it stands."""
    core = env.unwrapped
    problem, stage, mode, x = core.task.problem, core.stage, core.mode, core.state
    value, best = tree_solve(problem, stage, mode, x)
    z = np.r_[x, executed(env, action), 1]
    q = z @ problem.costs[stage, mode] @ z
    for branch in np.flatnonzero(
        problem.probabilities[stage, mode] * (stage + 1 < problem.n_stages)
    ):
        at = stage, mode, branch
        later = tree_value(problem, stage + 1, problem.next_modes[at], problem.dynamics[at] @ z)
        q += problem.probabilities[at] * later
    return value, q, best


def executed(env, action):
    core = env.unwrapped
    place = core.stage, np.array([core.mode]), core.state[None]
    return core.task.to_physical(*place, np.reshape(action, (1, -1)))[0]
