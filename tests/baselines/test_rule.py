"""The practitioners' rules, and their tuning."""

import pickle
from functools import partial

import numpy as np
import pytest

from exactgym import InputError, NotApplicableError, TooLargeError, baseline, solve
from exactgym.baselines.rule import _tuned
from exactgym.baselines.trials import try_out
from exactgym.envs.lookup import task_of
from exactgym.envs.models.rules import Knob, TunableRule
from exactgym.envs.registry import LQ_IDS
from exactgym.oracle.lq.problem.stages import Stage
from tests.baselines.helpers import act, exact_cost, scalar, u, x
from tests.envs.cases import random_arguments
from tests.sizes import small_task

RULED = [name for name in LQ_IDS if not name.startswith(("Electricity", "RandomLQ", "LQ"))]


def test_tuning_leaves_a_false_minimum_and_stays_within_the_ranges():
    def rule(stage, modes, x, a, b):
        miss = min(1 + a**2, 4 * (a - 3) ** 2) + (b[0] - 0.25) ** 2 + (b[1] - 7) ** 2
        return np.full((len(x), 1), miss)

    knobs = {"a": Knob(-1, 0, 4), "b": Knob(0, [1, 1], [1, 2])}
    task = task_of(scalar([Stage(cost=u, subject_to=[u >= x - 1, u <= 1000])]))
    found = _tuned(task, TunableRule(rule, knobs), 1, 1200)
    assert [found["a"], *found["b"]] == pytest.approx([3, 0.25, 2], abs=0.01)


@pytest.mark.parametrize("name", [name for name in RULED if name != "LOBHighFrequency-v0"])
def test_a_briefly_tuned_rule_beats_the_naive_one_on_other_episodes_and_can_be_pickled(name):
    task = small_task(name)
    agent = baseline("rule", task, episodes=50, evaluations=120)
    copy = pickle.loads(pickle.dumps(agent))
    costs = [try_out(task, partial(act, it), 1000).cost for it in (agent, copy)]
    assert costs[0] == costs[1] < try_out(task, task.naive, 1000).cost


@pytest.mark.parametrize("name", RULED)
def test_a_rule_acts_on_any_arguments_and_in_either_action_mode(name):
    for seed in range(6):
        arguments = random_arguments(name, np.random.default_rng(seed))
        costs = []
        for mode in ("normalized", "physical"):
            task = task_of(name, action_mode=mode, **arguments)
            agent = baseline("rule", task, episodes=5, evaluations=1)
            costs.append(try_out(task, partial(act, agent), 20).cost)
        assert costs[0] == pytest.approx(costs[1], rel=1e-6), arguments


def test_on_a_book_of_constant_depth_the_desks_rule_is_optimal():
    task = task_of("LOB-v0", depths=[500], transitions=[[1]], spread=0)
    optimum = solve(task).value(0, 0, task.start.state)
    assert exact_cost(baseline("rule", task, episodes=1, evaluations=1)) == pytest.approx(optimum)


def test_the_thresholds_buy_low_sell_high_and_end_empty():
    task = task_of("Battery-v0", prices=[[10], [50], [20], [60]], duration=4, efficiency=1, wear=0)
    assert exact_cost(baseline("rule", task, episodes=1)) == pytest.approx(-80)


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("RandomLQ-v0", {}, NotApplicableError, "RandomLQ-v0 has no practitioner's rule"),
        ("LOB-v0", {"episodes": 0}, InputError, "episodes must be an integer"),
        ("LOB-v0", {"evaluations": 2.5}, InputError, "evaluations must be an integer"),
        ("LOB-v0", {"evaluations": 10**9}, TooLargeError, "give fewer episodes or evaluations"),
    ],
)
def test_what_cannot_be_tuned_is_refused(name, options, error, message):
    with pytest.raises(error, match=message):
        baseline("rule", name, **options)
