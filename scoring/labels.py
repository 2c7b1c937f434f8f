"""What the oracle says about decisions that were made."""

import math

from exactgym._support.arrays import Floats, Ints
from exactgym._support.formatting import at_most
from exactgym._support.notices import say_once
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.oracle.core.protocols import SolvedProcess
from exactgym.scoring.advantages import advantages_of


def labels_of(
    task: BaseTask,
    solved: SolvedProcess,
    stage: int,
    modes: Ints,
    x: Floats,
    executed: Floats,
    tight: SolvedProcess | None = None,
) -> dict[str, Floats]:
    """For a simulator's states and physical actions: the optimal action, V* and Q* − V*.

    The action is in the units of the action space, and the others are physical costs. `tight` is
    the solution with more cuts, if its values should be used.
    """
    judged = solved.judge(stage, modes, x, executed)
    if judged is not None and math.isfinite(judged[2].sum()):
        best, values, advantages = judged
    else:  # This way says what is wrong.
        values, advantages = advantages_of(tight or solved, stage, modes, x, executed)
        best = solved.action(stage, modes, x)
    optimal_actions = task.from_physical(stage, modes, x, best)
    return {"optimal_action": optimal_actions, "value": values, "advantage": advantages}


def warn_unless_exact(task: BaseTask, solved: SolvedProcess) -> None:
    if math.isinf(solved.error_bound):
        say_once(
            f"The optimum of {task.name} is only bounded: its values are optimistic, and its "
            "actions and advantages approximate. None of them is exact."
        )
    elif solved.error_bound:
        say_once(
            f"The optimum of {task.name} is not exact: each value is within a cost of "
            f"{at_most(solved.error_bound)} of the truth, and each advantage within twice that."
        )
