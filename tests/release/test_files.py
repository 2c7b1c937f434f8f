"""The files and pickles that each release wrote open whole, and give the numbers that it gave."""

import copy
import gzip
import json
import pickle
import shutil
import zlib

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import exactgym
from tests.release import finite, readings
from tests.release.readings import (
    RELEASES,
    answer,
    assert_same,
    cases,
    command,
    each_release,
    record,
)

FLOAT32 = 1e-4
"""The rounding of a network's output, which differs between processors."""
SEARCH = 1e-6
"""How closely the search for an action repeats, by a baseline or over cuts."""

each_solution = cases("numbers", "solutions")
each_baseline = cases("numbers", "baselines", "agents")
each_env = cases("numbers", "envs")
each_model = pytest.mark.parametrize("algo", ["ppo", "td3"])


@pytest.fixture
def numbers(release):
    return record(release, "numbers")


@pytest.fixture
def unpickled(release, numbers):
    if numbers.get("numpy", "1")[0] > np.__version__[0]:
        pytest.skip("NumPy cannot read the pickles of a later major version")
    return lambda name: pickle.loads(gzip.decompress((release / f"{name}.pickle.gz").read_bytes()))


def tolerance_of(solution):
    return SEARCH if "cuts" in solution else 1e-9


def pickled_again(thing):
    return pickle.loads(pickle.dumps(thing))


@each_release()
@pytest.mark.parametrize("name", ["problem.toml", "exported.toml", "exported.json"])
def test_a_problem_file_gives_the_same_problem(release, numbers, name):
    assert_same(readings.of_problem(exactgym.read_problem(release / name)), numbers["problem"])


@each_release()
def test_a_pickled_problem_is_the_one_in_its_file(release, numbers, unpickled):
    problem = unpickled("problem")
    assert type(problem) is exactgym.Problem
    assert problem == exactgym.read_problem(release / "problem.toml")
    assert_same(readings.of_problem(problem), numbers["problem"])


@each_release()
def test_pickled_equations_regions_verifications_and_errors_are_whole(numbers, unpickled):
    parts = unpickled("parts")
    assert_same(readings.of_parts(parts), numbers["parts"])
    assert type(parts["region"]) is exactgym.Region
    assert all(type(it) is getattr(exactgym, type(it).__name__) for it in parts["errors"])


@each_solution
def test_a_solution_file_gives_the_same_answers(release, numbers, name):
    solution = exactgym.Solution.load(release / f"{name}.solution")
    assert_same(readings.of_solution(solution), numbers["solutions"][name], tolerance_of(name))


@each_solution
def test_a_pickled_solution_gives_the_same_answers_and_verifies(numbers, unpickled, name):
    solution = unpickled(f"solution-{name}")
    assert type(solution) is exactgym.Solution
    assert_same(readings.of_solution(solution), numbers["solutions"][name], tolerance_of(name))
    assert solution.verify(samples=10).passed


@each_solution
def test_a_pickled_solution_can_be_saved_and_pickled_again(numbers, unpickled, name, tmp_path):
    solution = unpickled(f"solution-{name}")
    solution.save(tmp_path / "again.solution")
    for again in (exactgym.Solution.load(tmp_path / "again.solution"), pickled_again(solution)):
        assert_same(readings.of_solution(again), numbers["solutions"][name], tolerance_of(name))


@each_release()
def test_a_pickled_score_has_the_same_fields(numbers, unpickled):
    score = unpickled("score")
    assert type(score) is exactgym.Score
    assert_same(readings.of_score(score) | {"note": score.note}, numbers["scores"])
    assert_same(score.to_dict(), numbers["scores"])


@each_release()
def test_a_pickled_agent_and_solution_earn_the_pickled_score_again(unpickled):
    env, solution = gym.make("exactgym/Electricity-v0", periods=3), unpickled("solution-lists")
    agent = unpickled("baseline-naive")
    score = exactgym.score(agent, env, episodes=50, method="sampled", solution=solution)
    assert_same(readings.of_score(score), readings.of_score(unpickled("score")))


@each_baseline
def test_a_pickled_baseline_acts_the_same(numbers, unpickled, name):
    agent, recorded = unpickled(f"baseline-{name}"), numbers["baselines"]
    for each in (pickled_again(agent), agent):
        found = readings.of_agent(each, recorded["observations"])
        assert_same(found, recorded["agents"][name], SEARCH)


@each_env
def test_a_pickled_environment_and_its_copies_continue_the_episode(numbers, unpickled, name):
    env, recorded = unpickled(f"env-{name}"), numbers["envs"][name].copy()
    del recorded["optimum"]
    for each in (copy.deepcopy(env), pickled_again(env), env):
        assert_same(readings.of_env(each), recorded)


@each_env
def test_a_pickled_environment_has_the_same_optimum(numbers, unpickled, name):
    solution = exactgym.solve(unpickled(f"env-{name}"))
    start = solution.problem.start
    assert_same(solution.value(0, start.modes[0], start.high), numbers["envs"][name]["optimum"])


@each_release()
def test_a_pickled_vector_environment_continues_episodes_at_different_stages(numbers, unpickled):
    assert_same(readings.of_vector_env(unpickled("vector-env")), numbers["vector_env"])


@each_release()
def test_a_pickled_sb3_environment_continues_its_episodes_and_their_returns(numbers, unpickled):
    pytest.importorskip("stable_baselines3")
    assert_same(readings.of_sb3_env(unpickled("sb3-env")), numbers["sb3_env"], SEARCH)


@each_release()
def test_a_stored_spec_makes_the_same_environments(release, numbers):
    spec = EnvSpec.from_json((release / "spec.json").read_text())
    env, many = gym.make(spec), gym.make_vec(spec, 2, vectorization_mode="vector_entry_point")
    env.reset(seed=5)
    many.reset(seed=5)
    found = {"single": readings.of_env(env), "vector": readings.of_vector_env(many)}
    assert_same(found, numbers["spec"])


@each_release()
@each_model
def test_a_model_file_gets_the_same_score_from_plain_episodes_without_a_warning(
    release, numbers, algo
):
    pytest.importorskip("stable_baselines3")
    out, err = command(readings.SCORE_MODEL, release / f"{algo}.zip", "--method", "sampled")
    assert_same(json.loads(out), numbers["models"][algo]["score"], FLOAT32)
    assert "transfer" not in err


@each_release()
@each_model
def test_a_search_of_the_tails_puts_a_model_files_regret_within_its_old_interval(
    release, numbers, algo
):
    pytest.importorskip("stable_baselines3")
    found = answer(readings.SCORE_MODEL, release / f"{algo}.zip")
    low, high = numbers["models"][algo]["score"]["interval"]
    assert "tails were searched" in found["note"]
    assert low < found["regret"] < high


@each_release()
@each_model
@pytest.mark.filterwarnings("error:Could not deserialize", "ignore:numpy.core")
def test_sb3_loads_a_model_file_and_it_acts_the_same(release, numbers, algo):
    sb3, recorded = pytest.importorskip("stable_baselines3"), numbers["models"]
    model = getattr(sb3, algo.upper()).load(release / f"{algo}.zip", device="cpu")
    found = readings.of_agent(model, recorded["observations"])
    assert_same(found, recorded[algo]["agent"], FLOAT32)
    assert model.num_timesteps == recorded[algo]["steps"]


@pytest.fixture
def dataset(release, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    shutil.copytree(release / "dataset-v0", tmp_path / "dataset-v0")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return minari.load_dataset("dataset-v0")


@each_release()
def test_a_dataset_holds_the_same_episodes_and_labels(numbers, dataset):
    assert_same(readings.of_dataset(dataset), numbers["dataset"])


@each_release()
def test_a_datasets_recovered_environment_replays_its_episodes_and_their_values(numbers, dataset):
    env, recorded = dataset.recover_environment(), numbers["dataset"]
    solution, now = exactgym.solve(env), env.unwrapped
    for seed, episode in zip(recorded["seeds"], recorded["episodes"], strict=True):
        observations, rewards, values = [env.reset(seed=seed)[0]], [], []
        for action in episode["actions"]:
            values.append(solution.value(now.stage, now.mode, now.state))
            observation, reward, *_ = env.step(np.array(action))
            observations.append(observation)
            rewards.append(reward)
        expected = [episode["observations"], episode["rewards"], episode["infos"]["value"][:-1]]
        assert_same([observations, rewards, values], expected)


def lines_of(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def with_checksum(entry):
    entry = {key: value for key, value in entry.items() if key != "checksum"}
    checksum = zlib.crc32(json.dumps(entry, separators=(",", ":")).encode())
    return json.dumps(entry | {"checksum": checksum}, separators=(",", ":")) + "\n"


def assert_same_summary(found, numbers):
    """But for two corrections.

    0.1.0's paired interval ignored skew, so today's holds it. In 0.2.0 `naive` had a win over
    `mlq`, which does not apply.
    """
    recorded = copy.deepcopy(numbers["results"]["summary"])
    for row in recorded.get("ranking", ()):
        row |= {"naive": {"win_rate": 0.0}, "mlq": {"win_rate": None, "rank": None}}.get(
            row["agent"], {}
        )
    for now, before in zip(found["differences"], recorded["differences"], strict=True):
        if before["interval"] is None:
            continue
        low, high = before.pop("interval")
        assert now["interval"][0] <= low + SEARCH
        assert now["interval"][1] >= high - SEARCH
    assert_same(found, recorded, SEARCH)


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.name)
def continued(request, tmp_path_factory):
    """The results file after its last command has been given again, and what that printed."""
    path = tmp_path_factory.mktemp("bench") / "results.jsonl"
    shutil.copy(request.param / "results.jsonl", path)
    return request.param, path, *command(f"{readings.BENCH} --quick --json --out", path)


def test_bench_finds_no_damage_in_a_results_file_and_adds_the_same_results(continued):
    release, path, out, err = continued
    assert "damaged" not in err
    assert path.read_bytes().startswith((release / "results.jsonl").read_bytes())
    assert_same_summary(json.loads(out), record(release, "numbers"))


def test_the_records_in_a_results_file_give_the_same_tables(continued, tmp_path):
    # A job's key holds a hash of the code, so the old records are read only under today's keys.
    release, numbers = continued[0], record(continued[0], "numbers")
    old, new = lines_of(release / "results.jsonl"), lines_of(continued[1])
    before, now = ([it["jobs"] for it in lines if it["kind"] == "run"][-1] for lines in (old, new))
    keys = dict(zip(before, now, strict=True))
    records = [it | {"key": keys[it["key"]]} for it in old if it.get("key") in keys]
    path, report = tmp_path / "results.jsonl", tmp_path / "report.csv"
    path.write_text("".join(map(with_checksum, records)))
    summary = answer(f"{readings.BENCH} --quick --json --out", path, "--report", report)
    assert_same(readings.seconds_in(report), numbers["results"]["seconds"])
    assert_same_summary(summary, numbers)


@cases("numbers", "episodes")
def test_an_id_plays_the_same_seeded_episodes(numbers, name):
    for mode, recorded in numbers["episodes"][name].items():
        assert_same(readings.of_episodes(name, action_mode=mode), recorded)


@cases("numbers", "pickles")
def test_a_pickle_and_its_copy_give_the_same_answers(numbers, unpickled, name):
    kind = name.partition("-")[0]
    if kind in ("torch", "jax"):
        pytest.importorskip(kind)
    thing = unpickled(name)
    for each in (pickled_again(thing), thing):
        found = readings.of_pickle(name, each)
        assert_same(found, numbers["pickles"][name], FLOAT32 if kind == "jax" else SEARCH)


@cases("numbers", "problem_version_2")
def test_a_problem_file_with_noise_and_maxima_gives_the_same_problem(release, numbers, name):
    found = readings.of_problem(exactgym.read_problem(release / name))
    assert_same(found, numbers["problem_version_2"][name])


@cases("numbers", "task_files")
def test_a_task_file_gives_the_same_task_and_recognises_its_data(release, numbers, name):
    task = exactgym.FittedTask.load(release / name)
    played = exactgym.replay(exactgym.baseline("naive", task), task, readings.sales())
    found = [readings.of_fitted_task(task), played.cost, played.fitted_episodes]
    assert_same(found, numbers["task_files"][name])


@each_release(since="v0_2_0")
def test_a_pathwise_model_file_gets_the_same_score(release, numbers):
    pytest.importorskip("torch")
    found = answer(readings.SCORE_MODEL, release / "pathwise.zip", "--method", "sampled")
    assert_same(found, numbers["pathwise"], FLOAT32)


@cases("numbers", "finite_episodes")
def test_a_finite_id_plays_the_same_seeded_episodes(numbers, name):
    for arguments, recorded in numbers["finite_episodes"][name]:
        assert_same(finite.of_episodes(name, **arguments), recorded)


@cases("numbers", "finite_solutions")
def test_a_finite_solution_file_gives_the_same_answers(release, numbers, name):
    solution = exactgym.Solution.load(release / f"finite-{name}.solution")
    assert_same(finite.of_solution(solution), numbers["finite_solutions"][name])


@cases("numbers", "finite_models")
def test_a_model_file_of_discrete_actions_gets_the_same_score(release, numbers, name):
    pytest.importorskip("sb3_contrib")
    found = finite.of_model(release / f"finite-{name}.zip")
    assert_same(found, numbers["finite_models"][name], FLOAT32)


@cases("numbers", "finite_pickles")
def test_a_finite_pickle_and_its_copy_give_the_same_answers(numbers, unpickled, name):
    kind = name.partition("-")[0]
    if library := {"torch": "torch", "jax": "jax", "sb3": "stable_baselines3"}.get(kind):
        pytest.importorskip(library)
    thing = unpickled(f"finite-{name}")
    for each in (pickled_again(thing), thing):
        found = finite.of_pickle(name, each)
        assert_same(found, numbers["finite_pickles"][name], FLOAT32 if kind == "jax" else SEARCH)


@cases("numbers", "finite_datasets")
def test_a_finite_dataset_recovers_its_environment(release, numbers, name, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    shutil.copytree(release / name, tmp_path / name)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    assert_same(finite.of_dataset(minari.load_dataset(name)), numbers["finite_datasets"][name])
