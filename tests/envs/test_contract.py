"""What every registered id promises."""

import copy
import itertools
import json
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from exactgym import InputError
from exactgym.envs.lookup import task_of
from exactgym.envs.models.base import as_plain
from exactgym.envs.registry import FINITE_IDS, LQ_IDS, model_class
from tests.envs.cases import (
    BUILT_IN,
    SUPERSEDED,
    constantly,
    episode,
    episodes,
    every_id,
    every_lq_id,
    make,
    make_vec,
    needed,
    random_arguments,
    wild,
    wildly,
)


def same(first, second):
    return all(np.array_equal(a, b) for a, b in zip(first, second, strict=True))


def _steady(envs):
    """One action for all. A finite problem's first often does nothing, which hides chance."""
    return constantly(envs, getattr(envs.single_action_space, "n", 0) * 0.7)


def visited(name, count=64, **arguments):
    """The task, and a batch (stage, modes, x) for each of a few stages of wild episodes."""
    envs = make_vec(name, count, **arguments)
    observations, _ = episodes(envs, wildly(envs))
    last = len(observations) - 2
    stages = sorted({0, min(1, last), last // 2, last})
    return envs.task, [(stage, *envs.task.decode(observations[stage])[1:]) for stage in stages]


@every_id
def test_gymnasiums_checker_passes_with_no_warning(name):
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", SUPERSEDED)
        check_env(make(name).unwrapped)


@every_lq_id
@pytest.mark.parametrize("action_mode", ["normalized", "physical"])
def test_observations_lie_in_their_space_under_any_actions_and_arguments(name, action_mode):
    rng = np.random.default_rng(0)
    for arguments in [{}, *(random_arguments(name, rng) for _ in range(6))]:
        envs = make_vec(name, 64, action_mode=action_mode, **arguments)
        shape, space = envs.action_space.shape, envs.single_observation_space
        fixed = np.where(rng.random(shape) < 0.5, np.inf, -np.inf)
        acts = [lambda _: fixed, lambda _: rng.permutation(fixed)]  # noqa: B023
        # A finite physical action may pass a default bound, which these frozen spaces leave out.
        if action_mode == "normalized" or not name.startswith("Electricity"):
            acts.append(wildly(envs))
        for act in acts:
            observations, costs = episodes(envs, act)
            assert ((space.low <= observations) & (observations <= space.high)).all(), arguments
            assert np.isfinite(costs).all()


@pytest.mark.parametrize("name", FINITE_IDS)
def test_a_finite_id_shows_its_state_and_masks_and_plays_indices_as_their_integers(name):
    envs, physical = make_vec(name, 16), make_vec(name, 16, action_mode="physical", observe="state")
    task, tables, act = envs.task, envs.task.tables, wildly(envs)
    (observations, info), (states, _) = envs.reset(seed=0), physical.reset(seed=0)
    for stage in range(task.episode_length):
        assert observations in envs.observation_space
        assert states in physical.observation_space
        np.testing.assert_equal(task.seen(observations), physical.task.seen(states))
        assert np.array_equal(info["action_mask"], tables.masks(stage, task.seen(observations)[1]))
        actions = act(None)
        observations, rewards, _, _, info = envs.step(actions)
        states, same_rewards, *_ = physical.step(tables.choices[actions])
        assert np.array_equal(rewards, same_rewards)


@every_id
def test_observations_are_of_order_one(name):
    envs = make_vec(name, 256)
    naive, _ = episodes(envs, constantly(envs))
    assert np.abs(naive).max() < 10
    assert np.abs(naive).max(axis=(0, 1))[-len(envs.task.problem.state_names) :].max() > 0.3
    assert np.abs(episodes(envs, wildly(envs))[0]).mean(axis=(0, 1)).max() < 10


@every_lq_id
def test_an_observation_holds_the_time_left_and_determines_the_state(name):
    env = make(name).unwrapped
    stages, act, observation = env.task.problem.n_stages, wildly(env), env.reset(seed=0)[0]
    for stage in range(stages + 1):
        assert observation[:2].tolist() == [(stages - stage) / stages, stage == stages - 1]
        (read_stage,), (mode,), (x,) = env.task.decode(observation[None])
        assert (read_stage, mode) == (stage, env.mode) == (env.stage, env.mode)
        np.testing.assert_allclose(x, env.state, rtol=1e-15, atol=1e-300)
        if stage < stages:
            observation = env.step(act(observation))[0]


@every_lq_id
def test_actions_map_monotonically_from_bound_to_bound_through_the_naive_choice(name):
    task, places = visited(name)
    assert task.action_space == gym.spaces.Box(-1, 1, (task.problem.n_actions,), np.float32)
    sweep, rng = np.linspace(-1, 1, 41), np.random.default_rng(0)
    for place in places:
        for k in range(task.problem.n_actions):
            others = wild(rng, (len(place[1]), task.problem.n_actions))
            own = np.arange(task.problem.n_actions) == k
            u = np.array([task.to_physical(*place, np.where(own, a, others)) for a in sweep])
            low, high, naive = task.action_range(*place, u[0])[..., k]
            assert (np.diff(u[..., k], axis=0) >= 0).all()
            assert same(u[[0, 20, 40], :, k], [low, naive, high])


@every_lq_id
def test_every_executed_action_meets_the_problems_constraints(name):
    task, places = visited(name)
    rng, problem = np.random.default_rng(0), task.problem
    for stage, modes, x in places:
        u = task.to_physical(stage, modes, x, wild(rng, (len(x), problem.n_actions)))
        z = np.column_stack([x, u, np.ones(len(x))])[..., None]
        rounding = 1e-12 * np.abs(z).max()
        assert (problem.inequalities[stage, modes] @ z <= rounding).all()
        assert (np.abs(problem.equalities[stage, modes] @ z) <= rounding).all()


@every_lq_id
def test_from_physical_undoes_the_action_map(name):
    task, places = visited(name)
    rng = np.random.default_rng(0)
    for place in places:
        u = task.to_physical(*place, wild(rng, (len(place[1]), task.problem.n_actions)))
        again = task.to_physical(*place, task.from_physical(*place, u))
        np.testing.assert_allclose(again, u, rtol=1e-12, atol=1e-13 * np.abs(u).max())


@every_lq_id
def test_physical_actions_play_the_same_episode_as_their_normalized_ones(name):
    env, physical = make(name), make(name, action_mode="physical")
    task, act, taken = env.unwrapped.task, wildly(env), []

    def noting(observation):
        action, (stages, modes, _) = act(observation), task.decode(observation[None])
        taken.append(task.to_physical(stages[0], modes, env.unwrapped.state[None], action)[0])
        return action

    played = episode(env, noting, seed=3)
    assert physical.action_space.dtype == np.float64
    assert all(u in physical.action_space for u in taken)
    assert same(played, episode(physical, lambda _: taken.pop(0), seed=3))


@every_id
def test_the_reward_is_the_scaled_cost_and_only_a_horizon_terminates(name):
    env = make(name)
    task, act = env.unwrapped.task, wildly(env)
    assert env.spec.max_episode_steps is None
    env.reset(seed=0)
    for stage in range(task.episode_length):
        _, reward, terminated, truncated, info = env.step(act(None))
        assert reward == -info["cost"] / task.cost_scale
        is_last, is_endless = stage == task.episode_length - 1, task.process.horizon is None
        assert (terminated, truncated) == (is_last and not is_endless, is_last and is_endless)
    with pytest.raises(gym.error.ResetNeeded, match="reset"):
        env.step(act(None))


@every_lq_id
def test_one_seed_gives_every_agent_the_same_scenario(name):
    envs = make_vec(name, 32)
    task, scenarios = envs.task, []
    for act in (constantly(envs), wildly(envs)):
        observations = episodes(envs, act)[0]
        _, modes, x = task.decode(observations.reshape(-1, observations.shape[-1]))
        demand = x[:, np.equal(task.problem.state_names, "demand")]
        scenarios.append((observations[0], modes, demand))
    assert same(*scenarios)


@every_id
def test_seeds_episodes_and_sub_environments_differ_and_zero_is_a_seed(name):
    envs = make_vec(name, 32)
    first, again, later, other = (
        episodes(envs, _steady(envs), seed)[0] for seed in (0, 0, None, 32)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, later)
    assert not np.array_equal(first, other)
    assert len(np.unique(first, axis=1)[0]) > 4
    fresh = [make_vec(name, 32) for _ in range(2)]
    assert not same(*(episodes(each, _steady(each), None) for each in fresh))


@every_id
def test_nothing_touches_numpys_global_generator(name):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    env, envs = make(name, **random_arguments(name, np.random.default_rng(1))), make_vec(name, 2)
    episode(env, wildly(env))
    episodes(envs, wildly(envs), seed=None)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@every_id
def test_a_reset_in_mid_episode_leaves_nothing_behind(name):
    env, twin = make(name), make(name)
    episode(twin, constantly(twin), seed=5)
    env.reset(seed=5)
    env.step(np.ones(env.action_space.shape))
    assert same(episode(env, wildly(env)), episode(twin, wildly(twin)))


@every_id
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_keeps_the_episode_and_those_after_it(name, clone):
    env = make(name)
    action = constantly(env, 0.1)(None)
    env.reset(seed=0)
    env.step(action)
    twin = clone(env)
    np.testing.assert_equal(env.step(action), twin.step(action))
    assert same(episode(env, wildly(env)), episode(twin, wildly(twin)))


def test_a_generator_that_is_handed_over_decides_the_episodes():
    env, played = make("Inventory-v0"), []
    for seed in (1, 2, 1):
        env.unwrapped.np_random = np.random.default_rng(seed)
        played.append(episode(env, constantly(env)))
    assert same(played[0], played[2])
    assert not same(played[0], played[1])


@every_id
def test_arguments_can_be_json_or_arrays(name):
    arguments = needed(name) | random_arguments(name, np.random.default_rng(0))
    plain = json.loads(json.dumps(as_plain(arguments, "arguments")))
    env = make(name, **plain)
    assert env.unwrapped.task.problem == task_of(name, **arguments).problem
    assert task_of(gym.make(env.spec.from_json(env.spec.to_json()))).problem == task_of(env).problem


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name in LQ_IDS])
def test_each_argument_has_an_effect(name):
    draws = [as_plain(random_arguments(name, np.random.default_rng(i)), "") for i in range(30)]
    effective = set()
    for base, other in itertools.pairwise(draws):
        for key in (base.keys() & other.keys()) - effective:
            changed = base | {key: other[key]}
            if key == "depths" and name.startswith("LOB"):
                changed[key] = [base[key][0] / 2, *base[key][1:]]
            try:
                problem = task_of(name, **changed).problem
            except InputError:  # It does not fit the other arguments.
                continue
            if base[key] != changed[key]:
                assert problem != task_of(name, **base).problem, key
                effective.add(key)
    assert effective == model_class(name).model_fields.keys()


@every_id
def test_a_misspelt_or_impossible_argument_is_refused_by_name(name):
    for key in model_class(name).model_fields:
        with pytest.raises(InputError, match=f"no argument '{key}z'. Did you mean '{key}'"):
            make(name, **{key + "z": 1})
        with pytest.raises(InputError, match=f"{key} cannot be"):
            make(name, **{key: float("nan")})
    with pytest.raises(InputError, match="action_mode"):
        make(name, action_mode="raw")


@every_lq_id
def test_a_bad_action_is_refused_and_leaves_the_episode_as_it_was(name):
    env, twin = make(name).unwrapped, make(name)
    good = np.full(env.action_space.shape, 0.1)
    env.reset(seed=0), twin.reset(seed=0)
    bad = [good[None], np.append(good, 0), 0.1, [], None, "0", good * 1j, [[0], 0], good > 0]
    for action in [*bad, np.append(good[1:], np.nan)]:
        with pytest.raises(InputError, match="action"):
            env.step(action)
    assert same(env.step(good), twin.step(good))


@every_lq_id
@pytest.mark.parametrize("outside", [1.5, -1e300, np.inf])
def test_an_action_outside_the_box_is_clipped(name, outside):
    envs = make_vec(name, 2)
    clipped = episodes(envs, constantly(envs, np.sign(outside)))
    assert same(episodes(envs, constantly(envs, outside)), clipped)


def test_a_step_neither_changes_its_action_nor_reuses_an_observation():
    env, action = make("LOB-v0"), np.array([7.0])
    first = env.reset(seed=0)[0]
    kept = first.copy()
    env.step(action)
    assert same([first, action], [kept, [7.0]])


def test_making_and_stepping_a_built_in_environment_loads_no_solver():
    script = f"""
import sys, gymnasium as gym
for name in {BUILT_IN}:
    env = gym.make("exactgym:exactgym/" + name)
    env.reset()
    env.step(env.action_space.sample())
unwanted = ("oracle.solve", "oracle.solution")
print([m for m in sys.modules if m.removeprefix("exactgym.") in ("torch", "matplotlib", *unwanted)])
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout == "[]\n"
