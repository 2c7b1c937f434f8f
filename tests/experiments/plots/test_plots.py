import io

import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.path import Path

import exactgym
from exactgym import InputError, NotApplicableError, Problem, Stage, plot, variables
from exactgym.experiments.paper.studies.figure2 import simple_case
from tests import bounded

SQUARE = {"x₁": (-1, 1), "x₂": (-1, 1)}


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def simple():
    """At its last stage, u is x₂ clipped to [−x₁/2, x₁]."""
    return exactgym.solve(simple_case())


@pytest.fixture(scope="module")
def book():
    return exactgym.solve("LOB-v0")


def polygons(figure):
    return [path.vertices[:-1] for path in figure.axes[0].collections[0].get_paths()]


def area(polygon):
    x, y = polygon.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def rendered(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def test_the_regions_drawn_have_the_areas_of_the_closed_form(simple):
    drawn = polygons(plot.partition(simple, 1, limits=SQUARE))
    assert sorted(map(area, drawn)) == pytest.approx([0.5, 0.75, 0.75])


@pytest.mark.parametrize("name", ["LOB-v0", "Electricity-v0", "Inventory-v0"])
def test_the_regions_tile_the_default_window(name):
    figure = rendered(plot.partition(exactgym.solve(name), 1))
    window = np.ptp(figure.axes[0].get_xlim()) * np.ptp(figure.axes[0].get_ylim())
    assert sum(map(area, polygons(figure))) == pytest.approx(window)


def test_a_cut_along_the_edge_of_the_feasible_states_shows_each_point_once():
    solution = exactgym.solve(gym.make("exactgym/MultiVenueLOB-v0", periods=1), method="partition")
    limits = {"remaining": (0, 10), "spread_0": (0, 2)}
    drawn = polygons(plot.partition(solution, limits=limits, at={"spread_1": 0, "spread_2": 0}))
    points = np.random.default_rng(0).uniform(0, [10, 2], (200, 2))
    assert (sum(Path(polygon).contains_points(points) for polygon in drawn) == 1).all()


def test_the_colours_of_an_action_are_the_closed_form(simple):
    image = plot.partition(simple, 1, limits=SQUARE, action="u").axes[0].images[0].get_array()
    first, second = np.meshgrid(*[(np.arange(len(image)) + 0.5) / len(image) * 2 - 1] * 2)
    expected = np.where(first < 0, np.nan, np.clip(second, -first / 2, first))
    np.testing.assert_allclose(image.filled(np.nan), expected, atol=1e-9)


@pytest.mark.parametrize("method", ["partition", "tree"])
def test_a_policy_is_the_closed_form_with_a_gap_where_infeasible(method):
    solution = exactgym.solve(simple_case(), method=method)
    figure = plot.policy(solution, 1, limits={"x₁": (-0.99, 1)}, at={"x₂": 0.4})
    x, u = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(u, np.where(x < 0, np.nan, np.minimum(x, 0.4)), atol=1e-8)


def test_a_problem_with_one_state_and_odd_names_is_drawn_as_bands():
    x, u = variables("$a^$", "_u")
    stage = Stage(cost=(u - x) ** 2, subject_to=[u >= -1, u <= 1])
    solution = exactgym.solve(Problem.from_stages([stage], states=[x], actions=[u], start=[2.0]))
    figure = rendered(plot.partition(solution, limits={"$a^$": (-2, 4)}, action="_u"))
    assert sorted(np.ptp(each[:, 0]) for each in polygons(figure)) == pytest.approx([1, 2, 3])
    rendered(plot.policy(solution))
    figure = rendered(plot.episodes({"_mine $^$": solution}))
    assert figure.axes[0].get_legend().get_texts()[0].get_text() == r"_mine \$^\$"


def test_episodes_show_what_each_agent_did_on_the_same_scenarios(book):
    agents = {"best": book, "even": lambda observation: 0.0}
    figure = plot.episodes(agents, "LOB-v0", count=2, show=["order", "remaining", "cost"])
    orders, remaining, _ = ([line.get_ydata() for line in ax.lines] for ax in rendered(figure).axes)
    assert np.sum(orders, axis=1) == pytest.approx([10_000] * 4)
    assert orders[2] == pytest.approx([10_000 / 11] * 11)
    assert remaining[2] == pytest.approx(10_000 * np.arange(11, 0, -1) / 11)
    assert orders[0][0] == pytest.approx(book.action(0, 2, [10_000, 0.1])[0])


def test_the_cost_so_far_ends_at_the_cost_of_the_papers_equations(book):
    figure = plot.episodes(book, seed=3, show=["mode", "spread", "order", "cost"])
    mode, spread, order, cost = (ax.lines[0].get_ydata() for ax in figure.axes)
    depth = 500 * np.exp((mode - 2) / 10)
    assert cost == pytest.approx(np.cumsum(order * (spread + order / (2 * depth))))


def test_a_plot_goes_where_it_is_told_and_changes_no_setting(book):
    before, figure = dict(matplotlib.rcParams), Figure()
    top, bottom = figure.subfigures(2)
    left, right = top.subplots(1, 2)
    assert plot.partition(book, ax=left) is figure
    assert plot.policy(book, modes=np.array([0, 10]), ax=right) is figure
    assert plot.episodes(book, figure=bottom) is figure
    assert [line.get_label() for line in right.lines] == ["mode 0", "mode 10"]
    assert pyplot.get_fignums() == []
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (plot.partition, {"stage": 11}, "stage must be an integer from 0 to 10"),
        (plot.partition, {"mode": 11}, "mode must be an integer from 0 to 10"),
        (plot.partition, {"states": ["remaining", "depth"]}, "choose from remaining, spread"),
        (plot.partition, {"states": ["spread", "spread"]}, "2 different states"),
        (plot.partition, {"limits": [(0, 1), (0, 1)]}, "limits must be a dict"),
        (plot.partition, {"limits": {"spread": (2, 1)}}, "from low to high"),
        (plot.partition, {"limits": {"spread": (0, np.inf)}}, "finite"),
        (plot.partition, {"limits": {"spread": (0, 1e200)}}, "cannot be drawn"),
        (plot.partition, {"at": {"spread": 1}}, "here it takes no state"),
        (plot.partition, {"action": 0}, "choose from order"),
        (plot.policy, {"at": {"spread": [1, 2]}}, "one number"),
        (plot.policy, {"modes": []}, "at least one mode"),
        (plot.policy, {"ax": Figure()}, "one matplotlib Axes"),
        (plot.episodes, {"count": 10**9}, "count must be an integer from 1 to 1000"),
        (plot.episodes, {"show": ["reward"]}, "choose from mode, remaining, spread, order, cost"),
        (plot.episodes, {"env": "Electricity-v0"}, "another problem"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_figure(book, function, options, message):
    with pytest.raises(InputError, match=message):
        function(book, **options)
    assert pyplot.get_fignums() == []


def test_what_is_not_a_solution_is_told_what_to_do(book):
    with pytest.raises(InputError, match=r"exactgym\.solve\(env\)"):
        plot.partition("LOB-v0")
    with pytest.raises(InputError, match="env is needed"):
        plot.episodes(lambda observation: 0.0)
    with pytest.raises(InputError, match="dict by name"):
        plot.episodes([book, book])
    with pytest.raises(InputError, match="one problem"):
        plot.episodes({"a": book, "b": exactgym.solve("Electricity-v0")})
    with pytest.raises(exactgym.NotApplicableError, match="partition"):
        plot.partition(exactgym.solve(simple_case(), method="tree"))


ODD = st.recursive(
    st.none() | st.integers(-1, 2) | st.floats() | st.sampled_from(["x₁", "x₂", "u", ""]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["x₁", "x₂"]), inner)
    ),
    max_leaves=3,
)


@settings(max_examples=60)
@given(option=st.sampled_from(["stage", "limits", "at", "action"]), value=ODD)
@pytest.mark.parametrize("function", [plot.partition, plot.policy])
def test_an_odd_argument_gives_a_plot_or_a_clear_error(simple, function, option, value):
    try:
        figure = function(simple, **{option: value})
    except InputError:
        assert pyplot.get_fignums() == []
    else:
        ax, stage = figure.axes[0], value if option == "stage" else 0
        assert ax.get_title("left").startswith(f"Stage {stage:.0f}:")
        assert ax.get_xlim()[0] < ax.get_xlim()[1]
        if option == "action":
            assert value in (None, "u")
        pyplot.close(figure)


def test_cuts_are_drawn_as_approximate_and_have_no_partition():
    solution = bounded.short()
    assert "approximate policy" in "".join(
        plot.policy(solution).axes[0].get_title(side) for side in ("left", "center")
    )
    assert plot.episodes(solution, count=2).axes
    with pytest.raises(NotApplicableError, match="no regions"):
        plot.partition(solution)


def test_a_finite_policy_is_not_drawn_where_the_start_cannot_lead():
    problem = exactgym.FiniteProblem.from_arrays(np.eye(2).repeat(2, axis=0), [[2, 1], [6, 5]], 1)
    (line,) = plot.policy(exactgym.solve(problem)).axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), [np.nan, 1])


def test_a_finite_policy_has_a_line_for_each_value_of_another_coordinate():
    def step(state, action, noise):
        return noise, abs(action[0] - state[0] - 2 * state[1])

    problem = exactgym.FiniteProblem.from_step(
        step,
        states={"a": range(4), "b": range(2)},
        actions={"guess": range(6)},
        noise={"next_a": (range(4), None), "next_b": (range(2), None)},
        start=[0, 0],
    )
    solution = exactgym.solve(problem)
    lines = plot.policy(solution).axes[0].lines
    assert [line.get_ydata().tolist() for line in lines] == [[0, 1, 2, 3], [2, 3, 4, 5]]
    (line,) = plot.policy(solution, state="b", at={"a": 3}).axes[0].lines
    assert line.get_xydata().tolist() == [[0, 3], [1, 5]]
    for options in ({"at": {"b": 0.5}}, {"limits": {"a": (7, 9)}}, {"modes": 0}):
        with pytest.raises(InputError, match=r"whole number|limits|no modes"):
            plot.policy(solution, **options)
    a, b, guess, cost = (ax.lines[0].get_ydata() for ax in plot.episodes(solution).axes)
    assert np.array_equal(guess, a + 2 * b)
    assert (len(cost), cost[-1]) == (200, 0)
