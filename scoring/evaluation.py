"""Scoring an agent, by sampling episodes or by enumerating scenarios."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from exactgym._support.arrays import Floats, as_integer
from exactgym._support.progress import track
from exactgym._support.seeding import seeded
from exactgym.envs.lookup import solve
from exactgym.envs.lq.task import Task
from exactgym.errors import InputError, NotApplicableError, TooLargeError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.scenarios import count_nodes
from exactgym.oracle.lq.process import start_of
from exactgym.oracle.lq.solution import Solution, bracket_of, refined
from exactgym.scoring.advantages import Decisions, all_starts, over_tree
from exactgym.scoring.agents.matching import as_met_by
from exactgym.scoring.agents.policy import Policy, as_chosen
from exactgym.scoring.episodes import MAX_EPISODES, Episodes, episode_entries
from exactgym.scoring.estimate import Estimate, to_score
from exactgym.scoring.player import Impure, Player
from exactgym.scoring.result import Score
from exactgym.scoring.sampling import sample

Method = Literal["auto", "sampled", "exact"]

_FEW_NODES = 100_000
"""A tree this small is enumerated even if sampling would take fewer decisions."""
_MAX_NODES = 100_000_000
_MAX_ROLLOUT_ENTRIES = 250_000_000
_CLIPPED = {
    "normalized": (
        'Some actions were clipped to [-1, 1]; physical units need action_mode="physical".'
    ),
    "physical": "Some actions were infeasible, and were clipped to feasible ones.",
}
_TIGHTENING, _TIGHTENING_SEED = (9, 150), 2**200
"""The fewest and most episodes along which cuts are added, and a seed that no score has."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A score, and the mean regret in each block of episodes, by which two agents are paired.

    Episode i belongs to block i mod 100, and so does run i of a search of the tails. An
    enumeration has no blocks.
    """

    score: Score
    blocks: Floats


def score(
    agent: Any,
    env: Any,
    *,
    episodes: int = 10_000,
    seed: int = 0,
    method: Method = "auto",
    batched: bool = False,
    solution: Solution | None = None,
) -> Score:
    """An agent's true regret, with its interval and its split by stage.

    Args:
        agent: A function of one observation, a torch module, an object with `predict`, or an agent
            of SB3, Tianshou, TorchRL or d3rlpy, which acts without exploring. One that is random
            or keeps state plays its episodes in order, after `reset()` if it has one.
        env: An environment, wrapped or vectorised or not, an id, a problem file or a `Problem`.
            It is never stepped. Wrappers are honoured, or refused with the reason.
        episodes: How many episodes to sample.
        seed: Chooses the scenarios, which are the same for every agent. It also seeds the global
            generators of Python, NumPy and torch for the agent; they are put back afterwards.
        method: "exact" enumerates every scenario, "sampled" plays plain episodes, and "auto"
            enumerates if the scenarios are few and the agent is deterministic. Otherwise it
            samples, and where plain episodes would miss rare losses of an agent without memory,
            it spends as much work on a search of the tails.
        batched: The agent takes observations [N, k] and returns actions [N, actions]. Those
            libraries' agents, exactgym's own and any with `is_batched = True` always get batches.
        solution: The environment's solution, if it should not be the default one. The default
            never goes on from cached cuts, so one seed gives one score.

    Raises:
        AgentError: The agent raised, or returned something that is not an action.
        NotApplicableError: A wrapper cannot be honoured, or `method="exact"` is impossible.

    Example:
        >>> def agent(observation):
        ...     return np.array([0.3 - 0.6 * observation[-1]])
        >>> result = exactgym.score(agent, "LOB-v0", episodes=500)
        >>> print(f"{result.gap:.0%} above the optimum")
        8% above the optimum
    """
    with seeded(seed):
        return evaluate(
            agent,
            env,
            episodes=episodes,
            seed=seed,
            method=method,
            batched=batched,
            solution=solution,
        ).score


def rollout(agent: Any, env: Any, *, episodes: int, seed: int, batched: bool = False) -> Episodes:
    """The plain episodes that `score` samples with this seed. It needs no solution."""
    episodes, seed = as_integer(episodes, "episodes", 1), as_integer(seed, "seed", 0)
    policy = Policy(*as_chosen(agent, as_met_by(agent, env)), batched=batched)
    most = _MAX_ROLLOUT_ENTRIES // episode_entries(policy.wrapped.task.problem)
    if episodes > most:
        raise TooLargeError(f"{episodes:,} episodes are too many to keep; the limit is {most:,}")
    with seeded(seed):
        return _played(policy, episodes, seed)


def evaluate(
    agent: Any,
    env: Any,
    *,
    episodes: int,
    seed: int,
    method: Method = "auto",
    batched: bool = False,
    solution: Solution | None = None,
    observe: Callable[[Decisions], None] = lambda decisions: None,
) -> Evaluation:
    """`score`, which also shows `observe` every decision with its advantage and weight.

    The caller seeds the global generators, since bench gives them another seed than the scenarios.
    """
    episodes, seed = as_integer(episodes, "episodes", 2, MAX_EPISODES), as_integer(seed, "seed", 0)
    if not isinstance(method, str) or method not in get_args(Method):
        raise InputError(f'method must be "auto", "sampled" or "exact", not {method!r}')
    policy = Policy(*as_chosen(agent, as_met_by(agent, env)), batched=batched)
    task = policy.wrapped.task
    obstacle = _obstacle_to_enumeration(task.problem, method, episodes)
    solution = solution_of(task, solution)
    values = _tight_for(policy, solution, episodes)
    player = Player(policy, episodes, seed)
    while True:  # At most twice: an agent found to be impure stays so.
        if method == "exact" and player.doubt:
            raise NotApplicableError(
                f"only a deterministic agent can be scored exactly, but {player.doubt}. Use method="
                '"auto", or set `agent.is_deterministic = True` if its state never affects it.'
            )
        try:
            if reason := player.doubt or obstacle:
                estimate = sample(
                    policy, player, values, episodes, seed, observe, plain=method == "sampled"
                )
            else:
                estimate = _enumerate(player, task, values, observe)
        except Impure:
            continue
        wrapped = policy.wrapped
        if policy.clipped:
            wrapped = replace(wrapped, notes=(*wrapped.notes, _CLIPPED[task.action_mode]))
        result = to_score(estimate, wrapped, solution, reason, deterministic=not player.doubt)
        result = replace(result, task=task.name, fingerprint=task.problem.fingerprint, seed=seed)
        result = replace(result, upper_is_proven=solution.upper_is_proven)
        return Evaluation(result, estimate.blocks)


def _played(policy: Policy, episodes: int, seed: int) -> Episodes:
    player = Player(policy, episodes, seed)
    try:
        return Episodes.joined([Episodes.of(steps) for _, steps in player.batches()])
    except Impure:
        return Episodes.joined([Episodes.of(steps) for _, steps in player.batches()])


def _tight_for(policy: Policy, solution: Solution, episodes: int) -> Solution:
    """Cuts are loose where their own policy never goes, so add some along the agent's paths.

    Any values give an unbiased cost. Tight ones give it less variance, and a true split by stage.
    `solution` stays as it is, and is returned unless it has cuts.
    """
    if bracket_of(solution) is None:
        return solution
    played = _played(policy, int(np.clip(episodes // 25, *_TIGHTENING)), _TIGHTENING_SEED)
    return refined(solution, [step[:3] for step in played.steps()])


def _obstacle_to_enumeration(problem: Problem, method: Method, episodes: int) -> str:
    """Why the scenarios will be sampled whatever the agent, or ""."""
    start = start_of(problem)
    if method == "sampled":
        return "sampling was asked for"
    starts = start.count
    if math.isinf(starts):
        if method == "exact":
            raise NotApplicableError(
                'the start is random, with too many outcomes to enumerate. Use method="auto", '
                "or give the environment one `start`."
            )
        return "the start is random"
    nodes = count_nodes(problem) * (starts / len(start.modes))
    if method == "exact" and nodes > _MAX_NODES:
        raise TooLargeError(
            f"the scenario tree has {nodes:.3g} nodes, and at most {_MAX_NODES:,} are enumerated. "
            'Use method="auto".'
        )
    if method == "auto" and nodes > min(max(episodes * problem.n_stages, _FEW_NODES), _MAX_NODES):
        return "the scenarios are too many to enumerate"
    return ""


def solution_of(task: Task, solution: Solution | None) -> Solution:
    """The given solution once checked, or the default, which no earlier solve can change."""
    if solution is None:
        return solve(task, resume=False)
    if not isinstance(solution, Solution) or solution.problem != task.problem:
        raise InputError(
            "solution must be this environment's, from `exactgym.solve(env)`, but it is "
            + ("that of another problem" if isinstance(solution, Solution) else repr(solution))
        )
    return solution


def _enumerate(
    player: Player, task: Task, solution: Solution, observe: Callable[[Decisions], None]
) -> Estimate:
    by_stage, scenarios = np.zeros(task.problem.n_stages), 0
    tree = over_tree(task, solution, player.act, all_starts(solution))
    for decisions in track(tree, "Enumerating scenarios"):
        observe(decisions)
        nodes = decisions.nodes
        by_stage[nodes.stage] += nodes.weights @ decisions.advantages
        scenarios += len(nodes) if nodes.stage == len(by_stage) - 1 else 0
    player.confirm()
    return Estimate(by_stage, scenarios, None, np.empty(0))
