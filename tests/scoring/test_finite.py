"""Scores of finite problems, against linear algebra on their arrays and against plain loops."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import exactgym
from exactgym import AgentError, FiniteProblem, TooLargeError, baseline, score

CRITERIA = {
    "horizon": {"horizon": 6, "discount": 0.9},
    "discount": {"discount": 0.9},
    "average": {},
}


def make(problem, **arguments):
    return gym.make("exactgym/Finite-v0", problem=problem, **{"observe": "index"} | arguments)


def random_arrays(rng, states=7, actions=3):
    transitions = rng.random((states, actions, states)) * (
        rng.random((states, actions, states)) < 0.4
    )
    transitions[..., 0] += 0.05
    return transitions / transitions.sum(axis=2, keepdims=True), rng.uniform(
        1, 5, (states, actions)
    )


def cost_of(chances, transitions, costs, horizon=None, discount=1.0):
    """From state 0, by dense linear algebra."""
    matrix, step = np.einsum("sa,sat->st", chances, transitions), (chances * costs).sum(axis=1)
    if horizon:
        return sum(np.linalg.matrix_power(discount * matrix, t)[0] @ step for t in range(horizon))
    if discount < 1:
        return np.linalg.solve(np.eye(len(step)) - discount * matrix, step)[0]
    return np.linalg.matrix_power((np.eye(len(step)) + matrix) / 2, 2**20)[0] @ step


class Drawing:
    """Acts by a table of chances. Its observation ends in the state."""

    def __init__(self, chances):
        self.chances, self.rng = chances, np.random.default_rng(0)

    def predict(self, observation):
        return int((self.chances[observation[-1]].cumsum() < self.rng.random()).sum())


class Offering(Drawing):
    def probabilities(self, observations):
        return self.chances[observations[:, -1]]


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("seed", range(3))
def test_a_deterministic_agent_and_one_with_probabilities_are_exact(criterion, seed):
    rng = np.random.default_rng(seed)
    arrays = random_arrays(rng)
    env = make(FiniteProblem.from_arrays(*arrays, **CRITERIA[criterion]), observe="state")
    table, chances = rng.integers(3, size=7), rng.dirichlet(np.ones(3), 7)
    for agent, mix in (lambda o: table[o[-1]], np.eye(3)[table]), (Offering(chances), chances):
        result = score(agent, env)
        assert result.exact, result.note
        assert result.cost == pytest.approx(cost_of(mix, *arrays, **CRITERIA[criterion]), rel=1e-9)
        assert len(result.by_stage) == CRITERIA[criterion].get("horizon", 1)
    assert score(baseline("oracle", env), env).gap <= 1e-9
    uniform = cost_of(np.full((7, 3), 1 / 3), *arrays, **CRITERIA[criterion])
    assert score(baseline("random", env), env).cost == pytest.approx(uniform, rel=1e-9)


def test_an_agent_with_memory_is_not_exact_for_its_probabilities():
    class Learning(Offering):
        def predict(self, observation):
            self.chances = self.chances[:, ::-1]
            return super().predict(observation)

    env = make(FiniteProblem.from_arrays(*random_arrays(np.random.default_rng(0))), observe="state")
    assert not score(Learning(np.tile([0.5, 0.3, 0.2], (7, 1))), env, episodes=2).exact
    with pytest.raises(exactgym.NotApplicableError, match="sum to 1"):
        score(Offering(np.full((7, 3), 0.3)), env, method="exact")


def test_an_agent_that_acts_greedily_is_not_scored_by_its_probabilities():
    class Greedy(Offering):
        def predict(self, observation, deterministic=False):
            best = self.chances[observation[-1]].argmax()
            return best if deterministic else super().predict(observation)

    rng = np.random.default_rng(0)
    arrays, chances = random_arrays(rng), rng.dirichlet(np.ones(3), 7)
    env = make(FiniteProblem.from_arrays(*arrays, discount=0.9), observe="state", cost_scale=1)
    truth = cost_of(np.eye(3)[chances.argmax(axis=1)], *arrays, discount=0.9)
    assert score(Greedy(chances), env).cost == pytest.approx(truth)
    values = exactgym.policy_values(Greedy(chances), env)
    assert values.value(env.reset()[0]) == pytest.approx(-truth)


def test_an_agent_that_treats_its_first_step_apart_is_not_scored_as_if_all_were_first():
    class Opening:
        def predict(self, observation, episode_start):
            return int(episode_start[0])

    env = make(queue(3))
    result = score(Opening(), env, episodes=10)
    assert result.interval[0] <= score(lambda o: 0, env).regret <= result.interval[1]


def test_a_policy_with_several_closed_classes_is_weighed_from_the_start():
    transitions = np.zeros((4, 2, 4))
    transitions[:, 0, 0] = 1  # The optimal action goes home, which costs 1.
    transitions[0, 1, [1, 2]] = 0.25, 0.75
    transitions[1, 1, 1] = transitions[2, 1, 3] = transitions[3, 1, 2] = 1
    costs = np.array([[1, 2], [9, 4], [9, 6], [9, 10]])
    result = score(lambda o: 1, make(FiniteProblem.from_arrays(transitions, costs)))
    assert result.exact
    assert (result.optimal_cost, result.cost) == pytest.approx((1, 0.25 * 4 + 0.75 * 8))


def queue(size, **criterion):
    """Serving fast costs 1, and each waiting job 0.01. Slow service barely keeps up."""

    def chances(state, action):
        served = 0.5 + 0.3 * action[0]
        return [served, 1 - served]

    def step(state, action, noise):
        return [np.clip(state[0] + noise[0], 0, size - 1)], action[0] + 0.01 * state[0]

    return FiniteProblem.from_step(
        step, states={"jobs": range(size)}, actions={"fast": range(2)},
        noise={"change": ((-1, 1), chances)}, start=[0], **criterion,
    )  # fmt: skip


def test_a_chain_that_mixes_slowly_is_exact_and_its_sample_is_warned_of():
    env = make(queue(400))
    result = score(lambda o: 0, env)
    assert result.exact
    assert result.cost == pytest.approx(0.01 * 399 / 2, rel=1e-8)  # The walk's law is uniform.
    sampled = score(lambda o: 0 * o, env, episodes=400, method="sampled", batched=True)
    assert "not settled" in str(sampled)


def test_a_few_short_runs_are_warned_of_unless_the_chain_mixes_quickly():
    for size, is_slow in (30, True), (2, False):
        env = make(queue(size), episode_length=200)
        for seed in range(3):
            result = score(
                lambda o: 0 * o, env, episodes=10, seed=seed, method="sampled", batched=True
            )
            assert ("not settled" in str(result)) == is_slow


def test_an_agent_that_reaches_too_many_states_is_sampled(monkeypatch):
    monkeypatch.setattr("exactgym.scoring.enumeration.MAX_STATES", 10)
    env = make(queue(20, discount=0.9))
    assert "more than 10 states" in score(lambda o: 0, env, episodes=5).note
    with pytest.raises(TooLargeError, match="more than 10 states"):
        score(lambda o: 0, env, method="exact")


@pytest.mark.parametrize("criterion", [*CRITERIA, "0.9999"])
@pytest.mark.parametrize("seeds", [30, pytest.param(400, marks=pytest.mark.slow)])
def test_the_interval_of_a_sampled_score_holds_the_truth_95_times_in_100(criterion, seeds):
    env = make(
        queue(12, **CRITERIA.get(criterion, {"discount": 0.9999})),
        episode_length=None if criterion == "horizon" else 20,
    )
    covered = 0

    def mostly_slow(observations):
        return (observations % 12 == 5).astype(int)

    mostly_slow.is_deterministic = True
    truth = score(mostly_slow, env, batched=True).regret
    for seed in range(seeds):
        result = score(mostly_slow, env, episodes=400, seed=seed, method="sampled", batched=True)
        covered += result.interval[0] <= truth <= result.interval[1]
    print(f"{criterion}: {covered} of {seeds}")
    assert stats.binomtest(covered, seeds, 0.95, "less").pvalue > 0.01


@pytest.mark.parametrize("wrap", [gym.Wrapper, lambda e: gym.wrappers.FrameStackObservation(e, 2)])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_an_agent_that_only_draws_is_sampled_around_its_true_cost(criterion, wrap):
    rng = np.random.default_rng(1)
    arrays, chances = random_arrays(rng), rng.dirichlet(np.ones(3), 7)
    env = wrap(make(FiniteProblem.from_arrays(*arrays, **CRITERIA[criterion]), observe="state"))
    agent = Drawing(chances)
    result = score(
        lambda o: agent.predict(o.ravel()), env, episodes=200 if criterion == "horizon" else 10
    )
    truth = cost_of(chances, *arrays, **CRITERIA[criterion]) - result.optimal_cost
    assert result.method == "sampled"
    assert result.interval[0] < truth < result.interval[1] < 2 * truth


def test_an_exact_score_is_what_a_long_plain_simulation_earns():
    envs = gym.make_vec("exactgym/Finite-v0", 2000, problem=queue(8), observe="index")
    observations, costs = envs.reset(seed=0)[0], []
    for _ in range(200):
        observations, *_, info = envs.step((observations > 4).astype(int))
        costs.append(info["cost"])
    runs = np.mean(costs[60:], axis=0)
    assert abs(score(lambda o: int(o > 4), envs).cost - runs.mean()) < 4 * stats.sem(runs)


@pytest.mark.parametrize("batched", [False, True])
def test_an_agent_is_asked_nothing_once_its_episode_has_ended(batched):
    lake = gym.make("FrozenLake-v1")
    env = make(FiniteProblem.from_gym(lake, discount=0.95))
    frozen = {
        state: 1 for state, letter in enumerate(lake.unwrapped.desc.ravel()) if letter in b"SF"
    }
    exact = score(lambda o: frozen[o], env)
    assert exact.exact
    log = []
    logging = (
        (lambda o: log.append(0) or np.ones(len(o), int))
        if batched
        else lambda o: log.append(0) or frozen[o]
    )
    sampled = score(logging, env, episodes=200, batched=batched)
    assert sampled.interval[0] < exact.regret < sampled.interval[1]


def test_masks_are_handed_over_and_a_forbidden_action_is_warned_of():
    transitions, costs = random_arrays(np.random.default_rng(2))
    costs[::2, 0] = np.inf
    env = make(FiniteProblem.from_arrays(transitions, costs, discount=0.9))
    careless = score(lambda o: 0, env)
    masked = score(lambda o, action_masks: action_masks.argmax(), env)
    held = score(lambda o: env.unwrapped.action_masks().argmax(), env, episodes=20)
    assert "forbidden" in str(careless)
    assert "forbidden" not in str(masked) + str(held)
    assert careless.regret == pytest.approx(masked.regret)
    assert held.interval[0] < masked.regret < held.interval[1]
    with pytest.raises(AgentError, match="index from 0 to 2"):
        score(lambda o: 0.5, env)


@pytest.mark.parametrize("observe", ["scaled", "state", "index"])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_optimum_and_the_recorded_advantages_satisfy_bellmans_equation(criterion, observe):
    transitions, costs = arrays = random_arrays(np.random.default_rng(3))
    problem = FiniteProblem.from_arrays(*arrays, **CRITERIA[criterion])
    env = exactgym.wrappers.RecordOptimum(make(problem, observe=observe, cost_scale=2))
    best, solution = exactgym.optimum(env), exactgym.solve(problem)
    observation, _ = env.reset(seed=0)
    later = solution.value(np.arange(7)[:, None], **({"stage": 1} if problem.horizon else {}))
    gain = solution.bounds[0] * (criterion == "average")
    q_values = -(costs[0] + problem.discount * transitions[0] @ later - gain) / 2
    np.testing.assert_allclose(best.q_value(observation, np.arange(3)), q_values, atol=1e-8)
    assert best.value(observation) == pytest.approx(q_values.max(), abs=1e-8)
    assert best.bounds[0] == pytest.approx(-solution.bounds[1] / 2)
    assert env.action_space.contains(best.action(observation))
    info = env.step(2)[-1]
    assert (info["optimal_action"], info["executed_action"]) == (q_values.argmax(), 2)
    assert info["advantage"] == pytest.approx(2 * (q_values.max() - q_values[2]), abs=1e-8)
