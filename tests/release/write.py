"""Pins the release that is installed: writes its folder here, which no later code may write again.

Add a pickle or a file of whatever kind is new in the release, and then run, with the `dev` extra:

    python -m tests.release.write

To repeat an earlier release's, copy `tests/release` into a checkout of it (0.1.0 is commit 434ba35,
and 0.2.0 is 45107d6) and delete its folder. 0.1.0 had NumPy 1.26.4, and 0.2.0 had 2.4.6.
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
from tests.release import finite, interface, readings
from tests.release.readings import answer, command

RELEASE = Path(__file__).resolve().with_name("v" + exactgym.__version__.replace(".", "_"))
IS_FIRST = exactgym.__version__ == "0.1.0"
HAS_FINITE = hasattr(exactgym, "FiniteProblem")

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
SHOPS = """\
version = 2
states = [{ stock = 2 }]
actions = [{ order = 2 }]
discount = 0.99
final_constraints = ["stock >= -3"]

[noise]
price = { values = [1.0, 1.5], probabilities = [0.75, 0.25], seen = "before" }
demand = { values = [[2, 4], [3, 1]], seen = "after" }

[definitions]
left = "stock + order - demand"

[start]
state = { stock = [2, 2] }

[[stages]]
repeat = 2
cost = "price * sum(order) + maximum(0, left) @ [0.25, 0.5] + 4 * sum(maximum(0, -left))"
subject_to = ["order >= 0", "sum(order) <= 9"]
next_state = { stock = "left" }
"""
BATTERY = {"prices": [[20, 30], [10, 50], [25, 40]], "transitions": [[0.7, 0.3], [0.4, 0.6]]}
CHAIN = {"periods": 3, "lead_times": [1, 1, 2], "demand": [5, 30]}
if not IS_FIRST:
    KINKED = {"problem": RELEASE / "shops.toml"}
    SOLUTIONS |= {
        "cuts": ("cuts", "Battery-v0", BATTERY, {"method": "cuts"}),
        "kinked-cuts": ("cuts", "LQ-v1", KINKED, {"method": "cuts"}),
        "kinked-tree": ("tree", "LQ-v1", KINKED, {"method": "tree"}),
    }
    ENVS |= {
        "Battery-v0": BATTERY,
        "SupplyChain-v0": CHAIN,
        "InventoryRandomLead-v0": {
            "orders": 2,
            "lead_times": [1, 2],
            "start": [60],
            "start_level": 1,
        },
    }
    COMMANDS += ("fit", "replay", "compile")


def pickled(name, thing):
    data = pickle.dumps(thing, protocol=4)
    assert os.fsencode(RELEASE.parents[2]) not in data
    assert os.fsencode(Path(exactgym.__file__).parent) not in data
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
        assert (solution.error_bound > 0) == (name == "bounded" or kind == "cuts")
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
    for name, kind, steps in (("ppo", PPO, 9000), ("td3", TD3, 1600)):
        path = RELEASE / f"{name}.zip"
        command(f"train Inventory-v0 --no-score --algo {name} --steps {steps} --out", path)
        model, score = kind.load(path), answer(readings.SCORE_MODEL, path, "--method", "sampled")
        means = [value for key, value in model.policy.state_dict().items() if key.endswith(".mean")]
        assert means, "Standardize is in the network"
        assert all(mean.any() for mean in means), "Standardize is not the identity"
        if (
            name == "ppo" and IS_FIRST
        ):  # NoiseDecay has gone two thirds of the way from 0.4 to 0.05.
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


def problem_version_2():
    (RELEASE / "shops.toml").write_text(SHOPS)
    written = exactgym.read_problem(RELEASE / "shops.toml")
    for name in ("shops-exported.toml", "shops-exported.json"):
        exactgym.write_problem(written, RELEASE / name)
    names = ("shops.toml", "shops-exported.toml", "shops-exported.json")
    return {name: readings.of_problem(exactgym.read_problem(RELEASE / name)) for name in names}


def ids():
    return [each["id"] for each in answer("list --json")["environments"]]


def is_finite(name):
    return name == "Finite-v0" or (
        not name.startswith("LQ-") and not gym.make(f"exactgym/{name}").action_space.shape
    )


def episodes():
    return {
        name: {
            mode: readings.of_episodes(name, action_mode=mode)
            for mode in ("normalized", "physical")
        }
        for name in ids()
        if not is_finite(name)
    }


def fitted_task():
    return exactgym.fit("Inventory-v0", readings.sales(), levels=2, lead_times=[1], start=[0])


def task_files():
    found = {}
    for name in ("task.json", "task.toml"):
        fitted_task().save(RELEASE / name)
        task = exactgym.FittedTask.load(RELEASE / name)
        played = exactgym.replay(exactgym.baseline("naive", task), task, readings.sales())
        found[name] = [readings.of_fitted_task(task), played.cost, played.fitted_episodes]
    return found


def pathwise():
    path = RELEASE / "pathwise.zip"
    command("train Inventory-v0 --no-score --algo pathwise --steps 20000 --out", path)
    score = answer(readings.SCORE_MODEL, path, "--method", "sampled")
    return {key: score[key] for key in readings.SCORE}


def begun(env, zeros=np.zeros):
    """One step into its episodes."""
    env.reset(seed=5)
    env.step(zeros(env.action_space.shape) + 0.25)
    return env


def equations_with_noise():
    stock, order = exactgym.vector("stock", 2), exactgym.vector("order", 2)
    demand = exactgym.Noise("demand", [[2, 4], [3, 1]], seen="after")
    left = stock + order - demand
    cost = sum(order) + sum(exactgym.maximum(left, -4 * left)) - exactgym.minimum(order[0], 1)
    day = exactgym.Stage(cost=cost, subject_to=[order >= 0, order <= 9], next_state=left)
    start = exactgym.Start([2, 2], shifts=[[0, 0], [1, -1]])
    return {"stages": [day] * 2, "states": stock, "actions": order, "start": start}


def pickles():
    """The kinds that came after 0.1.0. The first word of a name chooses its reading."""
    import jax
    import torch

    def make(**arguments):
        return gym.make("exactgym/Electricity-v0", periods=3, **arguments)

    def make_vec(**arguments):
        return gym.make_vec("exactgym/Electricity-v0", 2, periods=3, **arguments)

    def used(agent, env):
        pair = agent, observations_of(env)
        readings.of_actions(pair)
        return pair

    def optimum(env, **options):
        pair = exactgym.optimum(env, **options), np.array(observations_of(env))
        readings.of_optimum(pair)
        return pair

    shops, fitted = exactgym.read_problem(RELEASE / "shops.toml"), fitted_task()
    kinked = gym.make("exactgym/LQ-v1", problem=shops)
    battery = gym.make("exactgym/Battery-v0", **BATTERY)
    cuts = exactgym.solve(battery, method="cuts")
    chain = gym.make("exactgym/SupplyChain-v0", **CHAIN)
    record, naive = exactgym.wrappers.RecordOptimum, exactgym.baseline("naive", battery)
    normalised = gym.wrappers.NormalizeObservation(make())
    observations_of(normalised)
    normalised.update_running_mean = False
    jax_env, params = exactgym.make_jax_env("Electricity-v0", periods=3)
    torch_env = exactgym.make_torch_env("Electricity-v0", 2, periods=3, dtype="float64")
    things = {
        "problem-shops": shops,
        "equations-noise": equations_with_noise(),
        "fitted-task": fitted,
        "result-replay": exactgym.replay(
            exactgym.baseline("naive", fitted), fitted, readings.sales()
        ),
        "result-exact": exactgym.score(exactgym.baseline("naive", make()), make()),
        "result-bounded": exactgym.score(
            naive, battery, episodes=20, method="sampled", solution=cuts
        ),
        "optimum-plain": optimum(make()),
        "optimum-cuts": optimum(battery, solution=cuts),
        "optimum-wrapped": optimum(normalised),
        "single-kinked": begun(gym.make("exactgym/LQ-v1", problem=shops)),
        "single-float32": begun(make(dtype="float32")),
        "single-recorded": begun(record(make())),
        "vector-recorded": begun(record(make_vec())),
        "vector-limited": begun(make_vec(max_episode_steps=2)),
        "torch-env": begun(torch_env, torch.zeros),
        "jax-env": (jax_env, params, jax_env.reset(jax.random.key(0), params)[1]),
        "actions-oracle": used(exactgym.baseline("oracle", battery, solution=cuts), battery),
        "actions-rule": used(
            exactgym.baseline("rule", battery, episodes=5, evaluations=9), battery
        ),
        "actions-scenarios": used(exactgym.baseline("mpc", chain, scenarios=2), chain),
        "actions-kinked-qp": used(exactgym.baseline("qp", kinked), kinked),
        "actions-linear-grid": used(
            exactgym.baseline("grid", kinked, resolution=3, interpolation="linear"), kinked
        ),
    }
    for name, thing in things.items():
        pickled(name, thing)
    return {name: readings.of_pickle(name, thing) for name, thing in things.items()}


def finite_episodes():
    modes = {"index": "scaled", "physical": "state"}
    return {
        name: [
            [arguments, finite.of_episodes(name, **arguments)]
            for arguments in ({"action_mode": mode, "observe": it} for mode, it in modes.items())
        ]
        for name in filter(is_finite, ids())
    }


def finite_solutions():
    found = {}
    for name, solution in finite.solutions().items():
        solution.save(RELEASE / f"finite-{name}.solution")
        found[name] = finite.of_solution(solution)
    return found


def finite_pickles():
    things = {name: pickled(f"finite-{name}", thing) for name, thing in finite.things().items()}
    return {name: finite.of_pickle(name, thing) for name, thing in things.items()}


def finite_datasets():
    name = "finite-dataset-v0"
    command(f"dataset --noise 0.3 --episodes 2 --name {name}", finite.OWN)
    shutil.copytree(Path(os.environ["MINARI_DATASETS_PATH"], name), RELEASE / name)
    return {name: finite.of_dataset(minari.load_dataset(name))}


def finite_models():
    found = {}
    for algo in ("ppo", "dqn"):
        path = RELEASE / f"finite-{algo}.zip"
        command(f"train LostSales-v0 --no-score --algo {algo} --steps 50000 --out", path)
        found[algo] = finite.of_model(path)
    return found


def public_interface():
    agents = BASELINES if IS_FIRST else (*BASELINES, "rule")
    return {
        "adapters": {} if IS_FIRST else interface.of_adapters(),
        "all": exactgym.__all__,
        "names": {name: interface.of_name(name) for name in [*exactgym.__all__, "RegretCallback"]},
        "returned": interface.of_returned() | (interface.of_finite() if HAS_FINITE else {}),
        "baselines": {name: interface.of_baseline(name) for name in agents},
        "ids": {name: interface.of_id(name) for name in ids()},
        "commands": {name: interface.of_command(name) for name in COMMANDS},
        "studies": interface.studies(),
    }


def main():
    RELEASE.mkdir()
    writers = [problem, parts, solutions, scores, baselines, envs, vector_env, sb3_env, spec]
    writers += [models, dataset, results]
    if not IS_FIRST:
        writers = [problem_version_2, pickles, task_files, episodes, pathwise, *writers]
    if HAS_FINITE:
        writers += [finite_episodes, finite_solutions, finite_pickles, finite_datasets]
        writers += [finite_models]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ.update(EXACTGYM_CACHE=f"{folder}/cache", MINARI_DATASETS_PATH=f"{folder}/data")
        numbers = {write.__name__: write() for write in writers}
        numbers["numpy"] = np.__version__
        record = public_interface()
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in numbers.items())
    (RELEASE / "numbers.json").write_text(f"{{\n{lines}\n}}\n")
    (RELEASE / "interface.json").write_text(json.dumps(record, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    main()
