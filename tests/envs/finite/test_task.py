"""Finite-v0, against the functions that its problem was written with."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import exactgym
from exactgym import InputError, NotApplicableError
from exactgym.envs.lookup import task_of
from tests.envs import cases
from tests.envs.finite import problems
from tests.envs.finite.problems import CHOICES, DECISIONS, HORIZON, STATES, awkward
from tests.envs.test_vector import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:.*maximum and minimum values are equal")

ID = "Finite-v0"
EVERY_STATE = list(itertools.product(*STATES.values()))
every_view = pytest.mark.parametrize("observe", ["scaled", "state", "index"])


def make(problem=None, **arguments):
    return cases.make(ID, problem=problem or awkward(), **arguments).unwrapped


@pytest.mark.parametrize("action_mode", ["index", "physical"])
@pytest.mark.parametrize(("state", "action", "stage"), DECISIONS)
def test_a_step_draws_what_the_problems_functions_say(state, action, stage, action_mode):
    envs = cases.make_vec(ID, 20_000, problem=awkward(), observe="state", action_mode=action_mode)
    envs.reset(seed=0, options={"state": state, "stage": stage})
    given = np.array([action if action_mode == "physical" else CHOICES.index(action)] * 20_000)
    observations, _, terminated, truncated, info = envs.step(given)
    chances = problems.outcomes(state, action, stage)
    problems.assert_drawn_from(chances, observations[:, 1:], info["cost"])
    assert np.array_equal(terminated, (observations[:, 1] == 6) | (stage == HORIZON - 1))
    assert not truncated.any()

    task, rng = envs.task, np.random.default_rng(0)
    place = stage, np.full(20_000, EVERY_STATE.index(state)), np.zeros((20_000, 0))
    u = task.to_physical(*place, given.reshape(20_000, -1))
    costs, modes, x = task.advance(*place, u, rng.random(20_000))
    problems.assert_drawn_from(chances, task.state_of(modes, x), costs)
    is_allowed = problems.allowed(state, action, stage)
    assert ("forbidden" in task.correction(*place, given.reshape(20_000, -1))) != is_allowed


def test_episodes_begin_with_the_starts_chances():
    observations, _ = cases.make_vec(ID, 20_000, problem=awkward(), observe="state").reset(seed=0)
    chances = {(0, tide, 5, 0): (1 + tide) / 6 for tide in range(3)}
    problems.assert_drawn_from(chances, observations[:, 1:], np.zeros(20_000))


def test_masks_are_the_allowed_actions_in_order():
    env = make()
    assert env.action_space == gym.spaces.Discrete(len(CHOICES))
    for stage, state in itertools.product(range(2), EVERY_STATE[:-3]):
        _, info = env.reset(options={"stage": stage, "state": state})
        expected = [bool(problems.allowed(state, action, stage)) for action in CHOICES]
        assert env.action_masks().tolist() == info["action_mask"].tolist() == expected


@pytest.mark.parametrize(
    ("observe", "horizon", "expected"),
    [
        ("scaled", 6, [4 / 6, 0.2, 1, 0]),
        ("scaled", None, [0.2, 1, 0]),
        ("state", 6, [2, 2, 2, 5]),
        ("state", None, [2, 2, 5]),
        ("index", 6, 2 * 18 + 11),
        ("index", None, 11),
    ],
)
def test_an_observation_is_as_the_manual_says(observe, horizon, expected):
    env = make(awkward(horizon), observe=observe)
    assert env.reset(options={"stage": 2, "state": [2, 2, 5]})[0].tolist() == expected


@every_view
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_decode_inverts_observe_and_refuses_all_else(observe, dtype):
    task, modes = make(observe=observe, dtype=dtype).task, np.arange(len(EVERY_STATE))
    for stage in range(HORIZON + 1):
        observations = task.observe(stage, modes, None)
        assert all(each in task.observation_space for each in observations)
        stages, decoded, _ = task.decode(observations)
        assert (stages == stage).all()
        assert np.array_equal(decoded, modes)
    for shift in (1e-3, 1000, np.nan):
        with pytest.raises(InputError, match="not an observation"):
            task.decode(observations[:1] + shift)


def test_a_task_without_an_end_is_truncated_unless_its_state_ends_it():
    env = make(awkward(None), episode_length=2)
    env.reset(seed=0, options={"state": [-4, 0, 5]})
    assert [env.step(0)[2:4] for _ in range(2)] == [(False, False), (False, True)]
    env.reset(seed=0, options={"state": [4, 0, 5], "stage": 1})
    assert env.step(CHOICES.index((4, 1)))[2:4] == (True, False)
    env.reset(options={"state": [6, 0, 5]})
    assert env.step(0)[1:4] == (0, True, False)


@every_view
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("horizon", [HORIZON, None])
def test_episodes_that_end_early_match_single_environments(horizon, mode, observe):
    arguments = {"problem": awkward(horizon), "observe": observe}
    arguments |= {} if horizon else {"episode_length": 4}
    native = cases.make_vec(ID, 4, autoreset_mode=mode, **arguments)
    stock = gym.vector.SyncVectorEnv([lambda: cases.make(ID, **arguments)] * 4, autoreset_mode=mode)
    assert_same(native.reset(seed=0), stock.reset(seed=0))
    act = cases.wildly(native)
    for _ in range(30):
        actions = act(None)
        ours, theirs = native.step(actions), stock.step(actions)
        assert_same(ours[:4], theirs[:4])
        assert_same(ours[4]["action_mask"], theirs[4]["action_mask"])
        if mode is AutoresetMode.DISABLED and (done := ours[2] | ours[3]).any():
            assert_same(*(envs.reset(options={"reset_mask": done}) for envs in (native, stock)))


def test_what_is_hidden_persists_unseen_and_the_belief_follows_bayes_rule():
    envs = cases.make_vec(ID, 500, problem=problems.tiger(), observe="state", render_mode="ansi")
    observations, costs = cases.episodes(envs, cases.constantly(envs))
    assert observations.shape == (5, 500, 2)
    assert (costs == costs[0]).all()
    assert 0.4 < costs.mean() < 0.6
    odds = 4.0 ** (2 * observations[1:, :, 1] - 1).sum(axis=0)
    np.testing.assert_allclose(envs._simulator.states[:, 1], odds / (1 + odds))
    assert "side" not in envs.call("render")[0]
    with pytest.raises(NotApplicableError, match="hides side"):
        envs.task.decode(observations[0])


def test_advance_draws_what_is_hidden_from_the_belief():
    task, rng, zeros = task_of(problems.tiger()), np.random.default_rng(0), np.zeros(20_000, int)
    beliefs = np.tile([0.7, 0.3], (20_000, 1))
    costs, modes, _ = task.advance(0, zeros, beliefs, zeros[:, None], rng.random(20_000))
    chances = {(0, 0): 0.56, (1, 0): 0.14, (0, 1): 0.06, (1, 1): 0.24}
    problems.assert_drawn_from(chances, modes[:, None], costs)


def test_naive_has_the_least_expected_cost_and_random_is_uniform_on_what_is_allowed():
    env = make()
    naive, random = (exactgym.baseline(name, env) for name in ("naive", "random"))
    for state, _, stage in DECISIONS:
        observation, info = env.reset(options={"state": state, "stage": stage})
        means = [
            sum(key[-1] * chance for key, chance in problems.outcomes(state, it, stage).items())
            for it in CHOICES
        ]
        assert means[naive.predict(observation)[0]] == pytest.approx(min(means), abs=1e-3)
        chances = info["action_mask"] / info["action_mask"].sum()
        assert np.array_equal(random.probabilities(observation), chances)
        drawn = random.predict(np.tile(observation, (5000, 1)))[0]
        expected = {(index, 0): chance for index, chance in enumerate(chances) if chance}
        problems.assert_drawn_from(expected, drawn[:, None], np.zeros(5000))
    assert not hasattr(exactgym.baseline("random", "LOB-v0"), "probabilities")
    with pytest.raises(NotApplicableError, match="is not for a finite problem"):
        exactgym.baseline("mlq", env)


def test_the_oracle_earns_the_optimal_cost():
    envs = cases.make_vec(ID, 20_000, problem=awkward())
    agent, (observations, _) = exactgym.baseline("oracle", envs), envs.reset(seed=0)
    totals, is_over = np.zeros(20_000), np.zeros(20_000, dtype=bool)
    for stage in range(HORIZON):
        observations, _, ended, _, info = envs.step(agent.predict(observations)[0])
        totals += ~is_over * problems.DISCOUNT**stage * info["cost"]
        is_over |= ended
    assert abs(totals.mean() - agent.solution.bounds[0]) < 4 * totals.std() / np.sqrt(20_000)


@pytest.mark.parametrize("name", ["FrozenLake-v1", "CliffWalking-v1"])
def test_gymnasiums_own_tasks_keep_their_spaces_and_rewards(name):
    original = gym.make(name)
    env = make(exactgym.FiniteProblem.from_gym(original, discount=0.99), observe="index")
    assert (env.action_space, env.task.cost_scale) == (original.action_space, 1)
    assert env.reset(seed=0)[0] == original.reset(seed=0)[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observe": "pixels"}, "observe cannot be"),
        ({"episode_length": 0}, "episode_length cannot be"),
        ({"episode_length": 5}, "without a last stage"),
        ({"cost_scale": 0}, "cost_scale cannot be"),
        ({"parameters": {"room": 3}}, "file.py:name"),
    ],
)
def test_a_bad_argument_is_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        make(**arguments)


def test_what_is_no_action_or_state_is_refused_and_changes_nothing():
    env, twin, physical = make(), make(), make(action_mode="physical")
    env.reset(seed=0), twin.reset(seed=0), physical.reset(seed=0)
    for action in (-1, len(CHOICES), 0.5, np.inf, np.nan, [0], "0"):
        with pytest.raises(InputError, match="action"):
            env.step(action)
    for state in ([1, 0, 5], [0, 3, 5], [0, 0], [[0, 0, 5]] * 2):
        with pytest.raises(InputError, match=r"level|tide|rows"):
            env.reset(options={"state": state})
    with pytest.raises(InputError, match="whole"):
        physical.step([0.5, 1])
    assert_same(env.step(1), twin.step(1))
