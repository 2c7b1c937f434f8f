"""The manual's tool that turns the published run into Markdown."""

from dataclasses import replace
from pathlib import Path

import pytest

from docs._tools import leaderboard
from exactgym.experiments.leaderboard import read_results, summary
from exactgym.experiments.leaderboard.results_file import Journal
from exactgym.scoring.result import RARE_LOSSES
from tests.experiments.leaderboard.fakes import noted, record, unscored


@pytest.fixture
def tool(tmp_path, monkeypatch):
    for folder in ("RESULTS", "IMAGES"):
        monkeypatch.setattr(leaderboard, folder, tmp_path)
    return leaderboard


def write(path, agents, *records):
    journal, keys = Journal(path), [each.key for each in records]
    journal.begin({"agents": agents}, keys, keys)
    for each in records:
        journal.add(each)


def test_with_no_results_the_pages_say_so(tool):
    assert "no results" in tool.rows("LOB-v0")
    assert "No results" in tool.overview()


def test_a_published_file_is_smaller_and_gives_the_same_statistics(tool, tmp_path):
    source = Path(__file__).with_name("results-v1.jsonl")
    tool.add(source)
    assert (tmp_path / source.name).stat().st_size < source.stat().st_size
    assert summary(read_results(tmp_path / source.name)) == summary(read_results(source))


def test_a_run_with_other_arguments_than_the_defaults_is_not_published(tool, tmp_path):
    source = tmp_path / "run.txt"
    write(source, {}, record("naive", 1.0).model_copy(update={"arguments": {"volatility": 3}}))
    with pytest.raises(SystemExit, match="volatility"):
        tool.add(source)
    assert list(tmp_path.glob("*.jsonl")) == []


def test_files_are_merged_and_the_better_measurement_of_a_job_is_kept(tool, tmp_path):
    rough = record("naive", 7.0, margin=3.0)
    rough = rough.model_copy(update={"score": replace(rough.score, episodes=12)})
    seeds = [record("ppo", regret, seed=seed) for seed, regret in enumerate([4.0, 4.5, 6.5])]
    refused = unscored("mpc", "inapplicable", "too large")
    write(tmp_path / "a.jsonl", {}, record("naive", 5.0, margin=0.1), refused, *seeds)
    others = record("mpc", 1.0), record("pathwise", 2.0), record("naive", 9.0, env="B")
    write(tmp_path / "b.jsonl", {"mpc": "mpc:max_variables=600"}, rough, *others)
    page = tool.rows("exactgym/A")
    assert "| naive | *5.00%* | 4.90% to 5.10% | 100 |" in page
    assert "| mpc | 1.00% | exact |" in page
    assert "`mpc` is `mpc:max_variables=600`" in page
    assert "| *4.5%* | *6.5%* | 2 of 3 |" in page
    assert page.index("| ppo") < page.index("learns from the model") < page.index("| pathwise")
    assert "| naive | *5.00%* | 9.00% |" in tool.overview()
    tool.draw()
    assert {path.stem for path in tmp_path.glob("*.png")} == {"leaderboard", "profile", "headline"}


def test_a_name_with_several_specs_is_described_by_all_of_them(tool, tmp_path):
    for env, count in ("A", 20), ("B", 30):
        records = record("wide", 1.0, env=env), record("mpc", 2.0, env=env)
        write(tmp_path / f"{env}.jsonl", {"wide": f"mpc:scenarios={count}"}, *records)
    page = tool.overview()
    assert "sampled scenarios of the future. Run as mpc:scenarios=20 or mpc:scenarios=30." in page
    assert page.count("plans to the end afresh") == 1


def test_publishing_keeps_the_cautions_of_a_run(tool, tmp_path):
    done = noted(record("naive", 5.0, margin=1.0), RARE_LOSSES), record("ppo", 1.0, seed=0)
    journal, keys = Journal(tmp_path / "run.txt"), [*(each.key for each in done), "ppo 1"]
    journal.begin({"agents": {}, "seeds": [0, 1]}, keys, keys)
    for each in done:
        journal.add(each)
    tool.add(tmp_path / "run.txt")
    for page in tool.overview(), tool.rows("A"):
        for part in "1 job did not finish", "*1.0%‡*", "*5.0%§*", RARE_LOSSES:
            assert part in page


def test_another_file_can_finish_a_run(tool, tmp_path):
    first, second = (record("ppo", 1.0, seed=seed) for seed in (0, 1))
    journal = Journal(tmp_path / "a.jsonl")
    journal.begin({"agents": {}, "seeds": [0, 1]}, [first.key, second.key], [])
    journal.add(first)
    write(tmp_path / "b.jsonl", {}, second)
    assert (tool.published().missing, tool.published().unfinished) == (0, ())
