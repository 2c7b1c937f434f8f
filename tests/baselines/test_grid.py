"""The `grid` baseline."""

import tracemalloc

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from exactgym import Problem, Stage, TooLargeError, baseline, solve, variables
from exactgym.baselines.grid.agent import estimate
from exactgym.baselines.grid.interpolation import interpolate
from exactgym.envs.lookup import task_of
from tests.baselines.helpers import act, exact_cost, random_tasks, scalar, two_valleys, u, x
from tests.reference.tree_qp import tree_value

SHAPE = (5, 3, 4)
NODES = np.stack(np.indices(SHAPE), axis=-1).astype(float)


def read(table, positions, is_quadratic, guide=None):
    guide = np.zeros((4, 4)) if guide is None else guide
    scratch = np.empty(8), np.empty(8, np.int64)
    return np.array(
        [
            interpolate(table.ravel(), guide, np.array(SHAPE), p, is_quadratic, *scratch)
            for p in positions
        ]
    )


def at_start(agent):
    return agent.value(0, agent.task.start.modes[0], agent.task.start.state)


def test_linear_interpolation_is_scipys():
    rng = np.random.default_rng(0)
    table = rng.normal(size=SHAPE)
    positions = np.vstack([rng.random((50, 3)) * (np.array(SHAPE) - 1), NODES.reshape(-1, 3)])
    expected = RegularGridInterpolator([range(n) for n in SHAPE], table)(positions)
    assert read(table, positions, False) == pytest.approx(expected)


def test_quadratic_interpolation_reproduces_a_quadratic_and_outside_is_never_below_its_guide():
    rng = np.random.default_rng(0)
    guide = rng.normal(size=(4, 4))
    guide += guide.T

    def quadratic(positions):
        return ((positions @ guide[:3, :3] + 2 * guide[3, :3]) * positions).sum(axis=-1)

    inside, outside = rng.random((50, 3)) * (np.array(SHAPE) - 1), rng.normal(0, 6, (50, 3))
    assert read(quadratic(NODES), inside, True, guide) == pytest.approx(quadratic(inside))
    assert (read(quadratic(NODES), outside, True, guide) >= quadratic(outside) - 1e-9).all()


@pytest.mark.parametrize(
    ("name", "arguments", "resolution", "known", "error"),
    [
        ("LOB-v0", {}, 40, 19882.4871018, 1e-5),
        ("LOB-v0", {"resilience": 1}, 40, 44826.160, 1e-3),
        ("MultiVenueLOB-v0", {}, 6, 74.1131606534, 1e-5),
        ("Electricity-v0", {}, (2000, 10), 308265.6282, 1e-3),
    ],
)
def test_a_modest_grid_is_near_the_known_optimum(name, arguments, resolution, known, error):
    agent = baseline("grid", task_of(name, **arguments), resolution=resolution)
    assert at_start(agent) == pytest.approx(known, rel=error)


def test_the_linear_scheme_converges_with_the_square_of_the_cell():
    options = {"interpolation": "linear", "box": ([0, 0], [10_000, 10])}
    values = [at_start(baseline("grid", "LOB-v0", resolution=n, **options)) for n in (11, 81)]
    coarse, fine = np.abs(np.array(values) / 19882.4871018 - 1)
    assert fine < min(coarse / 20, 1e-3)


@pytest.mark.slow
def test_five_hundred_stages_on_a_lopsided_grid_stay_stable():
    task = task_of("LOBHighFrequency-v0")
    values, _ = estimate(task, task.start.modes, task.start.state[None], resolution=(16, 4))
    assert values == pytest.approx([23615.8432239], rel=0.01)


@pytest.mark.slow
def test_the_search_is_not_trapped_by_ripples_in_a_flat_cost_to_go():
    task, modes = task_of("LOBHighFrequency-v0"), np.full(500, 10)
    agent, solution = baseline("grid", task, resolution=(25, 5)), solve(task.problem)
    states = np.random.default_rng(0).uniform([1900, 1], [4100, 3.4], (500, 2))  # In its box.
    costs = solution.q_value(400, modes, states, act(agent, 400, modes, states))
    assert costs == pytest.approx(solution.value(400, modes, states), abs=2)  # Of about 10,000.


def test_states_that_matter_only_together_share_an_axis():
    agent = baseline("grid", "Electricity-v0", resolution=(50, 5))
    assert (agent.axes, agent.resolution) == (("position - demand", "price"), (50, 5))


def test_the_scan_finds_the_deeper_of_two_valleys():
    agent = baseline("grid", two_valleys())
    assert (at_start(agent), exact_cost(agent)) == pytest.approx((-4.6, -4.6))


def test_the_search_slides_along_a_constraint_that_ties_the_actions():
    task = task_of("MultiVenueLOB-v0")
    agent, rng = baseline("grid", task, resolution=3), np.random.default_rng(0)
    states = rng.random((40, 4)) * [20, 4, 4, 4]
    expected = [tree_value(task.problem, 3, 1, state) for state in states]
    assert agent.value(3, 1, states) == pytest.approx(expected, rel=1e-6)


def test_the_search_follows_a_kink_that_runs_across_the_actions():
    a, b = variables("a", "b")
    free = [a >= -2, a <= 2, b >= -2, b <= 2]
    choosing = Stage(cost=(a - 1) ** 2 + (b + 1) ** 2, subject_to=free, next_state=[a + b])
    paying = Stage(cost=10 * a, subject_to=[a >= x, a >= -x, a <= 9, b == 0])  # Costs 10 |x|.
    problem = Problem.from_stages([choosing, paying], states=[x], actions=[a, b], start=[0.0])
    agent = baseline("grid", problem, resolution=9, box=([-4], [4]), actions=2)
    assert act(agent, 0, [0], [[0.0]])[0] == pytest.approx([1, -1], abs=1e-3)


def test_an_action_keeps_a_later_constraint_feasible():
    filling = Stage(cost=u**2, subject_to=[u >= 0, u <= 1], next_state=[x + u])
    full = Stage(cost=u**2, subject_to=[x >= 2.7, u == 0])
    agent = baseline("grid", scalar([filling] * 3 + [full], start=[0.0]))
    assert exact_cost(agent) == pytest.approx(3 * 0.9**2, rel=1e-6)


def test_on_random_problems_the_policy_is_near_the_optimum():
    for task, optimum in random_tasks(2, 6):
        cost = exact_cost(
            baseline("grid", task, resolution=[200, 25, 8][task.problem.n_states - 1])
        )
        assert -1e-7 < (cost - optimum) / (1 + abs(optimum)) < 0.01


def test_the_estimate_is_the_agents_value_in_less_memory():
    task, options = task_of("LOB-v0"), {"resolution": 20, "box": ([0, 0], [10_000, 10])}
    values, _ = estimate(task, task.start.modes, task.start.state[None], max_memory=2e5, **options)
    assert values.tolist() == [at_start(baseline("grid", task, **options))]
    with pytest.raises(TooLargeError, match="max_memory"):
        baseline("grid", task, max_memory=2e5, **options)


def test_tables_do_not_depend_on_the_number_of_threads(monkeypatch):
    values = []
    for threads in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        values.append(at_start(baseline("grid", "LOB-v0", resolution=30, box=([0, 0], [1e4, 9]))))
    assert values[0] == values[1]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Inventory-v0", {"resolution": 10}, r"10\^10 points needs 320 GB"),
        ("LOB-v0", {"resolution": 10**200}, "max_memory is 2 GB"),
        ("LOB-v0", {"resolution": 10**7, "max_memory": np.inf}, "this machine has"),
    ],
)
def test_a_grid_that_will_not_fit_is_refused_before_it_is_allocated(name, options, message):
    task = task_of(name)
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError, match=message):
            baseline("grid", task, **options)
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


def test_too_many_axes_are_refused_unless_a_resolution_is_given():
    with pytest.raises(TooLargeError, match=r"even a grid of 3\^30 points"):
        baseline("grid", task_of("Inventory-v0", lead_times=[1, 30]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "resolution", "known"),
    [
        ("LOB-v0", (500, 100), 19882.4871018),
        ("Electricity-v0", (2000, 1000), 308265.6282),
        ("MultiVenueLOB-v0", (100, 40, 40, 40), 74.1131606534),
    ],
)
def test_the_papers_grids_are_within_a_thousandth(name, resolution, known):
    assert at_start(baseline("grid", name, resolution=resolution)) == pytest.approx(known, rel=1e-3)


@pytest.mark.slow
def test_the_papers_grid_in_ten_dimensions_beats_its_printed_error():
    value = baseline("grid", "Inventory-v0", resolution=5).value(0, 0, np.zeros(10))
    assert value == pytest.approx(137.554881598, rel=0.847)


def test_the_grid_finds_the_good_states_when_naive_and_mlq_are_both_far_from_them():
    task = task_of("MultiVenueLOB-v0", periods=2, spreads=[100, 0, 0])
    optimum = tree_value(task.problem, 0, 0, task.start.state)
    assert min(exact_cost(baseline(name, task)) for name in ("naive", "mlq")) > 4 * optimum
    assert exact_cost(baseline("grid", task, resolution=6)) < 1.01 * optimum
