"""What holds for every baseline."""

import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from exactgym import InputError, Stage, baseline, score
from exactgym.baselines.catalog import BASELINES
from exactgym.baselines.moments import expected_cost
from exactgym.baselines.trials import try_out
from exactgym.envs.lookup import task_of
from exactgym.envs.registry import LQ_IDS, OWN_IDS
from tests.baselines.helpers import act, exact_cost, scalar, u, x
from tests.sizes import small_arguments

BATTERY = Path(__file__).parents[2] / "examples" / "battery.toml"
CLASSIC = ["qp", "mpc", "mlq", "grid"]
GENERAL = [name for name in BASELINES if name != "rule"]
"""Those that need nothing but the problem."""
SHORT_IDS = [name for name in LQ_IDS if name not in (*OWN_IDS, "LOBHighFrequency-v0")]
LINEAR_IDS = ("SupplyChain-v0", "Hydro-v0")
"""Without their inequalities these have no minimum, so `mlq` refuses them."""


def pairs(names):
    """Each of these baselines with each id that it applies to."""
    return [(a, b) for a in names for b in SHORT_IDS if a != "mlq" or b not in LINEAR_IDS]


def small(name, target):
    if name != "grid":
        return baseline(name, target)
    task = task_of(target)
    return baseline(name, task, resolution={1: 200, 2: 20}.get(task.problem.n_states, 3))


@pytest.mark.parametrize(("name", "env_id"), pairs(CLASSIC))
def test_every_baseline_plays_every_environment_inside_its_action_space(name, env_id):
    env = gym.make(f"exactgym/{env_id}", **small_arguments(env_id))
    agent = small(name, env)
    observation, ended, steps = env.reset(seed=0)[0], False, 0
    while not ended:
        action, _ = agent.predict(observation)
        assert action.shape == env.action_space.shape
        assert (np.abs(action) <= 1).all()
        observation, _, ended, _, _ = env.step(action)
        steps += 1
    assert steps == agent.task.problem.n_stages


def test_on_a_users_battery_more_feedback_loses_less():
    names = ["oracle", "grid", "mpc", "qp", "naive"]
    gaps = [score(small(name, BATTERY), BATTERY, episodes=500).gap for name in names]
    assert gaps == sorted(gaps)
    assert gaps[1] < 1e-3


@pytest.mark.parametrize("name", CLASSIC)
def test_an_action_depends_on_the_observation_alone(name):
    agent = small(name, "RandomLQ-v0")
    modes, states = agent.task.start.draw(np.random.default_rng(0), 30)
    together = act(agent, 0, modes, states)
    copy = pickle.loads(pickle.dumps(agent))
    alone = [act(copy, 0, modes[[row]], states[[row]])[0] for row in reversed(range(30))]
    assert together == pytest.approx(np.array(alone[::-1]), abs=1e-9)


@pytest.mark.parametrize("name", CLASSIC)
def test_the_action_mode_does_not_change_the_cost(name):
    tasks = [task_of("MultiVenueLOB-v0", action_mode=mode) for mode in ("normalized", "physical")]
    costs = [exact_cost(small(name, task)) for task in tasks]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)


@pytest.mark.parametrize("name", CLASSIC)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_change_of_units_only_rescales_the_cost(name, unit):
    plain = task_of("LOB-v0", periods=3)
    scaled = task_of("LOB-v0", periods=3, shares=10_000 * unit, depth=500 * unit)
    expected = unit * exact_cost(small(name, plain))
    assert exact_cost(small(name, scaled)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", CLASSIC)
@pytest.mark.parametrize(
    ("stages", "cost"),
    [
        ([Stage(subject_to=[u >= 0, u <= 1])] * 2, 0),
        ([Stage(cost=(u - 3) ** 2, subject_to=[u >= 0, u <= 1])], 4),
        ([Stage(cost=u**2, subject_to=[u == x])] * 3, 3),
        ([Stage(cost=(u - x) ** 2 + x)] * 2, 2),
    ],
    ids=["no cost", "one stage and an idle state", "no choice", "no constraint"],
)
def test_degenerate_problems_get_their_optimum(name, stages, cost):
    assert exact_cost(small(name, scalar(stages))) == pytest.approx(cost, abs=1e-6)


@pytest.mark.parametrize("name", GENERAL)
def test_an_empty_batch_and_a_last_observation_get_no_real_action(name):
    agent = small(name, scalar([Stage(cost=u**2, subject_to=[u >= x, u <= 2])]))
    ended = agent.task.observe(1, np.array([0]), np.array([[1.0]]))
    assert agent.predict(ended)[0].tolist() == [[0.0]]
    assert agent.predict(ended[:0])[0].shape == (0, 1)


def test_trial_episodes_are_the_same_for_every_rule():
    task = task_of("Electricity-v0")
    demands = [try_out(task, rule, 20).states[..., 2] for rule in (task.naive, lambda *_: 100.0)]
    assert np.array_equal(*demands)
    assert np.ptp(demands[0][-1]) > 0


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("lqr", {}, "no baseline 'lqr'; choose from oracle"),
        (None, {}, "no baseline None"),
        ("mlq", {"volatility": 3}, "no option 'volatility'; it takes none"),
        ("random", {"seed": -1}, "seed must be an integer"),
        ("oracle", {"solution": "file"}, "solution must come from"),
        ("qp", {"recourse": "yes"}, "recourse must be True, False or None"),
        ("mpc", {"max_variables": 0}, "max_variables must be an integer"),
        *[("grid", {"resolution": bad}, "resolution must") for bad in (1, 2.5, True, "9", [9], {})],
        ("grid", {"resolution": (9, 9, 9)}, r"2 axes \(remaining, spread\)"),
        ("grid", {"resolution": (9, None)}, "resolution must be an integer"),
        ("grid", {"interpolation": "cubic"}, '"linear" or "quadratic"'),
        *[("grid", {"actions": bad}, "actions must") for bad in (1, 10**9, 2.0)],
        *[("grid", {"max_memory": bad}, "max_memory must") for bad in (0, np.nan, "2 GB", None)],
        ("grid", {"box": ([0, 0], [1, np.inf])}, r"box\[1\]\[1\] is inf"),
        *[("grid", {"box": bad}, "box must") for bad in ([0, 1], ([0, 0], [1, 0]), "all")],
    ],
)
def test_a_bad_option_is_refused_by_name(name, options, message):
    with pytest.raises(InputError, match=message):
        baseline(name, "LOB-v0", **options)


@pytest.mark.parametrize("observation", [[0.0], "state", np.full(5, np.nan), np.full(5, 0.123)])
def test_a_bad_observation_is_refused(observation):
    with pytest.raises(InputError, match="observation"):
        baseline("mlq", "LOB-v0").predict(observation)


@pytest.mark.parametrize("name", ["mlq", "grid"])
def test_a_bad_query_of_the_value_is_refused(name):
    agent, state = small(name, "LOB-v0"), [100.0, 1.0]
    bad = {
        "stage": [(11, 0, state), (-1, 0, state), (0.5, 0, state)],
        "mode": [(0, 11, state), (0, -1, state), (0, 0.5, state), (0, [0, 1], state)],
        "x": [(0, 0, [1.0]), (0, 0, [np.nan, 1.0]), (0, 0, [[state]]), (0, 0, [1e300, 1e300])],
    }
    for argument, queries in bad.items():
        for query in queries:
            with pytest.raises(InputError, match=f"^{argument}"):
                agent.value(*query)


def test_a_schedule_of_the_wrong_length_is_refused():
    with pytest.raises(InputError, match=r"must have shape \(11, 1\)"):
        expected_cost(task_of("LOB-v0").problem, [1.0] * 10)
