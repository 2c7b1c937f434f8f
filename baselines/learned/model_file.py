"""Model files: an ordinary SB3 zip with one more member, `exactgym.json`.

That member says how to rebuild the policy, so we read the weights and never SB3's pickles. A
pathwise model has that member and its weights as NumPy arrays, and nothing else.
"""

import ast
import io
import zipfile
from typing import Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from pydantic import BaseModel, ConfigDict, Field
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy

from exactgym._support.extras import missing_extra
from exactgym.baselines.learned.discrete import MaskedDQN
from exactgym.baselines.learned.pathwise.network import PathwisePolicy
from exactgym.baselines.learned.scaling import Standardize
from exactgym.errors import MissingExtraError

MANIFEST = "exactgym.json"
VERSIONS = {"ppo": 1, "sac": 1, "td3": 1, "pathwise": 2}
"""Each file has the lowest version that can hold it, so older releases still read SB3's models."""
DISCRETE_VERSION = 3
"""That of every model with discrete actions, and the latest."""
_ARRAYS = "weights.npz"
_CLASSES: dict[str, type[BaseAlgorithm]] = {"ppo": PPO, "sac": SAC, "td3": TD3, "dqn": MaskedDQN}
_ACTIVATIONS = {"nn.ReLU": torch.nn.ReLU, "nn.Tanh": torch.nn.Tanh}


class Manifest(BaseModel):
    """What a model was trained on, and how."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    version: int = 1
    environment: str
    arguments: dict[str, Any]
    fingerprint: str
    variables: tuple[str, ...]
    observations: int = Field(gt=0)
    actions: int = Field(gt=0)
    """The entries of a continuous action, or the number of discrete actions."""
    algo: Literal["ppo", "sac", "td3", "dqn", "pathwise"]
    settings: dict[str, Any]
    seed: int
    steps: int
    cost_unit: float | None = Field(gt=0, allow_inf_nan=False)
    """The physical cost that one unit of the critic's output stands for."""

    @property
    def is_discrete(self) -> bool:
        return self.version == DISCRETE_VERSION

    @property
    def action_space(self) -> spaces.Space[Any]:
        if self.is_discrete:
            return spaces.Discrete(self.actions)
        return spaces.Box(-1, 1, (self.actions,))


def class_of(algo: str, is_discrete: bool) -> type[BaseAlgorithm]:
    """The algorithm's class. Only masked PPO needs sb3-contrib."""
    if algo != "ppo" or not is_discrete:
        return _CLASSES[algo]
    try:
        from sb3_contrib import MaskablePPO
    except ModuleNotFoundError:
        raise MissingExtraError(missing_extra("rl", "PPO with discrete actions")) from None
    return MaskablePPO


def policy_arguments(settings: dict[str, Any]) -> dict[str, Any]:
    """SB3's `policy_kwargs` for an entry of the settings.

    RL Zoo evaluates that text, "dict(name=value, ...)". It may come from a model file, so here it
    is only parsed: each value is a literal or an activation.
    """
    call: Any = ast.parse(settings["policy_kwargs"], mode="eval").body
    arguments = {
        word.arg: _ACTIVATIONS.get(ast.unparse(word.value)) or ast.literal_eval(word.value)
        for word in call.keywords
    }
    return arguments | {"features_extractor_class": Standardize}


def pack(model: BaseAlgorithm, manifest: Manifest) -> bytes:
    """The bytes of a model file."""
    buffer = io.BytesIO()
    if manifest.algo == "pathwise":
        arrays: Any = {name: each.numpy() for name, each in model.policy.state_dict().items()}
        with zipfile.ZipFile(buffer, "w") as archive, archive.open(_ARRAYS, "w") as member:
            np.savez(member, **arrays)
    else:
        # The last observations were normalised ones, which the policy no longer takes.
        stale = ["_last_obs", "_last_original_obs"]
        # SB3 derives these from `n_steps`, and warns on loading if it finds them stored too.
        derived = ["replay_buffer_class", "replay_buffer_kwargs"]
        model.save(buffer, exclude=stale + derived)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.writestr(MANIFEST, manifest.model_dump_json(indent=2))
    return buffer.getvalue()


def unpack_policy(archive: zipfile.ZipFile, manifest: Manifest) -> BasePolicy:
    """The policy of a model file."""
    policy_class: Any
    if manifest.algo == "pathwise":
        with np.load(io.BytesIO(archive.read(_ARRAYS)), allow_pickle=False) as arrays:
            weights = {name: torch.tensor(arrays[name]) for name in arrays}
        policy_class, arguments = PathwisePolicy, {"gain": float(manifest.settings["gain"])}
        arguments |= {"stages": len(weights["rates"]), "width": len(weights["second"])}
        arguments |= {"knots": len(weights["last"]) // manifest.actions}
    else:
        stored = io.BytesIO(archive.read("policy.pth"))
        weights = torch.load(stored, map_location="cpu", weights_only=True)
        policy_class = class_of(manifest.algo, manifest.is_discrete).policy_aliases["MlpPolicy"]
        arguments = policy_arguments(manifest.settings)
        if manifest.settings.get("use_sde"):
            arguments["use_sde"] = True
    with torch.random.fork_rng(devices=[]):  # building a network draws its first weights
        policy = policy_class(
            spaces.Box(-np.inf, np.inf, (manifest.observations,), np.float64),
            manifest.action_space,
            lambda _: 0.0,
            **arguments,
        )
    policy.load_state_dict(weights)
    return policy
