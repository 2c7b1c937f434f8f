import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from exactgym.experiments import leaderboard
from exactgym.experiments.leaderboard import interquartile_means, paired_differences, standings
from exactgym.experiments.leaderboard.results_file import Journal
from exactgym.experiments.leaderboard.seeds import interquartile_mean
from tests.experiments.leaderboard.fakes import against_cuts, record, results, unscored

FIRST, SECOND = [1.0, 1.4, 0.9, 1.2, 1.1], [2.0, 3.5, 2.2]


def seeds(agent, regrets, **options):
    return [record(agent, regret, seed=seed, **options) for seed, regret in enumerate(regrets)]


def table_of(runs):
    return leaderboard.boards(runs)[0].table


def test_exact_scores_of_several_seeds_get_students_interval_and_are_not_exact():
    (standing,) = standings(results(*seeds("ppo", FIRST)))
    gaps = np.array(FIRST) / 100
    assert standing.interval == pytest.approx(stats.ttest_1samp(gaps, 0).confidence_interval())
    assert (standing.gap, standing.spread) == pytest.approx((gaps.mean(), gaps.std(ddof=1)))
    assert (standing.seeds, standing.exact) == (5, False)


def test_equal_seeds_keep_the_error_of_the_scenarios_they_share():
    (standing,) = standings(results(*seeds("own", [2.0] * 4, margin=0.5)))
    assert standing.interval == pytest.approx((0.015, 0.025))


def test_a_difference_over_seeds_gets_welchs_interval():
    (difference,) = paired_differences(results(*seeds("a", FIRST), *seeds("b", SECOND)))
    expected = stats.ttest_ind(SECOND, FIRST, equal_var=False).confidence_interval()
    assert (difference.agent, difference.other) == ("b", "a")
    assert difference.interval == pytest.approx(np.array(expected) / 100)


def test_a_difference_on_shared_scenarios_gets_the_paired_interval():
    rng = np.random.default_rng(0)
    a = 5 + rng.normal(size=100)
    b = a + 0.05 + 0.01 * np.outer([-1, 1], rng.normal(size=50)).ravel()  # With no skew.
    both = [record(name, x.mean(), margin=0.2, blocks=x) for name, x in [("a", a), ("b", b)]]
    (difference,) = paired_differences(results(*both))
    low, high = stats.ttest_rel(b / 100, a / 100).confidence_interval()
    assert difference.interval == pytest.approx((low, high), rel=1e-12, abs=1e-15)


def difference_of(a, b, margin=1.0):
    both = [record(name, np.mean(x), margin=margin, blocks=x) for name, x in [("a", a), ("b", b)]]
    return paired_differences(results(*both))[0]


def test_a_search_and_plain_episodes_differ_by_an_interval_that_covers():
    rng = np.random.default_rng(0)
    pairs = [(rng.normal(5, 1, 100), rng.normal(6, 0.3, 20)) for _ in range(1000)]
    ends = np.array([difference_of(a, b).interval for a, b in pairs])
    assert 0.935 < np.mean((ends[:, 0] <= 0.01) & (ends[:, 1] >= 0.01)) < 0.98


def test_seeds_that_were_sampled_in_different_ways_are_paired():
    blocks = np.resize([4.0, 6.0], 100)
    runs = [record("a", 5.0, seed=n, margin=1, blocks=blocks[:n]) for n in (20, 100)]
    other = record("b", 7.0, margin=1, blocks=blocks + np.resize([1.9, 2.1], 100))
    expected = stats.ttest_1samp(np.resize([0.019, 0.021], 20), 0).confidence_interval()
    assert paired_differences(results(*runs, other))[0].interval == pytest.approx(expected)


@pytest.mark.parametrize("extra", [[0.0] * 99 + [3.0], [0.03 - 1e-9, 0.03 + 1e-9] * 50])
def test_a_difference_in_one_block_or_in_none_keeps_the_agents_own_errors(extra):
    a = np.linspace(4, 6, 100)
    assert difference_of(a, a + extra).interval == pytest.approx((-0.0197, 0.0203))


def test_two_sampled_optimal_agents_differ_by_the_width_of_rounding():
    tie = difference_of([0.0] * 100, [0.0] * 100, margin=1e-14)
    assert (tie.gap, *tie.interval) == pytest.approx((0, -1e-12, 1e-12), rel=1e-9, abs=0)


@pytest.mark.parametrize("regret", [1e-3, 8.6, 1e9])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_difference_that_is_only_rounding_names_no_winner(regret, sign):
    tied = results(record("a", regret), record("b", regret + sign * 1e-14 * max(regret, 100)))
    assert [(each.gap, each.interval) for each in paired_differences(tied)] == [(0, (0, 0))]
    assert leaderboard.differences_table(tied).rows[0][-1] == ""


@pytest.mark.parametrize("sign", [-1, 1])
def test_seeds_that_differ_by_rounding_give_an_interval_that_holds_zero_and_has_a_width(sign):
    runs = results(*seeds("a", [8.6, 8.6 + 1e-13, 8.6 - 1e-13]), record("b", 8.6 + sign * 1e-11))
    (difference,) = paired_differences(runs)
    assert difference.interval[0] < 0 < difference.interval[1]


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_sampled_end_within_rounding_of_zero_is_moved_out_to_zero(sign):
    runs = results(record("a", 5.0), record("b", 5.0 + sign * (1 + 1e-11), margin=1.0))
    assert paired_differences(runs)[0].interval == pytest.approx(
        sorted([0, sign * 0.02]), rel=1e-9, abs=0
    )
    assert leaderboard.differences_table(runs).rows[0][-1] == ""


def test_a_small_exact_difference_still_names_the_winner():
    close = results(record("a", 8.6), record("b", 8.6 + 1e-8))
    assert leaderboard.differences_table(close).rows[0][-1] == "a"


def test_a_sampled_difference_never_has_a_zero_width():
    both = [record(name, 1.0, margin=0.1, blocks=[1.0] * 100) for name in "ab"]
    assert paired_differences(results(*both))[0].interval == pytest.approx((-0.002, 0.002))


@given(st.lists(st.lists(st.floats(0, 10), min_size=3, max_size=3), min_size=1, max_size=6))
def test_the_interquartile_mean_is_the_trimmed_mean_once_quarters_are_whole(table):
    expected = stats.trim_mean(np.repeat(table, 4), 0.25)
    assert interquartile_mean(*np.array(table)) == pytest.approx(expected, abs=1e-12)


def test_an_environment_with_more_seeds_weighs_no_more():
    assert interquartile_mean(np.array([1.0]), np.full(9, 3.0)) == pytest.approx(2)


def test_the_bootstrap_draws_seeds_within_each_environment():
    table = {"A": np.linspace(1, 2, 10), "B": np.linspace(21, 22, 10)}
    runs = [each for env, regrets in table.items() for each in seeds("ppo", regrets, env=env)]
    (aggregate,) = interquartile_means(results(*runs))
    assert aggregate.gap == pytest.approx(0.115)
    assert 0.11 < aggregate.interval[0] < 0.114 < 0.116 < aggregate.interval[1] < 0.12


@pytest.mark.parametrize("count", [2, 5, 9])
def test_an_interquartile_mean_of_few_seeds_has_no_interval(count):
    runs = results(*seeds("ppo", np.linspace(1, 2, count)), *seeds("same", [3.0] * count))
    assert [each.interval for each in interquartile_means(runs)] == [None, (0.03, 0.03)]
    assert leaderboard.aggregate_table(runs).rows[-1][2:] == ["1.5%", "too few seeds", "1 of 1"]


def test_the_interquartile_mean_of_ten_skewed_seeds_is_covered(monkeypatch):
    monkeypatch.setattr("exactgym.experiments.leaderboard.seeds._RESAMPLES", 500)
    truth = 2 * stats.lognorm(1).expect(lb=np.exp(-0.6745), ub=np.exp(0.6745)) / 100
    draws = np.random.default_rng(0).lognormal(size=(300, 10))
    ends = np.array([interquartile_means(results(*seeds("a", x)))[0].interval for x in draws])
    covered = int(np.sum((ends[:, 0] <= truth) & (truth <= ends[:, 1])))
    assert stats.binomtest(covered, 300, 0.95).pvalue > 0.01


def test_five_skewed_seeds_seldom_get_a_wrong_interval_where_students_often_is():
    draws, truth = np.random.default_rng(0).lognormal(size=(400, 5)), np.exp(0.5)
    given = [standings(results(*seeds("a", x)))[0].interval for x in draws]
    wrong = [not low <= truth / 100 <= high for low, high in filter(None, given)]
    assert np.mean(stats.ttest_1samp(draws, truth, axis=1).pvalue > 0.05) < 0.87
    assert len(wrong) > 200
    assert sum(wrong) <= 0.05 * 400


@pytest.mark.parametrize("regrets", [[1.0, 50.0], [0.0, 1.0, 1.2]])
def test_a_few_seeds_far_apart_give_no_interval_and_no_winner(regrets):
    runs = results(*seeds("ppo", regrets), record("naive", 5000.0))
    assert table_of(runs).rows[-1][4] == "too few seeds"
    assert leaderboard.differences_table(runs).rows[0][-2:] == ["too few seeds", ""]
    assert leaderboard.summary(runs)["differences"][0]["interval"] is None


def test_agents_that_miss_an_environment_rank_after_those_that_miss_none():
    runs = [record("all", 9.0), record("all", 9.0, env="B"), record("some", 1.0)]
    table = leaderboard.aggregate_table(results(*runs))
    assert [(row[0], row[-1]) for row in table.rows] == [("all", "2 of 2"), ("some", "1 of 2")]


def test_the_table_gives_the_reason_for_each_missing_score():
    runs = results(
        record("naive", 5.0),
        unscored("mpc", "inapplicable", "too many plans"),
        record("own", 1.0, seed=0, margin=0.5),
        unscored("own", "failed", "it crashed", seed=1),
    )
    assert table_of(runs).text_rows() == [
        [
            "own",
            "yours",
            "1.0%‡",
            "sampled",
            "only 1 of 2 seeds",
            "1 of 2 seeds failed: it crashed",
        ],
        ["naive", "baseline", "5.00%", "exact", "", ""],
        ["mpc", "baseline", "n/a", "", "", "does not apply: too many plans"],
    ]


def test_a_narrow_interval_is_not_rounded_to_a_point():
    (row,) = table_of(results(record("a", 5.0, margin=1e-5))).rows
    assert row[-1] == "4.99% to 5.01%"


def test_an_optimal_cost_of_zero_gives_no_nan_in_any_view():
    runs = results(record("a", 0.0, optimum=0.0), *seeds("b", FIRST, optimum=0.0))
    assert "nan" not in leaderboard.to_markdown(runs) + leaderboard.records_table(runs).to_csv()
    summary = json.loads(json.dumps(leaderboard.summary(runs), allow_nan=False))
    assert [standing["gap"] for standing in summary["standings"]] == [0, None]


def test_bounds_from_zero_to_infinity_give_no_interquartile_mean():
    assert not interquartile_means(results(against_cuts("a", 5.0, 0.0, math.inf)))


def test_names_stay_text_in_every_view():
    runs = results(record("<b>x", 1.0), record("=1+1", 2.0))
    assert "<b>" not in leaderboard.to_markdown(runs)
    for view in (leaderboard.records_table, leaderboard.differences_table):
        assert ",'=1+1" in view(runs).to_csv()
        assert ",=1+1" not in view(runs).to_csv()


@pytest.mark.parametrize("lower", [100.0, 103.0])
def test_the_gap_of_cuts_is_no_part_of_a_difference_even_between_different_cuts(lower):
    both = results(against_cuts("a", 110, 100, 105), against_cuts("b", 111, lower, 105))
    (difference,) = paired_differences(both)
    assert difference.interval == pytest.approx((1 / 105, 1 / lower))
    assert not any(standing.exact for standing in standings(both))


@pytest.mark.parametrize("upper", [105.0, np.inf])
def test_a_score_against_cuts_comes_back_from_the_results_file(tmp_path, upper):
    written, journal = against_cuts("a", 110, 100.0, upper), Journal(tmp_path / "results")
    journal.begin({}, [written.key], [written.key])
    journal.add(written)
    assert leaderboard.read_results(tmp_path / "results").records == (written,)


def test_exact_bounded_and_sampled_scores_look_different_wherever_they_are_shown():
    cases = record("a", 10.0), record("b", 10.0, margin=1e-9), against_cuts("c", 110, 100, 100.01)
    runs = results(*cases)
    assert [row[3] for row in table_of(runs).rows] == ["exact", "sampled", "bounded"]
    for table in (table_of(runs), leaderboard.aggregate_table(runs)):
        cells = [line.split(" | ")[2] for line in table.to_markdown().splitlines()[2:]]
        assert cells == ["10.0%", "*10.0%*", "10.0%†"]
    assert "the oracle's own gap is 0.011%" in leaderboard.boards(runs)[0].optimum
