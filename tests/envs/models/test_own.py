"""LQ-v0 and RandomLQ-v0: problems for which no model says how to observe and act on them."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import exactgym
from exactgym import InputError, Outcome, Problem, Stage, Start, TooLargeError, variables
from exactgym.envs import lookup
from exactgym.envs.lookup import task_of
from tests.envs.cases import BATTERY, constantly, episode, episodes, make, make_vec, wildly
from tests.reference.problems import wide_problem
from tests.reference.tree_qp import tree_value

x, u, v = variables("x", "u", "v")
approx = pytest.approx


def chain_of(*stages, actions=(u,), **options):
    return Problem.from_stages(stages, states=[x], actions=actions, **{"start": [0.0]} | options)


def climb(start=0.0):
    """Four steps of at most 1 must end at 3, though each may slip back by 0.2."""
    slips = [Outcome(0.5, [x + u]), Outcome(0.5, [x + u - 0.2])]
    step = Stage(cost=u**2, subject_to=[u >= -1, u <= 1], outcomes=slips)
    last = Stage(cost=u**2, subject_to=[u >= -1, u <= 1, x + u >= 3], next_state=[x + u])
    return chain_of(step, step, step, last, start=start if isinstance(start, Start) else [start])


def range_at_start(problem):
    task = task_of(problem)
    actions = np.zeros((1, problem.n_actions))
    return task.action_range(0, task.start.modes[:1], task.start.low[None], actions)[:, 0].T


def test_actions_map_onto_what_keeps_the_rest_of_the_episode_feasible():
    assert range_at_start(climb()) == approx(np.array([[0.6, 1.0, 0.8]]))
    envs = make_vec("LQ-v0", 64, problem=climb())
    observations, _ = episodes(envs, constantly(envs, -1))
    assert envs.task.decode(observations[-1])[2] == approx(3)


def test_the_first_action_of_the_smallest_problem_with_a_kink_stops_at_a_half():
    a, b = variables("a", "b")
    rules = {"subject_to": [u >= 0, u <= a], "next_state": [a - 2 * u, b]}
    stages = [Stage(cost=(u - b) ** 2, **rules), Stage(cost=u**2, **rules)]
    problem = Problem.from_stages(stages, states=[a, b], actions=[u], start=[1, 5])
    env = make("LQ-v0", problem=problem)
    assert episode(env, lambda observation: [1 - 2 * observation[1]])[1].sum() == approx(20.25)


def test_each_action_leaves_room_for_those_after_it():
    stage = Stage(cost=u**2 + v**2, subject_to=[u + v == 5, v >= 1, v <= 2])
    env = make("LQ-v0", problem=chain_of(stage, actions=[u, v]))
    costs = [episode(env, constantly(env, end))[1].item() for end in (-1, 0, 1)]
    assert costs == approx([3**2 + 2**2, 3.5**2 + 1.5**2, 4**2 + 1**2])


@pytest.mark.parametrize("start", [-0.5, Start([-0.5], high=[1]), Start([-0.5], high=[-0.39])])
def test_a_start_that_can_be_infeasible_is_refused(start):
    with pytest.raises(InputError, match=r"start is infeasible.*-0\.5"):
        make("LQ-v0", problem=climb(start))


def test_a_start_on_the_edge_of_what_is_feasible_is_accepted():
    assert range_at_start(climb(-0.4)) == approx(np.ones((1, 3)))


def test_a_mode_that_never_comes_may_be_infeasible():
    usual, impossible = Stage(subject_to=[u >= 1, u <= 2]), Stage(subject_to=[u >= 1, u <= 0])
    assert range_at_start(chain_of([usual, impossible])) == approx(np.array([[1, 2, 1.5]]))


@pytest.mark.parametrize(("bound", "naive"), [([], 0), ([u >= 3], 3), ([u <= -300], -300)])
def test_without_a_bound_the_naive_choice_is_nearest_zero(bound, naive):
    ((low, high, middle),) = range_at_start(chain_of(Stage(cost=(u - 7) ** 2, subject_to=bound)))
    assert middle == naive
    assert low <= (naive if naive < 0 else 7) <= high


def test_a_default_bound_gives_way_to_a_true_bound():
    """Optimal paths keep x at 0, but an agent can push the second bound past the default bound."""
    push = Stage(cost=u**2, subject_to=[u >= -1, u <= 1], next_state=[1000 * u])
    for bound, end in ((u >= x, 1), (u <= x, -1)):
        env = make("LQ-v0", problem=chain_of(push, Stage(cost=u**2, subject_to=[bound])))
        for second in (-1, 1):
            actions = iter([[end], [second]])
            assert episode(env, lambda _: next(actions))[1].tolist() == [1, 1000**2]  # noqa: B023


def test_an_unbounded_range_holds_the_optimal_action_in_a_scenario_that_no_sample_meets():
    """The target doubles with chance 0.01 a stage, so in 16 stages it can reach 2¹⁵."""
    moves = [Outcome(0.01, [2 * x]), Outcome(0.5, [x / 2]), Outcome(0.49, [x / 3])]
    stages = [Stage(cost=(u - x) ** 2, outcomes=moves)] * 16
    task = task_of(chain_of(*stages, start=Start([0.0], high=[1.0])), action_mode="physical")
    assert 2**15 <= task.action_space.high[0] <= 2**17


def doubling(stages):
    """The state doubles only under the highest action, which random episodes seldom come near."""
    stage = Stage(subject_to=[u >= 0, u <= 2 * x], next_state=[u])
    return chain_of(*[stage] * stages, start=[1.0])


def test_an_episode_that_overflows_ends_in_an_error_and_the_next_one_is_sound():
    env = make("LQ-v0", problem=doubling(520)).unwrapped
    with pytest.raises(TooLargeError, match="floating point"):
        episode(env, constantly(env, 1))
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])
    episode(env, constantly(env))
    assert env.state == [1]


def test_a_problem_whose_usual_episodes_overflow_is_refused():
    growing = Stage(cost=x**2, subject_to=[u >= 0, u <= 1], next_state=[1e6 * x])
    with pytest.raises(TooLargeError, match="floating point"):
        make("LQ-v0", problem=chain_of(*[growing] * 30, start=[1.0]))


@pytest.mark.parametrize("gain", [1e6, 1e20, 1e40, 1e60])
def test_a_badly_scaled_problem_keeps_its_bounds_or_is_refused(gain):
    stage = Stage(subject_to=[u >= 0, u <= 1, u <= 1e6 * (x + 1)], next_state=[gain * (x + u)])
    try:
        env = make("LQ-v0", problem=chain_of(stage, stage), action_mode="physical")
    except (InputError, exactgym.UnsolvableError):
        assert gain > 1e20
    else:
        assert (env.action_space.low, env.action_space.high) == (0, 1)


def test_a_problem_a_file_and_its_content_make_the_same_environment(tmp_path):
    problem, path = exactgym.read_problem(BATTERY), tmp_path / "battery.json"
    exactgym.write_problem(problem, path)
    played = []
    for given in (problem, BATTERY, path, json.loads(path.read_text())):
        env = make("LQ-v0", problem=given)
        played.append(episode(env, wildly(env), seed=0)[0])
    assert np.ptp(played, axis=0).max() == 0


def test_a_file_is_read_afresh_each_time(tmp_path):
    path = tmp_path / "climb.toml"
    for start in (0.0, 0.5):
        exactgym.write_problem(climb(start), path, overwrite=True)
        assert task_of(path).start.state == [start]


def test_the_spec_of_a_users_problem_is_json_and_makes_it_again():
    spec = lookup.make(climb(), action_mode="physical").spec
    again = task_of(gym.make(spec.from_json(spec.to_json())))
    assert (again.problem, again.action_mode) == (climb(), "physical")


def test_parameters_change_a_files_problem():
    assert make("LQ-v0", parameters={"hours": 3}).unwrapped.task.problem.n_stages == 3
    with pytest.raises(InputError, match="parameters"):
        make("LQ-v0", problem=climb(), parameters={"hours": 3})


def test_a_problem_is_required_and_needs_a_start():
    with pytest.raises(InputError, match="problem is required"):
        gym.make("exactgym/LQ-v0")
    with pytest.raises(InputError, match="no start"):
        make("LQ-v0", problem=replace(climb(), start=None))


def test_the_environments_tolerance_is_the_default_and_zero_overrides_it():
    problem = task_of("Electricity-v0", periods=6).problem
    env = make("LQ-v0", problem=problem, tolerance=1e-3)
    assert 0 < exactgym.solve(env).error_bound <= 1e-3 * 255684.1
    assert exactgym.solve(env, tolerance=0).error_bound == 0


@pytest.mark.parametrize(
    "instances", [range(10), pytest.param(range(10, 80), marks=pytest.mark.slow)]
)
def test_no_actions_lead_a_random_problem_to_an_infeasible_state(instances):
    for instance in instances:
        sizes = {"states": 2 + instance % 3, "modes": 2 + instance % 2}
        envs = make_vec("RandomLQ-v0", 50, instance=instance, **sizes)
        solution, rng = exactgym.solve(envs, method="tree"), np.random.default_rng(instance)
        observations, _ = episodes(envs, lambda _: rng.choice([-1, 1, 1], (50, 1)))  # noqa: B023
        for stage, batch in enumerate(observations[:-1]):
            assert np.isfinite(solution.value(stage, *envs.task.decode(batch)[1:])).all(), instance


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 120), marks=pytest.mark.slow)])
def test_no_actions_lead_a_problem_of_any_form_to_an_infeasible_state(seeds):
    """Vector actions, equalities, affine terms, noise and missing bounds, all at random."""
    played = 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        problem = wide_problem(rng)
        problem = replace(problem, start=Start(0.3 * rng.standard_normal(problem.n_states)))
        if np.isinf(tree_value(problem, 0, 0, problem.start.state)):
            with pytest.raises(InputError, match="infeasible"):
                make("LQ-v0", problem=problem)
            continue
        envs, played = make_vec("LQ-v0", 30, problem=problem), played + 1
        solution, space = exactgym.solve(problem), envs.single_observation_space
        observations, _ = episodes(envs, wildly(envs))
        assert ((space.low <= observations) & (observations <= space.high)).all(), seed
        for stage, batch in enumerate(observations[:-1]):
            place = (stage, *envs.task.decode(batch)[1:])
            u = envs.task.to_physical(*place, rng.choice([-1, 1], envs.action_space.shape))
            assert np.isfinite(solution.q_value(*place, u)).all(), seed
        assert exactgym.score(exactgym.baseline("oracle", envs), envs, episodes=50).regret < 1e-9
    assert played > len(seeds) / 4
