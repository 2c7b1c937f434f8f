"""The baselines of finite problems, and the stored parameters of every rule."""

import json
import pickle
from itertools import product

import numpy as np
import pytest

from exactgym import FiniteProblem, InputError, baseline, solve
from exactgym.baselines.mean_plan import _narrowed
from exactgym.baselines.rule import STORED, _best_on_lattice, entry_name
from exactgym.envs.lookup import make, task_of
from exactgym.envs.models.rules import Knob, TunableRule
from exactgym.envs.registry import FINITE_IDS, OWN_IDS, model_class
from exactgym.experiments.rules import tuned
from exactgym.oracle.core.chains import policy_cost
from exactgym.oracle.finite.process import FiniteProcess

slow = pytest.mark.slow
PARAMETERS = json.loads(STORED.read_text())["parameters"]
SMALL_HIDDEN = {"means": [0.5, 2], "stay": 0.9}


def exact_cost(agent):
    """Through `predict`, as a user's loop would ask."""
    task = agent.task

    def policy(stage, modes, x):
        actions, _ = agent.predict(task.observe(stage, modes, x))
        return task.to_physical(stage, modes, x, actions)

    return policy_cost(FiniteProcess(task.problem.fully_seen()), policy)


@pytest.mark.parametrize(
    ("penalty", "known"),
    [
        (9, 6.912),
        *(pytest.param(*it, marks=slow) for it in [(4, 4.798), (19, 8.954), (39, 10.893)]),
    ],
)
def test_capped_base_stock_has_its_known_cost(penalty, known):
    agent = baseline("rule", task_of("LostSales-v0", penalty=penalty))
    assert exact_cost(agent) == pytest.approx(known, abs=5e-4)


@pytest.mark.parametrize("name", [name for name in FINITE_IDS if name not in OWN_IDS])
def test_a_rule_beats_the_naive_one_and_can_be_pickled(name):
    agent = pickle.loads(pickle.dumps(baseline("rule", name)))
    assert exact_cost(agent) < exact_cost(baseline("naive", name))


def test_the_myopic_order_costs_least_in_the_period_of_its_arrival():
    law, states = [0.31, 0.1, 0.2, 0.16, 0.23], list(product(range(9), range(5)))
    task = task_of("LostSales-v0", lead_time=2, demand=law, observe="state")

    def cost(stock, due, order):
        total = 0
        for demands in product(range(5), repeat=3):
            left = max(max(stock - demands[0], 0) + due - demands[1], 0) + order - demands[2]
            total += np.prod([law[each] for each in demands]) * max(left, -9 * left)
        return total

    best = [np.argmin([cost(*state, order) for order in range(5)]) for state in states]
    assert baseline("rule", task, variant="myopic").predict(states)[0].tolist() == best


def test_with_a_lead_time_of_one_the_dual_index_is_optimal():
    task = task_of("DualSourcing-v0", lead_time=1)  # Fukuda (1964)
    assert exact_cost(baseline("rule", task)) == pytest.approx(solve(task).bounds[0])


def test_the_search_leaves_a_false_minimum_and_tries_nothing_twice():
    costs, tried = np.random.default_rng(0).random((7, 9)), []

    def cost(parameters):
        tried.append((int(parameters["a"]), int(2 * parameters["b"])))
        return costs[tried[-1]]

    knobs = {"a": Knob(0, 3, 6, step=1), "b": Knob(0, 1, 4, step=0.5)}
    best = _best_on_lattice(cost, TunableRule(None, knobs), 1000)
    assert sorted(tried) == list(product(range(7), range(9)))
    assert cost(best) == costs.min()


def test_stored_parameters_serve_only_the_default_arguments_and_only_unasked():
    def parameters(options, **arguments):
        return baseline("rule", task_of("DualSourcing-v0", **arguments), **options).parameters

    stored = PARAMETERS["DualSourcing-v0"]
    assert parameters({}, premium=20, observe="index") == stored
    assert parameters({"evaluations": 1}) != stored
    assert parameters({}, max_demand=2) != stored


def test_stored_parameters_have_the_names_and_shapes_of_their_rules():
    shapes = {}
    for name in {key.split()[0] for key in PARAMETERS}:
        rule = model_class(name)().rule(task_of(name).problem)
        for variant, each in {None: rule, **rule.variants}.items():
            for knob, ends in each.knobs.items():
                shapes[entry_name(name, variant), knob] = np.broadcast(*ends).shape
    stored = {
        (key, knob): np.shape(it) for key in PARAMETERS for knob, it in PARAMETERS[key].items()
    }
    assert stored == shapes


@slow
@pytest.mark.parametrize("name", ["LostSales-v0", "Perishable-v0", "JointReplenishment-v0"])
def test_tuning_finds_the_stored_parameters_again(name):
    assert tuned(name) == {key: it for key, it in PARAMETERS.items() if key.split()[0] == name}


def test_an_unknown_variant_is_refused_with_those_that_there_are():
    with pytest.raises(InputError, match="it has base-stock, myopic"):
        baseline("rule", "LostSales-v0", variant="greedy")


@pytest.mark.parametrize(
    ("values", "chances", "narrowed"),
    [
        (range(5), [0.2] * 5, [0, 0, 1, 0, 0]),
        (range(4), [0.25] * 4, [0, 0.5, 0.5, 0]),
        (range(4), [0.5, 0.25, 0, 0.25], [0, 1, 0, 0]),
        ([10, 0, 2], [0.25, 0.5, 0.25], [0.125, 0, 0.875]),
        ([0, 1], [0.9, 0.1], [0.9, 0.1]),
        ([0, 0, 0], [0.3, 0.5, 0.2], [0, 1, 0]),
    ],
)
def test_the_plans_noise_keeps_its_mean_on_the_nearest_values(values, chances, narrowed):
    assert _narrowed(np.array(values, float), np.array(chances)) == pytest.approx(narrowed)


def test_the_plan_orders_what_the_mean_demand_will_leave_short():
    task = task_of("LostSales-v0", lead_time=2, observe="state")
    states = [[0, 0], [5, 5], [8, 5], [3, 8], [20, 0]]
    assert baseline("mpc", task).predict(states)[0].tolist() == [5, 5, 2, 2, 0]


def test_the_plan_of_a_problem_from_arrays_trusts_the_likeliest_transition():
    transitions = np.zeros((2, 2, 2))
    transitions[0], transitions[1, :, 1] = [[1, 0], [0.6, 0.4]], 1
    problem = FiniteProblem.from_arrays(transitions, [[1, 0], [9, 9]], discount=0.9)
    task = task_of(problem, observe="index")
    assert [baseline(name, task).predict(0)[0] for name in ("oracle", "mpc")] == [0, 1]


@pytest.mark.parametrize(
    ("name", "options"),
    [("oracle", {}), ("mpc", {}), ("rule", {"variant": "belief", "episodes": 1, "evaluations": 1})],
)
def test_an_agent_with_memory_keeps_the_belief_that_bayes_gives(name, options):
    env = make("LostSalesHidden-v0", **SMALL_HIDDEN, observe="state", episode_length=15)
    agent, state = baseline(name, env, **options), None
    laws = env.unwrapped.task.model._laws()
    assert not agent.is_deterministic
    for seed in range(2):
        (seen, _), belief = env.reset(seed=seed), np.array([1.0, 0.0])
        for step in range(15):
            action, state = agent.predict(seen, state, episode_start=step == 0)
            assert state.beliefs[0] == pytest.approx(belief)
            stock, seen = seen[0], env.step(action)[0]
            sold = seen[2]
            belief = belief * (laws[:, sold] if sold < stock else laws[:, sold:].sum(axis=1))
            belief = belief @ [[0.9, 0.1], [0.1, 0.9]] / belief.sum()


def test_an_agent_without_memory_has_no_state_and_its_known_cost():
    agent = baseline("rule", "LostSalesHidden-v0", variant="base-stock")
    assert agent.is_deterministic
    assert agent.predict(make("LostSalesHidden-v0").reset(seed=0)[0])[1] is None
    assert exact_cost(agent) == pytest.approx(13.887, abs=5e-4)
