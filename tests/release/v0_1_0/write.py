"""Wrote every other file in this folder, with exactgym 0.1.0. No later code may write them again.

To repeat it, copy `tests/release` into a checkout of commit 434ba35, install that with the
`rl`, `data` and `dev` extras and `numpy==1.26.4`, and run at its root:

    python -m tests.release.v0_1_0.write

NumPy 2 reads the pickles of NumPy 1.26, but 1.26 cannot read a generator that 2 has pickled.
"""

import gzip
import json
import os
import pickle
import shutil
import tempfile
import zipfile
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
from stable_baselines3 import PPO, TD3

import exactgym
from tests.release import interface, readings
from tests.release.readings import RELEASE, answer, command

PROBLEM = """\
version = 1
states = ["stock"]
actions = ["order"]
modes = ["quiet", "busy"]
transitions = [{ quiet = 0.9, busy = 0.1 }, ["1/3", "2/3"]]
final_cost = "2 * stock^2"

[parameters]
holding = 0.5
demand = { by_mode = [1, 3] }
price = { by_stage = [1, 1.2, 1.5] }

[start]
state = [0]
high = [4]
mode = { quiet = 0.75, busy = 0.25 }

[[stages]]
repeat = 2
cost = "price * order + holding * (stock + order - demand)^2"
subject_to = ["0 <= order <= 5"]
outcomes = [
  { probability = 0.5, next_state = ["stock + order - demand"] },
  { probability = 0.5, next_state = ["stock + order - 2 * demand"] },
]

[[stages]]
cost = "price * order"
next_state = { stock = "stock + order - demand" }
by_mode = [{ subject_to = ["0 <= order <= 5"] }, { subject_to = ["order == 0"] }]
"""
TWO_VENUES = {"periods": 2, "depths": [[10, 10], [15, 12]], "resilience": [0.71, 0.86]}
SOLUTIONS = {
    "polyhedral": ("polyhedral", "MultiVenueLOB-v0", TWO_VENUES, {"method": "partition"}),
    "lists": ("planar lists", "Electricity-v0", {"periods": 3}, {}),
    "bounded": ("planar lists", "Electricity-v0", {"periods": 5}, {"tolerance": 1e-3}),
    "rays": ("planar rays", "LOB-v0", {"periods": 3, "depths": [400, 500, 700]}, {}),
    "tree": ("tree", "MultiVenueLOB-v0", TWO_VENUES, {"method": "tree"}),
}
ENVS = {
    "LOB-v0": {"periods": 3, "depths": [400, 500, 700], "render_mode": "ansi"},
    "MultiVenueLOB-v0": TWO_VENUES | {"action_mode": "physical"},
    "Electricity-v0": {"periods": 3},
    "Inventory-v0": {"lead_times": [1, 2]},
    "RandomLQ-v0": {"instance": 7, "states": 2, "modes": 2, "periods": 2},
}
BASELINES = ("oracle", "random", "naive", "qp", "mpc", "mlq", "grid")
COMMANDS = ("", "list", "solve", "score", "train", "bench", "reproduce", "dataset")


def pickled(name, thing):
    data = pickle.dumps(thing, protocol=4)
    assert os.fsencode(RELEASE.parents[2]) not in data
    (RELEASE / f"{name}.pickle.gz").write_bytes(gzip.compress(data, mtime=0))
    return thing


def observations_of(env):
    found, ended = [env.reset(seed=3)[0]], False
    while not ended:
        observation, _, ended, _, _ = env.step(readings.actions_at(len(found), env.action_space))
        found.append(observation)
    return readings.plain(found[:-1])


def problem():
    (RELEASE / "problem.toml").write_text(PROBLEM)
    written = exactgym.read_problem(RELEASE / "problem.toml")
    for name in ("exported.toml", "exported.json"):
        exactgym.write_problem(written, RELEASE / name)
    return readings.of_problem(pickled("problem", written))


def parts():
    warmth, heat = exactgym.variables("warmth", "heat")
    hour = exactgym.Stage(
        cost=heat + (warmth - 20) ** 2,
        subject_to=[heat >= 0, heat <= 3],
        outcomes=[exactgym.Outcome(0.5, [0.9 * warmth + heat + gain]) for gain in (-1, 1)],
    )
    equations = {"stages": [hour] * 3, "states": [warmth], "actions": [heat]}
    equations["start"] = exactgym.Start([15], high=[18])
    solution = exactgym.solve(exactgym.Problem.from_stages(**equations))
    errors = [name for name in exactgym.__all__ if name.endswith("Error")]
    things = {
        "equations": equations,
        "region": solution.regions(0, 0)[0],
        "verification": solution.verify(samples=5),
        "errors": [getattr(exactgym, name)("the reason") for name in errors],
    }
    return readings.of_parts(pickled("parts", things))


def solutions():
    found = {}
    for name, (kind, env, arguments, options) in SOLUTIONS.items():
        solution = exactgym.solve(gym.make(f"exactgym/{env}", **arguments), cache=False, **options)
        solution.save(RELEASE / f"{name}.solution")
        with zipfile.ZipFile(RELEASE / f"{name}.solution") as archive:
            assert json.loads(archive.read("header.json"))["kind"] == kind
        assert (solution.error_bound > 0) == (name == "bounded")
        found[name] = readings.of_solution(solution)
        assert solution.verify(samples=20).passed
        if name == "polyhedral":  # It builds its search index only after many queries.
            solution.value(1, 0, np.tile([50.0, 1, 1], (10_000, 1)))
        pickled(f"solution-{name}", solution)
    return found


def scores():
    env = gym.make("exactgym/Electricity-v0", periods=3)
    score = exactgym.score(exactgym.baseline("naive", env), env, episodes=50, method="sampled")
    return readings.of_score(pickled("score", score)) | {"note": score.note}


def baselines():
    env = gym.make("exactgym/Electricity-v0", periods=3)
    observations, found = observations_of(env), {}
    for name in BASELINES:
        agent = exactgym.baseline(name, env, **({"resolution": (15, 4)} if name == "grid" else {}))
        readings.of_agent(agent, observations)  # Fills its caches, and moves its generator on.
        found[name] = readings.of_agent(pickled(f"baseline-{name}", agent), observations)
    return {"observations": observations, "agents": found}


def envs():
    found = {}
    own = {"problem": exactgym.read_problem(RELEASE / "problem.toml")}
    for name, arguments in (ENVS | {"LQ-v0": own}).items():
        env = gym.make(f"exactgym/{name}", **arguments)
        env.reset(seed=5)
        env.step(np.full(env.action_space.shape, 0.25))
        found[name] = readings.of_env(pickled(f"env-{name}", env))
        start = exactgym.solve(env).problem.start
        found[name]["optimum"] = exactgym.solve(env).value(0, start.modes[0], start.high)
    return found


def vector_env():
    many = gym.make_vec("exactgym/Electricity-v0", 3, periods=3)
    many.reset(seed=5)
    many.step(np.full((3, 1), 0.25))
    many.reset(options={"reset_mask": np.array([False, True, False])})
    many.step(np.full((3, 1), -0.25))
    return readings.of_vector_env(pickled("vector-env", many))


def sb3_env():
    many = exactgym.make_sb3_vec_env("Electricity-v0", 2, seed=5, periods=3)
    many.reset()
    many.step(np.full((2, 1), 0.25))
    return readings.of_sb3_env(pickled("sb3-env", many))


def spec():
    env = gym.make("exactgym/LOB-v0", periods=3, volatility=3)
    (RELEASE / "spec.json").write_text(env.spec.to_json() + "\n")
    env.reset(seed=5)
    many = gym.make_vec(env.spec, 2)
    many.reset(seed=5)
    return {"single": readings.of_env(env), "vector": readings.of_vector_env(many)}


def models():
    observations = observations_of(gym.make("exactgym/Inventory-v0"))
    found = {"observations": observations}
    # TD3 stops just before its first update, since its optimizers would double the file.
    for name, kind, steps in (("ppo", PPO, 9000), ("td3", TD3, 1600)):
        path = RELEASE / f"{name}.zip"
        command(f"train Inventory-v0 --no-score --algo {name} --steps {steps} --out", path)
        model, score = kind.load(path), answer(readings.SCORE_MODEL, path)
        means = [value for key, value in model.policy.state_dict().items() if key.endswith(".mean")]
        assert means, "Standardize is in the network"
        assert all(mean.any() for mean in means), "Standardize is not the identity"
        if name == "ppo":  # NoiseDecay has gone two thirds of the way from 0.4 to 0.05.
            assert np.isclose(model.policy.log_std.exp().item(), 0.1)
        found[name] = {
            "score": {key: score[key] for key in readings.SCORE},
            "agent": readings.of_agent(model, observations),
            "steps": model.num_timesteps,
        }
    return found


def dataset():
    command("dataset LOB-v0 --set periods=3 --noise 0.1 --episodes 2 --name dataset-v0")
    shutil.copytree(Path(os.environ["MINARI_DATASETS_PATH"], "dataset-v0"), RELEASE / "dataset-v0")
    return readings.of_dataset(minari.load_dataset("dataset-v0"))


def results():
    """Two runs: one that also trains, and then one that does not."""
    command(f"{readings.BENCH} --steps 1 --out results.jsonl")
    summary = answer(f"{readings.BENCH} --quick --json --out results.jsonl --report report.csv")
    shutil.copy("results.jsonl", RELEASE)
    return {"summary": summary, "seconds": readings.seconds_in("report.csv")}


def public_interface():
    ids = [each["id"] for each in answer("list --json")["environments"]]
    return {
        "all": exactgym.__all__,
        "names": {name: interface.of_name(name) for name in [*exactgym.__all__, "RegretCallback"]},
        "returned": interface.of_returned(),
        "baselines": {name: interface.of_baseline(name) for name in BASELINES},
        "ids": {name: interface.of_id(name) for name in ids},
        "commands": {name: interface.of_command(name) for name in COMMANDS},
        "studies": interface.studies(),
    }


def main():
    assert exactgym.__version__ == "0.1.0"
    assert np.__version__.startswith("1.26.")
    for path in set(RELEASE.iterdir()) - {RELEASE / "write.py"}:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    writers = [problem, parts, solutions, scores, baselines, envs, vector_env, sb3_env, spec]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ.update(EXACTGYM_CACHE=f"{folder}/cache", MINARI_DATASETS_PATH=f"{folder}/data")
        numbers = {write.__name__: write() for write in [*writers, models, dataset, results]}
        record = public_interface()
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in numbers.items())
    (RELEASE / "numbers.json").write_text(f"{{\n{lines}\n}}\n")
    (RELEASE / "interface.json").write_text(json.dumps(record, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    main()
