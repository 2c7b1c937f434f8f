"""One way to call every kind of agent, and to check what it returns."""

import itertools
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete, Tuple

from exactgym._support.arrays import Bools, Floats, as_floats
from exactgym._support.libraries import is_built_in, is_sb3, is_torch, off_torch, whole_agent
from exactgym._support.signatures import parameters_of
from exactgym.baselines.agent import Agent
from exactgym.envs.lookup.maps import WrappedTask
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.envs.single import asked_by
from exactgym.errors import AgentError, InputError, NotApplicableError
from exactgym.scoring.agents.frameworks import batch_function, tensor_maker

_PREDICT_OPTIONS = ("state", "episode_start", "deterministic")
_MASKS = "action_masks"
_CHANCE_ROUNDING = 1e-5
"""How far from one a row of chances may sum, as float32 does."""
_NUMBERS = itertools.count()

AGENT_FAULTS = (Exception, SystemExit)
"""What a user's code may raise. `sys.exit(0)` must not pass for a finished score."""


class Policy:
    """An agent behind its environment's maps: observations [N, k] to actions [N, entries].

    Attributes:
        batched: Whether the agent takes many observations in one call.
        built_in: Whether it is one of exactgym's, whose `is_deterministic` needs no check.
        memory: The recurrent state that the agent last returned beside its action.
        was_pure: Whether it has passed as pure in another instance of the same family.
        takes_memory: Whether it has a parameter `state`, by which it gets that back.
        takes_masks: Whether it has a parameter `action_masks`.
        gets_task_masks: Whether it takes them, and the task's own fit its actions.
        gives_tuples: Whether its action reaches the wrappers as a tuple, if it is one.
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
        self.was_pure = False
        self._number = next(_NUMBERS)
        self._options = _options_of(self.function) if adapted or hasattr(agent, "predict") else ()
        named, space = _later_parameters(self.function), wrapped.task.action_space
        self.takes_memory = "state" in self._options or "state" in named
        self._is_discrete = isinstance(space, Discrete)
        self._space = space if wrapped.expected_actions is None else wrapped.expected_actions
        self.takes_masks = _MASKS in named
        self.gets_task_masks = self.takes_masks and self._is_discrete and self._space == space
        self.gives_tuples = isinstance(self._space, MultiDiscrete | Tuple) and not self.batched
        self._forms = (_as_given,) if adapted else _forms_of(agent)
        self._width = int(np.prod(space.shape))

    @property
    def has_reset(self) -> bool:
        return callable(getattr(self.agent, "reset", None))

    @property
    def has_probabilities(self) -> bool:
        """Whether the agent says how likely each of the task's own actions is."""
        is_offered = callable(getattr(self.agent, "probabilities", None))
        return is_offered and self._is_discrete and not self.wrapped.action_maps

    def reset(self) -> None:
        """Begin an episode, or a batch of them."""
        self.memory = None
        if self.has_reset:
            try:
                self.call(self.agent.reset)
            except AGENT_FAULTS as error:
                raise AgentError(f"the agent's reset() raised {describe(error)}") from error

    def __call__(self, stage: int, observations: Floats) -> Floats:
        masks = self._masks(stage, observations)
        if self.batched:
            return self._act(stage, observations, masks)
        rows = (slice(row, row + 1) for row in range(len(observations)))
        return np.concatenate(
            [
                self._act(stage, observations[it], masks if masks is None else masks[it])
                for it in rows
            ]
        )

    def probabilities(self, stage: int, observations: Floats) -> Floats:
        """[N, action]"""
        shown = self.call(self.wrapped.show, observations.copy())
        try:
            answer = off_torch(self.call(self.agent.probabilities, shown))
            chances = as_floats(answer, "the result")
        except AGENT_FAULTS as error:
            raise AgentError(
                f"the agent's probabilities() raised {describe(error)} at stage {stage}"
            ) from error
        shape = (len(observations), int(self.wrapped.task.action_space.n))
        if chances.shape != shape:
            raise AgentError(f"the agent's probabilities have shape {chances.shape}, not {shape}")
        totals = chances.sum(axis=1)
        if (wrong := (chances < 0).any(axis=1) | (np.abs(totals - 1) > _CHANCE_ROUNDING)).any():
            raise AgentError(
                "the agent's probabilities must be at least 0 and sum to 1, but they are "
                f"{chances[wrong.argmax()].tolist()} {place(stage, observations[wrong.argmax()])}"
            )
        return np.asarray(chances / totals[:, None])

    def call(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        """Run the user's code, in which only an environment that it has reset can be read."""
        token = asked_by.set(self._number)
        try:
            return function(*arguments, **options)
        finally:
            asked_by.reset(token)

    def ask(self, shown: Any, starts: Bools, masks: Any) -> Any:
        """The agent's own answer to one observation, or to a batch if it takes batches."""
        offered = {"state": self.memory, "episode_start": starts, "deterministic": True}
        options = {name: offered[name] for name in self._options}
        if self.takes_memory and self.memory is not None:
            options["state"] = self.memory
        if masks is not None:
            options[_MASKS] = masks
        answer = self._offer(shown, options)
        if self._holds_memory(answer):
            answer, self.memory = answer
        return off_torch(answer)

    def as_actions(self, answer: Any, count: int, stage: int, observations: Any) -> Floats:
        """[count, entries], from what reaches the task. The other arguments are for an error."""
        try:
            if answer is None:
                raise InputError("the agent returned None in place of an action")
            actions = as_floats(answer, "the agent's action", finite=False)
            self._check_shape(actions.shape, count)
        except Exception as error:
            raise AgentError(f"{error} {place(stage, observations[0])}") from error
        actions = actions.reshape(count, self._width).copy()  # The agent may reuse its array.
        if not np.isfinite(actions).all():
            row = np.argmin(np.isfinite(actions).all(axis=1))
            raise AgentError(
                f"the agent returned {actions[row].tolist()} {place(stage, observations[row])}; "
                "an action cannot hold NaN or infinity"
            )
        return actions

    def _masks(self, stage: int, observations: Floats) -> Bools | None:
        if not self.gets_task_masks:
            return None
        task = self.wrapped.task
        return task.masks(stage, task.seen(observations)[1])

    def _act(self, stage: int, observations: Floats, masks: Bools | None) -> Floats:
        show = self.wrapped.show if self.batched else self.wrapped.show_each
        shown = self.call(show, observations.copy())  # The agent may write into it.
        try:
            answer = self._ask_about(stage, shown, masks)
        except AGENT_FAULTS as error:
            where = place(stage, self._culprit(stage, observations))
            raise AgentError(f"the agent raised {describe(error)} {where}") from error
        if self.wrapped.action_maps and answer is not None:
            try:
                answers = answer if self.batched else [answer]
                answers = answers if self.gives_tuples else np.asarray(answers)
                answer = self.call(self.wrapped.execute, answers)
            except NotApplicableError:
                raise
            except Exception as error:
                raise AgentError(f"{error} {place(stage, observations[0])}") from error
        return self.as_actions(answer, len(observations), stage, observations)

    def _ask_about(self, stage: int, shown: Any, masks: Bools | None) -> Any:
        starts = np.full(len(shown), stage == 0)
        if self.batched:
            return self.ask(shown, starts, masks)
        return self.ask(shown[0], starts, None if masks is None else masks[0])

    def _offer(self, shown: Any, options: dict[str, Any]) -> Any:
        """Call the agent with the observation in the first form that it has ever accepted."""
        errors = []
        for form in self._forms:
            try:
                answer = self.call(self.function, form(shown), **options)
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
        if isinstance(self._space, Tuple):
            return isinstance(answer[0], tuple)
        are_numbers = all(isinstance(part, numbers.Real) for part in answer)
        return not (are_numbers and self._space.shape == (2,))

    def _check_shape(self, shape: tuple[int, ...], count: int) -> None:
        allowed: list[tuple[int, ...]] = [(count, self._width)]
        if self._width == 1:
            allowed.append((count,))
        if not self.batched:
            allowed += [each[1:] for each in allowed]
        if shape not in allowed:
            expected = (count, self._width) if self.batched else (self._width,)
            raise InputError(f"the agent's action has shape {shape}, not {expected},")

    def _culprit(self, stage: int, observations: Floats) -> Floats:
        """An observation that makes the agent raise, found by halving a batch that does."""
        while len(observations) > 1:
            first, second = np.array_split(observations, 2)
            self.memory = None
            try:
                self._ask_about(stage, self.wrapped.show(first.copy()), self._masks(stage, first))
            except AGENT_FAULTS:
                observations = first
            else:
                observations = second
        return observations[0]


def as_chosen(agent: Any, wrapped: WrappedTask) -> tuple[Any, WrappedTask]:
    """An agent and its task, in physical mode if it is a baseline that chooses physical actions.

    A normalised action cannot pass a default bound, and the baseline would be scored for another.
    """
    agent = whole_agent(agent)
    if not is_at_home(agent, wrapped) or isinstance(wrapped.task.action_space, Discrete):
        return agent, wrapped
    _check_action_mode(agent, wrapped.task)
    return agent._in_physical_mode(), replace(wrapped, task=wrapped.task.in_physical_mode())


def is_at_home(agent: Any, wrapped: WrappedTask) -> bool:
    """Whether this is a baseline of this very problem, with no wrapper's map in between."""
    is_baseline = isinstance(agent, Agent) and is_built_in(agent)
    if not (is_baseline and wrapped.is_bare):
        return False
    own, task = agent.task, wrapped.task
    return bool(own.reference.problem == task.reference.problem and own.problem == task.problem)


def describe(error: BaseException) -> str:
    """An exception as `ValueError('its message')`."""
    return f"{type(error).__name__}({str(error)!r})"


def place(stage: int, observation: Any) -> str:
    shown = observation.tolist() if hasattr(observation, "tolist") else repr(observation)
    return f"at stage {stage}, on the observation {shown}"


def _check_action_mode(agent: Any, task: BaseTask) -> None:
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


def _as_given(observation: Any) -> Any:
    return observation


def _forms_of(agent: Any) -> tuple[Callable[[Any], Any], ...]:
    """How an observation may be handed over, the likeliest way first.

    A torch module's `forward` as a rule takes tensors, and its other methods arrays, but either
    may be written for the other.
    """
    module = getattr(agent, "__self__", agent)
    if not is_torch(module, "nn", "Module") or is_sb3(module):
        return (_as_given,)
    as_tensor = tensor_maker(module)
    if agent is module and not hasattr(agent, "predict"):
        return as_tensor, _as_given
    return _as_given, as_tensor


def _options_of(predict: Callable[..., Any]) -> tuple[str, ...]:
    """Those of SB3's keyword arguments that this `predict` takes."""
    parameters = parameters_of(predict)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        # `predict(self, state, **kwargs)` calls its observation "state".
        return tuple(name for name in _PREDICT_OPTIONS if name != parameters[0].name)
    return tuple(p.name for p in parameters[1:] if p.name in _PREDICT_OPTIONS)


def _later_parameters(function: Callable[..., Any]) -> set[str]:
    """The names that a function or a torch module takes after the observation."""
    module: Any = function
    parameters = parameters_of(module.forward if is_torch(module, "nn", "Module") else function)
    return {each.name for each in parameters[1:] if each.kind is not each.POSITIONAL_ONLY}
