"""Every command that writes, when a write fails. A limit on file size stands for a full disk."""

import errno
import os
from contextlib import contextmanager

import pytest

resource = pytest.importorskip("resource")

BENCH = "bench Inventory-v0 --quick --baselines naive --episodes 10 --workers 1 --out runs.jsonl"


@contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_names_the_file_and_the_cause(run, name):
    assert run.status == 2
    assert run.err.splitlines()[-1].startswith("Error: cannot write")
    assert run.err.endswith(f"{name}: {os.strerror(errno.EFBIG)}\n")


@pytest.mark.parametrize(
    ("command", "name", "room"),
    [
        ("solve LOB-v0 --save lob.solution", "lob.solution", 100),
        ("solve LOB-v0 --export lob.toml", "lob.toml", 100),
        *[("dataset Inventory-v0 --episodes 9 --name a-v0", "a-v0", n) for n in (100, 50_000)],
        pytest.param(
            "train LOB-v0 --steps 1 --no-score --out a.zip", "a.zip", 100, marks=pytest.mark.slow
        ),
    ],
)
def test_a_failed_write_is_named_and_spoils_no_file(cli, folder, monkeypatch, command, name, room):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(folder))
    assert cli(command).status == 0
    before = contents(folder)
    with room_for(room):
        run = cli(command, "--force")
    assert_names_the_file_and_the_cause(run, name)
    assert contents(folder) == before


@pytest.mark.slow
def test_bench_names_a_results_file_that_fills_and_resumes_from_it(cli, folder):
    whole = cli(BENCH, "--json").json["standings"]
    with room_for((folder / "runs.jsonl").stat().st_size - 100):
        run = cli(BENCH, "--fresh")
    assert_names_the_file_and_the_cause(run, "runs.jsonl")
    assert cli(BENCH, "--json").json["standings"][0]["gap"] == whole[0]["gap"]
    with room_for(3 * (folder / "runs.jsonl").stat().st_size):
        run = cli(BENCH, "--report", "report.html")
    assert_names_the_file_and_the_cause(run, "report.html")


@pytest.mark.slow
def test_reproduce_names_the_file_that_it_cannot_write(cli):
    command = "reproduce figure2 --out paper --workers 1 --force"
    assert cli(command).status == 0
    with room_for(20_000):
        run = cli(command)
    assert_names_the_file_and_the_cause(run, "figure2.png")
