"""The three policies that the paper compares on one order book (§3.6), on common paths."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.baselines.fixed_plan import FixedPlanAgent
from exactgym.baselines.moments import expected_cost
from exactgym.baselines.simple import NaiveAgent, OracleAgent
from exactgym.envs.lookup import task_of
from exactgym.envs.lq.task import Task
from exactgym.experiments.paper.regions import partitioned, start_value
from exactgym.experiments.paper.verdicts import Mean
from exactgym.oracle.lq.problem import Problem
from exactgym.scoring import rollout

POLICIES = ("stochastic", "deterministic", "naive")
SEED = 0
RANDOM_PERIODS = 3


def book(periods: int, volatility: float) -> Task:
    """The paper's book: 11 levels of depth at n = 10, and otherwise 51."""
    name = "LOB-v0" if periods == 10 else "LOBHighFrequency-v0"
    return task_of(name, periods=periods, volatility=volatility, action_mode="physical")


def random_book(rng: np.random.Generator, levels: int) -> dict[str, Any]:
    """Arguments for a small book. Its resilience is enough for Proposition 2's condition."""
    depths = np.sort(rng.uniform(400, 1100, levels)).tolist()
    chain = rng.uniform(0, 1, (levels, levels))
    return {
        "periods": RANDOM_PERIODS,
        "depths": depths,
        "depth": depths[0],
        "transitions": (chain / chain.sum(axis=1, keepdims=True)).tolist(),
        "resilience": rng.uniform(2, 10),
    }


def depths_of(problem: Problem) -> Floats:
    """Each mode's depth Q, from the term u² / 2Q of its cost."""
    return 1 / (2 * problem.costs[0, :, -2, -2])


def schedule_cost(task: Task) -> float:
    """The exact mean cost of the best fixed schedule: the value of the paper's (9)."""
    return expected_cost(task.problem, FixedPlanAgent(task).schedule)


@dataclass(frozen=True, eq=False)
class Executions:
    """Policies are in the order of `POLICIES`."""

    expected: list[float]
    """[policy]: exact."""
    depths: Floats
    """[path, stage]"""
    orders: list[Floats]
    """[policy][path, stage]"""
    costs: Floats
    """[policy, path]"""

    @classmethod
    def of(cls, task: Task, paths: int) -> Self:
        problem, solution = task.problem, partitioned(task.problem)
        planner = FixedPlanAgent(task)
        even_split = np.full(problem.n_stages, task.start.low[0] / problem.n_stages)
        schedules = [expected_cost(problem, plan) for plan in (planner.schedule, even_split)]
        orders, costs = [], []
        for agent in (OracleAgent(task, solution=solution), planner, NaiveAgent(task)):
            played = rollout(agent, task, episodes=paths, seed=SEED)
            orders.append(played.actions[..., 0])
            costs.append(played.costs.sum(axis=1))
        depths = depths_of(problem)[played.modes]
        return cls([start_value(solution), *schedules], depths, orders, np.array(costs))


def excess(costs: Floats, optimal_costs: Floats) -> Mean:
    """By what share one mean cost is above another on the same paths, by the delta method."""
    ratio = costs.mean() / optimal_costs.mean()
    error = Mean.of(costs - ratio * optimal_costs).error / optimal_costs.mean()
    return Mean(float(ratio - 1), float(error))
