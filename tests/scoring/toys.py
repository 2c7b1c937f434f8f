"""A problem small enough that every agent's regret is known in closed form."""

import numpy as np

from exactgym import Outcome, Problem, Stage, variables
from exactgym.envs.lookup import task_of


def guessing_problem(stages=4, chance=0.25, fee=1.0, start=(0.0,)):
    """A target is 1 with some chance, else 0, and is seen before it is guessed.

    A guess costs its squared error and a fee. So the optimal cost is `stages * fee`, and a
    decision's advantage is its squared error. Always guessing 0 loses `chance` at each later stage.
    """
    target, guess = variables("target", "guess")
    stage = Stage(
        cost=(guess - target) ** 2 + fee,
        subject_to=[guess >= -4, guess <= 4],
        outcomes=[Outcome(1 - chance, [0.0]), Outcome(chance, [1.0])],
    )
    return Problem.from_stages([stage] * stages, states=[target], actions=[guess], start=start)


def guessing(**arguments):
    """The problem as a task with physical actions."""
    return task_of(guessing_problem(**arguments), action_mode="physical")


def seen(task, observation):
    """The stage and the target in one observation."""
    stages, _, states = task.decode(np.atleast_2d(observation))
    return int(stages[0]), float(states[0, 0])


def zero(observation):
    return np.zeros(1)
