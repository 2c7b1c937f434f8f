"""Whatever happens to the cache, the answer is right."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

from exactgym import solve
from exactgym.oracle.core import cache
from exactgym.oracle.lq import solvers
from tests.reference.problems import smallest_kink

SOLVE = "import exactgym; print(exactgym.solve('Inventory-v0').value(0, 0, [0] * 10))"
KILLED_IN_MID_WRITE = """
import os, numpy, exactgym
def write_array(file, *_, **__):
    file.write(bytes(100_000))
    os._exit(9)
numpy.lib.format.write_array = write_array
exactgym.solve('Inventory-v0')
"""
INVENTORY = pytest.approx(137.554881598, rel=1e-10)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EXACTGYM_CACHE", str(tmp_path))
    return tmp_path / "solutions"


@pytest.fixture
def solves(monkeypatch):
    """A list that grows by one with each solve that the cache did not save."""
    calls, original = [], solvers.solve_by
    monkeypatch.setattr(solvers, "solve_by", lambda *args: calls.append(1) or original(*args))
    return calls


def value(problem, **options):
    """As a new process would find it."""
    cache._recent.clear()
    return solve(problem, **options).value(0, 0, [1, 5])


def test_a_second_solve_is_read_from_disk(folder, solves):
    assert value(smallest_kink()) == value(smallest_kink()) == pytest.approx(20.25)
    assert len(solves) == len(list(folder.iterdir())) == 1


def test_without_the_cache_nothing_is_read_or_written(folder, solves):
    assert value(smallest_kink(), cache=False) == value(smallest_kink(), cache=False)
    assert len(solves) == 2
    assert not folder.exists()


def test_a_parameter_changed_in_its_twelfth_digit_meets_no_stale_entry(folder):
    problem = smallest_kink()
    ratio = value(replace(problem, costs=problem.costs * (1 + 1e-12))) / value(problem)
    assert ratio - 1 == pytest.approx(1e-12, rel=0.01, abs=0)


def test_another_version_of_the_solver_solves_afresh(folder, solves, monkeypatch):
    value(smallest_kink())
    monkeypatch.setattr(cache, "solver_version", lambda: "another")
    value(smallest_kink())
    assert len(solves) == 2


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "another problem's"])
def test_a_damaged_entry_is_solved_again_and_replaced(folder, solves, damage):
    value(smallest_kink())
    (entry,) = folder.iterdir()
    data = entry.read_bytes()
    if damage == "another problem's":
        solve("Inventory-v0", cache=False).save(entry, overwrite=True)
    else:
        flipped = data[:400] + bytes(b ^ 1 for b in data[400:900]) + data[900:]
        entry.write_bytes({"empty": b"", "cut": data[:-40], "flipped": flipped}[damage])
    solves.clear()
    assert value(smallest_kink()) == value(smallest_kink()) == pytest.approx(20.25)
    assert len(solves) == 1


def test_a_read_only_folder_only_costs_time(folder, monkeypatch):
    folder.mkdir(mode=0o500)
    if os.access(folder, os.W_OK):  # Root may write anywhere, so refuse as the system would.
        original = Path.open

        def refusing(path, mode="r", *args, **kwargs):
            if path.parent == folder and "r" not in mode:
                raise OSError(errno.EROFS, "Read-only file system")
            return original(path, mode, *args, **kwargs)

        monkeypatch.setattr(Path, "open", refusing)
    assert value(smallest_kink()) == pytest.approx(20.25)
    assert not list(folder.iterdir())


def test_a_file_in_place_of_the_folder_only_costs_time(folder):
    folder.write_text("in the way")
    assert value(smallest_kink()) == pytest.approx(20.25)


def test_two_processes_solving_at_once_both_get_the_answer(folder, solves):
    command = [sys.executable, "-c", SOLVE]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    assert [float(process.communicate()[0]) for process in processes] == [INVENTORY] * 2
    assert solve("Inventory-v0").value(0, 0, [0] * 10) == INVENTORY
    assert not solves


@pytest.mark.parametrize("options", [{}, {"method": "cuts", "tolerance": 1e-15, "time_limit": 0.1}])
def test_workers_that_start_together_share_one_solve(folder, solves, options):
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda _: solve("Inventory-v0", **options).bounds, range(3)))
    assert len(solves) == len(set(found)) == 1


def test_a_kill_in_mid_write_leaves_no_entry(folder):
    assert subprocess.run([sys.executable, "-c", KILLED_IN_MID_WRITE], check=False).returncode == 9
    assert {path.suffix for path in folder.iterdir()} == {".partial", ".lock"}
    assert solve("Inventory-v0").value(0, 0, [0] * 10) == INVENTORY
    assert {path.suffix for path in folder.iterdir()} == {".partial", ".solution"}


def test_the_entries_used_longest_ago_make_room(folder, solves, monkeypatch):
    monkeypatch.setattr(cache, "_MAX_ENTRIES", 2)
    first, second, third = (
        replace(smallest_kink(), costs=k * smallest_kink().costs) for k in (1, 2, 3)
    )
    for problem in (first, second, first, third, first):
        value(problem)
        for entry in folder.iterdir():  # Let time pass.
            os.utime(entry, (entry.stat().st_mtime - 10,) * 2)
    assert (len(solves), len(list(folder.iterdir()))) == (3, 2)


def test_a_full_disk_only_costs_time(folder):
    resource = pytest.importorskip("resource")
    value(smallest_kink(), cache=False)  # Compiled code is written before the disk fills.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        found = value(smallest_kink())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert found == pytest.approx(20.25)
    assert not list(folder.iterdir())


def test_a_home_folder_that_does_not_exist_only_costs_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EXACTGYM_CACHE", "~nobody-of-this-name/cache")
    assert value(smallest_kink()) == pytest.approx(20.25)
    assert not list(tmp_path.iterdir())
