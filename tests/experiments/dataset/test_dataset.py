import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from exactgym import AgentError, InputError, TooLargeError
from exactgym.envs.lookup import task_of
from exactgym.experiments import dataset as dataset_module
from exactgym.experiments.dataset import write_dataset
from exactgym.experiments.minari_store import room_for
from tests.envs.cases import QUEUE
from tests.envs.finite.problems import awkward
from tests.scoring.toys import guessing

minari = pytest.importorskip("minari")


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    monkeypatch.setattr(dataset_module, "_REFERENCE_EPISODES", 200)
    return tmp_path / "minari"


def assert_replays(dataset, truncates=False):
    """The recovered environment, given each stored seed and its actions, does it all again."""
    env = dataset.recover_environment()
    seeds = [each["seed"] for each in dataset.storage.get_episode_metadata(dataset.episode_indices)]
    for episode, seed in zip(dataset, seeds, strict=True):
        first, _ = env.reset(seed=seed)
        seen, rewards, ends, cuts, infos = zip(*map(env.step, episode.actions), strict=True)
        np.testing.assert_allclose([first, *seen], episode.observations, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(rewards, episode.rewards, rtol=1e-9, atol=1e-12)
        costs = [info["cost"] for info in infos]
        np.testing.assert_allclose(costs, episode.infos["cost"][:-1], rtol=1e-9, atol=1e-9)
        assert list(ends) == episode.terminations.tolist()
        assert truncates or list(cuts) == episode.truncations.tolist()


@pytest.mark.parametrize(
    "task",
    [
        lambda: task_of("LOB-v0", volatility=3),
        lambda: task_of("MultiVenueLOB-v0", action_mode="physical"),
        lambda: task_of("Electricity-v0"),
        lambda: task_of("Inventory-v0"),
        guessing,
    ],
)
def test_minari_loads_the_dataset_and_recovers_the_environment(task):
    written = write_dataset(task(), episodes=3, noise=0.1)
    assert written.id in minari.list_local_datasets()
    loaded = minari.load_dataset(written.id)
    assert loaded.total_episodes == 3
    assert loaded.recover_environment().unwrapped.task.problem == task().problem
    assert all(loaded.action_space.contains(action) for action in loaded[0].actions)
    assert_replays(loaded)


def test_the_stored_spec_has_the_time_limit_that_d3rlpy_needs_and_makes_a_vector():
    dataset = write_dataset(task_of("LOB-v0", periods=3), episodes=1)
    assert dataset.recover_environment().spec.max_episode_steps > len(dataset[0]) == 4
    assert not dataset[0].truncations.any()  # d3rlpy refuses a step that ends in both ways.
    assert gym.make_vec(dataset.env_spec, 2).task.problem.n_stages == 4


def test_minari_never_advises_installing_exactgym_from_pypi(monkeypatch, recwarn):
    dataset = write_dataset(guessing(), episodes=1)
    monkeypatch.setattr("importlib.metadata.version", lambda name: "0.0.1")
    dataset.recover_environment()
    assert not [each for each in recwarn if "pip install" in str(each.message)]
    assert "not on PyPI" in dataset.storage.metadata["description"]


@pytest.mark.parametrize(("stages", "episodes"), [(1, 1), (2, 60), (400, 2)])
def test_the_room_that_is_checked_for_holds_the_episodes(stages, episodes):
    dataset = write_dataset(guessing(stages=stages), "naive", episodes=episodes)
    taken = (dataset.storage.data_path / "main_data.hdf5").stat().st_size
    assert taken < room_for(list(dataset))


def test_a_write_that_fails_as_the_file_closes_is_reported_by_its_cause(monkeypatch, store):
    def closing(storage, episodes):
        raise RuntimeError(f"Can't decrement id ref count (write failed, errno = {errno.ENOSPC})")

    monkeypatch.setattr(
        "minari.dataset._storages.hdf5_storage.HDF5Storage.update_episodes", closing
    )
    with pytest.raises(InputError, match=f"toy-v0: {os.strerror(errno.ENOSPC)}$"):
        write_dataset(guessing(), episodes=1, dataset_id="toy-v0")
    assert list(store.iterdir()) == []


def test_a_dataset_of_the_first_version_still_loads_and_replays(monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path(__file__).parent))
    dataset = minari.load_dataset("stored-v1")
    assert dataset.storage.metadata["exactgym"]["version"] == 1
    assert dataset[0].infos["value"][0] == pytest.approx(19882.4871018, rel=1e-9)
    assert_replays(dataset, truncates=True)


def test_each_step_carries_the_optimal_action_and_its_exact_advantage():
    task = guessing(stages=4, fee=1.0)
    errors = []
    for episode in write_dataset(task, episodes=50, noise=0.5):
        targets, infos = task.decode(episode.observations[:-1])[2], episode.infos
        errors += list(episode.actions - targets)
        np.testing.assert_allclose(infos["optimal_action"][:-1], targets, atol=1e-9)
        np.testing.assert_allclose(infos["advantage"], [*np.ravel(errors[-4:]) ** 2, 0], atol=1e-9)
        np.testing.assert_allclose(infos["value"], [4, 3, 2, 1, 0])
    assert np.std(errors) == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(("fee", "regret_at_zero"), [(1.0, 0.75), (0.1, 0.4), (0.0, 0.75)])
def test_a_normalised_score_is_zero_for_naive_or_at_a_gap_of_100_percent(fee, regret_at_zero):
    task = guessing(stages=4, chance=0.25, fee=fee)  # Naive misses three targets of chance 0.25.
    dataset = write_dataset(task, episodes=1)
    returns = np.array([dataset[0].rewards.sum(), -(4 * fee + regret_at_zero) / task.cost_scale])
    assert minari.get_normalized_score(dataset, returns) == pytest.approx([1, 0], abs=1e-9)


def test_a_normalised_score_has_a_scale_where_naive_is_optimal():
    task = guessing(stages=1, fee=1.0)
    metadata = write_dataset(task, episodes=1).storage.metadata
    assert metadata["ref_min_score"] * task.cost_scale == pytest.approx(-2)


def test_one_seed_gives_one_dataset():
    first, again, other = (
        write_dataset(guessing(), "random", episodes=2, noise=0.1, seed=seed, overwrite=True)[1]
        for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first.actions, again.actions)
    assert (first.actions != other.actions).any()


def test_a_dataset_is_replaced_only_on_request_and_only_by_a_whole_one(tmp_path, monkeypatch):
    options = {"target": guessing(), "dataset_id": "mine/toy-v0"}
    write_dataset(**options, episodes=2)
    with pytest.raises(InputError, match="exists already"):
        write_dataset(**options)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "broken.py").write_text("agent = lambda observation: 1 / 0")
    with pytest.raises(AgentError, match="stage 0"):
        write_dataset(**options, agent=f"{tmp_path}/broken.py:agent", overwrite=True)
    assert minari.load_dataset("mine/toy-v0").total_episodes == 2
    assert write_dataset(**options, episodes=3, overwrite=True).total_episodes == 3


def test_a_folder_that_is_no_dataset_is_never_replaced(store):
    (store / "thesis-v0").mkdir(parents=True)
    with pytest.raises(InputError, match="not a Minari dataset"):
        write_dataset(guessing(), dataset_id="thesis-v0", overwrite=True)


def test_ctrl_c_in_mid_write_keeps_whole_episodes_and_the_earlier_dataset(monkeypatch):
    from minari.dataset._storages.hdf5_storage import HDF5Storage

    write_dataset(guessing(), episodes=3, dataset_id="cut-v0")
    update = HDF5Storage.update_episodes

    def interrupted(storage, episodes):
        signal.raise_signal(signal.SIGINT)
        update(storage, episodes)

    monkeypatch.setattr(dataset_module, "_BATCH", 2)
    monkeypatch.setattr(HDF5Storage, "update_episodes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_dataset(guessing(), episodes=100, dataset_id="cut-v0", overwrite=True)
    earlier, kept = map(minari.load_dataset, ["cut-v0", "cut-v1"])
    assert (earlier.total_episodes, kept.total_episodes, kept.id) == (3, 2, "cut-v1")
    assert_replays(kept)


def test_two_commands_with_one_id_both_keep_their_datasets(monkeypatch):
    batches = dataset_module._batches

    def overtaken(*arguments):
        monkeypatch.setattr(dataset_module, "_batches", batches)
        write_dataset(guessing(), episodes=1, dataset_id="toy-v0")
        yield from batches(*arguments)

    monkeypatch.setattr(dataset_module, "_batches", overtaken)
    with pytest.raises(InputError, match="saved as toy-v1"):
        write_dataset(guessing(), episodes=2, dataset_id="toy-v0")
    assert [minari.load_dataset(f"toy-v{n}").total_episodes for n in (0, 1)] == [1, 2]


@pytest.mark.slow
def test_what_a_killed_command_left_is_removed_by_the_next(store):
    script = (
        "import os; from exactgym.experiments import dataset;"
        "dataset._labelled = lambda *_: os._exit(9); dataset.write_dataset('Inventory-v0')"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 9
    assert list(store.rglob(".*partial*"))
    write_dataset(guessing(), episodes=1)
    assert not list(store.rglob(".*partial*"))


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        ({"noise": -1}, InputError, "noise"),
        ({"noise": float("nan")}, InputError, "noise"),
        ({"noise": "0.1"}, InputError, "noise"),
        ({"episodes": 0}, InputError, "episodes"),
        ({"episodes": 10**12}, TooLargeError, "episodes"),
        ({"seed": -1}, InputError, "seed"),
        ({"agent": "best"}, InputError, "best"),
        ({"dataset_id": "../outside-v0"}, InputError, "id must look like"),
        ({"dataset_id": "no-version"}, InputError, "id must look like"),
        ({"dataset_id": 3}, InputError, "id must look like"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(mistake, error, message, store):
    with pytest.raises(error, match=message):
        write_dataset(guessing(), **mistake)
    assert list(store.rglob("*")) == []


def test_a_finite_task_without_an_end_is_stored_truncated_with_masks_and_no_reference_scores():
    dataset = write_dataset(task_of(QUEUE, episode_length=8), episodes=20, noise=0.5)
    assert_replays(dataset)
    assert ".py" not in dataset.env_spec.to_json()  # The file may change, or be somebody else's.
    assert "ref_max_score" not in dataset.storage.metadata
    is_best = np.array([it.actions == it.infos["optimal_action"][:-1] for it in dataset])
    advantages = np.array([it.infos["advantage"][:-1] for it in dataset])
    assert is_best.mean() == pytest.approx(0.5 + 0.5 / 8, abs=0.15)
    assert np.array_equal(advantages < 1e-6, is_best)
    assert dataset[0].infos["action_mask"].shape == (9, 8)
    with pytest.raises(InputError, match="chance"):
        write_dataset(QUEUE, noise=2)


@pytest.mark.parametrize("arguments", [{"observe": "index"}, {"action_mode": "physical"}])
def test_episodes_that_end_early_are_stored_at_their_own_lengths(arguments):
    task = task_of(awkward(), **arguments)
    dataset = write_dataset(task, "random", episodes=12)
    env = dataset.recover_environment()
    assert env.unwrapped.task.problem == task.problem
    assert len({len(episode) for episode in dataset}) > 1
    metadata = dataset.storage.get_episode_metadata(dataset.episode_indices)
    for episode, stored in zip(dataset, metadata, strict=True):
        env.reset(seed=stored["seed"])
        seen, rewards, ends, *_ = zip(*map(env.step, episode.actions), strict=True)
        assert np.array_equal(seen, episode.observations[1:])
        assert [*rewards, *ends] == [*episode.rewards, *episode.terminations]
        assert ends[-1]
