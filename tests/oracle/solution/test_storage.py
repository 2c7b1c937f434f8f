"""Solution files: whole, versioned, and never trusted."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from exactgym import InputError, Solution, solve
from exactgym.envs.lookup import task_of
from exactgym.oracle.lq.solvers import BACKENDS
from tests.reference.problems import smallest_kink
from tests.reference.tree_qp import tree_value

STORED = sorted((Path(__file__).parent / "stored").glob("*.solution"))
"""Files that releases wrote, one for each kind of solution and version. Never write them again."""


def header(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))


def rewritten(source, target, change):
    """A copy of an archive with `change(name, data)` applied to each member."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return target


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "inventory.solution"
    solve("Inventory-v0").save(path)
    return path


def test_every_kind_of_solution_has_a_stored_file():
    assert {header(path)["kind"] for path in STORED} == set(BACKENDS)


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_stored_files_still_open_and_give_the_optimum(path):
    solution = Solution.load(path)
    (mode,), (x,) = solution.problem.start.draw(np.random.default_rng(0), 1)
    error = min(solution.error_bound, np.ptp(solution.bounds))
    expected = pytest.approx(tree_value(solution.problem, 0, mode, x), rel=1e-8, abs=error)
    assert solution.value(0, mode, x) == expected
    assert solution.verify(samples=30).passed


@pytest.mark.parametrize("method", ["partition", "tree"])
@pytest.mark.parametrize("name", ["LOB-v0", "Electricity-v0", "Inventory-v0"])
def test_a_loaded_solution_gives_the_very_same_answers(name, method, tmp_path):
    solution = solve(task_of(name, **({"periods": 3} if name == "LOB-v0" else {})), method=method)
    solution.save(tmp_path / "file")
    loaded = Solution.load(tmp_path / "file")
    assert (loaded.problem, loaded.method) == (solution.problem, method)
    modes, x = solution.problem.start.draw(np.random.default_rng(0), 20)
    assert (loaded.value(1, modes, x) == solution.value(1, modes, x)).all()
    assert (loaded.action(1, modes, x) == solution.action(1, modes, x)).all()


def test_saving_replaces_a_file_only_when_asked(tmp_path):
    path = tmp_path / "mine"
    path.write_text("precious")
    with pytest.raises(InputError, match="exists already"):
        solve(smallest_kink()).save(path)
    assert path.read_text() == "precious"
    solve(smallest_kink()).save(path, overwrite=True)
    assert Solution.load(path).value(0, 0, [1, 5]) == pytest.approx(20.25)


def test_saving_where_no_file_can_be_is_a_clear_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write"):
        solve(smallest_kink()).save(tmp_path / "file" / "below")


@given(place=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7), cut=st.booleans())
def test_a_damaged_file_is_refused_or_still_right(saved, place, bit, cut):
    data = bytearray(saved.read_bytes())
    data[at := int(place * len(data))] ^= 1 << bit
    path = saved.with_name("damaged")
    path.write_bytes(data[:at] if cut else data)
    try:
        value = Solution.load(path).value(0, 0, np.zeros(10))
    except InputError as error:
        assert "damaged" in str(error)  # noqa: PT017
    else:
        assert value == pytest.approx(137.554881598, rel=1e-10)


def test_a_number_changed_inside_a_valid_archive_is_caught(saved, tmp_path):
    def change(name, data):
        return data[:-3] + bytes([data[-3] ^ 1]) + data[-2:] if "numbers" in name else data

    with pytest.raises(InputError, match="checksum"):
        Solution.load(rewritten(saved, tmp_path / "file", change))


def test_a_later_version_asks_for_an_upgrade(saved, tmp_path):
    def change(name, data):
        return json.dumps(header(saved) | {"version": 3}) if name == "header.json" else data

    with pytest.raises(InputError, match=r"version 3.*Upgrade"):
        Solution.load(rewritten(saved, tmp_path / "file", change))


def test_the_file_opens_in_numpy_with_pickle_forbidden(saved):
    with np.load(saved, allow_pickle=False) as archive:
        assert all(archive[name].dtype.kind in "fi" for name in archive if name != "header.json")


@pytest.mark.parametrize(("path", "message"), [("missing", "cannot read"), (3, "must be text")])
def test_a_path_that_holds_no_file_is_a_clear_error(path, message):
    with pytest.raises(InputError, match=message):
        Solution.load(path)
