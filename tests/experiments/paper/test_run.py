import csv
import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from exactgym import InputError
from exactgym._support.progress import displayed_by
from exactgym.cli import app
from exactgym.experiments.paper import reproduce, run, store
from exactgym.experiments.paper.studies import table7
from exactgym.experiments.paper.study import Computation
from tests.experiments.paper.toy import Squares

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def squares(tmp_path, monkeypatch):
    """Stands in for table1."""
    toy, real = Squares(tmp_path), run._study
    monkeypatch.setattr(run, "_study", lambda name: toy if name == "table1" else real(name))
    return toy


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def interrupted(out):
    """Press Ctrl-C once two jobs are finished."""

    def two_only(items, label, total):
        items = iter(items)
        yield next(items)
        yield next(items)
        raise KeyboardInterrupt

    with displayed_by(two_only), pytest.raises(KeyboardInterrupt):
        reproduce(["table1"], out, workers=1)


def test_a_run_writes_markdown_csv_and_figures_and_nothing_else(out, lettering):
    outcome = reproduce(["figure2", "table7"], out, workers=1)
    assert outcome.passed
    assert {p.name for p in out.iterdir()} == {
        "report.md",
        "table7.csv",
        "figure2.csv",
        "figure2.png",
    }
    report = outcome.report.read_text(encoding="utf-8")
    assert "| γ = 2.22: boundary 2 | 4903 | 4903.4 | matches |" in report
    assert "](figure2.png)" in report
    rows = list(csv.DictReader((out / "table7.csv").read_text(encoding="utf-8").splitlines()))
    assert {row["verdict"] for row in rows} == {"matches", "differs"}
    picture = imread(out / "figure2.png")
    places = [lettering[name] for name in ("u = F′x", "u stationary", "u = G′x", "infeasible")]
    assert len({tuple(picture[round(y) + 5, round(x) + 15]) for x, y in places}) == 4


@pytest.mark.parametrize(("total", "status"), [("14", 0), ("15", 1)])
def test_the_command_fails_if_a_result_does_not_match(squares, out, total, status):
    squares.total = total
    result = CliRunner().invoke(app, ["reproduce", "table1", "--out", str(out), "--workers", "1"])
    assert result.exit_code == status
    assert ("1 of its checks failed" in (out / "table1.md").read_text("utf-8")) == bool(status)


def test_an_interrupted_run_resumes_without_repeating_a_finished_job(squares, out):
    interrupted(out)
    assert reproduce(["table1"], out, workers=1).passed
    assert (squares.calls.count(1), squares.calls.count(2)) == (1, 1)


def test_a_damaged_job_is_done_again(squares, out):
    interrupted(out)
    first, second = (out / ".unfinished").iterdir()
    first.write_text(first.read_text()[:40])
    second.write_text(json.dumps(json.loads(second.read_text()) | {"result": 99}))
    assert reproduce(["table1"], out, workers=1).passed
    assert (squares.calls.count(1), squares.calls.count(2)) == (2, 2)


def test_a_broken_job_fails_its_study_and_only_it_is_done_again(squares, out, tmp_path):
    (tmp_path / "break").touch()
    ((_, failure),) = reproduce(["table1"], out, workers=1).failures
    assert "out of order" in failure.reason
    (tmp_path / "break").unlink()
    assert reproduce(["table1"], out, workers=1, overwrite=True).passed
    assert squares.calls == [1, 2, 3, 3, 3]  # The first run tries it again in a new process.


@pytest.mark.parametrize(("source", "result"), [("the same", {"weight": 0.25}), ("edited", None)])
def test_a_stored_job_of_version_1_is_read_only_by_the_code_that_wrote_it(
    source, result, tmp_path, monkeypatch
):
    monkeypatch.setattr(store, "source_version", lambda: source)
    monkeypatch.setattr(store, "_library_versions", lambda: {"numpy": "2.0.0"})
    folder = shutil.copytree(FIXTURES / "unfinished-v1", tmp_path / "kept")
    assert store.Store(folder).read(Computation(table7.slabs, (2.0,))) == result


def test_a_file_in_the_way_is_refused_before_any_work(squares, out, tmp_path):
    out.mkdir()
    (out / "table1.csv").write_text("mine")
    with pytest.raises(InputError, match="--force"):
        reproduce(["table1"], out)
    assert (out / "table1.csv").read_text() == "mine"
    assert not (tmp_path / "calls").exists()


@pytest.mark.parametrize("names", [["table3"], "Table1", [None], 4])
def test_an_unknown_name_is_refused_with_the_known_ones(names, out):
    with pytest.raises(InputError, match="choose from table1, table2"):
        reproduce(names, out)
    assert not out.exists()


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be used as a folder"):
        reproduce(["table7"], tmp_path / "file" / "out")


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_writes_the_same_files(squares, cluster, tmp_path):
    names, noted = ["table1", "table7"], tmp_path / "worker"
    (tmp_path / "wait").touch()
    with ThreadPoolExecutor(1) as thread:
        address = cluster.scheduler_address
        remote = thread.submit(reproduce, names, tmp_path / "remote", full=True, cluster=address)
        try:
            while not (remote.done() or (noted.exists() and noted.read_text())):
                time.sleep(0.02)
            worker = int(noted.read_text())
            assert worker in [nanny.pid for nanny in cluster.workers.values()]
            psutil.Process(worker).kill()
        finally:
            (tmp_path / "wait").unlink()
        there = remote.result(timeout=300)
    here = reproduce(names, tmp_path / "local", full=True, workers=1)
    assert there.passed
    assert [path.read_bytes() for path in there.files] == [path.read_bytes() for path in here.files]
