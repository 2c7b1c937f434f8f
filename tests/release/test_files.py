"""The files and pickles that 0.1.0 wrote open whole, and give the numbers that it gave."""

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
from tests.release import readings
from tests.release.readings import RELEASE, answer, assert_same, command

NUMBERS = json.loads((RELEASE / "numbers.json").read_text())
FLOAT32 = 1e-4
"""The rounding of a network's output, which differs between processors."""
SEARCH = 1e-6
"""How closely a baseline's search for its action repeats."""

each_solution = pytest.mark.parametrize("name", NUMBERS["solutions"])
each_baseline = pytest.mark.parametrize("name", NUMBERS["baselines"]["agents"])
each_env = pytest.mark.parametrize("name", NUMBERS["envs"])
each_model = pytest.mark.parametrize("algo", ["ppo", "td3"])


def unpickled(name):
    return pickle.loads(gzip.decompress((RELEASE / f"{name}.pickle.gz").read_bytes()))


def pickled_again(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("name", ["problem.toml", "exported.toml", "exported.json"])
def test_a_problem_file_gives_the_same_problem(name):
    assert_same(readings.of_problem(exactgym.read_problem(RELEASE / name)), NUMBERS["problem"])


def test_a_pickled_problem_is_the_one_in_its_file():
    problem = unpickled("problem")
    assert type(problem) is exactgym.Problem
    assert problem == exactgym.read_problem(RELEASE / "problem.toml")
    assert_same(readings.of_problem(problem), NUMBERS["problem"])


def test_pickled_equations_regions_verifications_and_errors_are_whole():
    parts = unpickled("parts")
    assert_same(readings.of_parts(parts), NUMBERS["parts"])
    assert type(parts["region"]) is exactgym.Region
    assert all(type(it) is getattr(exactgym, type(it).__name__) for it in parts["errors"])


@each_solution
def test_a_solution_file_gives_the_same_answers(name):
    solution = exactgym.Solution.load(RELEASE / f"{name}.solution")
    assert_same(readings.of_solution(solution), NUMBERS["solutions"][name])


@each_solution
def test_a_pickled_solution_gives_the_same_answers_and_verifies(name):
    solution = unpickled(f"solution-{name}")
    assert type(solution) is exactgym.Solution
    assert_same(readings.of_solution(solution), NUMBERS["solutions"][name])
    assert solution.verify(samples=10).passed


@each_solution
def test_a_pickled_solution_can_be_saved_and_pickled_again(name, tmp_path):
    solution = unpickled(f"solution-{name}")
    solution.save(tmp_path / "again.solution")
    for again in (exactgym.Solution.load(tmp_path / "again.solution"), pickled_again(solution)):
        assert_same(readings.of_solution(again), NUMBERS["solutions"][name])


def test_a_pickled_score_has_the_same_fields():
    score = unpickled("score")
    assert type(score) is exactgym.Score
    assert_same(readings.of_score(score) | {"note": score.note}, NUMBERS["scores"])
    assert_same(score.to_dict(), NUMBERS["scores"])


def test_a_pickled_agent_and_solution_earn_the_pickled_score_again():
    env, solution = gym.make("exactgym/Electricity-v0", periods=3), unpickled("solution-lists")
    agent = unpickled("baseline-naive")
    score = exactgym.score(agent, env, episodes=50, method="sampled", solution=solution)
    assert_same(readings.of_score(score), readings.of_score(unpickled("score")))


@each_baseline
def test_a_pickled_baseline_acts_the_same(name):
    agent, recorded = unpickled(f"baseline-{name}"), NUMBERS["baselines"]
    for each in (pickled_again(agent), agent):
        found = readings.of_agent(each, recorded["observations"])
        assert_same(found, recorded["agents"][name], SEARCH)


@each_env
def test_a_pickled_environment_and_its_copies_continue_the_episode(name):
    env, recorded = unpickled(f"env-{name}"), NUMBERS["envs"][name].copy()
    del recorded["optimum"]
    for each in (copy.deepcopy(env), pickled_again(env), env):
        assert_same(readings.of_env(each), recorded)


@each_env
def test_a_pickled_environment_has_the_same_optimum(name):
    solution = exactgym.solve(unpickled(f"env-{name}"))
    start = solution.problem.start
    assert_same(solution.value(0, start.modes[0], start.high), NUMBERS["envs"][name]["optimum"])


def test_a_pickled_vector_environment_continues_episodes_at_different_stages():
    assert_same(readings.of_vector_env(unpickled("vector-env")), NUMBERS["vector_env"])


def test_a_pickled_sb3_environment_continues_its_episodes_and_their_returns():
    pytest.importorskip("stable_baselines3")
    assert_same(readings.of_sb3_env(unpickled("sb3-env")), NUMBERS["sb3_env"], SEARCH)


def test_a_stored_spec_makes_the_same_environments():
    spec = EnvSpec.from_json((RELEASE / "spec.json").read_text())
    env, many = gym.make(spec), gym.make_vec(spec, 2, vectorization_mode="vector_entry_point")
    env.reset(seed=5)
    many.reset(seed=5)
    found = {"single": readings.of_env(env), "vector": readings.of_vector_env(many)}
    assert_same(found, NUMBERS["spec"])


@each_model
def test_a_model_file_gets_the_same_score_from_plain_episodes_without_a_warning(algo):
    pytest.importorskip("stable_baselines3")
    out, err = command(readings.SCORE_MODEL, RELEASE / f"{algo}.zip", "--method", "sampled")
    assert_same(json.loads(out), NUMBERS["models"][algo]["score"], FLOAT32)
    assert "transfer" not in err


@each_model
def test_a_search_of_the_tails_puts_a_model_files_regret_within_its_old_interval(algo):
    pytest.importorskip("stable_baselines3")
    found = answer(readings.SCORE_MODEL, RELEASE / f"{algo}.zip")
    low, high = NUMBERS["models"][algo]["score"]["interval"]
    assert "tails were searched" in found["note"]
    assert low < found["regret"] < high


@each_model
@pytest.mark.filterwarnings("error:Could not deserialize", "ignore:numpy.core")
def test_sb3_loads_a_model_file_and_it_acts_the_same(algo):
    sb3, recorded = pytest.importorskip("stable_baselines3"), NUMBERS["models"]
    model = getattr(sb3, algo.upper()).load(RELEASE / f"{algo}.zip", device="cpu")
    found = readings.of_agent(model, recorded["observations"])
    assert_same(found, recorded[algo]["agent"], FLOAT32)
    assert model.num_timesteps == recorded[algo]["steps"]


@pytest.fixture
def dataset(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    shutil.copytree(RELEASE / "dataset-v0", tmp_path / "dataset-v0")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return minari.load_dataset("dataset-v0")


def test_a_dataset_holds_the_same_episodes_and_labels(dataset):
    assert_same(readings.of_dataset(dataset), NUMBERS["dataset"])


def test_a_datasets_recovered_environment_replays_its_episodes_and_their_values(dataset):
    env, recorded = dataset.recover_environment(), NUMBERS["dataset"]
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


def assert_same_summary(found):
    """But for a correction: the release's paired interval ignored skew, so today's holds it."""
    recorded = copy.deepcopy(NUMBERS["results"]["summary"])
    for now, before in zip(found["differences"], recorded["differences"], strict=True):
        low, high = before.pop("interval")
        assert now["interval"][0] <= low + SEARCH
        assert now["interval"][1] >= high - SEARCH
    assert_same(found, recorded, SEARCH)


@pytest.fixture(scope="module")
def continued(tmp_path_factory):
    """The results file after its last command has been given again, and what that printed."""
    path = tmp_path_factory.mktemp("bench") / "results.jsonl"
    shutil.copy(RELEASE / "results.jsonl", path)
    return path, *command(f"{readings.BENCH} --quick --json --out", path)


def test_bench_finds_no_damage_in_a_results_file_and_adds_the_same_results(continued):
    path, out, err = continued
    assert "damaged" not in err
    assert path.read_bytes().startswith((RELEASE / "results.jsonl").read_bytes())
    assert_same_summary(json.loads(out))


def test_the_records_in_a_results_file_give_the_same_tables(continued, tmp_path):
    # A job's key holds a hash of the code, so the old records are read only under today's keys.
    old, new = lines_of(RELEASE / "results.jsonl"), lines_of(continued[0])
    before, now = ([it["jobs"] for it in lines if it["kind"] == "run"][-1] for lines in (old, new))
    keys = dict(zip(before, now, strict=True))
    records = [it | {"key": keys[it["key"]]} for it in old if it.get("key") in keys]
    path, report = tmp_path / "results.jsonl", tmp_path / "report.csv"
    path.write_text("".join(map(with_checksum, records)))
    summary = answer(f"{readings.BENCH} --quick --json --out", path, "--report", report)
    assert_same(readings.seconds_in(report), NUMBERS["results"]["seconds"])
    assert_same_summary(summary)
