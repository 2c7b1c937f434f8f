"""Running a benchmark, or what is left of one."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from functools import partial
from typing import Any

from exactgym._support.arrays import as_integer
from exactgym._support.files import PathLike
from exactgym._support.libraries import LIBRARY_FOLDERS
from exactgym._support.progress import track
from exactgym._support.threads import available_cores
from exactgym.baselines.learned import ALGORITHMS
from exactgym.experiments.jobs import Failure, run_jobs
from exactgym.experiments.leaderboard.plan import Job, plan_jobs
from exactgym.experiments.leaderboard.records import Record, Results
from exactgym.experiments.leaderboard.results_file import Journal
from exactgym.experiments.leaderboard.settings import (
    Settings,
    as_arguments,
    as_seeds,
    as_steps,
    choose_agents,
    choose_envs,
)
from exactgym.experiments.leaderboard.sources import first_changed
from exactgym.experiments.leaderboard.worker import record_of, run_job
from exactgym.scoring.agents.loading import is_model_file, source_of
from exactgym.scoring.episodes import MAX_EPISODES

_DEFAULT_WORKERS = 2
"""At most. Each may hold torch and a large solution, and the default run is to fit in 2 GB."""
_HEAD_START = 10.0
"""Seconds before a second worker joins in on the user's agents: twice what its imports take."""


def bench(
    out: PathLike | None = None,
    *,
    envs: Sequence[PathLike] | None = None,
    arguments: Mapping[str, Any] | None = None,
    agents: Sequence[PathLike] | Mapping[str, PathLike] = (),
    baselines: Sequence[str] | None = None,
    algorithms: Sequence[str] | None = None,
    seeds: int | Sequence[int] = 1,
    episodes: int = 10_000,
    scenario_seed: int = 0,
    steps: int | str = "brief",
    quick: bool = False,
    large: bool = False,
    workers: int | None = None,
    cluster: str | None = None,
    overwrite: bool = False,
) -> Results:
    """Score agents × environments × seeds, all on the same scenarios.

    Args:
        out: The results file, to which each job is added as it finishes. Jobs that it holds
            already, with the same settings and files, are not run again.
        envs: Ids or problem files. By default, the small continuous ids and `LostSales-v0`.
        arguments: Keyword arguments for each of the environments.
        agents: The user's own, as `load_agent` takes them, or a mapping from names to those.
            `{env}` and `{seed}` are filled in.
        baselines: Which baselines to run; by default all.
        algorithms: Which to train; by default PPO, if the 'rl' extra is installed.
        seeds: How many seeds, or which, for the agents that take one.
        episodes: For each score that is sampled.
        scenario_seed: Chooses those episodes.
        steps: The training budget: a number, "brief", or "full" for the tuned one.
        quick: Train nothing.
        large: Add the large environments.
        workers: Processes on this machine; two by default.
        cluster: The address of a Dask scheduler, to run there instead.
        overwrite: Start afresh, replacing whatever is at `out`.
    """
    settings = Settings(
        envs=choose_envs(envs, large=large),
        arguments=as_arguments(arguments),
        **choose_agents(agents, baselines, algorithms, quick=quick),
        seeds=as_seeds(seeds),
        episodes=as_integer(episodes, "episodes", 2, MAX_EPISODES),
        scenario_seed=as_integer(scenario_seed, "scenario_seed", 0),
        steps=as_steps(steps),
    )
    jobs = plan_jobs(settings)
    journal = None if out is None else Journal(out, overwrite=overwrite)
    done = _still_good(journal.earlier if journal else {}, jobs)
    todo = sorted((job for job in jobs if job.key not in done), key=_urgency)
    head_start = 0.0
    if workers is None and cluster is None:
        workers = min(available_cores(), _DEFAULT_WORKERS)
        head_start = _HEAD_START if todo and todo[-1].kind == "own" else 0.0
    work = partial(run_job, folder=os.getcwd())
    outcomes = run_jobs(
        work, todo, workers=workers, cluster=cluster, head_start=head_start, group=_process_group
    )
    with closing(outcomes):
        if journal:
            journal.begin(asdict(settings), [job.key for job in jobs], [job.key for job in todo])
        for job, outcome in track(outcomes, "Running jobs", len(todo)):
            done[job.key] = _failed(job, outcome) if isinstance(outcome, Failure) else outcome
            if journal:
                journal.add(done[job.key])
    if journal:
        journal.finish()
    return Results(tuple(done[job.key] for job in jobs), asdict(settings))


def _still_good(earlier: Mapping[str, Record], jobs: list[Job]) -> dict[str, Record]:
    """The earlier records that these jobs would only repeat. Failed jobs get another try."""
    good = {
        record.key: record
        for record in filter(None, (earlier.get(job.key) for job in jobs))
        if record.status != "failed" and first_changed(record.sources) is None
    }
    if good:
        logging.getLogger("exactgym").info(
            "Resuming: %d of %d jobs are done.", len(good), len(jobs)
        )
    return good


def _urgency(job: Job) -> tuple[int, int, int, str]:
    """An order in which a run that is cut short is of most use: training last, a seed at a time.

    Within a seed the longest training goes first, and the short ones fill the gaps at the end.
    """
    if job.kind != "trained":
        return (-2 if job.kind == "baseline" else -1), 0, 0, _process_group(job) or ""
    return ALGORITHMS.index(job.spec), job.seed or 0, -(job.steps or 0), ""


def _process_group(job: Job) -> str | None:
    """Torch needs the baselines' memory, and a user's module may change a library's settings."""
    if job.kind != "own" or is_model_file(job.spec):
        return job.kind
    source = str(source_of(job.spec))
    return None if source.startswith(LIBRARY_FOLDERS) else source


def _failed(job: Job, failure: Failure) -> Record:
    logging.getLogger("exactgym").warning("%r failed on %s: %s", job.agent, job.env, failure.reason)
    return record_of(job, status="failed", reason=failure.reason, details=failure.details)
