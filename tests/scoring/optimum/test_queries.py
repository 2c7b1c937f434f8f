"""`optimum`, against the reference solver and against returns that are really earned."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import exactgym
from exactgym import InfeasibleError, InputError, NotApplicableError
from exactgym._support.notices import say_once
from tests import bounded
from tests.scoring.optimum.cases import SMALL, executed, make, make_vec, reference

approx = pytest.approx


def seen_through(function):
    return lambda env: wrappers.TransformObservation(env, function, None)


def acting_through(function):
    return lambda env: wrappers.TransformAction(env, function, None)


def warmed(env):
    env.reset(seed=1)
    for _ in range(30):
        if env.step(np.full(1, 0.1))[2]:
            env.reset()
    return env


def cleanrl(env):
    env = wrappers.NormalizeObservation(wrappers.ClipAction(wrappers.FlattenObservation(env)))
    env = wrappers.NormalizeReward(seen_through(lambda seen: seen.clip(-10, 10))(env))
    env = warmed(wrappers.TransformReward(env, lambda reward: np.clip(reward, -1000, 1000)))
    env.set_wrapper_attr("_update_running_mean", False)  # That of the rewards.
    return env


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("arguments", [{}, {"dtype": "float32"}, {"action_mode": "physical"}])
def test_the_answers_are_the_references_in_the_agents_units(name, arguments):
    env = make(name, **arguments)
    best, scale = exactgym.optimum(env), env.unwrapped.task.cost_scale
    (observation, _), ended = env.reset(seed=0), False
    env.action_space.seed(0)
    while not ended:
        action = env.action_space.sample() / 4
        value, q, optimal = reference(env, action)
        assert best.value(observation) == approx(-value / scale, rel=1e-5, abs=1e-7)
        assert best.q_value(observation, action) == approx(-q / scale, rel=1e-5, abs=1e-7)
        assert executed(env, best.action(observation)) == approx(optimal, rel=1e-4, abs=1e-3)
        # A physical action may pass a default bound.
        assert best.action(observation) in env.action_space or "action_mode" in arguments
        observation, _, ended, _, _ = env.step(action)
    assert (best.value(observation), best.q_value(observation, action)) == (0, 0)
    assert (best.exact, best.error_bound) == (True, 0)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: env,
        cleanrl,
        lambda env: wrappers.RescaleAction(env, 0.0, 5.0),
        lambda env: wrappers.ReshapeObservation(wrappers.DtypeObservation(env, np.float32), (4, 1)),
        lambda env: wrappers.TransformReward(env, lambda reward: 3 * reward + 1),
        seen_through(lambda seen: np.tanh(seen[::-1])),
        acting_through(lambda action: np.tanh(3 * action)),
    ],
)
def test_without_chance_the_value_is_the_return_that_the_actions_earn(wrap):
    env = wrap(make(depths=[500]))
    best, (observation, _) = exactgym.optimum(env), env.reset(seed=0)
    value, q = best.value(observation), best.q_value(observation, best.action(observation))
    optimal_cost, rewards, costs = reference(env, [0])[0], [], []
    for _ in range(3):
        observation, reward, _, _, info = env.step(best.action(observation))
        rewards.append(reward), costs.append(info["cost"])
    assert sum(costs) == approx(optimal_cost, rel=1e-9)
    assert (value, q, *best.bounds) == approx([sum(rewards)] * 4, rel=1e-5)


def test_a_batch_of_any_shape_and_stages_gets_each_observations_answer():
    envs = make_vec(4, "MultiVenueLOB-v0")
    actions = np.random.default_rng(0).uniform(-1, 1, (3, 4, 3))
    seen = np.array([envs.reset(seed=0)[0], *(envs.step(each)[0] for each in actions[:2])])
    best, rows = (
        exactgym.optimum(envs),
        list(zip(seen.reshape(12, -1), actions.reshape(12, 3), strict=True)),
    )
    assert best.value(seen).ravel() == approx([best.value(one) for one, _ in rows])
    assert best.q_value(seen, actions).ravel() == approx([best.q_value(*row) for row in rows])
    assert best.action(seen).reshape(12, 3) == approx(np.array([best.action(o) for o, _ in rows]))
    assert best.q_value(seen[0, 0], actions[0]) == approx(best.q_value(seen[0], actions[0]))


@pytest.mark.parametrize("library", ["gymnasium", "sb3"])
def test_running_statistics_are_read_at_each_call_and_never_changed(library):
    bare = make_vec(200, depths=[450, 500, 600], periods=3)
    if library == "sb3":
        normalise = pytest.importorskip("stable_baselines3.common.vec_env").VecNormalize
        envs = normalise(exactgym.make_sb3_vec_env(bare, 200, seed=0))
        rewarder, best, _ = envs.ret_rms, exactgym.optimum(envs), envs.reset()
    else:
        envs = wrappers.vector.NormalizeReward(
            wrappers.vector.NormalizeObservation(copy.deepcopy(bare))
        )
        rewarder, best, _ = envs.return_rms, exactgym.optimum(envs), envs.reset(seed=0)
    bare.reset(seed=0)
    for actions in np.random.default_rng(0).uniform(-0.5, 0.5, (2, 200, 1)):
        seen, raw, count = envs.step(actions)[0], bare.step(actions)[0], rewarder.count
        expected = exactgym.optimum(bare).value(raw) / np.sqrt(rewarder.var + 1e-8)
        assert best.value(seen) == approx(expected, rel=1e-4)
        assert rewarder.count == count


def test_a_clipped_flag_or_mode_is_recovered_and_a_clipped_state_is_refused():
    bare = make("MultiVenueLOB-v0")
    bare.reset(seed=0)
    raw = bare.step(np.zeros(3))[0]
    limits = np.array([9, 0.5, 0.5, 0.5, 9, 9, 9, 9])
    env = seen_through(lambda seen: np.minimum(seen, limits))(bare)
    assert exactgym.optimum(env).value(env.observation(raw)) == approx(
        -reference(bare, [0] * 3)[0] / bare.unwrapped.task.cost_scale
    )
    limits[4] = raw[4] / 2
    with pytest.raises(InputError, match="clipped"):
        exactgym.optimum(env).value(env.observation(raw))


@pytest.mark.parametrize(
    ("wrap", "query", "message"),
    [
        (lambda env: wrappers.FrameStackObservation(env, 2), "value", "FrameStackObservation"),
        (seen_through(np.abs), "value", "states alike"),
        (lambda env: wrappers.TransformReward(env, np.tanh), "value", "scale, shift and clip"),
        (lambda env: wrappers.TransformReward(env, np.negative), "value", "scale, shift and clip"),
        (acting_through(lambda action: action.clip(-1, -0.9)), "action", "no action was found"),
    ],
)
def test_what_cannot_be_undone_is_refused(wrap, query, message):
    env = wrap(make())
    with pytest.raises(NotApplicableError, match=message):
        getattr(exactgym.optimum(env), query)(env.reset(seed=0)[0])


def test_discrete_actions_have_action_values_but_no_optimal_one():
    env = wrappers.TransformAction(
        make(), lambda index: np.array([-1, 0.5])[[index]], gym.spaces.Discrete(2)
    )
    best, (observation, _) = exactgym.optimum(env), env.reset(seed=0)
    costs = np.array([reference(env, [action])[1] for action in (-1, 0.5)])
    assert best.q_value(observation, [0, 1]) == approx(-costs / env.unwrapped.task.cost_scale)
    with pytest.raises(NotApplicableError, match="continuous"):
        best.action(observation)


def test_a_state_that_float32_moves_off_the_edge_has_the_edges_value():
    x, u = exactgym.variables("x", "u")
    stage = exactgym.Stage(cost=u**2, subject_to=[u >= x, u <= 0.1], next_state=[x])
    problem = exactgym.Problem.from_stages([stage], states=[x], actions=[u], start=[0.1])
    env = make("LQ-v1", problem=problem, dtype="float32")
    best, (observation, _), task = exactgym.optimum(env), env.reset(seed=0), env.unwrapped.task
    assert task.decode(observation[None])[2] > 0.1
    assert (best.value(observation), best.q_value(observation, 1)) == approx(
        [-0.01 / task.cost_scale] * 2
    )
    with pytest.raises(InfeasibleError, match="infeasible"):
        best.value(observation * [1, 1, 1.01])


def test_bounds_never_pass_for_exact(caplog):
    say_once.cache_clear()
    best, scale = exactgym.optimum(bounded.TASK, solution=bounded.short()), bounded.TASK.cost_scale
    assert (best.exact, best.error_bound) == (False, np.inf)
    assert best.bounds[0] <= -bounded.optimum() / scale <= best.bounds[1]
    assert best.bounds[0] < best.bounds[1]
    assert "not exact" in repr(best)
    assert "only bounded" in caplog.text


def test_bad_input_is_refused_by_name():
    env = make()
    best, (observation, _) = exactgym.optimum(env), env.reset(seed=0)
    for bad in (observation[1:], observation * np.nan, observation + 0.1, None):
        with pytest.raises(InputError, match="observation"):
            best.value(bad)
    for bad in ([np.nan], np.zeros((3, 1)), "buy"):
        with pytest.raises(InputError, match="action"):
            best.q_value([observation] * 2, bad)
    with pytest.raises(InputError, match="another problem"):
        exactgym.optimum(env, solution=exactgym.solve(make("Electricity-v0")))


def test_tensors_that_carry_gradients_get_the_answers_of_their_numbers():
    torch = pytest.importorskip("torch")
    envs = exactgym.make_torch_env("LOB-v0", n_envs=3)
    envs.reset(seed=0)
    actions = torch.full((3, 1), 0.2, requires_grad=True)
    seen, best = envs.step(actions)[0], exactgym.optimum(envs)
    assert seen.requires_grad
    assert best.action(seen) == approx(best.action(seen.tolist()))
    assert best.q_value(seen, actions) == approx(best.q_value(seen.tolist(), actions.tolist()))
