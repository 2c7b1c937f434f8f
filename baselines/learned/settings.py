"""The tuned settings. They stand once, in `hyperparams/`, where RL Zoo can read SB3's."""

from importlib.resources import files
from typing import Any

from gymnasium.spaces import Box

from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import InputError, NotApplicableError
from exactgym.oracle.core.protocols import is_average

MODEL_FREE = ("ppo", "sac", "td3", "dqn")
ALGORITHMS = (*MODEL_FREE, "pathwise")
FOR_CONTINUOUS, FOR_DISCRETE = ("ppo", "sac", "td3", "pathwise"), ("ppo", "dqn")

BRIEF_DIVISORS = {"ppo": 1, "sac": 6, "td3": 6, "pathwise": 3}
"""A full budget over a brief one. PPO's full budgets take only seconds, unless it has masks."""
DISCRETE_BRIEF_DIVISOR = 4
_GAMMA_FOR_AVERAGES = 0.99


def has_discrete_actions(task: BaseTask) -> bool:
    return not isinstance(task.action_space, Box)


def settings_for(task: BaseTask, algo: str) -> dict[str, Any]:
    """The task's entry, or the default entry for its kind of action if it has none.

    A family has its reference's. An entry's `gamma` is lowered to the problem's discount, or to
    0.99 for a long-run average.
    """
    import yaml  # part of the 'rl' extra

    if algo not in ALGORITHMS:
        raise InputError(f"algo must be one of {', '.join(ALGORITHMS)}, not {algo!r}")
    is_discrete = has_discrete_actions(task)
    kind, learners = ("discrete", FOR_DISCRETE) if is_discrete else ("continuous", FOR_CONTINUOUS)
    if algo not in learners:
        raise NotApplicableError(
            f"{task.name} has {kind} actions, which {algo} cannot learn; use {', '.join(learners)}"
        )
    if algo == "pathwise" and task.reference is not task:
        raise NotApplicableError("pathwise follows the gradients of one problem, not of a family")
    path = files(__package__) / "hyperparams" / f"{algo}.yml"
    entries = yaml.safe_load(path.read_text(encoding="utf-8"))
    default = "discrete" if is_discrete else "default"
    settings: dict[str, Any] = entries.get(f"exactgym/{task.reference.name}", entries[default])
    if is_discrete:
        never_ends = is_average(task.process) and not task.ends_early
        most = _GAMMA_FOR_AVERAGES if never_ends else task.process.discount
        settings["gamma"] = min(settings["gamma"], most)
    return settings


def check_spaces(task: BaseTask) -> None:
    """Refuse a task whose observations or actions are not in the form that the networks use."""
    if task.action_mode == "physical":
        form = "as indices" if has_discrete_actions(task) else "in [-1, 1]"
        raise InputError(f'the learners give actions {form}: leave out action_mode="physical"')
    if task.reference.observation_space.dtype.kind != "f":
        raise InputError("the learners take scaled observations: leave out observe=")
