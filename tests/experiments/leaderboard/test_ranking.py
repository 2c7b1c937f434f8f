import numpy as np
import pytest
from scipy import stats

from exactgym.baselines.catalog import BASELINES
from exactgym.baselines.learned import ALGORITHMS
from exactgym.experiments.leaderboard import Results, ranking_table
from exactgym.experiments.leaderboard.ranking import performance_profile, ranking
from exactgym.experiments.leaderboard.roles import Kind, roles
from tests.experiments.leaderboard.fakes import record, results, unscored


def run_of(regrets):
    """From a table [environment, agent]."""
    return results(*(record(f"a{j}", x, env=f"E{i}") for (i, j), x in np.ndenumerate(regrets)))


def rates(runs):
    return {each.agent: each.win_rate for each in ranking(runs)}


@pytest.mark.parametrize("seed", range(5))
def test_the_win_rate_is_the_mean_rank_whatever_the_scale_of_each_environment(seed):
    rng = np.random.default_rng(seed)
    regrets = rng.integers(1, 6, size=(7, 5)).astype(float)
    expected = (5 - stats.rankdata(regrets, axis=1).mean(axis=0)) / 4
    found = rates(run_of(regrets * 10.0 ** rng.integers(-1, 9, size=(7, 1))))
    assert [found[f"a{j}"] for j in range(5)] == pytest.approx(expected)


def test_negligible_gaps_and_rounding_errors_tie():
    runs = run_of([[0.0, 5e-4], [8.6, 8.6 + 1e-13]])
    assert [(each.rank, each.win_rate) for each in ranking(runs)] == [(1, 0.5), (1, 0.5)]


def test_at_an_optimal_cost_of_zero_the_regret_decides():
    runs = results(record("a", 2.0, optimum=0.0), record("b", 1.0, optimum=0.0))
    assert rates(runs) == {"a": 0, "b": 1}


def test_not_applying_is_no_loss_and_an_agent_that_was_not_run_everywhere_has_no_rank():
    runs = results(
        *(record("oracle", 0.0, env=env) for env in "AB"),
        *(record("naive", 9.0, env=env) for env in "AB"),
        *(record("mpc", 2.0), unscored("mpc", "inapplicable", "too large", env="B")),
        record("mine", 1.0),
    )
    assert ranking_table(runs).text_rows() == [
        ["mine", "yours", "", "100%", "1 of 2"],
        ["mpc", "baseline", "1", "50%", "1 of 2"],
        ["naive", "baseline", "2", "0%", "2 of 2"],
    ]
    assert performance_profile(runs, "mpc")[1].tolist() == [1.0]


def test_each_kind_of_task_has_its_own_win_rate():
    regrets = {"LOB-v0": (1, 2), "Hydro-v0": (2, 1), "MultiVenueLOB-v0": (1, 2)}
    runs = results(
        *(record(a, x, env=env) for env in regrets for a, x in zip("ab", regrets[env], strict=True))
    )
    table = ranking_table(runs)
    assert table.header[3:6] == ["win rate", "trading", "electricity"]
    assert [row[3:6] for row in table.rows] == [["67%", "100%", "0%"], ["33%", "0%", "100%"]]


def test_a_profile_weighs_environments_equally_and_never_reaches_a_failed_run():
    seeds = [record("a", regret, seed=seed) for seed, regret in enumerate([4.0, 1.0, 2.0])]
    runs = results(*seeds, unscored("a", "failed", "crash", seed=3), record("a", 3.0, env="B"))
    gaps, shares = performance_profile(runs, "a")
    assert gaps == pytest.approx([0.01, 0.02, 0.03, 0.04])
    assert shares == pytest.approx([1 / 8, 2 / 8, 6 / 8, 7 / 8])


def test_a_role_comes_from_what_was_run_and_not_from_the_name():
    own = {"ppo": "mine.zip", "rule": "desk:act", "wide": "mpc:scenarios=30"}
    names = ["pathwise", "sac", "wide", "oracle", "ppo", "rule"]
    cast = roles(Results(tuple(record(name, 1.0) for name in names), {"agents": own}))
    assert {name: role.kind for name, role in cast.items()} == {
        "ppo": Kind.OWN,
        "rule": Kind.OWN,
        "oracle": Kind.ORACLE,
        "wide": Kind.BASELINE,
        "sac": Kind.MODEL_FREE,
        "pathwise": Kind.MODEL_BASED,
    }
    assert "mpc:scenarios=30" in cast["wide"].line


def test_every_built_in_agent_has_a_line_of_its_own():
    names = [*BASELINES, *ALGORITHMS]
    cast = roles(results(*(record(name, 1.0) for name in names)))
    assert len({role.line for role in cast.values() if role.kind != Kind.OWN}) == len(names)
