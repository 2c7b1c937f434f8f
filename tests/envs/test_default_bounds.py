"""A default bound for a missing bound shapes the normalised map, and changes no feasible action."""

import numpy as np
import pytest

import exactgym
from exactgym import Outcome, Problem, Stage, variables
from exactgym.baselines.trials import try_out
from exactgym.envs.lookup import task_of
from exactgym.envs.registry import OWN_IDS
from exactgym.scoring.evaluation import rollout
from tests.envs.cases import episode, episodes, make, make_vec, optimally

x, u, v, w = variables("x", "u", "v", "w")
approx = pytest.approx


def suppliers(unit=1.0):
    """A demand of 100, met by a supplier at 1, a backup at 2 or a fine of 1000."""
    rules = [u >= 0, v >= 0, w >= 0, u + v + w >= 100 * unit]
    stage = Stage(cost=u + 2 * v + 1000 * w, subject_to=rules, next_state=[x + v])
    return Problem.from_stages([stage], states=[x], actions=[u, v, w], start=[0.0])


def overshoot():
    """Without its inequalities the first action is 50, and the second must then be too."""
    first = Stage(cost=(u - 50) ** 2, subject_to=[u >= 0], next_state=[u])
    second = Stage(cost=1e4 * u**2, subject_to=[u >= x])
    return Problem.from_stages([first, second], states=[x], actions=[u], start=[0.0])


@pytest.mark.parametrize("name", OWN_IDS[:2])
def test_buying_all_from_the_backup_costs_100_more(name):
    env = make(name, problem=suppliers(), action_mode="physical").unwrapped
    assert episode(env, lambda _: [0, 100, 0])[1].tolist() == [200]
    result = exactgym.score(lambda _: [0, 100, 0], env)
    assert result.regret == approx(100)
    assert "clipped" not in result.note


@pytest.mark.parametrize("name", ["Electricity-v0", "Inventory-v0"])
def test_a_built_in_default_bound_changes_no_physical_action(name):
    env = make(name, action_mode="physical").unwrapped
    env.reset(seed=0)
    large = 10 * env.action_space.high
    (expected,) = env.task.problem.cost(0, np.array([env.mode]), env.state[None], large[None])
    assert env.step(large)[4]["cost"] == approx(expected)


def test_physical_orders_in_their_space_keep_observations_in_theirs():
    env = make("Inventory-v0", action_mode="physical")
    for end in (env.action_space.low, env.action_space.high):
        assert all(each in env.observation_space for each in episode(env, lambda _: end)[0])  # noqa: B023


def test_the_observations_of_lq_v1_hold_any_feasible_action():
    env = make("LQ-v1", problem=suppliers(), action_mode="physical")
    assert episode(env, lambda _: [0, 1e12, 0])[0][-1] in env.observation_space


@pytest.mark.parametrize("action_mode", ["normalized", "physical"])
def test_a_baseline_is_scored_for_the_action_that_it_chose(action_mode, caplog):
    task = task_of(overshoot(), action_mode=action_mode)
    agent = exactgym.baseline("mlq", task)
    assert rollout(agent, task, episodes=1, seed=0).actions.ravel() == approx([50, 50])
    assert exactgym.score(agent, task).regret == approx(1e4 * 50**2 - 50**2 * 1e4 / (1e4 + 1))
    assert try_out(task, agent._decide, 1).cost == approx(1e4 * 50**2)
    assert not caplog.text


def test_a_baseline_says_once_that_a_normalized_action_cannot_carry_its_choice(caplog):
    env = make("LQ-v0", problem=overshoot())
    agent = exactgym.baseline("mlq", env)
    for _ in range(2):
        assert agent.predict(env.reset()[0])[0] == [1]
    assert caplog.text.count("u = 50 is feasible at stage 0") == 1


@pytest.mark.parametrize(("backup", "said"), [(-1e-9, False), (-0.01, True)])
def test_the_note_says_when_physical_actions_were_clipped(backup, said):
    result = exactgym.score(
        lambda _: [100, backup, 0], task_of(suppliers(), action_mode="physical")
    )
    assert ("clipped" in result.note) == said


def test_rounding_past_the_normalized_box_is_not_called_clipping():
    assert "clipped" not in exactgym.score(lambda _: [1 + 1e-7, 0, 0], suppliers()).note


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_in_lq_v1_half_an_action_buys_about_the_demand_from_any_supplier(unit):
    task = task_of("LQ-v1", problem=suppliers(unit))
    bought = task.to_physical(0, np.zeros(3, int), np.zeros((3, 1)), np.eye(3) / 2).diagonal()
    assert (70 * unit < bought).all()
    assert (bought < 250 * unit).all()


def test_a_bare_problem_keeps_the_ranges_of_lq_v0():
    task = task_of(suppliers(), action_mode="physical")
    assert (task.name, task.action_space.high.tolist()) == ("LQ-v0", [256, 1, 100])


def stocking_up():
    stages = [
        Stage(cost=(1 + t) * u, subject_to=[u >= 0, x + u >= 30], next_state=[x + u - 30])
        for t in range(40)
    ]
    return Problem.from_stages(stages, states=[x], actions=[u], start=[0.0])


def producing_to_sell():
    rules = [u >= 0, v >= 0, v <= x]
    stage = Stage(cost=u**2 - 900 * v, subject_to=rules, next_state=[x + u - v])
    return Problem.from_stages([stage] * 3, states=[x], actions=[u, v], start=[0.0])


def steadying():
    kicks = [Outcome(0.5, [1.5 * x + 1e-3 * u + kick]) for kick in (-1, 1)]
    stage = Stage(cost=x**2 + 1e-6 * u**2, outcomes=kicks)
    return Problem.from_stages([stage] * 20, states=[x], actions=[u], start=[0.0])


@pytest.mark.parametrize("build", [suppliers, overshoot, stocking_up, producing_to_sell, steadying])
def test_the_ranges_of_lq_v1_hold_the_optimal_actions_and_are_not_far_wider(build, caplog):
    envs, solution = make_vec("LQ-v1", 32, problem=build()), exactgym.solve(build())
    episodes(envs, optimally(envs.task, solution))
    assert not caplog.text
    if build is not overshoot:
        oracle = exactgym.baseline("oracle", envs.task)
        largest = np.abs(rollout(oracle, envs.task, episodes=32, seed=0).actions).max()
        assert envs.task.reach.actions[1, 0] < 32 * largest


def test_lq_v0_works_out_its_ranges_once(monkeypatch, tmp_path):
    monkeypatch.setenv("EXACTGYM_CACHE", str(tmp_path))

    def widest():
        task = task_of("LQ-v0", problem=overshoot())
        return task.to_physical(0, np.array([0]), np.zeros((1, 1)), np.ones((1, 1))).item()

    first = widest()
    monkeypatch.setattr("exactgym.oracle.lq.solve.afresh", None)
    assert widest() == first


@pytest.mark.parametrize("name", ["LQ-v0", "LQ-v1"])
def test_a_reward_is_minus_the_cost_over_the_given_scale(name):
    env = make(name, problem=suppliers(), action_mode="physical", cost_scale=50)
    env.reset(seed=0)
    assert env.step(np.array([100.0, 0.0, 0.0]))[1] == -2
