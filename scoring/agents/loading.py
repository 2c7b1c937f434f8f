"""Agents by name: a baseline, `module:object`, or a saved model."""

import importlib
import importlib.util
import inspect
import sys
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from exactgym._support.seeding import seeded
from exactgym._support.signatures import parameters_of
from exactgym.baselines.catalog import BASELINES, baseline, baseline_in
from exactgym.envs.lookup import make, task_of
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import AgentError, InputError
from exactgym.scoring.agents.policy import AGENT_FAULTS, describe


def load_agent(spec: str, env: Any, seed: int = 0) -> Any:
    """The agent that `spec` names: a baseline, `module:object`, `file.py:object` or `model.zip`.

    A baseline's options follow its name, as in `mpc:scenarios=20`.
    A module may be in the current folder. If the object is a class, or a function whose first
    parameter is `env`, it is called to make the agent, with `env` and `seed` if it takes them.
    """
    return load_with_env(spec, task_of(env), seed)[0]


def load_with_env(spec: str, task: BaseTask, seed: int) -> tuple[Any, Any]:
    """`load_agent`, and where to score it: the environment that it was made with, or the task."""
    if (built_in := baseline_in(spec)) is not None:
        name, options = built_in
        options = ({"seed": seed} if name == "random" else {}) | options
        return baseline(name, task, **options), task
    source = source_of(spec)
    if is_model_file(spec):
        from exactgym.baselines.learned import load

        # The zip may name a module of the user's, such as that of its feature extractor.
        _add_to_path(Path.cwd())
        if str(source.parent) not in sys.path:
            sys.path.append(str(source.parent))  # Last, so that it hides no installed module.
        importlib.invalidate_caches()
        return load(source, task), task
    module, _, name = spec.rpartition(":")
    try:
        with seeded(seed):
            loaded = _import(module, source)
    except AGENT_FAULTS as error:
        raise AgentError(f"importing {module} raised {describe(error)}") from error
    try:
        found = reduce(getattr, name.split("."), loaded)
    except AttributeError:
        raise InputError(f"{module} has no object called {name!r}") from None
    return _built(found, spec, task, seed)


def is_model_file(spec: str) -> bool:
    return spec.lower().endswith(".zip")


def source_of(spec: str) -> Path:
    """The file that holds a user's agent, or its package's `__init__.py`. Nothing is run."""
    if not isinstance(spec, str) or not (is_model_file(spec) or ":" in spec.strip(":")):
        raise InputError(
            f"there is no agent {spec!r}. Give one of {', '.join(BASELINES)}, "
            "your own as module:object, or a model file that ends in .zip."
        )
    module = spec if is_model_file(spec) else spec.rpartition(":")[0]
    if is_model_file(spec) or module.endswith(".py"):
        if not Path(module).is_file():
            raise InputError(f"the agent's file {module} does not exist")
        return Path(module).resolve()
    package = module.partition(".")[0]
    _add_to_path(Path.cwd())
    importlib.invalidate_caches()
    try:
        found = importlib.util.find_spec(package) if package.isidentifier() else None
    except ValueError:
        found = None
    if found is None:
        raise InputError(f"there is no module {package!r}, in {Path.cwd()} or installed")
    return Path(found.origin or next(iter(found.submodule_search_locations or ())))


def _import(module: str, source: Path) -> ModuleType:
    if not module.endswith(".py"):
        return importlib.import_module(module)
    _add_to_path(source.parent)
    name = f"_agent_{source.stem}"  # The file's own name may be that of an imported module.
    spec = importlib.util.spec_from_file_location(name, source)
    assert spec is not None
    assert spec.loader is not None
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


def _add_to_path(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))


def _built(found: Any, spec: str, task: BaseTask, seed: int) -> tuple[Any, Any]:
    if not (inspect.isclass(found) or inspect.isfunction(found)):
        return found, task
    parameters = [parameter.name for parameter in parameters_of(found)]
    if inspect.isfunction(found) and parameters[:1] != ["env"]:
        return found, task
    env = make(task)
    env.action_space.seed(seed)  # `env.action_space.sample()` is many a first agent.
    offered = {"env": env, "seed": seed}
    try:
        with seeded(seed):
            agent = found(**{name: offered[name] for name in parameters if name in offered})
    except AGENT_FAULTS as error:
        raise AgentError(f"making the agent {spec} raised {describe(error)}") from error
    return agent, env if "env" in parameters else task
