"""Reading model files, ours and SB3's own, and refusing those that do not fit the environment."""

import io
import json
import logging
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.save_util import load_from_pkl, load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from exactgym._support.files import PathLike
from exactgym._support.seeding import seeded
from exactgym.baselines.learned.agent import LearnedAgent
from exactgym.baselines.learned.model_file import MANIFEST, VERSION, Manifest, unpack_policy
from exactgym.baselines.learned.scaling import critic_unit
from exactgym.envs.simulation.task import Task
from exactgym.errors import ExactGymError, InputError

_STATISTICS = "vecnormalize.pkl"
_SCHEDULES = ("learning_rate", "lr_schedule", "clip_range", "clip_range_vf")
"""Left unread: acting needs none, and they may name a trainer, such as RL Zoo, that is absent."""

logger = logging.getLogger("exactgym")


@seeded(0)  # SB3 seeds the global generators as it loads, and does not put them back.
def read_model(path: PathLike, task: Task) -> LearnedAgent:
    """The agent in the file at `path`."""
    path = Path(path)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the model file {path}: {error.strerror}") from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if MANIFEST in archive.namelist():
                agent = _read_ours(path, archive, content, task)
            else:
                agent = _read_stock(path, content, task)
    except ExactGymError:
        raise
    except Exception as error:  # zipfile, pydantic, pickle and torch each fail in their own ways
        reason = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise InputError(f"{path} is damaged, or is not an SB3 model file ({reason})") from error
    if not all(weights.isfinite().all() for weights in agent.policy.state_dict().values()):
        raise InputError(f"{path} holds weights that are not finite: its training diverged")
    return agent


def _read_ours(path: Path, archive: zipfile.ZipFile, content: bytes, task: Task) -> LearnedAgent:
    fields = json.loads(archive.read(MANIFEST))
    if fields["version"] != VERSION:
        raise InputError(
            f"{path} is a model file of version {fields['version']!r}; "
            f"this exactgym reads version {VERSION}"
        )
    manifest = Manifest.model_validate(fields)
    _check_environment(path, manifest, task)
    policy = unpack_policy(archive, manifest)
    return LearnedAgent(policy, manifest.cost_unit, manifest.steps, None, manifest, content)


def _check_environment(path: Path, manifest: Manifest, task: Task) -> None:
    if manifest.environment != task.name:
        raise InputError(f"{path} was trained on {manifest.environment}, not on {task.name}")
    _check_shapes(path, (manifest.observations,), (manifest.actions,), task)
    variables = task.problem.state_names + task.problem.action_names
    if manifest.variables != variables:
        raise InputError(
            f"{path} was trained on a problem in {', '.join(manifest.variables)}; "
            f"this one is in {', '.join(variables)}"
        )
    if task.action_mode == "physical":
        raise InputError(f'{path} gives actions in [-1, 1]: leave out action_mode="physical"')
    if manifest.fingerprint != task.problem.fingerprint:
        logger.warning(
            "%s was trained on %s with other parameters (%.200s), so its score here measures "
            "transfer.",
            path,
            task.name,
            manifest.arguments or "the defaults",
        )


def _check_shapes(path: Path, observations: Any, actions: Any, task: Task) -> None:
    expected = task.observation_space.shape, task.action_space.shape
    if (observations, actions) != expected:
        raise InputError(
            f"{path} takes observations of shape {observations} and gives actions of shape "
            f"{actions}; {task.name} has {expected[0]} and {expected[1]} with these parameters"
        )


def _read_stock(path: Path, content: bytes, task: Task) -> LearnedAgent:
    """A zip that SB3 saved. It names its policy's class, so any algorithm's will do."""
    data, weights, _ = load_from_zip_file(
        io.BytesIO(content), custom_objects=dict.fromkeys(_SCHEDULES), device="cpu"
    )
    if data is None or "policy" not in weights:
        raise InputError(f"{path} is a zip file, but holds no SB3 model")
    _check_shapes(path, data["observation_space"].shape, data["action_space"].shape, task)
    if data["action_space"] != task.action_space:
        raise InputError(
            f"{path} gives actions in {data['action_space']}; {task.name} takes {task.action_space}"
        )
    arguments = dict(data["policy_kwargs"])
    if issubclass(data["policy_class"], ActorCriticPolicy):
        arguments["use_sde"] = data["use_sde"]
    with torch.random.fork_rng(devices=[]):
        policy = data["policy_class"](
            data["observation_space"], data["action_space"], lambda _: 0.0, **arguments
        )
    policy.load_state_dict(weights["policy"])
    observations_scaled, behind_normalizer = traces_of_normalizer(data)
    normalizer = _find_normalizer(path, task) if behind_normalizer else None
    if observations_scaled and normalizer is None:
        raise InputError(
            f"{path} was trained behind VecNormalize, whose statistics it does not hold. "
            f"Save them beside it, with envs.save({str(path.parent / _STATISTICS)!r})"
        )
    unit_is_lost = behind_normalizer and normalizer is None
    unit = None if unit_is_lost else critic_unit(policy, normalizer, task.cost_scale)
    return LearnedAgent(policy, unit, data["num_timesteps"], normalizer)


def _find_normalizer(path: Path, task: Task) -> VecNormalize | None:
    """The `VecNormalize` that a stock model was trained behind, which its zip leaves out."""
    # RL Zoo keeps the statistics in a folder named after the environment.
    for place in path.parent / _STATISTICS, path.parent / f"exactgym-{task.name}" / _STATISTICS:
        if place.is_file():
            normalizer = load_from_pkl(place)
            _check_shapes(place, normalizer.observation_space.shape, task.action_space.shape, task)
            return normalizer
    return None


def traces_of_normalizer(data: dict[str, Any]) -> tuple[bool, bool]:
    """Whether the model saw normalised observations, and whether it had a `VecNormalize` at all.

    SB3 saves the last observations as the policy saw them. Behind `VecNormalize` it saves them
    raw as well, and those are float64 where normalised ones are float32. Without one, that second
    field is empty or, for an off-policy model, holds the observations of the step before.
    """
    seen, raw = data.get("_last_obs"), data.get("_last_original_obs")
    if seen is None or raw is None:
        return False, False
    if "buffer_size" in data and seen.dtype == raw.dtype:
        return False, np.array_equal(seen, raw)
    return not np.array_equal(seen, raw), True
