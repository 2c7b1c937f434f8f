"""The table of the inventory test beds' optima."""

import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from exactgym import baseline
from exactgym.envs.lookup import task_of
from exactgym.experiments.optima import __main__ as optima
from exactgym.experiments.optima.base_stock import best_rule, costs_by_level
from exactgym.oracle.core.chains import policy_cost

PAGE = Path(__file__).parents[2] / "docs" / "optima.md"


@pytest.mark.parametrize("lead_time", [1, 2, 3])
def test_the_sweeps_agree_with_the_chain_of_the_rule_and_with_its_tuning(lead_time):
    task = task_of("LostSales-v0", lead_time=lead_time, mean_demand=1.5, demand="geometric")
    agent, cost = baseline("rule", task), costs_by_level(task.model, 2)
    for level in (7, 4, 9):
        known = policy_cost(task.process, partial(agent._follow, {"level": level, "cap": 2}))
        assert cost(level) == pytest.approx(known, rel=1e-5)
    tuned = policy_cost(task.process, agent._decide)
    assert best_rule(task.model, 12, 4).cost == pytest.approx(tuned, rel=2e-5)


def test_the_command_resumes_and_marks_what_it_has_not_computed(tmp_path, monkeypatch, capsys):
    store, page, settings = tmp_path / "store.json", tmp_path / "page.md", optima.settings()
    page.write_text("Before\n<!-- one -->\nold\n<!-- two -->\nAfter\n")
    for count in (1, 2):
        monkeypatch.setattr(optima, "settings", lambda count=count: settings[:count])
        optima.main(["--store", str(store), "--page", str(page)])
        assert capsys.readouterr().err.count("bounds") == 1
    assert len(json.loads(store.read_text())["results"]) == 2
    assert re.fullmatch(
        r"Before\n.*4\.0407 \(4\.04\) \| – \(4\.40\).*After\n", page.read_text(), re.S
    )


def test_another_file_is_not_taken_for_the_store(tmp_path, capsys):
    (store := tmp_path / "mine.json").write_text("[1]")
    with pytest.raises(SystemExit):
        optima.main(["--store", str(store)])
    assert "is not a store" in capsys.readouterr().err
    assert store.read_text() == "[1]"


def test_the_manuals_optima_round_to_all_32_of_zipkins():
    pairs = np.array(re.findall(r"(\d+\.\d{4}) \((\d+\.\d\d)\)", PAGE.read_text("utf-8")), float)
    assert pairs[:, 0].round(2).tolist() == np.ravel(list(optima.PRINTED.values())).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("lead_time", [1, 2, 3])
def test_the_solver_gives_zipkins_optima(lead_time):
    for (demand, penalty), printed in optima.PRINTED.items():
        found = optima.computed(optima._lost_sales(demand, penalty, lead_time), {}, 10**9)
        assert found["bounds"] == pytest.approx([printed[lead_time - 1]] * 2, abs=0.005)
