"""Each study gives its known verdicts, and fails when a result is wrong."""

import copy
import functools
import json
from dataclasses import replace
from importlib import import_module

import pytest

from exactgym.envs.models.inventory import Inventory
from exactgym.experiments.paper import NAMES, reproduce
from exactgym.experiments.paper.regions import is_confirmed, partitioned
from exactgym.experiments.paper.studies import table1, table2, table4
from exactgym.experiments.paper.study import Computation
from exactgym.experiments.paper.verdicts import Verdict

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def study(name):
    return import_module(f"exactgym.experiments.paper.studies.{name}")


def perform(plan):
    return {key: json.loads(job.perform()) for key, job in plan.items()}


@functools.cache
def results(name):
    return perform(study(name).jobs(False))


def with_verdict(section, verdict):
    return [check.quantity for check in section.checks if check.verdict is verdict]


@pytest.mark.parametrize(
    ("name", "differing"),
    [
        ("table6", 2),
        ("table7", 6),
        ("example1", 2),
        ("figure2", 0),
        ("propositions", 1),
        slow("example2", 2),
        slow("figure3", 2),
        slow("figure5", 0),
        slow("figure6", 0),
        slow("figure7", 0),
        slow("table4", 4),
    ],
)
def test_a_study_passes_with_only_its_known_disagreements(name, differing):
    section = study(name).section(results(name), False)
    assert with_verdict(section, Verdict.FAILS) == []
    assert len(with_verdict(section, Verdict.DIFFERS)) == differing


@pytest.mark.parametrize(
    ("name", "place", "factor"),
    [
        ("table6", [(80, 20000), 1, "optimal"], 1.02),
        ("table6", [(20, 6000), 1, "optimal"], 0.999),
        ("table6", [(30, 8000), 1, "relaxed"], 0.8),
        ("table7", [2.22, "boundaries", 0], 1.00001),
        ("table7", [2.22, "policies", 1, 3], 1.001),
        ("example1", ["solve", 0, "costs", "empty", 0], 1 + 1e-6),
        ("example1", ["solve", 0, "regions", 1], 0),
        ("figure2", ["solve", "policies"], 2),
        ("propositions", ["random", "1 (iii)"], -1),
        ("propositions", ["paper", "by_depth", 3], 1.2),
        ("propositions", ["case", "oracle"], 1.001),
        slow("example2", ["solve", "cost"], 1 - 1e-6),
        slow("figure3", [500, "regions"], 2),
        slow("figure5", ["simulate", "usual"], 2),
        slow("figure6", ["simulate", "roughness", 0], 0),
        slow("figure7", ["simulate", "optimal"], 1.02),
        slow("table4", [(500, 2), "expected", 1], 0.999),
    ],
)
def test_a_wrong_result_fails_even_where_the_paper_is_known_to_differ(name, place, factor):
    damaged = copy.deepcopy(results(name))
    functools.reduce(lambda part, key: part[key], place[:-1], damaged)[place[-1]] *= factor
    assert with_verdict(study(name).section(damaged, False), Verdict.FAILS)


def test_table_4_has_the_expected_costs_of_an_independent_solver():
    found = perform({(10, 2): Computation(table4.simulate, (10, 2))})
    assert found[10, 2]["expected"] == pytest.approx(
        [19882.4871018, 21251.3744527, 21822.4283393], rel=1e-9
    )
    assert with_verdict(table4.section(found, False), Verdict.FAILS) == []
    found[10, 2]["expected"][0] += 1
    assert with_verdict(table4.section(found, False), Verdict.FAILS)


def test_a_region_with_a_wrong_value_is_not_confirmed():
    problem = Inventory().build()
    first, *others = partitioned(problem).regions(0, 0)
    assert is_confirmed(problem, 0, 0, [first, *others])
    assert not is_confirmed(problem, 0, 0, [replace(first, value=first.value * 1.00001), *others])


def test_a_thin_slab_far_from_the_start_is_confirmed():
    assert table1.count_application("electricity", 4, 200, 1)[0]["right"]


def test_the_applications_have_the_regions_that_their_structure_gives():
    # At constant depth one buys now, or waits for 1 to n periods.
    assert table1.count_application("book", 1, 0, 2)[0] == {"regions": [1, 2, 3, 4], "right": True}
    assert table1.count_application("electricity", 4, 0, 1)[0]["regions"] == [2, 3, 9, 33]


def test_a_batch_of_instances_is_the_same_however_it_is_cut():
    halves = table1.count_as_printed(2, 2, 0, 3) + table1.count_as_printed(2, 2, 3, 3)
    assert table1.count_as_printed(2, 2, 0, 6) == halves


@pytest.mark.parametrize("name", NAMES)
def test_a_full_run_does_all_that_a_default_run_does(name):
    assert study(name).jobs(False).items() <= study(name).jobs(True).items()


def test_a_grid_that_is_accurate_by_luck_has_not_reached_the_level():
    errors = [0.0001, 0.02, 0.005, 0.0005]
    trials = [table2.GridRun("linear", (i,), error, i) for i, error in enumerate(errors)]
    assert table2.first_within(trials, 0.01) == trials[2]
    assert table2.first_within(trials, 0.001) == trials[3]
    assert table2.first_within(trials, 0.0001) is None


@pytest.mark.parametrize(("bias", "fails"), [(0, 0), (0.9, len(table2.CASES))])
def test_table_2_fails_if_its_grids_do_not_approach_the_exact_value(bias, fails):
    made_up = {
        key: {"value": 1 if key in table2.CASES else 1 + (bias or key[2][0] ** -3), "seconds": 1}
        for key in table2.jobs(True)
    }
    section = table2.section(made_up, True)
    assert len(with_verdict(section, Verdict.FAILS)) == fails


def test_table_2_fails_if_only_the_papers_own_grid_goes_astray():
    made_up = {
        key: {"value": 1 if key in table2.CASES else 1 + key[2][0] ** -3, "seconds": 1}
        for key in table2.jobs(True)
    }
    made_up["high_frequency", "linear", (500, 100)]["value"] = 1.0009
    assert not with_verdict(table2.section(made_up, True), Verdict.FAILS)
    made_up["high_frequency", "linear", (500, 100)]["value"] = 1.0011
    made_up["high_frequency", "linear", (10, 4)]["value"] = 1.5
    assert len(with_verdict(table2.section(made_up, True), Verdict.FAILS)) == 1


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_a_default_run_passes_and_says_where_it_did_less(tmp_path):
    outcome = reproduce([], tmp_path)
    assert outcome.failures == []
    assert [section.name for section in outcome.sections] == list(NAMES)
    assert [each.name for each in outcome.sections if each.shortcuts] == ["table1", "table2"]
