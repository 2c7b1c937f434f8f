"""What the oracle says about decisions that were made."""

import math

from exactgym._support.arrays import Floats, Ints
from exactgym._support.formatting import at_most
from exactgym._support.notices import say_once
from exactgym.envs.lq.task import Task
from exactgym.oracle.lq.solution import Solution, advantage_lookup_of
from exactgym.scoring.advantages import advantages_of


def labels_of(
    task: Task,
    solution: Solution,
    stage: int,
    modes: Ints,
    x: Floats,
    executed: Floats,
    tight: Solution | None = None,
) -> dict[str, Floats]:
    """For a simulator's states and physical actions: the optimal action, V* and Q* − V*.

    The action is in the units of the action space, and the others are physical costs. `tight` is
    the solution with more cuts, if its values should be used.
    """
    if (lookup := advantage_lookup_of(solution)) is not None:
        best, values, advantages = lookup(stage, modes, x, executed)
    if lookup is None or not math.isfinite(advantages.sum()):  # This way says what is wrong.
        values, advantages = advantages_of(tight or solution, stage, modes, x, executed)
        best = solution.action(stage, modes, x)
    optimal_actions = task.from_physical(stage, modes, x, best)
    return {"optimal_action": optimal_actions, "value": values, "advantage": advantages}


def warn_unless_exact(task: Task, solution: Solution) -> None:
    if math.isinf(solution.error_bound):
        say_once(
            f"The optimum of {task.name} is only bounded, by cuts: its values are optimistic, and "
            "its actions and advantages approximate. None of them is exact."
        )
    elif not solution.exact:
        say_once(
            f"The optimum of {task.name} is not exact: each value is within a cost of "
            f"{at_most(solution.error_bound)} of the truth, and each advantage within twice that."
        )
