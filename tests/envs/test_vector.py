"""The native vector environment, against Gymnasium's own vector of single ones."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from exactgym import InputError, TooLargeError
from tests.envs.cases import every_id, make, make_vec, wild

COUNT = 3


def assert_same(ours, theirs):
    """Equal to the last bit, in nested tuples, dictionaries and arrays of arrays."""
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = (tuple(part[key] for key in theirs) for part in (ours, theirs))
    if isinstance(theirs, tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        assert np.array_equal(ours, theirs), (ours, theirs)
        assert np.asarray(ours).dtype == np.asarray(theirs).dtype


def pair_of(name, mode=AutoresetMode.NEXT_STEP, **arguments):
    arguments |= {"periods": 6} if name == "LOBHighFrequency-v0" else {}
    makers = [lambda: make(name, **arguments)] * COUNT
    native = make_vec(name, COUNT, autoreset_mode=mode.value, **arguments)
    return native, gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)


def reset_both(native, stock, mask, seed=None):
    assert_same(*(envs.reset(seed=seed, options={"reset_mask": mask}) for envs in (native, stock)))


@every_id
@pytest.mark.parametrize("mode", AutoresetMode)
def test_it_matches_single_environments_step_for_step(name, mode):
    native, stock = pair_of(name, mode)
    assert native.metadata["autoreset_mode"] is mode
    assert native.observation_space == stock.observation_space
    assert native.action_space == stock.action_space
    assert_same(native.reset(seed=7), stock.reset(seed=7))
    rng, length = np.random.default_rng(0), native.task.problem.n_stages + 1
    for step in range(4 * length):
        actions = wild(rng, native.action_space.shape).astype(np.float32)
        result = native.step(actions)
        assert_same(result, stock.step(actions))
        if mode is AutoresetMode.DISABLED and result[2].any():
            reset_both(native, stock, result[2])
        if step == 2 * length:  # From here on the episodes are out of step.
            reset_both(native, stock, np.array([True, False, False]))
        if step == 3 * length:
            reset_both(native, stock, np.array([False, True, True]), seed=[5, 2**100, None])


def test_it_renders_what_single_environments_render():
    native, stock = pair_of("Inventory-v0", render_mode="ansi")
    native.reset(seed=0), stock.reset(seed=0)
    for step in range(6):
        native.step(np.zeros((COUNT, 1))), stock.step(np.zeros((COUNT, 1)))
        assert native.render() == stock.render()
        if step == 1:
            reset_both(native, stock, np.array([False, True, False]))


def test_without_autoreset_an_ended_episode_cannot_be_stepped():
    envs, actions = make_vec("Inventory-v0", 2, autoreset_mode="Disabled"), np.zeros((2, 1))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(actions)
    envs.reset(seed=0)
    for _ in range(3):
        envs.step(actions)
    envs.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(gym.error.ResetNeeded, match="sub-environment 1"):
        envs.step(actions)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_refused_calls_leave_every_episode_as_a_copy_has_it(clone):
    envs, actions = make_vec("Inventory-v0", 2), np.full((2, 1), 0.3)
    envs.reset(seed=0)
    envs.step(actions)
    twin = clone(envs)
    for bad in ([[0.0], [np.nan]], [0.0, 0.0], [[0.0]], None):
        with pytest.raises(InputError, match="action"):
            envs.step(bad)
    for seed in (-1, 0.5, [1], [1, -1], "12"):
        with pytest.raises(InputError, match="seed"):
            envs.reset(seed=seed)
    for options in ({"reset_mask": [1, 0]}, {"reset_mask": [True]}, {"start": 1}, 3):
        with pytest.raises(InputError, match="reset_mask"):
            envs.reset(seed=1, options=options)
    for _ in range(6):
        assert_same(envs.step(actions), twin.step(actions))


def test_episode_statistics_are_recorded_through_gymnasiums_wrapper():
    envs = gym.wrappers.vector.RecordEpisodeStatistics(make_vec("LOB-v0", 4))
    envs.reset(seed=0)
    steps = [envs.step(np.zeros((4, 1))) for _ in range(11)]
    assert steps[-1][4]["episode"]["r"] == pytest.approx(sum(step[1] for step in steps))
    assert steps[-1][4]["episode"]["l"].tolist() == [11] * 4


@pytest.mark.parametrize("count", [0, -3, 2.0, True, None, "4"])
def test_an_impossible_number_of_environments_is_refused(count):
    with pytest.raises(InputError, match="num_envs"):
        make_vec("LOB-v0", count)


@pytest.mark.parametrize(
    ("count", "arguments"), [(10**12, {}), (2**20 + 1, {}), (10**5, {"render_mode": "ansi"})]
)
def test_a_huge_number_of_environments_is_refused(count, arguments):
    with pytest.raises(TooLargeError, match="limit"):
        make_vec("LOBHighFrequency-v0", count, **arguments)


def test_an_unknown_autoreset_mode_is_refused():
    with pytest.raises(InputError, match="SameStep"):
        make_vec("LOB-v0", 2, autoreset_mode="same")
