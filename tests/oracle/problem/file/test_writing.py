import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from exactgym.envs.lookup import task_of
from exactgym.envs.registry import LQ_IDS
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.file import SUFFIXES, read_problem, syntax, write_problem
from exactgym.oracle.lq.problem.start import Start


def random_problem(rng, names=("x", "y", "u")):
    """Sparse numbers of all sizes, with padding anywhere and branches in any order."""
    stages, modes, branches = rng.integers(1, 4, size=3)

    def numbers(*shape):
        shape = (stages, modes, *shape)
        scaled = rng.normal(size=shape) * 10.0 ** rng.integers(-30, 30, size=shape)
        return np.where(rng.random(shape) < 0.5, scaled, rng.integers(-1, 2, size=shape))

    shape = (stages, modes, branches)
    weights = rng.random(shape) * (rng.random(shape) < 0.7)
    weights[..., -1] += weights.sum(axis=2) == 0
    dynamics = numbers(branches, 2, 4)
    alike = rng.random((stages, modes)) < 0.5
    dynamics[alike] = dynamics[alike][:, :1]
    low = rng.normal(size=2)
    start = Start(low, rng.dirichlet(np.ones(modes)), high=low + 1, zero_probabilities=[0, 0.3])
    return Problem(
        state_names=names[:2],
        action_names=names[2:],
        costs=numbers(4, 4),
        inequalities=numbers(3, 4) * rng.integers(0, 2, size=(stages, modes, 3, 1)),
        equalities=numbers(rng.integers(0, 2), 4),
        probabilities=weights / weights.sum(axis=2, keepdims=True),
        next_modes=rng.integers(modes, size=shape),
        dynamics=dynamics,
        start=[None, Start(low, int(modes) - 1), start][rng.integers(3)],
    )


def without_padding(problem):
    live = problem.probabilities > 0
    parts = [problem.state_names, problem.action_names, problem.costs, np.nonzero(live)[:2]]
    parts += [problem.probabilities[live], problem.next_modes[live], problem.dynamics[live]]
    for rows in (problem.inequalities, problem.equalities):
        parts += [np.nonzero(rows.any(axis=3))[:2], rows[rows.any(axis=3)]]
    return parts + list(dataclasses.astuple(problem.start) if problem.start else [])


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    names=st.lists(st.text(min_size=1, max_size=4), min_size=3, max_size=3, unique=True),
    suffix=st.sampled_from(SUFFIXES),
)
def test_any_problem_comes_back_bit_for_bit(tmp_path_factory, seed, names, suffix):
    problem = random_problem(np.random.default_rng(seed), tuple(names))
    path = tmp_path_factory.getbasetemp() / f"round-trip{suffix}"
    write_problem(problem, path, overwrite=True)
    np.testing.assert_equal(without_padding(read_problem(path)), without_padding(problem))


@pytest.mark.parametrize("name", [name for name in LQ_IDS if not name.startswith("LQ")])
def test_every_built_in_model_comes_back_bit_for_bit_from_a_few_megabytes(tmp_path, name):
    problem, path = task_of(name).problem, tmp_path / "model.toml"
    write_problem(problem, path)
    np.testing.assert_equal(without_padding(read_problem(path)), without_padding(problem))
    assert path.stat().st_size < 3e6


def test_an_existing_file_is_replaced_only_on_request(tmp_path):
    problem, path = random_problem(np.random.default_rng(0)), tmp_path / "mine.json"
    path.write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        write_problem(problem, path)
    assert path.read_text() == "mine"
    write_problem(problem, path, overwrite=True)
    assert read_problem(path).n_stages == problem.n_stages


def test_a_file_too_large_to_read_back_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(syntax, "MAX_BYTES", 100)
    with pytest.raises(TooLargeError):
        write_problem(random_problem(np.random.default_rng(0)), tmp_path / "a.toml")
    assert list(tmp_path.iterdir()) == []
