import copy
import json
import re
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from exactgym.errors import InputError, TooLargeError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.file import read_problem
from exactgym.oracle.lq.problem.file.reader import problem_from_document
from exactgym.oracle.lq.problem.file.syntax import MAX_BYTES
from exactgym.oracle.lq.problem.stages import Outcome, Stage
from exactgym.oracle.lq.problem.start import Start

BATTERY = Path(__file__).parents[4] / "examples" / "battery.toml"
TOML = BATTERY.read_text()
JSON = json.dumps(tomllib.loads(TOML), indent=2)

VERSION_1 = Path(__file__).with_name("version-1.json")
"""Uses every key. Every later release must read it as it is."""
EVERYTHING = json.loads(VERSION_1.read_text())


def edited(place, value, original=EVERYTHING):
    """A document with another value at a place such as `stages[0].cost`; `...` removes it."""
    document = parent = copy.deepcopy(original)
    *path, last = [int(key) if key.isdigit() else key for key in re.findall(r"\w+", place)]
    for key in path:
        parent = parent[key]
    if value is ...:
        del parent[last]
    else:
        parent[last] = value
    return document


def places(value, place=""):
    if isinstance(value, dict | list):
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield f"{place}.{key}"
            yield from places(entry, f"{place}.{key}")


def test_every_key_means_what_its_python_counterpart_means():
    stock, debt, make, sell = variables("stock", "debt", "make", "sell")

    def trade(price, limit, demand):
        return Stage(
            cost=make**2 - price * sell,
            subject_to=[make >= 0, make <= limit, sell == demand],
            next_state=[stock, 1.25 * debt + make],
        )

    forgiven = [Outcome(0.25, [stock, 0], mode=0), Outcome(0.75, [stock, debt])]
    expected = Problem.from_stages(
        [
            [trade(2, 5, 1), trade(2.5, 5, 2)],
            [trade(2, 6, 3), trade(2.5, 6, 4)],
            [Stage(cost=sell**2, next_state=[0, debt]), Stage(cost=sell**2, outcomes=forgiven)],
        ],
        states=[stock, debt],
        actions=[make, sell],
        transitions=[[[0.25, 0.75], [1, 0]], [[0.5, 0.5], [0, 1]]],
        final_cost=[debt, 2.5 * debt],
        start=Start([1, 0], [0.25, 0.75], high=[3, 0], zero_probabilities=[0.5, 0]),
    )
    assert read_problem(VERSION_1) == expected


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    ("name", "text"), [("a.toml", TOML), ("A.JSON", JSON)], ids=["toml", "json"]
)
def test_a_file_reads_the_same_however_an_editor_saved_it(tmp_path, name, text, encoding, newline):
    (tmp_path / name).write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_problem(tmp_path / name) == read_problem(BATTERY)


def test_integers_and_floats_stand_for_each_other():
    all_floats = json.loads(json.dumps(EVERYTHING), parse_int=float)
    assert problem_from_document(all_floats, {}) == problem_from_document(EVERYTHING, {})


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        ("version", 3, "expected 1 or 2"),
        ("discount", 0.9, "needs version 2"),
        ("version", True, "found true"),
        ("states", [], "at least one name"),
        ("states[1]", "stock", "given twice"),
        ("actions", ["stock"], "name of a state"),
        ("modes", 0, "at least 1"),
        ("parameters.rate", float("nan"), "expected a finite number, found nan"),
        ("parameters.rate", 10**400, "too large"),
        ("parameters.rate", "growth", "unknown name 'growth'"),
        ("parameters.stock", 1, "name of a state"),
        ("parameters.price", [2, 3], "by_mode or by_stage"),
        ("parameters.price.by_mode", [2], "a list of 2, one for each mode, found a list of 1"),
        ("parameters.limit.by_stage", [5, 6], "a list of 3, one for each stage"),
        ("transitions", [[[1, 0], [0, 1]]], "one for each step"),
        ("transitions[0][0]", [0.3, 0.6], "add up to 0.9"),
        ("transitions[0][1]", {"bsy": 1}, "did you mean 'busy'"),
        ("transitions[1][0][1]", -0.5, "from 0 to 1"),
        ("transitions[1][1]", [1], "a list of 2"),
        ("final_cost[0]", "sell", "unknown name 'sell'"),
        ("final_cost[0]", "limit", "varies by stage"),
        ("start.state", [1], "one for each state"),
        ("start.state", {"debt": 1}, "'stock' is missing"),
        ("start.mode", 2, "from 0 to 1"),
        ("start.mode", "storm", "unknown mode 'storm'"),
        ("start.mode", "BUSY", "did you mean 'busy'"),
        ("stages", [], "at least one stage"),
        ("stages[0]", {"costs": "make"}, "unknown key 'costs'; did you mean 'cost'?"),
        ("stages[0].repeat", 1.5, "whole number"),
        ("stages[0].cost", None, "found null"),
        ("stages[0].cost", "prise * sell", "did you mean 'price'"),
        ("stages[0].subject_to", "make >= 0", "expected a list"),
        ("stages[0].subject_to[1]", "sell * make <= 1", "must be linear"),
        ("stages[0].next_state.debt", "debt^2", "must be linear"),
        ("stages[1].by_mode[0]", {"cost": 1}, "both here and for all modes"),
        ("stages[1].by_mode[1].next_state", [0, 0], "belongs in each outcome"),
        ("stages[1].by_mode[1].outcomes", [{"probability": 0.5}], "add up to 0.5"),
        ("stages[1].by_mode[1].outcomes[1].probability", "sell", "must be a number"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_mistake_is_reported_with_its_place(place, value, cause):
    with pytest.raises(InputError, match=f"^{re.escape(place)}: .*{re.escape(cause)}"):
        problem_from_document(edited(place, value), {})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", JSON.replace('"wear": 4', '"wear": 4, "wear": 5'), "parameters: .* twice"),
        ("a.json", JSON.replace('"wear": 4', '"wear": NaN'), "parameters.wear: .*nan"),
        ("a.json", JSON.replace('"version": 2,', '"version": 2'), "not valid JSON.*line 3"),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.json", "[]", "expected a table"),
        ("a.toml", TOML.replace("wear = 4", "wear = 4\nwear = 5"), "not valid TOML.*line 19"),
        ("a.toml", TOML.replace("wear = 4", "wear = inf"), "parameters.wear: .*inf"),
        ("a.toml", TOML.replace("# MWh", "# é"), "line 15 is neither UTF-8"),
        ("a.toml", TOML.replace("wear = 4", "wear =\u00a04"), r"line 18.*near 'wear =\\xa04'"),
        ("a.toml", "\n", "is empty"),
        ("a.toml", "# To do", "'version' is missing"),
        ("a.yaml", TOML, "must end in .toml or .json"),
    ],
    ids=lambda value: value[:24],
)
def test_a_malformed_file_is_reported_with_its_name(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content.encode().replace("é".encode(), "é".encode("cp1252")))
    with pytest.raises(InputError, match=message) as caught:
        read_problem(tmp_path / name)
    assert name in str(caught.value)


def test_a_top_level_key_that_slipped_under_the_parameters_header_is_not_ignored(tmp_path):
    text = re.sub("final_cost = .*", "", TOML).replace("wear = 4", "wear = 4\nfinal_cost = 9")
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match="above the first"):
        read_problem(tmp_path / "a.toml")


def test_a_missing_file_or_a_folder_is_an_input_error(tmp_path):
    (tmp_path / "folder.toml").mkdir()
    for name in ("missing.toml", "folder.toml"):
        with pytest.raises(InputError, match="cannot be read"):
            read_problem(tmp_path / name)


def test_given_parameters_replace_those_in_the_file(tmp_path):
    text = TOML.replace("hours = 12", "hours = 3").replace("[20, 45, 90]", "[1, 2, 3]")
    (tmp_path / "a.toml").write_text(text)
    changed = read_problem(BATTERY, {"hours": np.int64(3), "price": np.array([1, 2, 3])})
    assert changed == read_problem(tmp_path / "a.toml")


def test_a_misspelt_or_impossible_parameter_is_refused_by_name():
    with pytest.raises(InputError, match="did you mean 'capacity'"):
        read_problem(BATTERY, {"capcity": 3})
    with pytest.raises(InputError, match="given for power: expected a finite number"):
        read_problem(BATTERY, {"power": float("nan")})
    with pytest.raises(InputError, match="map names to values"):
        read_problem(BATTERY, [("power", 1)])


@pytest.mark.parametrize(
    "change",
    [
        {"stages": [{"repeat": 10**15}]},
        {"modes": 10**12},
        {"states": [f"x{i}" for i in range(500)]},
        {"modes": 2000, "stages": [{"repeat": 100}], "transitions": [[{}]] * 99},
        {
            "parameters": {"p": {"by_stage": [1] * 20_000}},
            "stages": [{"repeat": 20_000, "cost": "p" + " + x" * 1000}],
        },
    ],
    ids=["stages", "modes", "states", "transitions", "equations"],
)
def test_a_small_file_that_describes_too_much_is_refused(change):
    small = {"version": 1, "states": ["x"], "actions": ["u"], "stages": [{}]}
    with pytest.raises(TooLargeError, match="limit"):
        problem_from_document(small | change, {})


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    with (tmp_path / "a.json").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(TooLargeError, match="32 MB"):
        read_problem(tmp_path / "a.json")


odd_values = st.recursive(
    st.sampled_from(
        [None, True, -1, 0, 1, 2, 0.5, 1e308, 10**30, float("inf"), "", "debt", "busy"]
    ),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["by_mode", "by_stage", "calm", "debt"]), inner)
    ),
    max_leaves=5,
)


@settings(max_examples=400)
@given(st.sampled_from(list(places(EVERYTHING))), st.just(...) | odd_values)
def test_any_one_edit_gives_a_sound_problem_or_a_clear_error(place, value):
    try:
        problem = problem_from_document(edited(place, value), {})
    except (InputError, TooLargeError):
        return
    assert np.isfinite(problem.costs).all()
    assert problem.probabilities.sum(axis=2) == pytest.approx(1)


@settings(max_examples=200)
@given(st.sampled_from(list(EVERYTHING["parameters"])), odd_values)
def test_any_value_for_a_parameter_gives_a_sound_problem_or_a_clear_error(name, value):
    with suppress(InputError, TooLargeError):
        assert np.isfinite(problem_from_document(EVERYTHING, {name: value}).costs).all()


@settings(max_examples=300)
@given(st.sampled_from([("a.toml", TOML), ("a.json", JSON)]), st.data())
def test_a_file_with_any_bytes_changed_is_read_or_refused_by_name(tmp_path_factory, file, data):
    path, content = tmp_path_factory.getbasetemp() / file[0], bytearray(file[1].encode())
    first = data.draw(st.integers(0, len(content)))
    content[first : first + data.draw(st.sampled_from([0, 1, 5, 999]))] = data.draw(
        st.binary(max_size=2)
    )
    path.write_bytes(content)
    try:
        outcome = np.isfinite(read_problem(path).costs).all()
    except (InputError, TooLargeError) as error:
        outcome = str(error).startswith(f"{path}: ")
    assert outcome
