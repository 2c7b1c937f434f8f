import json
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import exactgym
from exactgym import InputError, NotApplicableError, Start, TooLargeError, baseline, score, solve
from exactgym.envs.lookup import task_of
from exactgym.envs.registry import LARGE_IDS, LQ_IDS, OWN_IDS
from exactgym.oracle.core.sampling.moments import Moments, t_quantile
from exactgym.oracle.lq.solution import Solution, optimum_of
from exactgym.scoring import episodes as episodes_module
from exactgym.scoring import rollout
from exactgym.scoring.evaluation import evaluate
from tests.scoring.toys import guessing, guessing_problem, seen, zero

SLOW_IDS = ("LOBHighFrequency-v0", *LARGE_IDS)
EVERY_ID = [
    pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_IDS))
    for name in LQ_IDS
    if name not in OWN_IDS
]


def zeros(observations):
    return np.zeros(len(observations))


zeros.is_deterministic = True


@pytest.mark.parametrize("name", EVERY_ID)
def test_the_oracle_has_no_regret(name):
    result = score(baseline("oracle", name), name, episodes=200)
    assert result.interval[0] == 0
    if math.isinf(result.error_bound):  # Only bounds are known, and the policy meets the upper one.
        assert result.interval[1] <= 2 * result.oracle_gap <= 0.02 * abs(result.optimal_cost)
        return
    allowed = 1e-9 * abs(result.optimal_cost) + 2 * result.error_bound
    assert abs(result.cost - result.optimal_cost) <= allowed
    assert max(map(abs, result.by_stage)) <= allowed
    assert result.interval[1] <= allowed + result.error_bound


@pytest.mark.parametrize("name", EVERY_ID)
def test_the_oracles_simulated_costs_average_to_the_solvers_value(name):
    totals = rollout(baseline("oracle", name), name, episodes=4000, seed=0).costs.sum(axis=1)
    value, (low, high) = optimum_of(solve(name))
    assert abs(totals.mean() - value) <= 4 * stats.sem(totals) + (high - low) + 1e-9 * abs(value)


def test_enumeration_gives_the_closed_form_by_stage():
    result = score(zero, guessing(stages=4, chance=0.25))
    assert (result.method, result.exact, result.episodes) == ("exact", True, 8)
    assert result.note.startswith("This assumes")
    assert result.by_stage == pytest.approx([0, 0.25, 0.25, 0.25])
    assert (result.optimal_cost, result.cost, result.gap) == pytest.approx((4, 4.75, 0.1875))
    assert result.interval == (result.regret, result.regret)


@pytest.mark.parametrize(
    ("name", "agent", "optimum", "cost"),
    [
        ("MultiVenueLOB-v0", "naive", 74.1131606534, 77.57302714),
        ("Electricity-v0", "mlq", 308265.6282, 86679621.57),
    ],
)
def test_enumeration_gives_independently_computed_costs(name, agent, optimum, cost):
    result = score(baseline(agent, name), name)
    assert result.exact
    assert (result.optimal_cost, result.cost) == pytest.approx((optimum, cost), rel=1e-8)


def test_each_sampled_advantage_is_the_action_value_less_the_value():
    task, found = task_of("LOB-v0"), []
    solution = exactgym.solve(task)
    evaluate(baseline("random", task), task, episodes=50, seed=0, observe=found.append)
    assert len(found) == task.problem.n_stages
    for each in found:
        place = (each.nodes.stage, each.nodes.modes, each.nodes.states)
        direct = solution.q_value(*place, each.actions) - solution.value(*place)
        np.testing.assert_allclose(each.advantages, direct, rtol=1e-9, atol=1e-7)


def test_the_interval_covers_the_even_splits_known_regret_95_times_in_100():
    task, regret = task_of("LOB-v0"), 21822.4283393 - 19882.4871018
    agent = baseline("naive", task)
    intervals = [
        score(agent, task, episodes=200, seed=seed, method="sampled").interval
        for seed in range(400)
    ]
    covered = sum(low <= regret <= high for low, high in intervals)
    assert stats.binomtest(covered, 400, 0.95).pvalue > 0.01


def test_the_interval_covers_a_skewed_mean_where_students_falls_short():
    samples = np.random.default_rng(0).lognormal(size=(4000, 100))
    mean = math.exp(0.5)
    ours = np.mean(
        [low <= mean <= high for low, high in (Moments.of(s).interval() for s in samples)]
    )
    students = np.mean(stats.ttest_1samp(samples, mean, axis=1).pvalue > 0.05)
    assert students < 0.93
    assert 0.94 < ours < 0.96


@given(st.lists(st.floats(-100, 100), min_size=2, max_size=30), st.integers(1, 29))
def test_moments_of_parts_add_up_to_those_of_the_whole(numbers, cut):
    sample, cut = np.array(numbers), min(cut, len(numbers) - 1)
    both = Moments() + Moments.of(sample[:cut]) + Moments.of(sample[cut:])
    central = [len(sample) * np.mean((sample - sample.mean()) ** power) for power in (2, 3)]
    assert (both.mean, both.squares, both.cubes) == pytest.approx(
        [sample.mean(), *central], abs=1e-6
    )


@pytest.mark.parametrize("freedom", [1, 998, 999, 10**4, 10**12])
def test_the_quantile_is_students(freedom):
    assert t_quantile(freedom) == pytest.approx(stats.t.ppf(0.975, freedom), abs=1e-8)


def test_a_regret_that_lies_in_a_few_episodes_comes_with_a_caution():
    rare = score(zeros, guessing(chance=0.002), episodes=500, method="sampled", batched=True)
    common = score(zeros, guessing(chance=0.3), episodes=500, method="sampled", batched=True)
    assert "A few episodes" in rare.note
    assert "A few episodes" not in common.note


def test_one_seed_gives_every_agent_the_same_scenarios_whatever_their_number():
    naive = rollout(baseline("naive", "LOB-v0"), "LOB-v0", episodes=30, seed=0)
    random = rollout(baseline("random", "LOB-v0"), "LOB-v0", episodes=20, seed=0)
    other = rollout(baseline("naive", "LOB-v0"), "LOB-v0", episodes=30, seed=1)
    np.testing.assert_array_equal(naive.modes[:20], random.modes)
    assert (naive.modes != other.modes).any()


@pytest.mark.parametrize("method", ["sampled", "exact"])
def test_the_score_does_not_depend_on_how_the_work_is_cut_up(method, monkeypatch):
    task = task_of("Electricity-v0")
    whole = score(baseline("naive", task), task, episodes=100, method=method)
    monkeypatch.setattr(episodes_module, "MAX_BATCH", 7)
    monkeypatch.setattr("exactgym.scoring.advantages._CHUNK_ENTRIES", 300)
    cut = score(baseline("naive", task), task, episodes=100, method=method)
    assert (*cut.by_stage, *cut.interval) == pytest.approx((*whole.by_stage, *whole.interval))
    assert cut.episodes == whole.episodes


def test_many_episodes_take_no_more_memory_than_few():
    task, peaks = guessing(), []
    for episodes in (40_000, 400_000):
        tracemalloc.start()
        score(zeros, task, episodes=episodes, method="sampled", batched=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("method", ["sampled", "exact"])
def test_the_tree_oracle_is_asked_for_each_value_once(method, monkeypatch):
    task, asked, value = task_of("MultiVenueLOB-v0"), [], Solution.value
    solution = exactgym.solve(task, method="tree")
    optimum = score(baseline("naive", task), task, solution=solution).optimal_cost

    def counted(self, stage, modes, states):
        asked.extend((stage, mode, *state) for mode, state in zip(modes, states, strict=True))
        return value(self, stage, modes, states)

    monkeypatch.setattr(Solution, "value", counted)
    score(baseline("naive", task), task, episodes=100, method=method, solution=solution)
    assert optimum == pytest.approx(74.1131606534, rel=1e-9)
    assert len(asked) == len(set(asked)) > 1


@pytest.mark.parametrize("agent", ["oracle", "mlq"])
def test_a_bounded_solution_is_never_exact_and_its_interval_holds_the_truth(agent):
    task = task_of("Electricity-v0", periods=6)
    rough = exactgym.solve(task, tolerance=1e-3)
    player = baseline(agent, task, **({"solution": rough} if agent == "oracle" else {}))
    truth, result = score(player, task), score(player, task, solution=rough)
    assert truth.exact
    assert (result.method, result.exact) == ("exact", False)
    assert result.error_bound == rough.error_bound > 0
    assert result.interval[0] <= truth.regret <= result.interval[1]
    assert result.gap_interval[0] <= truth.gap <= result.gap_interval[1]
    assert result.optimal_interval[0] <= 255684.0252 <= result.optimal_interval[1]
    assert result.cost == pytest.approx(truth.cost, rel=1e-9)


def test_a_start_with_finitely_many_outcomes_is_enumerated():
    result = score(zero, guessing(stages=2, start=Start([3.0], zero_probabilities=[0.2])))
    assert result.exact
    assert result.by_stage == pytest.approx([0.8 * 9, 0.25])


def test_the_optimal_cost_of_a_continuous_start_is_a_sharp_estimate_and_says_so():
    x, u = exactgym.variables("x", "u")
    stage = exactgym.Stage(cost=(u - x) ** 2, subject_to=[u >= 0, u <= 1])
    start = Start([-1.0], high=[3.0], zero_probabilities=[0.25])
    problem = exactgym.Problem.from_stages([stage], states=[x], actions=[u], start=start)
    result = score(baseline("oracle", problem), problem, episodes=10)
    low, high = result.optimal_interval
    assert low < 0.75 * (1 / 3 + 8 / 3) / 4 < high
    assert high - low < 0.004  # Plain Monte Carlo on as many draws would give 0.011.
    assert not result.exact
    assert "optimal cost is an estimate" in result.note
    with pytest.raises(NotApplicableError, match="start is random"):
        score(zero, problem, method="exact")


def test_an_optimal_cost_of_zero_gives_no_nan():
    task = guessing(fee=0.0)
    perfect, poor = score(lambda o: seen(task, o)[1], task), score(zero, task)
    assert (perfect.gap, perfect.gap_interval) == (0, (0, 0))
    assert (poor.regret, poor.gap) == (pytest.approx(0.75), math.inf)
    assert json.loads(json.dumps(poor.to_dict(), allow_nan=False))["gap"] is None


def test_an_optimum_far_below_the_cost_of_random_play_is_not_rounded_to_zero():
    x, u = exactgym.variables("x", "u")
    stage = exactgym.Stage(cost=x**2 + u**2, next_state=[3 * x + u])
    problem = exactgym.Problem.from_stages([stage] * 30, states=[x], actions=[u], start=[1.0])
    task, riccati = task_of(problem, action_mode="physical"), (9 + math.sqrt(85)) / 2

    def deadbeat(observation):
        return -3 * task.decode(observation[None])[2][0]

    result = score(deadbeat, task)
    assert (result.optimal_cost, result.cost) == pytest.approx((riccati, 10), rel=1e-9)


def test_the_gap_is_positive_under_a_negative_optimal_cost():
    assert score(zero, guessing(fee=-1.0)).gap == pytest.approx(0.1875)


def test_a_solution_that_the_agent_beats_is_refused_as_wrong(monkeypatch):
    task, value = guessing(fee=1.5), Solution.value  # A task of its own: optima are remembered.
    monkeypatch.setattr(Solution, "value", lambda self, *place: value(self, *place) + 0.01)
    with pytest.raises(exactgym.UnsolvableError, match="cheaper than the solution's optimum"):
        score(lambda o: seen(task, o)[1], task)


def test_ctrl_c_in_an_endless_score_is_not_taken_for_the_agents_error():
    seen_so_far = []

    def agent(observations):
        seen_so_far.append(len(observations))
        if sum(seen_so_far) > 100_000:
            raise KeyboardInterrupt
        return zeros(observations)

    with pytest.raises(KeyboardInterrupt):
        score(agent, guessing(), episodes=10**12, batched=True)
    with pytest.raises(InputError, match="episodes"):
        score(zero, guessing(), episodes=10**400)


def test_too_much_work_is_refused_before_it_starts():
    with pytest.raises(TooLargeError, match="nodes"):
        score(zero, guessing(stages=60), method="exact")
    with pytest.raises(TooLargeError, match="too many to keep"):
        rollout(zero, guessing(), episodes=10**12, seed=0)


def test_another_problems_solution_is_refused():
    with pytest.raises(InputError, match="another problem"):
        score(zero, guessing(), solution=exactgym.solve(guessing_problem(chance=0.5)))


@settings(max_examples=60)
@given(
    name=st.sampled_from(["episodes", "seed", "method", "solution", "batched"]),
    odd=st.sampled_from([-1, 2.5, "many", math.nan, [3], np.ones(2), {}]),
)
def test_an_odd_argument_is_refused_by_name(name, odd):
    with pytest.raises(InputError, match=name):
        score(zero, "LOB-v0", **{name: odd})
