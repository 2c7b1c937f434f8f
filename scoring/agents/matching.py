"""Matching an agent to its environment, and refusing a model to which it means something else."""

import logging
import sys
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from exactgym._support.copies import Pickled
from exactgym._support.libraries import (
    is_built_in,
    is_declared_deterministic,
    is_sb3,
    sb3_behind,
    whole_agent,
)
from exactgym.baselines.agent import Agent
from exactgym.baselines.learned.recognition import Finding, Fit, check_shape, could_feed, recognise
from exactgym.baselines.learned.traces import Traces, training_wrappers
from exactgym.envs.lookup.layers import all_layers, layers_of
from exactgym.envs.lookup.maps import WrappedTask, frozen_normaliser, is_normaliser, wrapped_task
from exactgym.envs.lookup.normalisers import Normaliser
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import InputError
from exactgym.scoring.agents.frameworks import tianshou_policy
from exactgym.scoring.agents.stepped import behind_stepped

_ADVICE = (
    "Score it behind the wrappers of its training, with the statistics that were saved at the same "
    "moment, as in VecNormalize.load(path, envs). To use other ones on purpose, score model.policy."
)
_TAKES_RAW = "this model takes raw observations: score it without the normaliser"
_REPLACED = "The model was scored behind its own statistics, in place of the environment's."
_HOLDS_FOREIGN = (
    "The agent holds an SB3 model that was trained behind other statistics or wrappers than this "
    "environment's. Unless the agent makes up for that, the score is not the model's: pass the "
    "model itself."
)
_HOLDS_RECURRENT = "The agent holds a recurrent SB3 model, whose state it has to carry itself."
_BARE_PREDICT = (
    "A model's bare predict explores, as SB3's default is deterministic=False. For its "
    "deterministic policy, pass the model itself."
)
_NOT_ARRAYS = "The model's observations are not arrays, so its statistics could not be checked."
_SEES_ALL = "The optimum sees the task's own observations, whatever a wrapper hides or delays."
_HARMLESS = (
    gym.wrappers.ClipAction | gym.wrappers.DtypeObservation | gym.wrappers.FlattenObservation
)


def as_met_by(agent: Any, env: Any) -> WrappedTask:
    """The task and maps through which this agent meets an environment of any kind.

    A model is normalised just once, with its own statistics, or refused.
    """
    agent, wrapped = whole_agent(agent), wrapped_task(layers_of(env), behind_stepped)
    if (model := sb3_behind(agent)) is not None and model.observation_space.shape is None:
        wrapped = _warned(wrapped, _NOT_ARRAYS if wrapped.normalisers else "")
    elif model is not None:
        wrapped = _warned(_met_by_model(model, wrapped), _missing_wrappers(model, env))
        wrapped = _warned(wrapped, _trained_elsewhere(model, wrapped))
        if agent == model.predict:
            wrapped = _warned(wrapped, _BARE_PREDICT)
    elif _is_learned(agent):
        wrapped = _met_by_learned_agent(agent, wrapped)
    else:
        _check_not_blank(wrapped)
        if (policy := tianshou_policy(agent)) is not None:
            _check_actions(policy, wrapped)
        wrapped = _met_by_holder(agent, wrapped)
    if isinstance(agent, Agent):
        wrapped = _met_by_baseline(agent, wrapped)
    if len(wrapped.observation_maps) > len(wrapped.normalisers):
        wrapped = wrapped.noted(_SEES_ALL)
    return wrapped.noted(*(each.note for each in wrapped.normalisers))


def _met_by_baseline(agent: Agent, wrapped: WrappedTask) -> WrappedTask:
    own, task = agent.task.reference, wrapped.task.reference
    if own.problem != task.problem:
        note = "The baseline was made for another problem, and read the observations as that one's."
        wrapped = wrapped.warned(note)
    elif not own.observes_as(task):
        raise InputError(
            f"the baseline was made for {own.name}, and this {task.name} shows the same problem "
            "in other observations; make the baseline from this environment"
        )
    if wrapped.task is not task and agent.task is own:
        wrapped = wrapped.noted("The baseline is the reference's, and does not know the instance.")
    if not wrapped.is_bare:
        note = "The baseline was made for the bare environment, and acted through the wrappers."
        wrapped = wrapped.warned(note)
    return wrapped


def _trained_elsewhere(model: Any, wrapped: WrappedTask) -> str:
    """A note if a model was trained on another id or other arguments, as far as that shows."""
    task = wrapped.task.reference
    held = [vars(layer).get("task") for layer in all_layers(vars(model).get("env"))]
    if own := [each.reference for each in held if isinstance(each, BaseTask)]:
        if any((each.name, each.problem) == (task.name, task.problem) for each in own):
            return ""
        return _transfer(own[0].name if own[0].name != task.name else "other arguments", task)
    space, here = model.observation_space, wrapped.task.observation_space
    is_bare = len(wrapped.observation_maps) == len(wrapped.normalisers)
    is_bare &= task.action_mode == "normalized"  # The physical spaces of 0.1 were narrower.
    if is_bare and isinstance(space, gym.spaces.Box) and space.is_bounded():
        return "" if _same_space(space, here) else _transfer("another observation space", task)
    return ""


def _transfer(other: str, task: BaseTask) -> str:
    return (
        f"The model was trained with {other}, so its score in this {task.name} measures transfer. "
        "For its own score, pass the environment of its training. An id's scales follow its "
        "arguments, so measure a shift in Family-v0."
    )


def _met_by_learned_agent(agent: Any, wrapped: WrappedTask) -> WrappedTask:
    """It takes the environment's own observations, and normalises them itself if it needs to."""
    _check_spaces(agent.policy, wrapped)
    if _is_normalised(wrapped):
        if agent.normalizer is None:
            raise InputError(_TAKES_RAW)
        wrapped = _with_normalisers(wrapped, []).noted(_REPLACED)
    manifest, task = agent.manifest, wrapped.task.reference
    if manifest is None:
        wrapped = _warned(wrapped, _trained_elsewhere(agent.policy, wrapped))
    elif manifest.environment != task.name:
        wrapped = _warned(wrapped, _transfer(manifest.environment, task))
    elif manifest.fingerprint != task.problem.fingerprint:  # Reading its file has logged that.
        wrapped = wrapped.warned(_transfer("other arguments", task))
    return wrapped.noted(*agent.notes)


def _met_by_holder(agent: Any, wrapped: WrappedTask) -> WrappedTask:
    """The user's code may do anything with a model inside it, so a misfit is only pointed out."""
    if "stable_baselines3" not in sys.modules or is_built_in(agent):
        return wrapped
    if is_declared_deterministic(agent):  # It has asked not to be inspected.
        held = list(getattr(agent, "__dict__", {}).values())
    else:
        held = Pickled([agent, getattr(agent, "predict", None)]).objects()
    models = [each for each in held if is_sb3(each) or _is_learned(each)]
    normalises = any(map(is_normaliser, held)) and not _is_normalised(wrapped)
    if not normalises and any(_misfits(each, wrapped) for each in models):
        wrapped = _warned(wrapped, _HOLDS_FOREIGN)
    if any(hasattr(getattr(each, "policy", each), "lstm_actor") for each in models):
        wrapped = wrapped.warned(_HOLDS_RECURRENT)
    return wrapped


def _misfits(model: Any, given: WrappedTask) -> bool:
    """Whether the model could take these observations, but was trained on others."""
    if _is_learned(model):
        return _is_normalised(given)
    if given.obstacle:  # The agent may be stacking or trimming the observations too.
        return False
    if model.observation_space.shape != np.shape(given.show_probe())[1:]:
        return False
    finding, chosen = _best_fit(model, given)
    if finding.fit is Fit.FOREIGN:
        return True
    return chosen is not given and not np.array_equal(chosen.show_probe(), given.show_probe())


def _missing_wrappers(model: Any, env: Any) -> str:
    """A note on those of a model's own environment that could be left out without a trace."""

    def names(wrappers: list[Any]) -> set[str]:
        return {
            type(each).__name__
            for each in wrappers
            if isinstance(each, gym.ActionWrapper | gym.ObservationWrapper)
            and not (isinstance(each, _HARMLESS) or is_normaliser(each))
        }

    here = {type(each).__name__ for each in all_layers(env)}
    missing = ", ".join(sorted(names(training_wrappers(model)) - here))
    return missing and f"The model's own environment has {missing}, which this one lacks."


def _met_by_model(model: Any, given: WrappedTask) -> WrappedTask:
    _check_spaces(model, given)
    finding, chosen = _best_fit(model, given)
    if finding.remark == _TAKES_RAW:
        raise InputError(_TAKES_RAW)
    if finding.fit is Fit.FOREIGN:
        raise InputError(f"the model cannot be scored here: {finding.remark}. {_ADVICE}")
    replaced = chosen is not given and _is_normalised(given)
    chosen = (_warned if finding.fit is Fit.POSSIBLE else WrappedTask.noted)(chosen, finding.remark)
    return chosen.noted(_REPLACED if replaced else "")


def _best_fit(model: Any, given: WrappedTask) -> tuple[Finding, WrappedTask]:
    """Of the environment's statistics and those that the model holds, the ones that fit it best."""
    traces = Traces(vars(model))
    if _standardises_itself(model) and traces.seen is None and traces.original is None:
        finding = Finding(Fit.FOREIGN, _TAKES_RAW) if _is_normalised(given) else Finding(Fit.OWN)
        return finding, given
    own = _held_normalisers(model)
    choices = []
    if _is_normalised(given) or not any(each.is_active for each in own):
        choices.append((_judged(traces, given), given))
    if own and _could_bring(own[0], given):
        held = _with_normalisers(given, own)
        choices.append((_judged_held(model, traces, held), held))
    choices = choices or [(_judged(traces, given), given)]
    return max(choices, key=lambda choice: choice[0].fit)


def _could_bring(own: Normaliser, given: WrappedTask) -> bool:
    """Wrappers that are stepped keep their own normaliser, and another can only go around them."""
    if not (given.obstacle and own.is_active):
        return True
    return not given.normalisers and own.wrapper.obs_rms.mean.shape == given.show_probe().shape[1:]


def _judged(traces: Traces, wrapped: WrappedTask) -> Finding:
    if blank := _blank(wrapped):
        return Finding(Fit.FOREIGN, blank)
    return recognise(traces, wrapped)


def _judged_held(model: Any, traces: Traces, held: WrappedTask) -> Finding:
    """A model that has learned in this process holds the very normaliser that it learned behind.

    That may have gone on counting, as in an evaluation. `set_env` and `load` can bring in another,
    but they erase the last observations unless told not to.
    """
    normaliser = held.normalisers[-1]
    if traces.seen is None or "_logger" not in vars(model) or not normaliser.is_active:
        return _judged(traces, held)
    finding = recognise(traces, held)
    if finding.fit is Fit.OWN:
        return finding
    if finding.fit is Fit.POSSIBLE:
        return Finding(Fit.OWN)
    played = (traces.steps - traces.steps_at_start) // traces.width
    if normaliser.count > played and could_feed(held, normaliser, normaliser.last_input):
        note = f"{normaliser.name}'s statistics have changed since the model's last step."
        return Finding(Fit.POSSIBLE, note)
    return _judged(traces, held)


def _held_normalisers(model: Any) -> list[Normaliser]:
    """Those in the model's environment, unless its sub-environments each have one."""
    wrappers = list(filter(is_normaliser, training_wrappers(model)))
    if not wrappers and vars(model).get("_vec_normalize_env") is not None:
        wrappers = [model.get_vec_normalize_env()]
    if sum(isinstance(each, gym.Wrapper) for each in wrappers) > 1:
        return []
    return [frozen_normaliser(each) for each in wrappers]


def _with_normalisers(wrapped: WrappedTask, normalisers: list[Normaliser]) -> WrappedTask:
    """These in place of the environment's, or outermost if it has none."""
    maps = wrapped.observation_maps
    place = maps.index(wrapped.normalisers[0]) if wrapped.normalisers else len(maps)
    outer = [each for each in maps[place:] if each not in wrapped.normalisers]
    maps = (*maps[:place], *normalisers, *outer)
    is_own = any(each.is_active for each in (*normalisers, *wrapped.normalisers))
    return replace(
        wrapped, observation_maps=maps, normalisers=tuple(normalisers), has_own_statistics=is_own
    )


def _is_learned(agent: Any) -> bool:
    return is_built_in(agent) and is_sb3(getattr(agent, "policy", None))


def _is_normalised(wrapped: WrappedTask) -> bool:
    return any(each.is_active for each in wrapped.normalisers)


def _blank(wrapped: WrappedTask) -> str:
    names = [each.name for each in wrapped.normalisers if each.is_blank]
    return f"this {names[0]} has seen nothing, so it holds no agent's statistics" if names else ""


def _check_not_blank(wrapped: WrappedTask) -> None:
    if blank := _blank(wrapped):
        raise InputError(
            f"{blank}. Score on the environment that the agent was trained in, or load or copy "
            "that one's statistics into this one. If it was trained without any, leave it out."
        )


def _standardises_itself(model: Any) -> bool:
    """Whether `train` made it, and put the statistics into its network."""
    from exactgym.baselines.learned.scaling import Standardize

    return getattr(model, "policy", model).features_extractor_class is Standardize


def _check_spaces(model: Any, wrapped: WrappedTask) -> None:
    _check_actions(model, wrapped)
    check_shape("the model", model.observation_space, np.shape(wrapped.show_probe())[1:])


def _check_actions(model: Any, wrapped: WrappedTask) -> None:
    task, expected = wrapped.task, wrapped.expected_actions
    if expected is not None and not _same_space(model.action_space, expected):
        raise InputError(
            f"the model gives actions in {model.action_space}, but this {task.name} takes "
            f"{expected}. Score it with the wrappers and action_mode of its training."
        )


def _same_space(own: Any, box: Any) -> bool:
    """Whether the two are equal, as far as float32 can tell."""
    if not isinstance(box, gym.spaces.Box):
        return bool(own == box)
    if not isinstance(own, gym.spaces.Box) or own.shape != box.shape:
        return False
    limit = float(np.finfo(np.float32).max)
    ends = np.clip([[own.low, own.high], [box.low, box.high]], -limit, limit)
    return np.allclose(ends[0], ends[1], rtol=1e-6, atol=0)


def _warned(wrapped: WrappedTask, note: str) -> WrappedTask:
    """Logged too, since a dataset, a rollout and a learning curve have no note."""
    if note:
        logging.getLogger("exactgym").warning(note)
    return wrapped.warned(note)
