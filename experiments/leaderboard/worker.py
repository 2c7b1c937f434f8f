"""One job, from its description to its record. It runs in a child process."""

import os
import platform
import sys
import time
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from exactgym._support.libraries import sb3_behind
from exactgym._support.seeding import seeded
from exactgym.baselines.learned import read_critic, train
from exactgym.envs.family import FamilyTask
from exactgym.envs.lookup import solve, task_of
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import InputError, NotApplicableError, TooLargeError
from exactgym.experiments.leaderboard.diagnostics import Critic, Diagnostics, rounded
from exactgym.experiments.leaderboard.plan import Job
from exactgym.experiments.leaderboard.records import Record
from exactgym.experiments.leaderboard.sources import code_digest, digests, first_changed, users_code
from exactgym.oracle.core.protocols import solved_process
from exactgym.scoring.agents.loading import load_agent, load_with_env, source_of
from exactgym.scoring.agents.matching import as_met_by
from exactgym.scoring.evaluation import evaluate
from exactgym.scoring.policy_values import policy_values

_LIBRARIES = ("exactgym", "gymnasium", "numba", "numpy", "scipy", "stable_baselines3", "torch")
_CURVE_POINTS = 8
_CURVE_EPISODES = 1000
_CRITIC_EPISODES = 20
_RANDOM_TREE_EPISODES = 500
"""A random agent's episodes share no states, so each costs the tree oracle a whole solve."""


def run_job(job: Job, folder: str) -> Record:
    """The job's record. `folder` is where the run was started, and its paths begin."""
    began = time.perf_counter()
    with suppress(OSError):  # A cluster needs the folder only for the user's own files.
        os.chdir(folder)
    _check_sources(job)
    task = task_of(job.env, **job.arguments)
    for each in task.instances if isinstance(task, FamilyTask) else [task]:
        solve(each, resume=False)  # First, so that a refusal is not taken for the baseline's.
    run = {"baseline": _run_baseline, "trained": _run_training, "own": _run_own}[job.kind]
    fields = run(job, task)
    versions = {name: version(name) for name in _LIBRARIES if name in sys.modules}
    versions["python"] = platform.python_version()
    return record_of(
        job, **fields, versions=versions, seconds=round(time.perf_counter() - began, 2)
    )


def record_of(job: Job, **fields: Any) -> Record:
    """A record with the job's own particulars filled in."""
    names = ("key", "env", "arguments", "agent", "seed", "scenario_seed", "sources")
    return Record(**{name: getattr(job, name) for name in names} | fields)


def _check_sources(job: Job) -> None:
    if job.code != code_digest():
        raise InputError(
            "exactgym's own code has changed since the run began, or the worker has another version"
        )
    if name := first_changed(job.sources):
        raise InputError(f"{name} has changed since the run began, or the worker cannot read it")


def _run_baseline(job: Job, task: BaseTask) -> dict[str, Any]:
    try:
        agent = load_agent(job.spec, task, job.seed or 0)
    except (NotApplicableError, TooLargeError) as error:
        return {"status": "inapplicable", "reason": str(error)}
    return _scored(job, task, agent)


def _run_training(job: Job, task: BaseTask) -> dict[str, Any]:
    from exactgym.experiments.training import RegretCallback

    callback = RegretCallback(
        task,
        every=max((job.steps or 0) // _CURVE_POINTS, 1),
        episodes=min(job.episodes, _CURVE_EPISODES),
        seed=job.scenario_seed,
    )
    try:
        agent = train(task, job.spec, steps=job.steps, seed=job.seed or 0, callback=callback)
    except NotApplicableError as error:
        return {"status": "inapplicable", "reason": str(error)}
    return _scored(job, task, agent) | {"steps": agent.steps, "curve": callback.curve}


def _run_own(job: Job, task: BaseTask) -> dict[str, Any]:
    with users_code(source_of(job.spec).parent) as paths, seeded(job.seed or 0):
        fields = _scored(job, task, *load_with_env(job.spec, task, job.seed or 0))
    return fields | {"sources": digests(paths) | job.sources}


def _scored(job: Job, task: BaseTask, agent: Any, env: Any = None) -> dict[str, Any]:
    if isinstance(task, FamilyTask):  # Its decisions have no one solution to stand beside.
        found = evaluate(agent, env or task, episodes=job.episodes, seed=job.scenario_seed)
        return {"status": "scored", "score": found.score, "blocks": rounded(found.blocks, digits=9)}
    solution, diagnostics = solve(task, resume=False), Diagnostics()
    is_random = (job.kind, job.spec) == ("baseline", "random")
    costly = is_random and solution.method == "tree"
    evaluation = evaluate(
        agent,
        env or task,
        episodes=min(job.episodes, _RANDOM_TREE_EPISODES) if costly else job.episodes,
        seed=job.scenario_seed,
        solution=solution,
        observe=diagnostics.observe,
    )
    critic, no_critic = _critic_of(agent, task, solution)
    sample, costliest = diagnostics.decisions(task, solved_process(solution), critic)
    return {
        "status": "scored",
        "score": evaluation.score,
        "blocks": rounded(evaluation.blocks, digits=9),
        "state_names": task.problem.state_names,
        "action_names": task.problem.action_names,
        "sample": sample,
        "costliest": costliest,
        "no_critic": no_critic,
    }


def _critic_of(agent: Any, task: Any, solution: Any) -> tuple[Critic | None, str]:
    """The agent's critic beside the true values of its policy, or None and perhaps a reason."""
    estimate, reason = read_critic(agent, task, as_met_by(agent, task).show)
    if estimate is None:
        return None, reason
    gamma = (sb3_behind(agent) or agent).gamma
    if task.hides_state or (gamma == 1 and task.process.horizon is None):
        return None, "one observation has no value here"
    try:
        own = policy_values(agent, task, gamma=gamma, episodes=_CRITIC_EPISODES, solution=solution)
    except NotApplicableError as error:
        return None, str(error)
    return lambda seen: (estimate(seen), -task.cost_scale * own.value(seen)), ""
