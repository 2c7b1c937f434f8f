import io
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import exactgym
from exactgym import InputError, plot
from exactgym.experiments.leaderboard.results_file import Journal
from tests.experiments.leaderboard.fakes import record

RUN = [(0, 1.0), (100, 0.1), (200, 0.01)]
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def drawn(runs, **options):
    figure = plot.learning_curves(runs, **options)
    figure.savefig(io.BytesIO())
    return figure.axes[0]


def names(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def band(ax, steps):
    corners = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    gaps = corners[corners[:, 0] == steps, 1]
    return gaps.min(), gaps.max()


def written(path, *records):
    journal, keys = Journal(path), [each.key for each in records]
    journal.begin({}, keys, keys)
    for each in records:
        journal.add(each)
    return path


@pytest.fixture
def results(tmp_path):
    def trained(env, seed, last):
        curve = ((0, 1.0), (50, last / 100))
        return record("ppo", last, env=env, seed=seed).model_copy(update={"curve": curve})

    gaps = {"random": 300.0, "naive": 20.0, "qp": 0.5, "mpc": 0.1, "oracle": 0.0}
    others = [record(name, gap) for name, gap in gaps.items()]
    seeds = [trained("A", seed, last) for seed, last in enumerate([1.0, 9.0, 2.0])]
    return written(tmp_path / "results.jsonl", *others, *seeds, trained("B", 0, 7.0))


SCORED = [(steps, record("", 100 * gap).score) for steps, gap in RUN]


@pytest.mark.parametrize(
    "run", [RUN, [RUN], np.array(RUN), np.array([RUN]), SimpleNamespace(curve=RUN), SCORED]
)
def test_every_form_of_one_run_gives_its_line_on_a_logarithmic_axis(run):
    ax = drawn(run)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), RUN)
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_legend()) == ("linear", "log", None)
    assert "10%" in [tick.get_text() for tick in ax.get_yticklabels()]
    assert not ax.collections


def test_a_regret_callback_is_drawn_once_it_has_a_curve():
    pytest.importorskip("stable_baselines3")
    callback = exactgym.RegretCallback("LOB-v0")
    with pytest.raises(InputError, match="has been used"):
        plot.learning_curves(callback)
    callback.curve += RUN
    np.testing.assert_array_equal(drawn({"ppo": [callback]}).lines[0].get_xydata(), RUN)


def test_seeds_give_their_median_and_their_range():
    ax = drawn([[(0, 1.0), (9, last)] for last in (0.1, 0.9, 0.2)])
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [(0, 1.0), (9, 0.2)])
    assert band(ax, 9) == (0.1, 0.9)


def test_a_seed_is_interpolated_between_its_own_scores_and_never_beyond_them():
    ax = drawn([[(0, 1.0), (100, 0.01)], [(0, 1.0), (50, 0.5), (200, 0.3)]])
    assert band(ax, 50) == pytest.approx((0.1, 0.5))
    assert band(ax, 200) == (0.3, 0.3)


def test_an_infinite_gap_counts_as_the_worst_and_is_not_drawn():
    runs = [[(0, math.inf), (1, last)] for last in (0.1, math.inf, 0.2)]
    np.testing.assert_array_equal(drawn(runs).lines[0].get_ydata(), [np.nan, 0.2])
    assert np.isnan(drawn([(0, math.inf)]).lines[0].get_ydata()).all()


def test_a_gap_of_zero_stays_in_view():
    ax = drawn([(0, 1.0), (1, 0.0)])
    assert 0 < ax.get_ylim()[0] < ax.lines[0].get_ydata()[1] < 1e-6


def test_a_far_longer_run_does_not_squeeze_a_short_one():
    ax = drawn({"short": RUN, "long": [(0, 1.0), (10**6, 0.001)]})
    start, short, long = ax.transData.transform([(0, 1), (200, 1), (10**6, 1)])[:, 0]
    assert (short - start) / (long - start) > 0.1
    assert ax.get_xlim()[0] == 0
    assert [tick.get_text() for tick in ax.get_xticklabels()][:3] == ["0", "100", "1k"]


def test_baselines_are_level_lines_in_view_and_any_name_stays_text():
    levels = {"_hidden": 50.0, "naive": record("", 20.0).score}
    ax = drawn({"$x_$": RUN}, baselines=levels)
    assert names(ax) == [r"\$x_\$", "_hidden", "naive"]
    assert [line.get_ydata()[0] for line in ax.lines[1:]] == [50.0, 0.2]
    assert ax.get_ylim()[1] > 50


def test_scores_against_bounds_are_not_called_true():
    bounded = [(steps, replace(score, error_bound=math.inf)) for steps, score in SCORED]
    assert drawn(RUN).get_title("left") == "Gap while training"
    assert drawn(SCORED).get_title("left").startswith("True gap")
    assert drawn(bounded).get_title("left").startswith("Gap to the lower bound")


def test_a_results_file_gives_one_environments_seeds_and_the_nearest_baselines(results):
    ax = drawn(results, env="A")
    assert names(ax) == ["ppo", "naive", "qp"]
    assert [line.get_ydata()[-1] for line in ax.lines] == [0.02, 0.2, 0.005]
    assert band(ax, 50) == (0.01, 0.09)
    assert drawn(str(results), env="B").lines[0].get_ydata()[-1] == 0.07
    assert names(drawn(results, env="A", baselines=["random"])) == ["ppo", "random"]
    assert names(drawn(results, env="A", baselines=[])) == ["ppo"]


def test_a_results_file_says_what_it_lacks(results, tmp_path):
    with pytest.raises(InputError, match="choose from A, B"):
        plot.learning_curves(results)
    with pytest.raises(InputError, match="cannot be 'mlq'"):
        plot.learning_curves(results, env="A", baselines=["mlq"])
    with pytest.raises(InputError, match="no learning curve"):
        plot.learning_curves(written(tmp_path / "other.jsonl", record("naive", 1.0)))


def test_given_axes_are_drawn_in():
    figure = Figure()
    assert plot.learning_curves(RUN, ax=figure.subplots()) is figure
    assert (len(figure.axes[0].lines), pyplot.get_fignums()) == (1, [])


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        ([], {}, "a run is"),
        ([0.5, 0.1], {}, "a run is"),
        ([RUN, []], {}, "a run is"),
        ([(0, "1")], {}, "a run is"),
        ({}, {}, "at least one name"),
        ({0: RUN}, {}, "each a string"),
        (RUN[::-1], {}, "must be finite and rise"),
        ([(0, 1.0), (5, math.nan)], {}, "NaN after 5 steps"),
        (RUN, {"env": "LOB-v0"}, "leave it out"),
        (RUN, {"baselines": ["naive"]}, "dict of gaps or scores"),
        (RUN, {"baselines": {"oracle": 0.0}}, "no place on a logarithmic axis"),
        (RUN, {"ax": "left"}, "one matplotlib Axes"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_figure(runs, options, message):
    with pytest.raises(InputError, match=message):
        plot.learning_curves(runs, **options)
    assert pyplot.get_fignums() == []


def test_two_panels_fit_the_width_of_a_paper_and_their_lines_have_labels():
    figure = Figure(figsize=(6.75, 2.4), layout="constrained")
    seeds = [[(0, 1.0), (9, 0.1)], [(0, 1.0), (9, 0.2)]]
    for ax in figure.subplots(1, 2):
        plot.learning_curves({"a long name for a learner": seeds}, baselines={"naive": 0.5}, ax=ax)
    figure.draw_without_rendering()
    assert ax.get_window_extent().width / figure.dpi > 2.4
    assert ax.get_tightbbox().x1 <= figure.bbox.x1
    assert ax.get_legend_handles_labels()[1] == ["a long name for a learner", "naive"]
