"""Nothing that was finished is lost to Ctrl-C, or to a file that took its name meanwhile."""

import signal
from importlib import import_module
from pathlib import Path

import pytest

from exactgym import InputError, Solution
from exactgym._support.files import writing
from exactgym.cli.options import check_output
from exactgym.experiments.leaderboard import read_results, run
from exactgym.experiments.leaderboard.worker import record_of


class Model:
    steps = 7

    def save(self, path, overwrite=False):
        with writing(path, overwrite=overwrite) as file:
            file.write(b"new")


@pytest.fixture
def learned():
    pytest.importorskip("stable_baselines3")
    return pytest.importorskip("exactgym.baselines.learned")


def contents(folder):
    return {path.name: path.read_text() for path in folder.glob("*.zip")}


def test_an_interrupted_training_never_replaces_a_model(cli, folder, learned, monkeypatch):
    def train(*arguments, **options):
        raise learned.Interrupted(Model())

    monkeypatch.setattr(learned, "train", train)
    Path("a.zip").write_text("finished")
    for name in ("a-interrupted.zip", "a-interrupted-2.zip"):
        stopped = cli("train LOB-v0 --out a.zip --force")
        assert (stopped.status, name in stopped.err) == (130, True)
        assert (contents(folder)["a.zip"], contents(folder)[name]) == ("finished", "new")


def test_ctrl_c_waits_until_a_finished_model_is_saved(cli, folder, learned, monkeypatch):
    class Slow(Model):
        def save(self, path, overwrite):
            with writing(path, overwrite=overwrite) as file:
                signal.raise_signal(signal.SIGINT)
                file.write(b"whole")

    monkeypatch.setattr(learned, "train", lambda *arguments, **options: Slow())
    assert cli("train LOB-v0 --out a.zip").status == 130
    assert contents(folder) == {"a.zip": "whole"}


def test_a_result_whose_name_was_taken_meanwhile_is_saved_beside_it(cli, monkeypatch):
    def check_and_take(path, *options):
        check_output(path, *options)
        path.write_text("theirs")

    monkeypatch.setattr(import_module("exactgym.cli.solve"), "check_output", check_and_take)
    late = cli("solve Inventory-v0 --save a.solution")
    assert (late.status, "saved as a-new.solution" in late.err) == (2, True)
    assert Path("a.solution").read_text() == "theirs"
    assert Solution.load("a-new.solution").exact


def test_in_python_a_taken_name_is_refused_and_nothing_is_written(folder):
    Path("a.zip").write_text("theirs")
    with pytest.raises(InputError, match="exists already"):
        Model().save("a.zip")
    assert contents(folder) == {"a.zip": "theirs"}


def test_a_fresh_benchmark_discards_the_earlier_results_only_once_it_ends(cli, folder, monkeypatch):
    def finishing(function, jobs, **options):
        yield from ((job, record_of(job, status="inapplicable")) for job in jobs)

    def interrupted(function, jobs, **options):
        yield signal.raise_signal(signal.SIGINT)

    command = "bench Inventory-v0 --quick --baselines naive --out a.jsonl --fresh"
    monkeypatch.setattr(run, "run_jobs", finishing)
    assert (cli(command).status, cli(command).status) == (0, 0)
    assert [path.name for path in folder.glob("*.jsonl")] == ["a.jsonl"]
    monkeypatch.setattr(run, "run_jobs", interrupted)
    assert cli(command).status == 130
    assert len(read_results("a-previous.jsonl").records) == 1
