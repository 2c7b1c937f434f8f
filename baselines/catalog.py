"""The baselines by name."""

import pkgutil
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from exactgym._support.literals import parse_value
from exactgym._support.signatures import parameters_of
from exactgym.errors import InputError, NotApplicableError

if TYPE_CHECKING:
    from exactgym.baselines.agent import Agent

ANY_KIND = "any"


class Baseline(NamedTuple):
    """One line on a method, and its class for each kind of problem that it applies to.

    A class is named as `module:Class`, so that listing the baselines loads no compiled code.
    `quick` holds options with which it does all its kinds of work, but little of each.
    """

    description: str
    classes: Mapping[str, str]
    quick: Mapping[str, Any] = {}


BASELINES = {
    "oracle": Baseline("The best policy that the solver found.", {ANY_KIND: "simple:OracleAgent"}),
    "random": Baseline("Uniformly random actions.", {ANY_KIND: "simple:RandomAgent"}),
    "naive": Baseline(
        "The model's simplest rule, such as splitting an order evenly.",
        {ANY_KIND: "simple:NaiveAgent"},
    ),
    "rule": Baseline(
        "The rule of thumb of the trade, with its parameters tuned.",
        {"lq": "rule:RuleAgent", "finite": "rule:FiniteRuleAgent"},
        quick={"episodes": 10, "evaluations": 10},
    ),
    "qp": Baseline(
        "The best schedule that is fixed in advance, from one quadratic program.",
        {"lq": "fixed_plan:FixedPlanAgent"},
    ),
    "mpc": Baseline(
        "Model predictive control, which plans to the end afresh at every step.",
        {"lq": "mpc:ReplanningAgent", "finite": "mean_plan:MeanPlanAgent"},
    ),
    "mlq": Baseline(
        "The optimal policy without the inequalities, clipped to meet them.",
        {"lq": "mlq:RelaxedAgent"},
    ),
    "grid": Baseline(
        "Dynamic programming on a grid of states.",
        {"lq": "grid.agent:GridAgent"},
        quick={"resolution": 3},
    ),
}


def baseline(name: str, target: Any, **options: Any) -> "Agent":
    """A built-in agent for an environment, with Stable-Baselines3's `predict`.

    Args:
        name: One of these methods. The options that it takes are in parentheses.
            oracle: The optimal policy (`solution`).
            random: Uniform actions (`seed`).
            naive: The model's own naive rule.
            rule: The practitioner's rule, tuned (`episodes`, `evaluations`, `variant`).
            qp: The best fixed schedule (`recourse`).
            mpc: That plan, made again at every step (`recourse`, `max_variables`, `scenarios`).
                In a finite problem, the best plan for the mean noise.
            mlq: The optimal policy without the inequalities, clipped.
            grid: Backward induction on a grid (`resolution`, `actions`, `interpolation`, `box`,
                `max_memory`).
        target: An environment, its id, a problem file or a `Problem` with a start. The agent
            answers in that environment's action mode. In a family it is the reference's baseline,
            unless the context shows it the instance.

    Raises:
        NotApplicableError: The method does not apply to this problem.
        TooLargeError: It would take too much memory or time.

    Example:
        >>> agent = exactgym.baseline("qp", "MultiVenueLOB-v0")
        >>> print(f"{exactgym.score(agent, 'MultiVenueLOB-v0').gap:.1%}")
        1.4%
    """
    from exactgym.baselines.family import InformedAgent
    from exactgym.envs.family import FamilyTask
    from exactgym.envs.lookup import task_of

    classes, task = _classes(name), task_of(target)
    home = classes.get(task.kind, classes.get(ANY_KIND))
    if home is None:
        raise NotApplicableError(f"{name} is not for a {task.kind} problem")
    _check_options(name, [home], options)
    if isinstance(task, FamilyTask) and not task.has_context:
        task = task.reference
    elif isinstance(task, FamilyTask) and name not in ("naive", "random"):
        agents = [_loaded(home)(instance, **options) for instance in task.instances]
        return InformedAgent(task, agents)
    return _loaded(home)(task, **options)


def baseline_in(spec: str) -> tuple[str, dict[str, Any]] | None:
    """The name and options in a spec such as `qp` or `mpc:scenarios=20`; None for other agents."""
    name, colon, rest = spec.partition(":") if isinstance(spec, str) else ("", "", "")
    if name not in BASELINES or (colon and not re.fullmatch(r"\w+=[^:]*", rest)):
        return None
    pairs = [pair.partition("=") for pair in re.split(r",\s*(?=\w+=)", rest) if pair]
    options = {option: parse_value(value) for option, _, value in pairs}
    _check_options(name, _classes(name).values(), options)
    return name, options


def _classes(name: str) -> Mapping[str, str]:
    if not isinstance(name, str) or name not in BASELINES:
        raise InputError(f"there is no baseline {name!r}; choose from {', '.join(BASELINES)}")
    return BASELINES[name].classes


def _loaded(home: str) -> Callable[..., "Agent"]:
    return pkgutil.resolve_name(f"exactgym.baselines.{home}")


def _check_options(name: str, homes: Iterable[str], options: Collection[str]) -> None:
    """Refuse an option that none of these classes takes."""
    if not options:
        return
    allowed = {each.name: None for home in homes for each in parameters_of(_loaded(home))[1:]}
    for option in options:
        if option not in allowed:
            raise InputError(
                f"the baseline {name} has no option {option!r}; it takes "
                f"{', '.join(allowed) or 'none'}. A model's arguments go to gym.make."
            )
