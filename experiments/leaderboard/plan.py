"""From the settings of a run to its jobs."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from exactgym.baselines.catalog import baseline_in
from exactgym.baselines.learned import default_steps
from exactgym.envs.lookup import task_of
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import NotApplicableError
from exactgym.experiments.leaderboard.settings import Settings
from exactgym.experiments.leaderboard.sources import code_digest, digests
from exactgym.scoring.agents.loading import is_model_file, source_of


@dataclass(frozen=True, kw_only=True)
class Job:
    """One agent in one environment with one seed: all that a worker needs, and decides a result.

    Attributes:
        spec: The baseline with any options, the algorithm, or where the user's agent is.
        problem: The problem's fingerprint.
        code: The hash of exactgym's own code.
        sources: The hashes of the problem's file and the agent's.
    """

    env: str
    arguments: dict[str, Any]
    agent: str
    kind: Literal["baseline", "trained", "own"]
    spec: str
    seed: int | None
    steps: int | None = None
    episodes: int
    scenario_seed: int
    problem: str
    code: str
    sources: dict[str, str]

    @cached_property
    def key(self) -> str:
        """Equal only for jobs that must give the same result."""
        return hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()[:20]


def plan_jobs(settings: Settings) -> list[Job]:
    """The jobs in the order of the tables. A wrong id, argument or agent is refused here."""
    return [job for env in settings.envs for job in _jobs_in(env, settings)]


def _jobs_in(env: str, settings: Settings) -> Iterator[Job]:
    task = task_of(env, **settings.arguments)
    problem_files = [Path(env).resolve()] if Path(env).is_file() else []

    def job(*agent_files: Path, **own: Any) -> Job:
        return Job(
            env=env,
            arguments=settings.arguments,
            episodes=settings.episodes,
            scenario_seed=settings.scenario_seed,
            problem=task.problem.fingerprint,
            code=code_digest(),
            sources=digests([*problem_files, *agent_files]),
            **own,
        )

    with_options = {name: spec for name, spec in settings.agents.items() if baseline_in(spec)}
    for name, spec in ({name: name for name in settings.baselines} | with_options).items():
        for seed in settings.seeds if spec == "random" else [None]:
            yield job(agent=name, kind="baseline", spec=spec, seed=seed)
    for name in settings.algorithms:
        steps = _budget(task, name, settings.steps)
        for seed in settings.seeds:
            yield job(agent=name, kind="trained", spec=name, seed=seed, steps=steps)
    for name, pattern in settings.agents.items():
        if name in with_options:
            continue
        one_model = is_model_file(pattern) and "{seed}" not in pattern
        for seed in [None] if one_model else settings.seeds:
            spec = pattern.replace("{env}", Path(env).stem).replace("{seed}", str(seed))
            yield job(*_files_of(spec), agent=name, kind="own", spec=spec, seed=seed)


def _files_of(spec: str) -> list[Path]:
    source = source_of(spec)
    if source.name == "__init__.py":  # An installed package's files are not watched as they load.
        return list(source.parent.rglob("*.py"))
    return [source] if source.is_file() else []


def _budget(task: BaseTask, algorithm: str, steps: int | str) -> int | None:
    if isinstance(steps, int):
        return steps
    try:
        return default_steps(task, algorithm, brief=steps == "brief")
    except NotApplicableError:  # The job will say why.
        return None
