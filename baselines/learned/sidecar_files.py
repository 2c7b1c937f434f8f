"""The files that lie around a zip of SB3's: saved `VecNormalize`s, and RL Zoo's settings."""

import pickle
import re
from collections.abc import Iterator
from contextlib import suppress
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from stable_baselines3.common.vec_env import VecNormalize

from exactgym.baselines.learned.recognition import Finding, Fit, recognise
from exactgym.baselines.learned.traces import Traces
from exactgym.envs.lookup.maps import WrappedTask, behind, only_watches
from exactgym.envs.lookup.normalisers import Normaliser
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import InputError

_USUAL_NAME = "vecnormalize.pkl"
_ADVICE = (
    "Save its VecNormalize beside it at the same moment as the model, with envs.save or "
    "CheckpointCallback(save_vecnormalize=True). For other wrappers, or other statistics on "
    "purpose, call exactgym.score(model.policy, envs)."
)
_LIKELY_NAME = re.compile(r"\.(pkl|pickle)$|^[^.]*(norm|stat)[^.]*$", re.IGNORECASE)
_HEAD = 256
"""A pickle names its class within so many bytes. A replay buffer is not read past them."""
_NUMPY_PARTS = {
    *("dtype", "ndarray", "scalar", "_reconstruct", "_frombuffer", "PCG64", "SeedSequence"),
    *("__generator_ctor", "__bit_generator_ctor", "__pyx_unpickle_SeedSequence"),
}
_OTHER_PARTS = {
    ("gymnasium.spaces.box", "Box"),
    ("stable_baselines3.common.running_mean_std", "RunningMeanStd"),
    ("stable_baselines3.common.vec_env.vec_normalize", "VecNormalize"),
}


def find_statistics(
    model: Path, traces: Traces, task: BaseTask, reason: str
) -> tuple[Path, VecNormalize, Finding]:
    """The file of the `VecNormalize` that a model needs for this `reason`, and how well it fits."""
    possible, rejected = [], []
    for path, saved in _saved_normalisers(model, task):
        finding = _judged(saved, traces, task)
        if isinstance(saved, str) or finding.fit is Fit.FOREIGN:
            rejected.append(f"{path} does not fit: {finding.remark}.")
        elif finding.fit is Fit.OWN:
            return path, saved, finding
        elif path == _checkpoint_of(model) and not traces.is_blank:
            return path, saved, Finding(Fit.OWN)
        elif _is_at_home(path, model, task):
            possible.append((path, saved, finding))
    named = [each for each in possible if _is_named_after(each[0], model)]
    if len(named or possible) == 1:
        return (named or possible)[0]
    if possible:
        raise InputError(
            f"{model} needs statistics, and nothing tells which of these are its own: "
            f"{', '.join(path.name for path, *_ in possible)}. Call its own "
            f"{model.stem}_{_USUAL_NAME}."
        )
    raise InputError(f"{model} cannot be scored: {reason}. {' '.join([*rejected[:2], _ADVICE])}")


def _judged(saved: VecNormalize | str, traces: Traces, task: BaseTask) -> Finding:
    if isinstance(saved, str):
        return Finding(Fit.FOREIGN, saved)
    wrapped = behind(WrappedTask(task), saved)
    finding = recognise(traces, wrapped)
    if finding.fit is not Fit.OWN and wrapped.normalisers[0].is_blank:
        return Finding(Fit.FOREIGN, "it has seen nothing")
    if finding.fit is Fit.FOREIGN and not saved.norm_obs:
        return Finding(Fit.FOREIGN, "it has norm_obs=False")
    return finding


def find_reward_scale(model: Path, traces: Traces, task: BaseTask) -> VecNormalize | None:
    """The `VecNormalize` of a model whose observations it left alone, if that is certain."""
    for path, saved in _saved_normalisers(model, task):
        if isinstance(saved, str) or saved.norm_obs:
            continue
        normaliser = Normaliser.of_sb3(saved)
        same_batch = traces.seen is not None and np.array_equal(normaliser.last_input, traces.seen)
        if path == _checkpoint_of(model) or (same_batch and normaliser.count == traces.steps):
            return saved
    return None


def zoo_wrappers(model: Path, task: BaseTask) -> list[str]:
    """The wrappers in RL Zoo's settings for this model. Those that only watch are left out."""
    names: list[str] = []
    for path in model.parent.glob(f"*exactgym-{task.name}/config.yml"):
        # RL Zoo dumps an OrderedDict with Python's tags, which this loader reads as plain lists.
        document = yaml.load(path.read_text(encoding="utf-8"), yaml.BaseLoader)
        settings = dict(document[0] if isinstance(document, list) else document)
        for key in ("env_wrapper", "vec_env_wrapper"):
            entries = settings.get(key) or []
            for entry in entries if isinstance(entries, list) else [entries]:
                names.append(next(iter(entry)) if isinstance(entry, dict) else str(entry))
    return [name for name in names if not only_watches(name.rpartition(".")[2])]


def _checkpoint_of(model: Path) -> Path | None:
    """Where `CheckpointCallback` saves the statistics of this model, if it saved the model."""
    parts = re.fullmatch(r"(.*)_(\d+_steps)", model.stem)
    return model.with_name(f"{parts[1]}_vecnormalize_{parts[2]}.pkl") if parts else None


def _is_at_home(path: Path, model: Path, task: BaseTask) -> bool:
    """Beside the model, or in the folder that RL Zoo names after the environment."""
    return path.parent in (model.parent, model.parent / f"exactgym-{task.name}")


def _is_named_after(path: Path, model: Path) -> bool:
    return bool(re.search(rf"(^|[\W_]){re.escape(model.stem)}($|[\W_])", path.stem))


def _saved_normalisers(model: Path, task: BaseTask) -> Iterator[tuple[Path, VecNormalize | str]]:
    """Each file near the model that may be one, the likeliest first, or why it is of no use."""
    for path in _neighbours(model):
        usual = path.name == _USUAL_NAME and _is_at_home(path, model, task)
        expected = usual or path == _checkpoint_of(model)
        try:
            with path.open("rb") as file:
                if not expected and b"VecNormalize" not in file.read(_HEAD):
                    continue
                file.seek(0)
                saved = (pickle.Unpickler if expected else _StatisticsOnly)(file).load()
            fits = saved.observation_space.shape == task.observation_space.shape
        except Exception as error:  # A pickle can fail in any way.
            yield path, f"it cannot be read ({type(error).__name__}: {error})"
        else:
            yield path, saved if fits and isinstance(saved, VecNormalize) else "it has other shapes"


def _neighbours(model: Path) -> Iterator[Path]:
    """In the model's folder, then one level down as RL Zoo has it, then one level up."""

    def entries(folder: Path) -> list[Path]:
        with suppress(OSError):
            return sorted(folder.iterdir())
        return []

    def likelihood(path: Path) -> tuple[bool, float]:
        return path == _checkpoint_of(model), SequenceMatcher(None, model.stem, path.stem).ratio()

    home = model.parent
    for folder in dict.fromkeys([home, *entries(home), home.absolute().parent]):
        named = [path for path in entries(folder) if _LIKELY_NAME.search(path.name)]
        yield from sorted(filter(Path.is_file, named), key=likelihood, reverse=True)


class _StatisticsOnly(pickle.Unpickler):
    """Trust in a model does not extend to every pickle that happens to lie near it."""

    def find_class(self, module: str, name: str) -> Any:
        of_numpy = module.partition(".")[0] == "numpy" and name in _NUMPY_PARTS
        if not of_numpy and (module, name) not in _OTHER_PARTS:
            raise pickle.UnpicklingError(
                f"it holds a {module}.{name}; if you trust it, call it {_USUAL_NAME}"
            )
        return super().find_class(module, name)
