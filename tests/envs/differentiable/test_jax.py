"""The JAX form against the compiled simulator, and its gradients against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chisquare, ks_2samp

import exactgym
from exactgym import InputError
from exactgym._support.notices import say_once
from tests.envs.cases import wild
from tests.envs.differentiable.problems import NAMES, target


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


def make(name, **arguments):
    name, own = target(name)
    return exactgym.make_jax_env(name, **own | arguments)


def rollout(env, key, actions):
    """The state before each step of one episode, and what the step gave."""

    def step(state, given):
        observation, following, reward, *_, info = env.step(given[0], state, given[1])
        return following, (state, observation, reward, info)

    first, *keys = jax.random.split(key, 1 + len(actions))
    return jax.lax.scan(step, env.reset(first)[1], (jnp.stack(keys), actions))[1]


def rollouts(env, actions):
    """For actions [stage, episode, action]; the results have the same first axes."""
    keys = jax.random.split(jax.random.key(0), actions.shape[1])
    play = jax.vmap(lambda key, own: rollout(env, key, own), in_axes=(0, 1), out_axes=1)
    return jax.tree.map(np.asarray, jax.jit(play)(keys, actions))


def assert_steps_are_the_compiled_ones(env, actions, tolerance):
    """Each step has the compiled one's cost, and its observation for one of the branches."""
    task, (states, _, rewards, info) = env.task, rollouts(env, actions)
    for stage in range(len(actions)):
        modes, x = states.mode[stage], states.x[stage].astype(float)
        assert (states.time[stage] == stage).all()
        u = task.to_physical(stage, modes, x, actions[stage])
        errors = []
        for ends in np.moveaxis(task.physics.cumulative[stage, modes], 1, 0):
            costs, *place = task.advance(stage, modes, x, u, ends * (1 - 1e-12))
            expected = task.observe(stage + 1, *place)
            error = np.abs(info["final_observation"][stage] - expected)
            errors.append((error / (1 + np.abs(expected).max())).max(axis=1))
        assert np.min(errors, axis=0).max() <= tolerance
        size = max(task.cost_scale, np.abs(costs).max())
        np.testing.assert_allclose(info["cost"][stage], costs, rtol=0, atol=tolerance * size)
        np.testing.assert_allclose(rewards[stage], -info["cost"][stage] / task.cost_scale, 1e-6)


def wild_actions(env, count):
    shape = env.default_params.max_steps_in_episode, count, env.num_actions
    return wild(np.random.default_rng(0), shape)


def quick_for(*names):
    """Compiling takes seconds for each task."""
    marked = [
        name if name in names else pytest.param(name, marks=pytest.mark.slow) for name in NAMES
    ]
    return pytest.mark.parametrize("name", marked)


@quick_for("LOB-v0", "MultiVenueLOB-v0", "Hydro-v0", "awkward")
def test_every_step_is_the_compiled_simulators(name, x64):
    env, _ = make(name)
    assert_steps_are_the_compiled_ones(env, wild_actions(env, 8), 1e-9)


@quick_for("awkward")
def test_physical_actions_are_clipped_as_the_compiled_simulator_does(name, x64):
    env, _ = make(name, action_mode="physical")
    assert_steps_are_the_compiled_ones(env, 100 * wild_actions(env, 8), 1e-9)


@quick_for("Electricity-v0")
def test_float32_is_the_default_and_keeps_four_digits(name):
    env, _ = make(name)
    assert env.reset(jax.random.key(0))[0].dtype == jnp.float32
    assert_steps_are_the_compiled_ones(env, wild_actions(env, 8).astype(np.float32), 1e-4)


@pytest.mark.slow
def test_a_guard_keeps_the_episode_feasible_under_every_transformation(x64):
    env, params = make("guarded")
    key, actions = jax.random.key(0), []
    state = env.reset(key)[1]
    for _ in range(params.max_steps_in_episode):  # Each force pushes the way that its mass moves.
        x = np.asarray(state.x)
        actions.append(np.sign(x[[6, 8, 9]] - x[[7, 10, 11]] + 1e-9))
        state = env.step(key, state, actions[-1])[1]
    actions = np.array(actions)[:, None]
    assert_steps_are_the_compiled_ones(env, actions, 1e-7)
    assert np.abs(rollouts(env, actions)[0].x[..., :6]).max() == pytest.approx(4, abs=1e-4)
    slopes = jax.grad(lambda a: rollout(env, jax.random.key(0), a)[2].sum())(actions[:, 0] / 2)
    assert np.isfinite(slopes).all()

    # JAX may run the guard in a thread of its own, which `enable_x64` does not reach.
    play = jax.jit(lambda: rollout(env, key, actions[:, 0])[0].x).lower().compile()
    expected = np.asarray(play())
    with jax.enable_x64(False):
        np.testing.assert_array_equal(play(), expected)


@quick_for("LOB-v0", "awkward")
def test_gradients_agree_with_finite_differences(name, x64):
    env, params = make(name)
    rng, shape = np.random.default_rng(1), (params.max_steps_in_episode, env.num_actions)
    actions, way = rng.uniform(-0.9, 0.9, shape), rng.normal(size=shape)

    @jax.jit
    @jax.value_and_grad
    def total(actions):
        _, observations, rewards, _ = rollout(env, jax.random.key(2), actions)
        return rewards.sum() + observations.sum()

    ahead, behind = (float(total(actions + h * way)[0]) for h in (1e-6, -1e-6))
    assert ahead != behind
    assert np.vdot(total(actions)[1], way) == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("name", ["Inventory-v0", "Battery-v0", "awkward"])
def test_starts_have_the_problems_distribution_after_a_reset_and_after_an_episode(name):
    env, params = make(name)
    keys = jax.random.split(jax.random.key(0), 4000)
    first = jax.vmap(env.reset)(keys)[1]
    last = first.replace(time=first.time + params.max_steps_in_episode - 1)
    others = jax.random.split(jax.random.key(1), 4000)
    second = jax.vmap(env.step)(others, last, jnp.zeros((4000, env.num_actions)))[1]
    modes, x = env.task.start.draw(np.random.default_rng(0), 4000)
    expected = np.column_stack([modes, x, x.sum(axis=1) + modes]).astype(np.float32)
    for state in (first, second):
        assert not state.time.any()
        found = np.column_stack([state.mode, state.x, state.x.sum(axis=1) + state.mode])
        assert ks_2samp(found.round(4), expected.astype(float).round(4)).pvalue.min() > 1e-4


def test_modes_follow_the_problems_chain():
    env, _ = make("Battery-v0")
    states, problem = rollouts(env, np.zeros((2, 20_000, 2)))[0], env.task.problem
    mode = np.bincount(states.mode[0]).argmax()
    counts = np.bincount(states.mode[1, states.mode[0] == mode], minlength=7)
    chances = np.bincount(problem.next_modes[0, mode], problem.probabilities[0, mode], 7)
    assert not counts[chances == 0].any()
    assert chisquare(counts[chances > 0], counts.sum() * chances[chances > 0]).pvalue > 1e-3


@pytest.mark.parametrize(("limit", "ends"), [(4, [True, False]), (2, [False, True])])
def test_an_episode_terminates_at_its_end_and_is_truncated_at_a_shorter_limit(limit, ends):
    env, params = make("MultiVenueLOB-v0")
    params, key = params.replace(max_steps_in_episode=limit), jax.random.key(0)
    state, found = env.reset(key, params)[1], []
    for _ in range(limit):
        observation, state, _, *flags, info = env.step(key, state, jnp.zeros(3), params)
        found.append([bool(flag) for flag in flags])
    assert found == [[False, False]] * (limit - 1) + [ends]
    assert (observation[0], info["final_observation"][0]) == (1, 1 - limit / 4)


def test_the_legacy_step_gives_five_values_and_can_be_made_inside_jit():
    @jax.jit
    def ends(key):
        env, params = exactgym.make_jax_env("MultiVenueLOB-v0", legacy_step=True)
        state, found = env.reset(key, params)[1], []
        for _ in range(5):
            _, state, _, done, _ = env.step(
                key, state, env.action_space(params).sample(key), params
            )
            found.append(done)
        return jnp.array(found)

    assert ends(jax.random.PRNGKey(0)).tolist() == [False, False, False, True, False]


def test_the_spaces_hold_the_observations_and_their_own_samples():
    env, params = make("InventoryLong-v0")
    observations, actions = env.observation_space(params), env.action_space(params)
    assert observations.contains(rollouts(env, wild_actions(env, 8))[1])
    assert actions.contains(actions.sample(jax.random.key(0)))
    assert not actions.contains(jnp.array([1.5]))
    assert (observations.shape, actions.shape) == ((8,), (1,))


def test_a_batch_without_vmap_is_refused():
    env, _ = make("LOB-v0")
    key = jax.random.key(0)
    with pytest.raises(InputError, match=r"use jax\.vmap"):
        env.step(key, env.reset(key)[1], jnp.zeros((4, 1)))


def test_float64_is_refused_where_jax_would_quietly_round_it():
    with pytest.raises(InputError, match="jax_enable_x64"):
        make("LOB-v0", dtype="float64")


@pytest.mark.parametrize(("level", "warns"), [(0, False), (10_000, True)])
def test_costs_that_cancel_in_float32_get_a_warning(level, warns, caplog):
    x, u = exactgym.variables("x", "u")
    stage = exactgym.Stage(
        cost=(x - level) ** 2 + u**2, subject_to=[abs(u) <= 1], next_state=[x + u]
    )
    problem = exactgym.Problem.from_stages(
        [stage] * 4, states=[x], actions=[u], start=[level + 0.7]
    )
    say_once.cache_clear()
    with jax.enable_x64():
        exactgym.make_jax_env(problem)
    assert "too coarse" not in caplog.text
    env, params = exactgym.make_jax_env(problem)
    cost = env.step(key := jax.random.key(0), env.reset(key)[1], 0.0, params)[-1]["cost"]
    assert ("too coarse" in caplog.text) == warns == (cost != pytest.approx(0.49, rel=1e-4))


@pytest.mark.parametrize("start", [999, 1000])
def test_round_numbers_do_not_hide_costs_that_cancel(start, caplog):
    x, u = exactgym.variables("x", "u")
    stage = exactgym.Stage(cost=(x + u - 1000) ** 2, subject_to=[abs(u) <= 2], next_state=[x + u])
    say_once.cache_clear()
    exactgym.make_jax_env(
        exactgym.Problem.from_stages([stage] * 10, states=[x], actions=[u], start=[start])
    )
    assert "too coarse" in caplog.text


def test_a_nan_action_gives_nan_behind_a_guard_too():
    env, params = make("guarded")
    key, action = jax.random.key(0), np.full(env.num_actions, np.nan)
    assert np.isnan(env.step(key, env.reset(key)[1], action, params)[2])


@pytest.mark.parametrize("name", NAMES)
def test_float32_is_fine_for_every_id(name, caplog):
    say_once.cache_clear()
    make(name)
    assert "too coarse" not in caplog.text
