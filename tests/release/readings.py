"""What each kind of object gives, as JSON values, through public names alone.

`write.py` records these readings and the tests take them again. To change one here is
to change what the record means, so add a new reading instead.
"""

import contextlib
import csv
import functools
import io
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import exactgym
from exactgym.cli import main

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("v*/numbers.json"))
FIRST = Path(__file__).parent / "v0_1_0"
"""Its files also serve wherever any problem or solution will do."""
ARRAYS = ("costs", "inequalities", "equalities", "probabilities", "next_modes", "dynamics")
START = ("low", "high", "zero_probabilities", "mode_probabilities")
SCORE = (
    *("optimal_cost", "optimal_interval", "cost", "regret", "interval", "by_stage"),
    *("method", "episodes", "error_bound", "exact", "gap", "gap_interval"),
)
SINCE_0_2 = ("exact", "bounds")
BENCH = "bench LOB-v0 --set resilience=1 --baselines random,naive,mlq --episodes 4 --workers 1"
"""At this resilience `mlq` does not apply, which makes a record of another status."""
SCORE_MODEL = "score Inventory-v0 --episodes 100 --json --agent"


@functools.cache
def record(release, file):
    return json.loads((release / f"{file}.json").read_text())


def cases(file, *keys):
    """Runs a test on each release that has this part in its record, and each `name` in the part."""
    found = []
    for release in RELEASES:
        part = functools.reduce(lambda it, key: it.get(key, {}), keys, record(release, file))
        found += [pytest.param(release, name, id=f"{release.name}-{name}") for name in part]
    return pytest.mark.parametrize(("release", "name"), found)


def each_release(since="v0_1_0"):
    releases = [release for release in RELEASES if release.name >= since]
    return pytest.mark.parametrize("release", releases, ids=lambda release: release.name)


def plain(value):
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def assert_same(found, recorded, tolerance=1e-9, place=""):
    """Equal but for rounding, and for keys that the record lacks."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert key in found, f"{place}/{key} is missing"
            assert_same(found[key], value, tolerance, f"{place}/{key}")
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), f"{place} has {len(found)} entries, not {len(recorded)}"
        for index, value in enumerate(recorded):
            assert_same(found[index], value, tolerance, f"{place}/{index}")
    else:
        rounded = isinstance(recorded, float)
        expected = pytest.approx(recorded, rel=tolerance, abs=tolerance) if rounded else recorded
        assert found == expected, f"{place} is {found!r}, not {recorded!r}"


def command(words, *arguments, status=0):
    """The stdout and stderr of a command line, given as words and then as single arguments."""
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as exited,
    ):
        main([*words.split(), *map(str, arguments)])
    assert exited.value.code == status, err.getvalue()
    return out.getvalue(), err.getvalue()


def answer(words, *arguments):
    return json.loads(command(words, *arguments)[0])


def of_problem(problem):
    names = ("state_names", "action_names", "fingerprint", *ARRAYS)
    start = {name: getattr(problem.start, name) for name in START}
    return plain({name: getattr(problem, name) for name in names} | {"start": start})


def of_solution(solution):
    """Queries at every stage of three paths from the start, and the second stage's regions."""
    problem = solution.problem
    uniforms = np.linspace(0.1, 0.9, 3)[:, None].repeat(problem.start.uniform_count, axis=1)
    modes, x = problem.start.from_uniforms(uniforms)
    stages = []
    for stage in range(problem.n_stages):
        u = solution.action(stage, modes, x)
        values, q_values = solution.value(stage, modes, x), solution.q_value(stage, modes, x, u / 2)
        stages.append({"actions": u, "values": values, "q_values": q_values})
        _, _, modes, x = problem.successors(stage, modes, x, u)
        picked = [0, len(x) // 2, -1]
        modes, x = modes[picked], x[picked]
    found = {"method": solution.method, "error_bound": solution.error_bound, "stages": stages}
    if solution.method == "partition":
        regions = solution.regions(1, 0)
        found["regions"] = {
            "count": len(regions),
            "policies": sum(region.policy for region in regions),
            "values": sum(region.value for region in regions),
        }
    found |= {name: getattr(solution, name) for name in SINCE_0_2 if hasattr(solution, name)}
    return plain(found | {"fingerprint": problem.fingerprint})


def of_score(score):
    return plain({name: getattr(score, name) for name in SCORE})


def of_agent(agent, observations):
    """Its actions, and what the manual says that a baseline also offers."""
    found = {"actions": agent.predict(np.array(observations), deterministic=True)[0]}
    for name in ("schedule", "expected_cost", "gains", "relaxed_value", "axes", "resolution"):
        if hasattr(agent, name):
            found[name] = getattr(agent, name)
    if hasattr(agent, "value"):
        found["value"] = agent.value(1, 0, [100, 20, 5000])
    return plain(found)


def actions_at(step, space):
    return 0.6 * np.sin(1.0 + step + np.arange(np.prod(space.shape))).reshape(space.shape)


def of_env(env):
    """The rest of the episode in progress, and all of the next, which gets no new seed."""
    now = env.unwrapped
    found = {"stage": now.stage, "mode": now.mode, "state": now.state.tolist(), "steps": []}
    found |= {"cost_scale": now.task.cost_scale, "id": env.spec.id}
    if env.render_mode:
        found["picture"] = env.render()
    for _ in range(2):
        ended = False
        while not ended:
            found["steps"].append(env.step(actions_at(len(found["steps"]), env.action_space)))
            ended = found["steps"][-1][2]
        found["steps"].append(env.reset())
    return plain(found)


def of_vector_env(envs):
    """Enough steps for every sub-environment to be reset."""
    return [plain(envs.step(actions_at(step, envs.action_space))) for step in range(6)]


def of_sb3_env(envs):
    steps = []
    for step in range(6):
        *arrays, infos = envs.step(np.tile(actions_at(step, envs.action_space), (envs.num_envs, 1)))
        returns = [info["episode"]["r"] for info in infos if "episode" in info]
        steps.append(plain([*arrays, returns]))
    return steps


def of_parts(parts):
    """The problem that stages in equations make, and the smaller things that the oracle returns."""
    problem = exactgym.Problem.from_stages(**parts["equations"])
    region, check = parts["region"], parts["verification"]
    return plain(
        {
            "problem": of_problem(problem),
            "region": [region.inequalities, region.policy, region.value, region.contains([1.0])],
            "verification": [check.passed, check.stage, check.mode, check.state],
            "errors": [[type(error).__name__, str(error)] for error in parts["errors"]],
        }
    )


def of_dataset(dataset):
    names = ("observations", "actions", "rewards", "terminations", "truncations", "infos")
    return plain(
        {
            "episodes": [{name: getattr(each, name) for name in names} for each in dataset],
            "seeds": [each["seed"] for each in dataset.storage.get_episode_metadata(range(2))],
            "metadata": {
                name: dataset.storage.metadata[name]
                for name in ("exactgym", "ref_min_score", "ref_max_score")
            },
        }
    )


def seconds_in(report):
    """Each job's wall time in a CSV report. No second run of a job would give it again."""
    with open(report, newline="", encoding="utf-8") as file:
        return [float(row["seconds"]) for row in csv.DictReader(file)]


def of_episodes(name, **arguments):
    """The spaces, and sums over seeded episodes, in which a change at any step would show."""
    if name.startswith("LQ-"):
        arguments["problem"] = FIRST / "problem.toml"
    env, many = (
        gym.make(f"exactgym/{name}", **arguments),
        gym.make_vec(f"exactgym/{name}", 2, **arguments),
    )
    found = {
        "spaces": [
            str(env.observation_space.dtype),
            _ends(env.observation_space),
            _ends(env.action_space),
        ]
    }
    for key, each in (("single", env), ("vector", many)):
        steps, ended = [], False
        first = each.reset(seed=11)[0]
        while not np.all(ended):
            action = actions_at(len(steps), each.action_space)
            observation, reward, ended, _, info = each.step(action)
            steps.append([_weighted(part) for part in (observation, reward, info["cost"])])
        sums = [_weighted(column) for column in np.transpose(steps)]
        found[key] = [len(steps), _weighted(first), *sums, _weighted(each.reset()[0])]
    return plain(found)


def _ends(space):
    return [space.shape, _weighted(space.low), _weighted(space.high)]


def _weighted(values):
    values = np.ravel(values).astype(float)
    return values @ np.linspace(1, 2, len(values))


def of_torch_env(envs):
    """As for a vector environment, with the slope of each step's rewards in its actions."""
    import torch

    steps = []
    for step in range(6):
        actions = torch.tensor(actions_at(step, envs.action_space), requires_grad=True)
        *arrays, info = envs.step(actions)
        (slope,) = torch.autograd.grad(arrays[1].sum() + 0 * actions.sum(), actions)
        steps.append(plain([*arrays, info, slope]))
        envs.unwrapped.detach()
    return steps


def of_jax_env(pickled):
    """One step from a state that was pickled with it."""
    import jax

    env, params, state = pickled
    observation, _, reward, *_ = env.step(jax.random.key(1), state, np.full(1, 0.25), params)
    return plain([observation, reward, params.max_steps_in_episode])


def of_optimum(pickled):
    best, observations = pickled
    actions = best.action(observations)
    values = [best.value(observations), best.q_value(observations, actions / 2)]
    return plain([actions, *values, best.exact, best.error_bound])


def of_fitted_task(task):
    env = gym.make(f"exactgym/{task.id}", **task.arguments)
    return plain([task.to_dict(), env.unwrapped.task.problem.fingerprint])


def of_equations(equations):
    return of_problem(exactgym.Problem.from_stages(**equations))


def of_actions(pickled):
    agent, observations = pickled
    return plain(agent.predict(np.array(observations), deterministic=True)[0])


def of_result(result):
    return plain(result.to_dict())


def sales():
    """A table to fit and to replay."""
    return {"date": np.datetime64("2024-01-01") + np.arange(40), "sales": np.arange(40) % 7}


PICKLES = {
    "actions": of_actions,
    "equations": of_equations,
    "fitted": of_fitted_task,
    "jax": of_jax_env,
    "optimum": of_optimum,
    "problem": of_problem,
    "result": of_result,
    "single": of_env,
    "torch": of_torch_env,
    "vector": of_vector_env,
}
"""The reading of a pickle, by the first word of its name."""


def of_pickle(name, thing):
    return PICKLES[name.partition("-")[0]](thing)
