"""Telling whether a model was trained behind given wrappers and statistics.

An observation begins with the clock and the mode, which take few values. So the last observations
that a model saw must be among those that the wrappers make of these values. Other statistics miss
by far more than rounding, unless only their states differ; for that, a `VecNormalize` and an
off-policy model each keep a whole batch from before normalising.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from exactgym._support.arrays import Bools
from exactgym.baselines.learned.traces import Traces
from exactgym.baselines.tolerances import SAME_OBSERVATION
from exactgym.envs.lookup.maps import WrappedTask
from exactgym.envs.lookup.normalisers import Normaliser
from exactgym.errors import InputError

_ROWS = 32
"""Of a batch, so many are compared with every clock and mode."""
_STATES = (-1e3, 0.3, 1e3)
"""An entry that is the same at all these states does not depend on the state, clipped or not."""
_TIMES_LEFT = (1.0, 0.5, 0.5)
"""Likewise, for a leading entry that is not known."""
_SPARE_RESETS = 4
"""A normaliser also counts the observations of resets, which are no steps."""

_RELOAD = "`load(path, env=...)` and `set_env` erase what tells: load the model without `env`"
_OTHER_WRAPPER = (
    "it was trained behind NormalizeObservation or another wrapper that changes observations, "
    "which is missing here"
)
_LACKS_STATISTICS = "it was trained behind VecNormalize, whose statistics it does not hold"
_OTHER_HORIZON = "The model was trained with another horizon, so its score measures transfer."


class Fit(IntEnum):
    FOREIGN = 0
    POSSIBLE = 1
    OWN = 2


@dataclass(frozen=True)
class Finding:
    """`remark` is the reason for a refusal if the fit is foreign, and otherwise a note or ""."""

    fit: Fit
    remark: str = ""

    def warn(self) -> None:
        """Log a possible misfit, since a dataset, a rollout and a learning curve have no note."""
        if self.fit is Fit.POSSIBLE:
            logging.getLogger("exactgym").warning(self.remark)


def recognise(traces: Traces, wrapped: WrappedTask) -> Finding:
    """Whether `wrapped` shows the model what its training did."""
    active = [each for each in wrapped.normalisers if each.is_active]
    if not wrapped.observation_maps and traces.seen is None and traces.has_normalised_space:
        return Finding(Fit.FOREIGN, _OTHER_WRAPPER)
    if traces.is_blank:
        return Finding(
            Fit.POSSIBLE,
            "The policy holds no record of its training, so nothing shows whether it was trained "
            f"behind {'these statistics' if active else 'a normaliser, which is missing here'}.",
        )
    if wrapped.obstacle and np.isnan(wrapped.show_probe()).all():
        return _unseen(traces, wrapped, active)
    if not active:
        return _without_statistics(traces, wrapped)
    normaliser = active[-1]
    if normaliser.is_sb3 and traces.original is None:
        return Finding(Fit.FOREIGN, f"it was not trained behind a {normaliser.name}")
    if traces.seen is None or traces.is_ars:
        return _by_counting(traces, wrapped, normaliser)
    return _by_observations(traces, wrapped, normaliser)


def check_shape(model: str, space: Any, shown: tuple[int, ...]) -> None:
    """Refuse a model whose observation space has another shape than what it would be shown."""
    if space.shape == shown:
        return
    advice = "Score it with the parameters and wrappers of its training."
    frames, rest = divmod(math.prod(space.shape or ()), math.prod(shown))
    if frames > 1 and not rest:
        advice += f" It may need a stack of {frames} observations, as from VecFrameStack."
    takes = f"observations of shape {space.shape}" if space.shape else str(space)
    raise InputError(f"{model} takes {takes}, but this environment's have shape {shown}. {advice}")


def could_feed(wrapped: WrappedTask, normaliser: Normaliser, batch: Any) -> bool:
    """Whether the wrappers inside this normaliser could have given it the batch."""
    return batch is None or _shown(_inside(wrapped, normaliser), batch, any_horizon=True)


def _unseen(traces: Traces, wrapped: WrappedTask, active: list[Normaliser]) -> Finding:
    """Behind wrappers that show nothing of the observation at hand, such as a delay."""
    if not active:
        if traces.original is None or wrapped.normalisers:
            return Finding(Fit.OWN)
        if traces.is_off_policy:
            return Finding(Fit.POSSIBLE, "Nothing shows whether the model had a normaliser.")
        return Finding(Fit.FOREIGN, _LACKS_STATISTICS)
    normaliser, last = active[-1], active[-1].last_input
    is_outermost = wrapped.observation_maps[-1] is normaliser
    if is_outermost and last is not None and traces.seen is not None and not traces.is_mid_step:
        if _same(normaliser(last), traces.seen):
            return Finding(Fit.OWN)
        if normaliser.has_counted_last_input:
            return _of_another_run(normaliser)
    return _by_counting(traces, wrapped, normaliser)


def _without_statistics(traces: Traces, wrapped: WrappedTask) -> Finding:
    missing = Finding(
        Fit.FOREIGN,
        _LACKS_STATISTICS
        if traces.original is not None and _shown(wrapped, traces.original, any_horizon=True)
        else _OTHER_WRAPPER,
    )
    if traces.seen is not None:
        # A wrapper that the model has never met may be there to test it.
        for each in (wrapped, WrappedTask(wrapped.task)):
            if _shown(each, traces.seen):
                return Finding(Fit.OWN)
            if _has_seen_an_end(traces, each) and _shown(each, traces.seen, any_horizon=True):
                return Finding(Fit.OWN, _OTHER_HORIZON)
        return missing
    if traces.original is None:
        return Finding(Fit.OWN)
    if not _shown(wrapped, traces.original, any_horizon=True):
        return missing
    if _had_vec_normalize(traces, wrapped) is False:
        return Finding(Fit.OWN)
    if wrapped.normalisers:
        return Finding(
            Fit.POSSIBLE,
            f"The model is taken to have been trained with norm_obs=False. To check it, {_RELOAD}.",
        )
    return Finding(
        Fit.FOREIGN, f"it may have been trained behind VecNormalize, which is missing; {_RELOAD}"
    )


def _had_vec_normalize(traces: Traces, wrapped: WrappedTask) -> bool | None:
    """For a model whose `_last_obs` is erased. None if that cannot be told.

    Episodes have one length, so the count of steps gives the stage of the last batch. An
    off-policy model kept that batch if it had a `VecNormalize`, and otherwise the one before.
    """
    if traces.original is None or not traces.is_off_policy:
        return traces.original is not None
    stages = _matches(wrapped, traces.original[:1])[0]
    answers = set()
    for last_reset in {0, traces.steps_at_start}:
        played = (traces.steps_digested - last_reset) // traces.width
        answers |= {lag == 0 for lag in (0, 1) if stages[(played - lag) % len(stages)]}
    return answers.pop() if len(answers) == 1 else None


def _by_observations(traces: Traces, wrapped: WrappedTask, normaliser: Normaliser) -> Finding:
    seen, last = traces.seen, normaliser.last_input
    moments = [normaliser]
    if traces.is_mid_step:  # The statistics have counted a batch that the model has not seen.
        moments.append(normaliser.a_step_earlier())
    for then in moments:
        maps = [then if each is normaliser else each for each in wrapped.observation_maps]
        whole = replace(wrapped, observation_maps=tuple(maps))
        # Each sub-environment may have had a `NormalizeObservation` of its own.
        options = {"every_row": normaliser.is_sb3}
        this_horizon = _shown(whole, seen, **options)
        if not this_horizon and not (
            _has_seen_an_end(traces, whole) and _shown(whole, seen, any_horizon=True, **options)
        ):
            continue
        own = Finding(Fit.OWN, "" if this_horizon else _OTHER_HORIZON)
        outside = replace(whole, observation_maps=tuple(maps[maps.index(then) :]))
        if normaliser.is_sb3 and traces.is_off_policy:
            if _same(outside.show(traces.original), seen):
                return own
            continue
        if then is normaliser and last is not None:
            if _same(outside.show(last), seen):
                return own
            if normaliser.has_counted_last_input and last.shape == traces.original.shape:
                continue
        if wrapped.task.leading_entries().shape[1] > 1:
            return own
        return _unchecked(normaliser, "here another seed's would look the same")
    if traces.is_mid_step and not normaliser.has_counted_last_input and _is_near(traces, wrapped):
        return _by_counting(traces, wrapped, normaliser)
    return _of_another_run(normaliser)


def _of_another_run(normaliser: Normaliser) -> Finding:
    return Finding(
        Fit.FOREIGN,
        f"this {normaliser.name} does not give the last observations that the model saw, so its "
        "statistics are those of another run, or of another moment of this one",
    )


def _is_near(traces: Traces, wrapped: WrappedTask) -> bool:
    """Whether the statistics could be one unknown step ahead of what the model saw."""
    count = min(each.count for each in wrapped.normalisers if each.is_active)
    # The flag of the last stage has the deviation 1/√stages, so it weighs most in a step.
    step = traces.width / max(count, 1) * max(wrapped.task.episode_length, 10)
    return bool(_matches(wrapped, traces.seen, tolerance=step + SAME_OBSERVATION).any())


def _by_counting(traces: Traces, wrapped: WrappedTask, normaliser: Normaliser) -> Finding:
    """All that is left without the model's last observations."""
    name, seen, original = normaliser.name, traces.seen, traces.original
    if normaliser.is_sb3:
        unchanged = seen is not None and np.array_equal(seen, original)
        inner = _inside(wrapped, normaliser)
        if unchanged or (seen is None and _had_vec_normalize(traces, inner) is False):
            return Finding(Fit.FOREIGN, "it was not trained on normalised observations")
        if not could_feed(wrapped, normaliser, original):
            return Finding(Fit.FOREIGN, f"it was trained with other wrappers inside the {name}")
    advice = f"; {_RELOAD}" if seen is None else ""
    least, most = _counts(traces, wrapped, normaliser)
    if not least <= normaliser.count <= most or _has_gone_further(traces, normaliser):
        return Finding(
            Fit.FOREIGN,
            f"this {name} has seen {normaliser.count:,} observations, which does not fit the "
            f"model's {traces.steps:,} steps{advice}",
        )
    comparable = traces.is_off_policy and not traces.is_mid_step
    comparable &= normaliser.has_counted_last_input
    if comparable and not _same(normaliser.last_input, original):
        return Finding(Fit.FOREIGN, f"this {name} ended on other observations{advice}")
    if traces.is_ars:
        return _unchecked(normaliser, "ARS keeps no record of them")
    return _unchecked(normaliser, _RELOAD if seen is None else "it has been used since")


def _counts(traces: Traces, wrapped: WrappedTask, normaliser: Normaliser) -> tuple[float, float]:
    """The least and the most observations that the model's own normaliser can have seen."""
    least, most = traces.steps - traces.steps_at_start, float(traces.steps)
    if traces.is_ars or not normaliser.is_sb3:
        # These count a reset for each episode, and may see one environment's share of the steps.
        least, most = least // traces.width, most * (1 + 1 / wrapped.task.episode_length)
    spare = _SPARE_RESETS * max(traces.width, vars(normaliser.wrapper).get("num_envs", 1))
    return least, np.inf if traces.may_have_learned_before else most + spare


def _has_gone_further(traces: Traces, normaliser: Normaliser) -> bool:
    """A `VecNormalize` counts one reward for each step, whether it scales them or not."""
    if not normaliser.is_sb3 or traces.is_ars or traces.may_have_learned_before:
        return False
    return bool(round(normaliser.wrapper.ret_rms.count) > traces.steps)


def _unchecked(normaliser: Normaliser, reason: str) -> Finding:
    return Finding(
        Fit.POSSIBLE,
        f"{normaliser.name}'s statistics could not be confirmed as the model's own: {reason}.",
    )


def _inside(wrapped: WrappedTask, normaliser: Normaliser) -> WrappedTask:
    maps = wrapped.observation_maps
    return replace(wrapped, observation_maps=maps[: maps.index(normaliser)])


def _has_seen_an_end(traces: Traces, wrapped: WrappedTask) -> bool:
    """Until then the flag of the last stage is zero, normalised or not, and tells nothing."""
    if traces.is_ars:
        return np.array_equal(traces.seen, traces.original) or traces.original is None
    ended = bool(traces.data.get("ep_info_buffer"))
    return ended or traces.steps >= traces.width * wrapped.task.episode_length


def _same(first: Any, second: Any) -> bool:
    """NaN in the first stands for an entry that is not known."""
    if first.shape != second.shape:
        return False
    return bool((_close(first, second, SAME_OBSERVATION) | np.isnan(first)).all())


def _close(first: Any, second: Any, tolerance: float) -> Bools:
    return np.asarray(np.abs(first - second) <= tolerance * (1 + np.abs(second)))


def _shown(
    wrapped: WrappedTask, batch: Any, *, any_horizon: bool = False, every_row: bool = True
) -> bool:
    """Whether the wrappers make such a batch of the task's observations."""
    rows = _matches(wrapped, batch[:_ROWS] if every_row else batch, any_horizon).any(axis=1)
    return bool(rows.all() if every_row else rows.any())


def _matches(
    wrapped: WrappedTask, batch: Any, any_horizon: bool = False, tolerance: float = SAME_OBSERVATION
) -> Bools:
    """[row, stage]: whether the row is what the wrappers show at that stage, in some mode.

    With `any_horizon` the time left counts as unknown, and there are two stages: any, and the last.
    """
    space = wrapped.task.observation_space
    leading = wrapped.task.leading_entries(any_horizon=any_horizon)
    cases = leading.reshape(-1, leading.shape[2])
    known = np.stack([cases, cases.astype(np.float32)])
    probes = np.empty((len(_STATES), *known.shape[:2], math.prod(space.shape)))
    probes[...] = np.reshape(_STATES, (-1, 1, 1, 1))
    unknown = np.reshape(_TIMES_LEFT, (-1, 1, 1, 1))
    probes[..., : known.shape[2]] = np.where(np.isnan(known), unknown, known)
    with np.errstate(all="ignore"):
        shown = wrapped.show(probes.reshape(-1, *space.shape).astype(space.dtype))
    shown = np.reshape(shown, (len(_STATES), 2 * known.shape[1], -1))
    rows = batch.reshape(len(batch), -1)
    if rows.shape[1] != shown.shape[2]:
        return np.zeros((len(rows), len(leading)), dtype=bool)
    fixed = (shown == shown[0]).all(axis=(0, 1))
    found = [_close(shown[0][:, fixed], row[fixed], tolerance).all(axis=1) for row in rows]
    return np.asarray(np.reshape(found, (len(rows), 2, len(leading), -1)).any(axis=(1, 3)))
