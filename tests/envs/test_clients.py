"""Stock Stable-Baselines3 and Gymnasium, used as their own manuals say."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import exactgym
from exactgym import InputError, NotApplicableError
from exactgym.envs.lookup import task_of
from tests.envs.cases import (
    SUPERSEDED,
    constantly,
    episode,
    every_id,
    make,
    make_vec,
    needed,
    wild,
    wildly,
)

ID = "exactgym:exactgym/LOB-v0"


@pytest.fixture(scope="module")
def sb3():
    """The package, with the modules that it does not import by itself."""
    for module in ("env_checker", "env_util", "evaluation"):
        pytest.importorskip(f"stable_baselines3.common.{module}")
    return pytest.importorskip("stable_baselines3")


def assert_same_vector_steps(ours, stock, steps):
    assert np.array_equal(ours.reset(), stock.reset())
    act = wildly(ours, shape=(ours.num_envs, *ours.action_space.shape))
    for _ in range(steps):
        actions = act(None).astype(ours.action_space.dtype)
        (seen, rewards, dones, infos), theirs = ours.step(actions), stock.step(actions)
        assert np.array_equal(seen, theirs[0])
        assert rewards == pytest.approx(theirs[1], rel=1e-6)
        assert np.array_equal(dones, theirs[2])
        np.testing.assert_equal(ours.reset_infos, list(stock.reset_infos))
        for info, other in zip(infos, theirs[3], strict=True):
            assert info.keys() == other.keys()
            for key in other.keys() - {"episode"}:
                assert np.array_equal(info[key], other[key])
            for key in "rl" if "episode" in other else "":  # SB3 rounds to six places.
                assert info["episode"][key] == pytest.approx(other["episode"][key], abs=1e-6)


@every_id
def test_sb3s_checker_passes_with_no_warning(name, sb3):
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", SUPERSEDED)
        sb3.common.env_checker.check_env(make(name))


@every_id
def test_the_bridge_matches_sb3s_own_vector_step_for_step(name, sb3):
    arguments = needed(name) | ({"periods": 6} if name == "LOBHighFrequency-v0" else {})
    ours = exactgym.make_sb3_vec_env(f"exactgym/{name}", n_envs=3, seed=0, **arguments)
    stock = sb3.common.env_util.make_vec_env(f"exactgym/{name}", 3, seed=0, env_kwargs=arguments)
    for _ in range(2):
        assert_same_vector_steps(ours, stock, 2 * ours.task.episode_length + 1)
    assert task_of(ours).problem == task_of(stock).problem


@pytest.mark.slow
def test_subprocesses_that_are_spawned_play_the_same_episodes(sb3):
    options = {"vec_env_kwargs": {"start_method": "spawn"}, "seed": 4}
    stock = sb3.common.env_util.make_vec_env(
        ID, 1, vec_env_cls=sb3.common.vec_env.SubprocVecEnv, **options
    )
    try:
        assert_same_vector_steps(exactgym.make_sb3_vec_env(ID, seed=4), stock, 25)
        assert task_of(stock).problem == task_of(ID).problem
    finally:
        stock.close()


def test_ppo_trains_behind_vec_normalize_and_keeps_episode_statistics(sb3):
    envs = sb3.common.vec_env.VecNormalize(exactgym.make_sb3_vec_env(ID, n_envs=4))
    model = sb3.PPO("MlpPolicy", envs, n_steps=22, batch_size=88, n_epochs=1, seed=0, device="cpu")
    model.learn(88)
    assert [info["l"] for info in model.ep_info_buffer] == [11] * 8
    assert envs.obs_rms.mean[0] == pytest.approx(6 / 11, abs=0.03)


def test_recurrent_ppo_trains_on_the_bridge():
    contrib = pytest.importorskip("sb3_contrib")
    options = {"n_steps": 6, "n_epochs": 1, "policy_kwargs": {"lstm_hidden_size": 4}, "seed": 0}
    envs = exactgym.make_sb3_vec_env("Inventory-v0", n_envs=2)
    model = contrib.RecurrentPPO("MlpLstmPolicy", envs, batch_size=12, **options).learn(12)
    assert [info["l"] for info in model.ep_info_buffer] == [3] * 4


@pytest.mark.parametrize("monitored", [False, True])
@pytest.mark.filterwarnings("error", "ignore:The environment is already wrapped")
def test_evaluate_policy_finds_the_even_splits_cost(sb3, monitored):
    envs = exactgym.make_sb3_vec_env(ID, n_envs=500, seed=0)
    scale, envs = envs.task.cost_scale, sb3.common.vec_env.VecMonitor(envs) if monitored else envs
    mean, spread = sb3.common.evaluation.evaluate_policy(exactgym.baseline("naive", ID), envs, 1000)
    assert -mean == pytest.approx(21822.4283393 / scale, abs=4 * float(spread) / 1000**0.5)


def test_the_bridge_refuses_what_it_cannot_do_and_goes_on(sb3):
    envs, twin = (exactgym.make_sb3_vec_env(ID, 2, seed=0) for _ in range(2))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 1)))
    envs.reset(), twin.reset()
    with pytest.raises(InputError, match=r"action\[1\]\[0\] is NaN"):
        envs.step(np.array([[0], [np.nan]]))
    with pytest.raises(NotApplicableError, match="make_vec_env"):
        envs.set_attr("shares", 5)
    with pytest.raises(InputError, match="n_envs"):
        exactgym.make_sb3_vec_env(ID, 0)
    envs = pickle.loads(pickle.dumps(envs))
    assert np.array_equal(envs.step(np.zeros((2, 1)))[0], twin.step(np.zeros((2, 1)))[0])


def test_the_bridge_tiles_the_pictures_of_single_environments(sb3):
    envs = exactgym.make_sb3_vec_env(ID, 2, seed=0, render_mode="rgb_array")
    actions, pictures = np.array([[-0.5], [0.5]], np.float32), []
    envs.reset()
    envs.step(actions)
    for seed, action in enumerate(actions):
        env = make("LOB-v0", render_mode="rgb_array")
        env.reset(seed=seed)
        env.step(action)
        pictures.append(env.render())
    assert np.array_equal(envs.render(), np.vstack(pictures))


@pytest.mark.parametrize("context", [None, pytest.param("spawn", marks=pytest.mark.slow)])
def test_gymnasiums_async_vector_plays_the_same_episodes(context):
    native = make_vec("LOB-v0", 2)
    stock = gym.make_vec(ID, 2, vectorization_mode="async", vector_kwargs={"context": context})
    try:
        assert np.array_equal(native.reset(seed=1)[0], stock.reset(seed=1)[0])
        for actions in wild(np.random.default_rng(0), (25, 2, 1)):
            ours, theirs = native.step(actions), stock.step(actions)
            assert all(map(np.array_equal, ours[:4], theirs[:4]))
        assert exactgym.solve(stock).problem == native.task.problem
    finally:
        stock.close()


@pytest.mark.filterwarnings("ignore:.*precision lowered")
@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.ClipAction,
        wrappers.FlattenObservation,
        wrappers.NormalizeObservation,
        wrappers.NormalizeReward,
        wrappers.RecordEpisodeStatistics,
        lambda env: wrappers.DtypeObservation(env, np.float32),
        lambda env: wrappers.FrameStackObservation(env, 3),
        lambda env: wrappers.RescaleAction(env, np.float32(-5), np.float32(5)),
        lambda env: wrappers.RescaleObservation(env, -1, 1),
        lambda env: wrappers.TimeAwareObservation(wrappers.TimeLimit(env, 11)),
    ],
)
def test_common_wrappers_leave_the_costs_as_they_are(wrap):
    plain, env = make("LOB-v0"), wrap(make("LOB-v0"))
    observations, costs = episode(env, constantly(env), seed=0)
    assert all(observation in env.observation_space for observation in observations)
    assert np.array_equal(costs, episode(plain, constantly(plain), seed=0)[1])


@every_id
def test_an_unknown_argument_is_the_type_error_that_torchrl_retries_on(name):
    for maker in (make, lambda name, **arguments: make_vec(name, 2, **arguments)):
        with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as raised:
            maker(name, frameskip=1)
        assert isinstance(raised.value, InputError)


@every_id
def test_reset_gives_the_keys_of_a_step_and_takes_minaris_option(name):
    env = make(name)
    _, info = env.reset(seed=0, options={"minari_autoseed": False})
    assert info.keys() == env.step(env.action_space.sample())[4].keys()
    assert info["cost"] == 0
