"""`file.py:name` as a target."""

import pickle

import pytest

import exactgym
from exactgym import InputError
from exactgym.cli.options import task_from
from exactgym.envs.lookup import task_of

SOURCE = """
import exactgym

def walk(size=3, tolerance=1):
    step = lambda state, action, noise: ([action[0]], tolerance * state[0])
    return dict(step=step, states={"at": range(size)}, actions={"to": range(size)}, start=[0])

built, number = exactgym.FiniteProblem.from_step(**walk(5)), 7
book = lambda periods: exactgym.envs.lookup.task_of("LOB-v0", periods=periods).problem
broken = lambda: 1 / 0
"""


@pytest.fixture(autouse=True)
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "json.py").write_text(SOURCE)
    return tmp_path / "json.py"


def test_a_name_is_a_problem_of_either_kind_or_a_function_whose_parameters_are_set():
    task = task_from("json.py:walk", ["size=5", "tolerance=1", "observe=index"])
    assert task.problem == task_of("json.py:built").problem
    assert (task.name, task.observation_space.n, task.tolerance) == ("Finite-v0", 5, None)
    book = task_from("json.py:book", ["periods=2"])
    assert (book.name, book.problem) == ("LQ-v0", task_of("LOB-v0", periods=2).problem)


def test_a_changed_file_is_read_again_and_a_pickle_needs_none(file):
    kept = pickle.dumps(task_of("json.py:walk"))
    file.write_text(SOURCE.replace("size=3", "size=4"))
    assert task_of("json.py:walk").action_space.n == 4
    file.unlink()
    assert pickle.loads(kept).action_space.n == 3


@pytest.mark.parametrize(
    ("target", "settings", "message"),
    [
        ("json.py", [], "file.py:name"),
        ("none.py:walk", [], "does not exist"),
        ("json.py:run", [], "nothing called 'run'"),
        ("json.py:number", [], "it gives 7"),
        ("json.py:broken", [], "raised ZeroDivisionError"),
        ("json.py:walk", ["sise=2"], "'sise'.*size=3"),
        ("json.py:built", ["size=2"], "no function"),
    ],
)
def test_a_bad_name_is_refused_with_its_cause(target, settings, message):
    with pytest.raises(InputError, match=message):
        task_from(target, settings)


def test_a_task_file_runs_no_code():
    exactgym.FittedTask("Finite-v0", {"problem": "json.py:walk"}).save("task.json")
    with pytest.raises(InputError, match="runs no code"):
        task_of("task.json")
