"""Reading model files, ours and SB3's own, and refusing those that do not fit the environment."""

import io
import json
import logging
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.save_util import json_to_data, load_from_zip_file

from exactgym._support.files import PathLike
from exactgym._support.seeding import seeded
from exactgym.baselines.learned.agent import LearnedAgent
from exactgym.baselines.learned.model_file import (
    DISCRETE_VERSION,
    MANIFEST,
    Manifest,
    unpack_policy,
)
from exactgym.baselines.learned.recognition import Fit, check_shape, recognise
from exactgym.baselines.learned.scaling import critic_unit
from exactgym.baselines.learned.settings import check_spaces
from exactgym.baselines.learned.sidecar_files import (
    find_reward_scale,
    find_statistics,
    zoo_wrappers,
)
from exactgym.baselines.learned.traces import Traces
from exactgym.envs.lookup.maps import WrappedTask
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import ExactGymError, InputError

_NEEDED = {
    *("policy", "policy_class", "policy_kwargs", "observation_space", "action_space"),
    *("_last_obs", "_last_original_obs", "_last_episode_starts", "ep_info_buffer", "train_freq"),
    *("gamma", "num_timesteps", "_num_timesteps_at_start", "_total_timesteps", "_n_updates"),
    *("_current_progress_remaining", "n_steps", "n_epochs", "gradient_steps", "use_sde"),
}
"""Other pickles are left unread: they may name a trainer, such as RL Zoo, that is absent."""
_HARMLESS = ("FlattenObservation", "DtypeObservation")
_REWARDING = ("NormalizeReward", "TransformReward", "ClipReward", "DelayedRewardWrapper")

logger = logging.getLogger("exactgym")


@seeded(0)  # SB3 seeds the global generators as it loads, and does not put them back.
def read_model(path: PathLike, task: BaseTask) -> LearnedAgent:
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
                agent = _read_stock(path, archive, content, task)
    except ExactGymError:
        raise
    except ModuleNotFoundError as error:
        raise InputError(
            f"{path} needs the module {error.name!r}. Install it, or put it in the current folder "
            "or beside the model."
        ) from error
    except Exception as error:  # zipfile, pydantic, pickle and torch each fail in their own ways
        reason = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise InputError(f"{path} is damaged, or is not an SB3 model file ({reason})") from error
    if not all(weights.isfinite().all() for weights in agent.policy.state_dict().values()):
        raise InputError(f"{path} holds weights that are not finite: its training diverged")
    return agent


def _read_ours(
    path: Path, archive: zipfile.ZipFile, content: bytes, task: BaseTask
) -> LearnedAgent:
    fields = json.loads(archive.read(MANIFEST))
    if fields["version"] not in range(1, DISCRETE_VERSION + 1):
        raise InputError(
            f"{path} is a model file of version {fields['version']!r}; "
            f"this exactgym reads up to version {DISCRETE_VERSION}"
        )
    manifest = Manifest.model_validate(fields)
    _check_environment(path, manifest, task)
    return LearnedAgent.of_ours(unpack_policy(archive, manifest), manifest, content)


def _check_environment(path: Path, manifest: Manifest, task: BaseTask) -> None:
    name, problem = task.reference.name, task.reference.problem
    if manifest.environment != name:
        raise InputError(f"{path} was trained on {manifest.environment}, not on {name}")
    check_spaces(task)
    _check_fit(path, (manifest.observations,), manifest.action_space, task)
    variables = problem.state_names + problem.action_names
    if manifest.variables != variables:
        raise InputError(
            f"{path} was trained on a problem in {', '.join(manifest.variables)}; "
            f"this one is in {', '.join(variables)}"
        )
    if manifest.fingerprint != problem.fingerprint:
        logger.warning(
            "%s was trained on %s with other parameters (%.200s), so its score here measures "
            "transfer. An id's scales follow its arguments, so measure a shift in Family-v0.",
            path,
            name,
            manifest.arguments or "the defaults",
        )


def _check_fit(path: Path, observations: Any, action_space: Any, task: BaseTask) -> None:
    expected = task.observation_space.shape, task.action_space.shape
    if (observations, action_space.shape) != expected:
        raise InputError(
            f"{path} takes observations of shape {observations} and gives actions of shape "
            f"{action_space.shape}; {task.name} has {expected[0]} and {expected[1]} with these "
            "parameters"
        )
    if action_space != task.action_space:
        raise InputError(
            f"{path} gives actions in {action_space}; {task.name} takes {task.action_space}"
        )


def _read_stock(
    path: Path, archive: zipfile.ZipFile, content: bytes, task: BaseTask
) -> LearnedAgent:
    """A zip that SB3 saved. It names its policy's class, so any algorithm's will do."""
    data = _read_data(path, archive)
    check_shape(str(path), data["observation_space"], task.observation_space.shape)
    _check_fit(path, data["observation_space"].shape, data["action_space"], task)
    wrappers = [name for name in zoo_wrappers(path, task) if not name.endswith(_HARMLESS)]
    if acting := [name for name in wrappers if not name.endswith(_REWARDING)]:
        raise InputError(
            f"RL Zoo trained {path} behind {', '.join(acting)}, which a file cannot bring along. "
            "Load the model and call exactgym.score(model, env) with those wrappers."
        )
    policy, traces = _build_policy(data, content), Traces(data)
    finding = recognise(traces, WrappedTask(task))
    normalizer, source = None, ""
    # Without its batches a model says nothing of its training, and a file beside it may be its own.
    stripped = traces.is_blank and traces.steps > 0
    if finding.fit is Fit.FOREIGN or stripped:
        reason = "it was saved without its last observations" if stripped else finding.remark
        place, normalizer, finding = find_statistics(path, traces, task, reason)
        if normalizer.norm_obs:
            source = f"The statistics in {place.name} were applied, frozen."
    elif traces.may_have_had_vec_normalize:
        normalizer = find_reward_scale(path, traces, task)
    unit_is_lost = wrappers or (normalizer is None and traces.may_have_had_vec_normalize)
    unit = None if unit_is_lost else critic_unit(policy, normalizer, task.cost_scale)
    finding.warn()
    gamma, notes = data.get("gamma"), (source, finding.remark)
    return LearnedAgent(policy, unit, traces.steps, normalizer, gamma=gamma, notes=notes)


def _read_data(path: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    if any(name.endswith("/data.pkl") for name in archive.namelist()):
        raise InputError(
            f"{path} was written by policy.save or torch.save, which keep no record of a "
            "normaliser. Save with model.save, or load it yourself and call exactgym.score."
        )
    if "data" not in archive.namelist():
        raise InputError(f"{path} is a zip file, but holds no SB3 model")
    text = archive.read("data").decode()
    fields = json.loads(text)
    with warnings.catch_warnings(record=True) as failures:
        warnings.simplefilter("always")  # SB3 only warns of what it cannot unpickle.
        data = json_to_data(text, dict.fromkeys(fields.keys() - _NEEDED))
    if fields.keys() - data.keys():
        reason = str(failures[-1].message).rpartition("Exception: ")[2]
        raise InputError(f"{path} names code that has changed since it was saved: {reason}")
    return data


def _build_policy(data: dict[str, Any], content: bytes) -> BasePolicy:
    if "policy" in data:  # SBX pickles its policy whole.
        return data["policy"]
    policy_class, arguments = data["policy_class"], dict(data["policy_kwargs"])
    if issubclass(policy_class, ActorCriticPolicy):
        arguments["use_sde"] = data["use_sde"]
    schedule = () if Traces(data).is_ars else (lambda _: 0.0,)
    with torch.random.fork_rng(devices=[]):
        policy: BasePolicy = policy_class(
            data["observation_space"], data["action_space"], *schedule, **arguments
        )
    weights: Any = load_from_zip_file(io.BytesIO(content), load_data=False, device="cpu")[1]
    policy.load_state_dict(weights["policy"])
    return policy
