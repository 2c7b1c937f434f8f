import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from exactgym import Noise, Problem, Stage, Start, maximum, minimum, variables, vector
from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.problem.file import read_problem, write_problem
from exactgym.oracle.lq.problem.file.reader import problem_from_document
from tests.oracle.problem.file.test_reading import VERSION_1, edited, odd_values, places
from tests.reference.written_out import RandomModel

VERSION_2 = Path(__file__).with_name("version-2.toml")
"""Uses all that version 2 adds. Every later release must read it as it is."""
EVERYTHING = tomllib.loads(VERSION_2.read_text())


def in_python(needs=((1, 2), (3, 5))):
    (cash, borrow), pipe, ship = (
        variables("cash", "borrow"),
        vector("pipe", 3),
        vector("ship", 2, 2),
    )
    mix = np.array([[1, 2], [0.25, 0]])
    sent = ship @ (mix.T @ [1, 2])
    kick = Noise.normal("kick", [0, 1], [2, 0], points=2)
    toll = Noise.sample("toll", [1, 2, 3, 4], 2, seed=5, seen="after")

    def stage(t, mode):
        gap = Noise("need", needs[t], [0.25, 0.75]) - sent[0]
        return Stage(
            cost=maximum(0, gap) ** 2 + toll * abs(borrow) + (-1) ** t * (ship * mix).sum(),
            subject_to=[ship >= 0, ship <= mix + mode, minimum(cash, 1) >= borrow],
            next_state=[cash, pipe[-1], sent + kick],
        )

    shifts = {"shifts": [[0, 0, 0, 0], [1, 0, 0, 0]], "shift_probabilities": [0.25, 0.75]}
    return Problem.from_stages(
        [*([stage(t, 0), stage(t, 1)] for t in range(2)), Stage(next_state=[cash + borrow, pipe])],
        states=[cash, pipe],
        actions=[ship, borrow],
        transitions=[[0.5, 0.5], [0.25, 0.75]],
        discount=0.75,
        final_cost=[abs(cash), abs(cash) + pipe @ pipe],
        final_constraints=pipe[1:] >= -9,
        start=Start([1, 0, 0, 0], high=[1, 1, 2, 3], **shifts),
    )


def test_every_key_means_what_its_python_counterpart_means():
    assert read_problem(VERSION_2) == in_python()


@pytest.mark.parametrize("needs", [((0, 1), (2, 7)), np.array([[0, 1], [2, 7]])])
def test_an_array_replaces_a_parameter(needs):
    assert read_problem(VERSION_2, {"needs": needs}) == in_python(needs)


def test_a_files_own_names_hide_the_stage_the_mode_and_pi():
    document = {"version": 1, "states": ["stage"], "actions": ["mode"], "parameters": {"pi": 3}}
    problem = problem_from_document(document | {"stages": [{"cost": "pi * stage * mode"}]}, {})
    assert problem.cost(0, np.array([0]), np.array([[2.0]]), np.array([[5.0]])) == 30


@pytest.mark.parametrize("seed", range(20))
def test_maxima_and_noise_come_back_from_a_file_with_the_same_numbers(tmp_path, seed):
    problem, path = RandomModel(seed).natural(), tmp_path / ("a.toml", "a.json")[seed % 2]
    write_problem(problem, path)
    back = read_problem(path)
    np.testing.assert_equal(vars(back.kinks), vars(problem.kinks))
    np.testing.assert_equal(back.start.to_arrays(), problem.start.to_arrays())
    assert back == problem


def test_a_problem_is_written_in_the_oldest_version_that_holds_it(tmp_path):
    for version, source in enumerate([VERSION_1, VERSION_2], 1):
        write_problem(read_problem(source), path := tmp_path / f"{version}.toml")
        assert tomllib.loads(path.read_text())["version"] == version


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        ("states[1]", {"pipe": 3, "integer": True}, "integer and binary"),
        ("states[1]", {"cash": 2}, "given twice"),
        ("states[1].pipe", 0, "at least 1"),
        ("discount", 1.5, "at most 1"),
        ("final_cost", "-abs(cash)", "abs(cash) is concave"),
        ("final_cost", "pipe", "sum(...)"),
        ("final_cost", "stage * cash", "varies by stage"),
        ("final_constraints[0]", "borrow >= 0", "unknown name 'borrow'"),
        ("parameters.mix", [[1, 2], [3]], "differ in shape"),
        ("parameters.rate", "stage", "varies by stage"),
        ("noise.need", {"values": [1, 2]}, "'seen' is missing"),
        ("noise.need", {"value": [1], "seen": "after"}, "did you mean 'values'"),
        ("noise.need", {"values": [1], "seen": "later"}, '"before" or "after"'),
        ("noise.need.values", "cash", "must be a number"),
        ("noise.need.values", "need", "by way of itself"),
        ("noise.cash", {"values": [1], "seen": "after"}, "name of a state"),
        ("definitions.sent", "gap", "by way of itself"),
        ("definitions.rate", "1", "name of a parameter"),
        ("start.high.pipe", [1, 2], "the shape (3,)"),
        ("stages[0].cost", "min(cash, borrow)", "minimum(cash, borrow) is concave"),
        ("stages[0].cost", "ceil(borrow)", "integer and binary"),
        ("stages[0].subject_to[1]", "abs(borrow) >= 1", "abs(borrow) is concave"),
        ("stages[0].next_state.pipe", "max(0, pipe)", "an action of its own"),
        ("stages[0].next_state.pipe", "sent", "the shape (3,), but this has (2,)"),
        ("stages[1].next_state", "pipe", "expected 4 entries"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_mistake_is_reported_with_its_place(place, value, cause):
    with pytest.raises(InputError, match=f"^{re.escape(place)}: .*{re.escape(cause)}"):
        problem_from_document(edited(place, value, EVERYTHING), {})


def test_a_discount_that_slipped_under_a_header_is_not_ignored():
    document = edited("parameters.discount", 0.9, edited("discount", ..., EVERYTHING))
    with pytest.raises(InputError, match="discounts nothing"):
        problem_from_document(document, {})


@pytest.mark.parametrize(
    "cost",
    ["abs(" * 40 + "cash" + " + 1)" * 40, "sum(transpose([long]) * long)"],
    ids=["nested", "outer product"],
)
def test_a_short_equation_that_multiplies_out_too_far_is_refused(cost):
    document = edited("parameters.long", list(range(2000)), EVERYTHING)
    with pytest.raises(TooLargeError):
        problem_from_document(edited("stages[0].cost", cost, document), {})


@settings(max_examples=200)
@given(st.sampled_from(list(places(EVERYTHING))), st.just(...) | odd_values)
def test_any_one_edit_gives_a_sound_problem_or_a_clear_error(place, value):
    try:
        problem = problem_from_document(edited(place, value, EVERYTHING), {})
    except (InputError, TooLargeError):
        return
    assert problem.probabilities.sum(axis=2) == pytest.approx(1)
