"""One way to call every kind of agent, and to check what it returns."""

import itertools
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, as_floats
from exactgym._support.libraries import is_built_in, is_sb3, is_torch, off_torch, whole_agent
from exactgym._support.signatures import parameters_of
from exactgym.baselines.agent import Agent
from exactgym.envs.lookup.maps import WrappedTask
from exactgym.envs.lq.system import ACTION_ROUNDING
from exactgym.envs.lq.task import Task
from exactgym.envs.single import asked_by
from exactgym.errors import AgentError, InputError, NotApplicableError
from exactgym.scoring.agents.frameworks import batch_function, tensor_maker

_PREDICT_OPTIONS = ("state", "episode_start", "deterministic")
_NUMBERS = itertools.count()

AGENT_FAULTS = (Exception, SystemExit)
"""What a user's code may raise. `sys.exit(0)` must not pass for a finished score."""


class Policy:
    """An agent behind its environment's wrappers: observations [N, k] to actions [N, actions].

    Attributes:
        batched: Whether the agent takes many observations in one call.
        built_in: Whether it is one of exactgym's, whose `is_deterministic` needs no check.
        memory: The recurrent state that the agent last returned beside its action.
        takes_memory: Whether it has a parameter `state`, by which it gets that back.
        clipped: Whether the environment has had to move an action, by more than rounding.
    """

    def __init__(self, agent: Any, wrapped: WrappedTask, *, batched: bool) -> None:
        if not isinstance(batched, bool | np.bool_):
            raise InputError(f"batched must be True or False, not {batched!r}")
        _check_action_mode(agent, wrapped.task)
        self.agent = agent
        self.wrapped = wrapped
        adapted = batch_function(agent)
        self.function = adapted or _function_of(agent)
        self.built_in = is_built_in(agent)
        declared = getattr(agent, "is_batched", False) is True
        self.batched = batched or declared or self.built_in or is_sb3(agent) or bool(adapted)
        self.memory: Any = None
        self.clipped = False
        self._number = next(_NUMBERS)
        self._options = _options_of(self.function) if adapted or hasattr(agent, "predict") else ()
        self.takes_memory = "state" in self._options or _names_state(self.function)
        self._forms = (np.asanyarray,) if adapted else _forms_of(agent)
        self._width = wrapped.task.problem.n_actions

    @property
    def has_reset(self) -> bool:
        return callable(getattr(self.agent, "reset", None))

    def reset(self) -> None:
        """Begin an episode, or a batch of them."""
        self.memory = None
        if self.has_reset:
            try:
                self._call(self.agent.reset)
            except AGENT_FAULTS as error:
                raise AgentError(f"the agent's reset() raised {describe(error)}") from error

    def __call__(self, stage: int, observations: Floats) -> Floats:
        if self.batched:
            return self._act(stage, observations)
        return np.concatenate([self._act(stage, row[None]) for row in observations])

    def _act(self, stage: int, observations: Floats) -> Floats:
        shown = self._call(self.wrapped.show, observations.copy())  # The agent may write into it.
        try:
            answer = self._ask(stage, shown)
        except AGENT_FAULTS as error:
            place = _place(stage, self._culprit(stage, observations))
            raise AgentError(f"the agent raised {describe(error)} {place}") from error
        try:
            actions = self._as_actions(answer, len(observations))
        except NotApplicableError:
            raise
        except Exception as error:
            raise AgentError(f"{error} {_place(stage, observations[0])}") from error
        if not np.isfinite(actions).all():
            row = np.argmin(np.isfinite(actions).all(axis=1))
            raise AgentError(
                f"the agent returned {actions[row].tolist()} {_place(stage, observations[row])}; "
                "an action cannot hold NaN or infinity"
            )
        self.clipped = self.clipped or self._is_clipped(stage, observations, actions)
        return actions

    def _is_clipped(self, stage: int, observations: Floats, actions: Floats) -> bool:
        task = self.wrapped.task
        if task.action_mode == "normalized":
            return bool(np.abs(actions).max(initial=0) > 1 + ACTION_ROUNDING)
        if _is_at_home(self.agent, self.wrapped):  # It has made its action feasible itself.
            return False
        executed = task.clip(stage, *task.decode(observations)[1:], actions)
        return bool(task.differ(actions, executed).any())

    def _call(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        token = asked_by.set(self._number)
        try:
            return function(*arguments, **options)
        finally:
            asked_by.reset(token)

    def _ask(self, stage: int, shown: Any) -> Any:
        options = {}
        if self._options:
            starts = np.full(len(shown), stage == 0)
            offered = {"state": self.memory, "episode_start": starts, "deterministic": True}
            options = {name: offered[name] for name in self._options}
        elif self.takes_memory and self.memory is not None:
            options = {"state": self.memory}
        answer = self._offer(shown if self.batched else shown[0], options)
        if self._holds_memory(answer):
            answer, self.memory = answer
        return answer

    def _offer(self, shown: Any, options: dict[str, Any]) -> Any:
        """Call the agent with the observation in the first form that it has ever accepted."""
        errors = []
        for form in self._forms:
            try:
                answer = self._call(self.function, form(shown), **options)
            except Exception as error:
                errors.append(error)
            else:
                self._forms = (form,)
                return answer
        raise errors[0]

    def _holds_memory(self, answer: Any) -> bool:
        """Whether the answer is SB3's (action, state), and not an action with two components."""
        if not isinstance(answer, tuple) or len(answer) != 2:
            return False
        return self._width != 2 or not all(isinstance(part, numbers.Real) for part in answer)

    def _as_actions(self, answer: Any, count: int) -> Floats:
        if answer is None:
            raise InputError("the agent returned None in place of an action")
        answer = off_torch(answer)
        if self.wrapped.action_maps:
            answer = self._call(
                self.wrapped.execute, np.asarray(answer if self.batched else [answer])
            )
        actions = as_floats(answer, "the agent's action", finite=False)
        allowed: list[tuple[int, ...]] = [(count, self._width)]
        if self._width == 1:
            allowed.append((count,))
        if not self.batched:
            allowed += [shape[1:] for shape in allowed]
        if actions.shape not in allowed:
            expected = (count, self._width) if self.batched else (self._width,)
            raise InputError(f"the agent's action has shape {actions.shape}, not {expected},")
        return actions.reshape(count, self._width).copy()  # The agent may reuse its array.

    def _culprit(self, stage: int, observations: Floats) -> Floats:
        """An observation that makes the agent raise, found by halving a batch that does."""
        while len(observations) > 1:
            first, second = np.array_split(observations, 2)
            self.memory = None
            try:
                self._ask(stage, self.wrapped.show(first.copy()))
            except AGENT_FAULTS:
                observations = first
            else:
                observations = second
        return observations[0]


def as_chosen(agent: Any, wrapped: WrappedTask) -> tuple[Any, WrappedTask]:
    """An agent and its task, in physical mode if it is a baseline that chooses physical actions.

    A normalised action cannot pass a stand-in, and the baseline would be scored for another.
    """
    agent = whole_agent(agent)
    if not _is_at_home(agent, wrapped):
        return agent, wrapped
    _check_action_mode(agent, wrapped.task)
    return agent._in_physical_mode(), replace(wrapped, task=wrapped.task.in_physical_mode())


def _is_at_home(agent: Any, wrapped: WrappedTask) -> bool:
    """Whether this is a baseline of this very problem, with no wrapper's map in between."""
    is_baseline = isinstance(agent, Agent) and is_built_in(agent)
    is_bare = not (wrapped.observation_maps or wrapped.action_maps)
    return is_baseline and is_bare and agent.task.problem == wrapped.task.problem


def describe(error: BaseException) -> str:
    """An exception as `ValueError('its message')`."""
    return f"{type(error).__name__}({str(error)!r})"


def _check_action_mode(agent: Any, task: Task) -> None:
    own = getattr(agent, "task", task) if is_built_in(agent) else task
    if own.action_mode != task.action_mode:
        raise InputError(
            f"the baseline answers with action_mode={own.action_mode!r}, but the environment has "
            f"{task.action_mode!r}; make the baseline from this environment"
        )


def _function_of(agent: Any) -> Callable[..., Any]:
    if isinstance(agent, type):
        raise InputError(f"the agent is the class {agent.__name__}; pass an instance of it")
    function = getattr(agent, "predict", agent)
    if not callable(function):
        hint = f'; for a baseline, pass exactgym.baseline("{agent}", env)'
        if str(agent).endswith(".zip"):
            hint = "; load the model first, as with PPO.load"
        raise InputError(
            "an agent is a function of an observation or an object with `predict`, "
            f"not a {type(agent).__name__}{hint if isinstance(agent, str) else ''}"
        )
    return function


def _forms_of(agent: Any) -> tuple[Callable[[Any], Any], ...]:
    """How an observation may be handed over, the likeliest way first.

    A torch module's `forward` as a rule takes tensors, and its other methods arrays, but either
    may be written for the other.
    """
    module = getattr(agent, "__self__", agent)
    if not is_torch(module, "nn", "Module") or is_sb3(module):
        return (np.asanyarray,)
    as_tensor = tensor_maker(module)
    if agent is module and not hasattr(agent, "predict"):
        return as_tensor, np.asanyarray
    return np.asanyarray, as_tensor


def _options_of(predict: Callable[..., Any]) -> tuple[str, ...]:
    """Those of SB3's keyword arguments that this `predict` takes."""
    parameters = parameters_of(predict)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        # `predict(self, state, **kwargs)` calls its observation "state".
        return tuple(name for name in _PREDICT_OPTIONS if name != parameters[0].name)
    return tuple(p.name for p in parameters[1:] if p.name in _PREDICT_OPTIONS)


def _names_state(function: Callable[..., Any]) -> bool:
    """Whether a function or a torch module has a parameter `state` after the observation."""
    module: Any = function
    parameters = parameters_of(module.forward if is_torch(module, "nn", "Module") else function)
    return any(p.name == "state" and p.kind is not p.POSITIONAL_ONLY for p in parameters[1:])


def _place(stage: int, observation: Floats) -> str:
    return f"at stage {stage}, on the observation {observation.tolist()}"
