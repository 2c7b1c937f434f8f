"""Finite problems in torch and in JAX."""

import pickle

import numpy as np
import pytest

import exactgym
from exactgym.envs.lookup import task_of
from exactgym.envs.registry import FINITE_IDS
from tests.envs import cases
from tests.envs.finite import problems
from tests.envs.finite.problems import CHOICES, DECISIONS, HORIZON, awkward


def on_host(value):
    if isinstance(value, dict):
        return {key: on_host(each) for key, each in value.items() if "final" not in key}
    return np.asarray(value)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("observe", ["scaled", "state", "index"])
def test_torch_plays_the_same_episodes(observe, mode):
    torch = pytest.importorskip("torch")
    arguments = {"observe": observe, "autoreset_mode": mode, "dtype": "float64"}
    ours = exactgym.make_torch_env(awkward(), 5, **arguments)
    theirs = cases.make_vec("Finite-v0", 5, problem=awkward(), **arguments)
    assert np.array_equal(ours.reset(seed=0)[0], theirs.reset(seed=0)[0])
    act = cases.wildly(theirs)
    for _ in range(20):
        actions, ours = act(None), pickle.loads(pickle.dumps(ours))
        result = ours.step(torch.as_tensor(actions))
        assert all(map(torch.is_tensor, [*result[:4], result[4]["action_mask"]]))
        np.testing.assert_equal(*([*map(on_host, it)] for it in (result, theirs.step(actions))))
        assert torch.equal(ours.action_masks(), torch.as_tensor(theirs.action_masks()))


@pytest.mark.parametrize("action_mode", ["index", pytest.param("physical", marks=pytest.mark.slow)])
def test_jax_draws_what_the_problems_functions_say(action_mode):
    jax = pytest.importorskip("jax")
    env, params = exactgym.make_jax_env(awkward(), observe="state", action_mode=action_mode)
    keys = jax.random.split(jax.random.key(0), 20_000)
    _, first = env.reset(keys[0], params)
    step = jax.jit(jax.vmap(env.step, (0, None, None)))
    for state, action, stage in DECISIONS:
        place = first.replace(time=np.int32(stage), x=np.int32(state))
        given = np.int32(action if action_mode == "physical" else CHOICES.index(action))
        shown, _, _, terminated, truncated, info = step(keys, place, given)
        seen = np.asarray(info["final_observation"])
        problems.assert_drawn_from(
            problems.outcomes(state, action, stage), seen[:, 1:], info["cost"]
        )
        assert np.array_equal(terminated, (seen[:, 1] == 6) | (stage == HORIZON - 1))
        assert not truncated.any()
    starts = {(0, 0, tide, 5, 0): (1 + tide) / 6 for tide in range(3)}
    problems.assert_drawn_from(starts, shown, np.zeros(20_000))


@pytest.mark.slow
@pytest.mark.parametrize("observe", ["scaled", "index"])
@pytest.mark.parametrize("name", [None, *FINITE_IDS])
def test_jax_plays_the_compiled_episodes_when_it_is_given_their_numbers(name, observe):
    jax = pytest.importorskip("jax")
    from exactgym.envs.finite.kernels import move
    from exactgym.envs.simulation.streams import uniform

    task = task_of(name or awkward(), observe=observe, **cases.needed(name))
    env, _ = exactgym.make_jax_env(task, dtype="float32")
    state, rng = env.reset(jax.random.key(0))[1], np.random.default_rng(0)
    modes, transition = task.tables.states.index_of(state.x)[None], jax.jit(env._transition)
    for stage in range(min(task.episode_length, 40)):
        np.testing.assert_allclose(env.get_obs(state), task.observe(stage, modes, None)[0], 1e-6)
        assert np.array_equal(env.action_masks(state), task.masks(stage, modes)[0])
        action, key = rng.integers(env.action_space().n), rng.integers(2**53, dtype=np.uint64)
        numbers = [key / 2**53, *(uniform(key, k) for k in range(1, len(task.tables.noise_names)))]
        u = task.to_physical(stage, modes, None, [[action]]).T.copy()
        cost = move(task.physics, np.array([stage]), modes, u, np.array(numbers[:1]))
        state, ours = transition(state, action, np.float32(numbers))
        assert state.x.tolist() == task.state_of(modes, None)[0].tolist()
        assert float(ours) == pytest.approx(cost[0], rel=1e-5, abs=1e-5)


def test_jax_truncates_a_task_without_an_end():
    jax = pytest.importorskip("jax")
    env, _ = exactgym.make_jax_env(cases.QUEUE, episode_length=2)
    key = jax.random.key(0)
    state, ends = env.reset(key)[1], []
    for _ in range(2):
        observation, state, _, *flags, info = env.step(key, state, env.action_space().sample(key))
        ends.append([*map(bool, flags), float(info["discount"])])
        assert env.observation_space().contains(observation)
    assert ends == [[False, False, 1], [False, True, 1]]
