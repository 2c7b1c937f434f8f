"""How often the interval holds a known regret. With `-s` this prints the manual's table."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from exactgym import NotApplicableError, TooLargeError, baseline, score, solve
from exactgym.baselines.moments import expected_cost
from exactgym.baselines.simple import NaiveAgent
from exactgym.envs.lookup import task_of
from exactgym.envs.registry import LQ_IDS, PAPER_IDS, model_class
from exactgym.experiments.tables import Table
from exactgym.oracle.core.protocols import solved_process
from exactgym.oracle.lq.problem.scenarios import count_nodes
from exactgym.oracle.lq.solution import bracket_of, optimum_of
from exactgym.scoring import enumeration, rollout
from exactgym.scoring.advantages import Nodes, over_tree, values_of
from tests.oracle.bracketing import handicapped
from tests.scoring.toys import guessing_problem

EPISODES, SEEDS, DRAWS = 1000, 25, 2
AGENTS = ("naive", "qp", "mlq", "mpc")
HEADER = ["Id", "Scores", "Searched", "Covered", "Plain covered", "Error", "Plain error"]
LONG, SEEDS_IF_LONG = 100, 2
"""A score over more stages than this takes seconds."""
SCALED = (
    *("shares", "spread", "depth", "resilience", "duration", "demand"),
    *("temporary_impact", "imbalance_cost", "demand_volatility", "price_volatility"),
    *("capacity", "wear"),
)
SMALLER = {
    "LOBHighFrequency-v0": {"periods": 40},
    "ElectricityHourly-v0": {"periods": 8},
    "MultiVenueLOBLarge-v0": {"periods": 7},
    "Battery-v0": {"prices": [[20, 60, 90], [-5, 30, 70], [40, 90, 200]] * 2},
}
"""Go with random parameters, so that solving is exact and more regrets can be enumerated."""


class Trial(NamedTuple):
    covered: bool
    searched: bool
    error: float
    plain_covered: bool
    plain_error: float


def is_own(name):
    return "problem" in model_class(name).model_fields


def random_arguments(name, rng):
    if is_own(name):
        stages, chance = int(rng.integers(4, 15)), 10 ** rng.uniform(-5, -2)
        return {"problem": guessing_problem(stages, chance)}
    fields = model_class(name).model_fields
    arguments = {
        key: (np.array(fields[key].default) * 2 ** rng.uniform(-1, 1)).tolist()
        for key in SCALED
        if key in fields and fields[key].default is not None
    }
    if "instance" in fields:
        arguments["instance"] = int(rng.integers(1, 1000))
    return arguments | SMALLER.get(name, {})


def known_regret(agent, task, solution):
    """By enumeration or in closed form, or None. A random start is integrated by Sobol's points."""
    problem, start = task.problem, task.problem.start
    if math.isinf(start.count):
        modes, states = start.from_uniforms(
            stats.qmc.Sobol(start.uniform_count, seed=0).random(2**15)
        )
        solved = solved_process(solution)
        values = values_of(solved, 0, modes, states)
        roots = Nodes(0, np.full(len(modes), 1 / len(modes)), modes, states, values)

        def rule(stage, modes, x):
            actions = agent.predict(task.observe(stage, modes, x))[0]
            return task.to_physical(stage, modes, x, actions)

        tree = over_tree(solved, rule, roots)
        return sum(each.nodes.weights @ each.advantages for each in tree)
    if count_nodes(problem) <= 1e6:
        return score(agent, task, method="exact", solution=solution).regret
    cost = getattr(agent, "expected_cost", None)
    if cost is None and isinstance(agent, NaiveAgent):
        actions = rollout(agent, task, episodes=100, seed=0).actions
        if np.allclose(actions, actions[0]):
            cost = expected_cost(problem, actions[0])
    return None if cost is None else cost - optimum_of(solution)[0]


def cases(name, rng):
    """Each agent whose regret is known and not zero, on the defaults and on random parameters.

    Where only cuts apply no regret is known, so such an id is left out unless `SMALLER` has it.
    `coverage.py` measures scores against cuts.
    """
    drawn = [random_arguments(name, rng) for _ in range(DRAWS + is_own(name))]
    for arguments in drawn if is_own(name) else [{}, *drawn]:
        task = task_of(name, **arguments)
        with handicapped(early=True):
            solution = solve(task, cache=False)
        if bracket_of(solution) is not None:
            if name in SMALLER:
                continue
            return
        for kind in AGENTS:
            try:
                agent = baseline(kind, task)
            except (NotApplicableError, TooLargeError):
                continue
            regret = known_regret(agent, task, solution)
            if regret is not None and regret > 1e-9 * abs(optimum_of(solution)[0]):
                yield agent, task, solution, regret


def trial(agent, task, solution, regret, seed, episodes=EPISODES):
    with pytest.MonkeyPatch.context() as patch:  # A small tree would be enumerated.
        patch.setattr(enumeration, "obstacle_to_enumeration", lambda *_, **__: "a test asks for it")
        ours = score(agent, task, episodes=episodes, seed=seed, solution=solution)
    plain = ours
    if searched := "tails were searched" in ours.note:
        plain = score(
            agent, task, episodes=episodes, seed=seed, solution=solution, method="sampled"
        )
    covered = [each.interval[0] <= regret <= each.interval[1] for each in (ours, plain)]
    errors = [each.regret / regret - 1 for each in (ours, plain)]
    return Trial(covered[0], searched, errors[0], covered[1], errors[1])


def row(name, trials):
    covered, searched, error, plain_covered, plain_error = np.array(trials, dtype=float).T
    shares = [f"{each.mean():.1%}" for each in (searched, covered, plain_covered)]
    errors = [f"{np.sqrt(np.mean(each**2)):.1%}" for each in (error, plain_error)]
    return [name, len(trials), *shares, *errors]


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_interval_covers_known_regrets_95_times_in_100_on_every_id():
    seeds, found = itertools.count(), {}
    for name in LQ_IDS:
        rng = np.random.default_rng(list(name.encode()))
        found[name] = [
            trial(agent, task, *known, next(seeds))
            for agent, task, *known in cases(name, rng)
            for _ in range(SEEDS_IF_LONG if task.problem.n_stages > LONG else SEEDS)
        ]
    found = {name: trials for name, trials in found.items() if trials}
    assert found.keys() >= {*PAPER_IDS, "LQ-v0", "LQ-v1", *SMALLER}
    found["All"] = list(itertools.chain(*found.values()))
    print("\n" + Table(HEADER, [row(*each) for each in found.items()]).to_markdown())
    for name, trials in found.items():
        covered = sum(each.covered for each in trials)
        assert stats.binomtest(covered, len(trials), 0.95, "less").pvalue > 0.05 / len(found), name


@pytest.mark.slow
def test_a_fixed_schedules_regret_in_hourly_electricity_is_found_within_five_percent():
    task = task_of("ElectricityHourly-v0")
    agent, solution = baseline("qp", task), solve(task)
    regret = agent.expected_cost - optimum_of(solution)[0]
    trials = [trial(agent, task, solution, regret, seed, episodes=2000) for seed in range(100)]
    print("\n" + Table(HEADER, [row("qp", trials)]).to_markdown())
    assert np.sqrt(np.mean([each.error**2 for each in trials])) < 0.05
    assert stats.binomtest(sum(each.covered for each in trials), 100, 0.95, "less").pvalue > 0.01
