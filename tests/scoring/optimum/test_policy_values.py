"""A policy's values, and the optimum under another discount, against algebra and simulation."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import exactgym
from exactgym import FiniteProblem, InputError, NotApplicableError, baseline, optimum, policy_values
from tests.scoring.test_finite import CRITERIA, Drawing, Offering, make, random_arrays


def by_algebra(chances, transitions, costs, gamma, horizon):
    """The values of rewards [stage, state]; with gamma=1 and no horizon, the Cesàro sums."""
    matrix, step = np.einsum("sa,sat->st", chances, transitions), -(chances * costs).sum(axis=1)
    if horizon:
        powers = [np.linalg.matrix_power(gamma * matrix, t) @ step for t in range(horizon)]
        return np.cumsum(powers, axis=0)[::-1], 0.0
    limit = np.linalg.matrix_power(matrix, 4096) * (gamma == 1)
    values = np.linalg.solve(np.eye(7) - gamma * matrix + limit, step - limit @ step)
    return values[None], (limit @ step)[0]


def observations_of(problem):
    states = np.arange(7)[None, :, None]
    if not problem.horizon:
        return states
    return np.stack(np.broadcast_arrays(np.arange(problem.horizon)[:, None], np.arange(7)), axis=2)


@pytest.mark.parametrize("gamma", [0.7, 1.0])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_finite_values_are_those_of_the_algebra_under_any_gamma(criterion, gamma):
    rng = np.random.default_rng(4)
    (transitions, costs), chances = random_arrays(rng), rng.dirichlet(np.ones(3), 7)
    problem = FiniteProblem.from_arrays(transitions, costs, **CRITERIA[criterion])
    env, seen = make(problem, observe="state", cost_scale=1), observations_of(problem)
    values, gain = by_algebra(chances, transitions, costs, gamma, problem.horizon)
    mine = policy_values(Offering(chances), env, gamma=gamma)
    assert mine.exact
    np.testing.assert_allclose(mine.value(seen), values, atol=1e-8)
    later = values[1 if problem.horizon else 0]
    q_values = -costs - gain + gamma * transitions @ later
    np.testing.assert_allclose(mine.q_value(seen[0][:, None], np.arange(3)), q_values, atol=1e-8)
    assert not mine.standard_error(seen).any()

    best = optimum(env, gamma=gamma)
    its_own = policy_values(best.action, env, gamma=gamma, batched=True).value(seen)
    differences = best.value(seen) - its_own
    offset = differences.mean() if gamma == 1 and not problem.horizon else 0
    np.testing.assert_allclose(differences, offset, atol=1e-7)
    best_q = best.q_value(seen[..., None, :], np.arange(3))
    np.testing.assert_allclose(best_q.max(axis=-1), best.value(seen), atol=1e-7)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_an_agent_that_only_draws_gets_standard_errors_that_hold(criterion):
    rng = np.random.default_rng(5)
    arrays, chances = random_arrays(rng), rng.dirichlet(np.ones(3), 7)
    problem = FiniteProblem.from_arrays(*arrays, **CRITERIA[criterion])
    env, seen = make(problem, observe="state", cost_scale=1), observations_of(problem)
    mine = policy_values(Drawing(chances), env, gamma=0.5, episodes=60)
    errors = mine.value(seen) - by_algebra(chances, *arrays, 0.5, problem.horizon)[0]
    assert not mine.exact
    assert 0.3 < np.mean((errors / mine.standard_error(seen)) ** 2) < 3


def simulated(envs, act, gamma, options, first=None):
    """The first observation, and the mean discounted return from it with its standard error."""
    observations, total, weight, done = envs.reset(seed=1, options=options)[0], 0.0, 1.0, [False]
    start = observations[0]
    while not done[0]:
        actions = act(observations) if first is None or weight < 1 else np.tile(first, (4000, 1))
        observations, rewards, done, *_ = envs.step(actions)
        total, weight = total + weight * rewards, weight * gamma
    return start, total.mean(), stats.sem(total)


def wavy(observations):
    return 0.5 * np.sin(3 * observations[..., -1:])


@pytest.mark.parametrize(("name", "is_exact"), [("Inventory-v0", True), ("LOB-v0", False)])
@pytest.mark.parametrize("first", [None, [0.6]])
def test_continuous_values_are_what_plain_simulation_earns(name, is_exact, first):
    envs = gym.make_vec(f"exactgym/{name}", 4000)
    envs.reset(seed=0)
    options = {"stage": 1, "mode": 0, "state": envs.get_attr("state")[0]}
    observation, mean, error = simulated(envs, wavy, 0.8, options, first)
    mine = policy_values(wavy, envs, gamma=0.8, batched=True, episodes=1000)
    value = mine.value(observation) if first is None else mine.q_value(observation, first)
    own_error = mine.standard_error(observation, first)
    assert (mine.exact, own_error == 0) == (is_exact, is_exact)
    assert abs(value - mean) < 4 * np.hypot(error, own_error)
    assert (
        own_error < error * 2
    )  # Plain returns would give twice the error, from a quarter as many.


@pytest.mark.parametrize("name", ["Electricity-v0", "MultiVenueLOB-v0", "InventoryLong-v0"])
def test_the_optimum_under_a_discount_earns_its_values_and_beats_the_undiscounted_one(name):
    env = gym.make(f"exactgym/{name}", **({"orders": 5} if "Long" in name else {}))
    seen, done = [env.reset(seed=0)[0]], False
    while not done:
        observation, _, done, *_ = env.step(np.zeros(env.action_space.shape))
        seen.append(observation)
    best = optimum(env, gamma=0.5)
    its_own = policy_values(best.action, env, gamma=0.5, batched=True).value(seen)
    np.testing.assert_allclose(best.value(seen), its_own, rtol=1e-5, atol=1e-9)
    patient = policy_values(baseline("oracle", env), env, gamma=0.5).value(seen)
    assert (patient <= its_own + 1e-6 * np.abs(its_own)).all()
    assert patient[0] < its_own[0]
    assert best.bounds[0] == pytest.approx(its_own[0], rel=1e-5)


def test_a_final_cost_is_discounted_as_the_reward_that_holds_it():
    problem = FiniteProblem.from_step(
        lambda s, a, n: ([s[0]], 1.0 + a[0]), states={"s": range(1)}, actions={"a": range(2)},
        noise={}, start=[0], horizon=2, discount=0.9, final_cost=lambda s: 10.0 + s[0],
    )  # fmt: skip
    env = make(problem, observe="state", cost_scale=1)
    first, rewards = env.reset(seed=0)[0], [env.step(0)[1] for _ in range(2)]
    for values in optimum(env, gamma=0.5), policy_values(lambda o: 0, env, gamma=0.5):
        assert values.value(first) == pytest.approx(rewards[0] + 0.5 * rewards[1])


def test_memory_and_a_discount_that_cannot_be_served_are_refused():
    calls = []
    with pytest.raises(NotApplicableError, match="without memory"):
        policy_values(lambda o: calls.append(0) or 0.0, "Electricity-v0")
    assert calls == []
    with pytest.raises(NotApplicableError, match="rounding would decide"):
        optimum("LOB-v0", gamma=0.1)
    with pytest.raises(InputError, match="gamma"):
        optimum("LOB-v0", gamma=1.5)
    with pytest.raises(InputError, match="own discount"):
        optimum("LOB-v0", gamma=0.9, solution=exactgym.solve("LOB-v0"))
    env = make(FiniteProblem.from_arrays(*random_arrays(np.random.default_rng(0))), observe="state")
    with pytest.raises(NotApplicableError, match="smaller gamma"):
        policy_values(Drawing(np.full((7, 3), 1 / 3)), env)
