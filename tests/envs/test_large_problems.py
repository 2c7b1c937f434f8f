"""Environments of problems whose feasible sets or solutions are too large to work out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

import exactgym
from exactgym import InputError, Outcome, Problem, Stage, Start, TooLargeError, variables
from exactgym.envs.lookup import task_of
from exactgym.envs.registry import OWN_IDS
from exactgym.oracle.lq.geometry.feasibility import action_bounds, feasible_states
from exactgym.oracle.lq.geometry.guard import Guard
from tests.envs.cases import make
from tests.reference.large_problems import cascade, masses

x, u = variables("x", "u")
FIRST = np.zeros(1, dtype=np.int64)
approx = pytest.approx


def played(env, choose):
    """The most that an episode breaks a constraint, and its cost."""
    env, worst, total = env.unwrapped, -np.inf, 0.0
    env.reset(seed=0)
    problem = env.task.problem
    for stage in range(problem.n_stages):
        mode, state, action = env.mode, env.state, np.asarray(choose(env), dtype=float)
        (executed,) = env.task.to_physical(stage, np.array([mode]), state[None], action[None])
        worst = max(worst, (problem.inequalities[stage, mode] @ np.r_[state, executed, 1]).max())
        total += env.step(action)[4]["cost"]
    return worst, total


def swinging(env):
    """Each force pushes the way that its first mass moves."""
    return np.sign(env.state[[6, 8, 9]] - env.state[[7, 10, 11]] + 1e-9) * env.action_space.high


@pytest.mark.parametrize("function", [feasible_states, action_bounds])
@pytest.mark.parametrize("patient", [False, True])
def test_a_projection_that_blows_up_is_given_up(function, patient):
    with pytest.raises(TooLargeError, match="take too long"):
        function(masses(kicked=False), patient=patient)


@pytest.mark.parametrize("name", OWN_IDS[:2])
@pytest.mark.parametrize("action_mode", ["normalized", "physical"])
def test_masses_that_are_swung_up_come_to_their_limit_and_do_not_pass_it(name, action_mode):
    env = make(name, problem=masses(kicked=False), action_mode=action_mode)
    env.reset(seed=0)
    furthest = []

    def choose(env):
        furthest.append(np.abs(env.state[:6]).max())
        return swinging(env)

    assert played(env, choose)[0] <= 1e-8
    assert max(furthest) == approx(4, abs=1e-4)


def test_a_guard_leaves_the_optimal_actions_alone():
    problem = masses(kicked=False)
    solution = exactgym.solve(problem, method="tree")
    env = make("LQ-v1", problem=problem, action_mode="physical")
    _, cost = played(env, lambda env: solution.action(env.stage, env.mode, env.state))
    assert cost == approx(solution.value(0, 0, problem.start.low), rel=1e-9)


def test_a_start_from_which_the_masses_must_pass_their_limit_is_refused():
    problem = replace(masses(kicked=False), start=Start([3] + [0] * 5 + [9] + [0] * 5))
    with pytest.raises(InputError, match="the start is infeasible"):
        make("LQ-v1", problem=problem)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_guard_allows_just_what_the_worst_scenario_does(unit):
    """To end at 3 or more, two later steps of at most 1 and three losses of 0.5 leave u >= 2.5."""

    def step(most):
        outcomes = [Outcome(0.5, [x + u]), Outcome(0.5, [x + u - 0.5 * unit])]
        return Stage(cost=u**2, subject_to=[u >= 0, u <= most * unit], outcomes=outcomes)

    last = Stage(cost=u**2, subject_to=[x >= 3 * unit, u == 0])
    stages = [step(9), step(1), step(1), last]
    guard = Guard.of(Problem.from_stages(stages, states=[x], actions=[u], start=[0.0]))
    given, modes = np.array([[0.0], [2.4], [2.5], [7.0]]) * unit, np.zeros(4, dtype=np.int64)
    executed = guard.nearest(0, modes, np.zeros((4, 1)), given)
    assert executed[:2] == approx(2.5 * unit, rel=1e-5)
    assert (executed[2:] == given[2:]).all()
    states = np.array([[-6.6], [-6.4]]) * unit
    assert guard.allows(0, modes[:2], states).tolist() == [False, True]


@pytest.mark.slow
def test_lq_v0_takes_the_ranges_of_lq_v1_where_it_cannot_solve():
    old, new = (make(name, problem=cascade(24, [0.5, 1, 1.5])) for name in OWN_IDS[:2])
    assert (old.unwrapped.task.reach.actions == new.unwrapped.task.reach.actions).all()
    old.action_space.seed(0)
    assert played(old, lambda env: env.action_space.sample())[0] <= 1e-9


def test_each_of_sixty_plants_gets_the_range_that_a_linear_program_finds():
    rng, (flow, hydro) = np.random.default_rng(0), variables("flow", "hydro")
    plants = variables(*(f"plant{index}" for index in range(60)))
    low, weights = rng.uniform(0, 1, 60), rng.uniform(0.5, 2, 60)
    high = low + rng.uniform(0, 3, 60) * (rng.random(60) < 0.9)
    output = [float(weight) * plant for weight, plant in zip(weights, plants, strict=True)]
    rules = [sum(output[:30]) + hydro - flow == 45, sum(output[30:]) + flow >= 60]
    rules += [hydro >= 0, hydro <= x, flow >= -5, flow <= 5]
    for plant, least, most in zip(plants, low.tolist(), high.tolist(), strict=True):
        rules += [plant >= least, plant <= most]
    stage = Stage(cost=sum(plants), subject_to=rules, next_state=[x - hydro])
    problem = Problem.from_stages([stage], states=[x], actions=[hydro, *plants, flow], start=[9.0])
    task, state = task_of("LQ-v1", problem=problem), np.array([[9.0]])
    chosen = task.from_normalized(0, FIRST, state, rng.uniform(-1, 1, (1, 62)))
    ranges = task.action_range(0, FIRST, state, chosen)[:2, 0]
    A, E = problem.inequalities[0, 0], problem.equalities[0, 0]
    for action in range(62):
        known = np.r_[9.0, chosen[0, :action], np.zeros(62 - action), 1]
        rows = A[:, 1 + action : -1], 1e-9 - A @ known, E[:, 1 + action : -1], -E @ known
        first = np.eye(62 - action)[0]
        ends = [linprog(sign * first, *rows, bounds=(None, None)).x[0] for sign in (1, -1)]
        assert ranges[:, action] == approx(ends, abs=1e-6)


def test_the_range_of_lq_v1_reaches_a_kink_of_the_cost():
    stage = Stage(cost=abs(u - 700), subject_to=[u >= 0], next_state=[x])
    problem = Problem.from_stages([stage], states=[x], actions=[u], start=[0.0])
    assert 700 < task_of("LQ-v1", problem=problem).reach.actions[1, 0] < 16 * 700
