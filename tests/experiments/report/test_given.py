"""A user's own scores, through the report of `bench`."""

import csv
import runpy
from dataclasses import replace
from pathlib import Path

import pytest

from exactgym import InputError, write_report
from tests.experiments.leaderboard.fakes import against_cuts, record, results


def score(regret, task="LOB-v0", margin=0.0, **fields):
    plain = record("", regret, margin=margin).score
    return replace(plain, **{"task": task, "fingerprint": task} | fields)


@pytest.fixture
def written(tmp_path):
    def text(scores, suffix):
        write_report(scores, tmp_path / f"gaps.{suffix}", overwrite=True)
        return (tmp_path / f"gaps.{suffix}").read_text(encoding="utf-8")

    return text


def test_scores_give_the_rows_that_the_same_records_of_bench_give(written):
    regrets = [4.0, 5.0, 6.0]
    runs = results(*(record("a", x, env="LOB-v0", seed=n) for n, x in enumerate(regrets)))
    given = written({"a": map(score, regrets)}, "csv")
    assert given == written(runs, "csv")
    assert [float(row["gap"]) for row in csv.DictReader(given.splitlines())] == [0.04, 0.05, 0.06]


def test_the_table_gives_the_mean_students_interval_the_seeds_and_the_episodes(written):
    text = written({"a": [score(x) for x in (4.0, 5.0, 6.0)], "b": score(9.0, margin=1.0)}, "tex")
    assert all(part in text for part in [r"5.0\%", r"2.5\%", r"7.5\%"])  # 5 ± 4.303 / √3
    assert "3 seeds, each on every scenario: a in LOB-v0. One run, on 100 episodes: b in" in text
    assert r"\begin{table}" in text


def test_a_score_of_an_earlier_release_stands_beside_a_new_one(written):
    old = {"LOB-v0": score(2.0, task="", fingerprint="")}
    assert "| LOB-v0 | new | old | -1.00% |" in written({"old": old, "new": score(1.0)}, "md")


def test_nothing_is_claimed_of_an_agent_from_its_name(written):
    text = written({"ppo": score(1.0), "oracle": score(2.0)}, "tex")
    assert "oracle &" in text
    assert "Stable" not in text


@pytest.mark.parametrize("suffix", ["md", "tex", "html", "svg", "csv"])
def test_an_estimate_and_a_warning_are_shown(written, suffix):
    bounded = replace(against_cuts("", 105, 100, 101).score, task="Hydro-v0", fingerprint="x")
    assert "estimate" not in written({"a": bounded}, suffix)
    text = written({"a": replace(bounded, upper_is_proven=False, warnings=("Beware.",))}, suffix)
    assert "upper bound is an estimate" in text
    assert "Beware." in text


def test_agents_scored_against_different_bounds_are_ranked_by_their_costs(written):
    scores = {
        name: dict.fromkeys("AB", against_cuts("", cost, lower, 101).score)
        for name, cost, lower in [("cheap", 104, 90), ("dear", 105, 100)]
    }
    text = written(scores, "md")
    assert "| cheap | 1 | 100% |" in text
    assert "measured from different bounds" in text


def test_ids_are_grouped_by_kind_of_task_and_names_stay_text(written):
    ids = ["Inventory-v0", "LOB-v0", "SupplyChain-v0"]
    scores = {"<b>*x": {f"<i>{n}": score(1.0, name) for n, name in enumerate(ids)}}
    headings = [line for line in written(scores, "md").splitlines() if line.startswith("#")]
    assert headings[1:6] == [
        *("## Trading", "### &lt;i&gt;1"),
        *("## Inventory", "### &lt;i&gt;0", "### &lt;i&gt;2"),
    ]
    page = written(scores, "html")
    assert ("<b>" in page, "<i>" in page, "&lt;b&gt;*x" in page) == (False, False, True)


@pytest.mark.parametrize(
    ("scores", "name", "message"),
    [
        ({}, "a.md", "scores must be"),
        ([score(1.0)], "a.md", "scores must be"),
        ({"a": []}, "a.md", "needs a Score"),
        ({"a": [0.1]}, "a.md", "needs a Score"),
        ({3: score(1.0)}, "a.md", "need names"),
        ({"a": score(1.0, "")}, "a.md", "does not know its environment"),
        ({"a": score(1.0), "b": score(1.0, fingerprint="x")}, "a.md", "different problems"),
        ({"a": score(1.0)}, "a.docx", "must end in"),
    ],
)
def test_a_mistake_is_refused_and_nothing_is_written(scores, name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        write_report(scores, tmp_path / name)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_the_example_writes_its_table_and_its_figure(tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3")
    script = Path(__file__).parents[3] / "examples" / "paper_figures.py"
    monkeypatch.chdir(tmp_path)
    scores = runpy.run_path(str(script))["scores"]
    assert scores["naive"][0].gap == pytest.approx(0.0467, abs=1e-4)
    assert "3 seeds, each on 1,000 episodes: PPO in" in Path("results/gaps.tex").read_text()
    assert b"/MediaBox [ 0 0 234 " in Path("results/gaps.pdf").read_bytes()
