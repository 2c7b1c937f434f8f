"""The advantage Q*(s, a) − V*(s) of each decision, along episodes or over the scenario tree.

Q* is built here from the values of all successors. One of those is the next decision's V*, so no
value is asked for twice. It also makes the expected advantages add up to the agent's cost less the
first value, whatever the errors of the later ones: a bounded solution's error counts once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.progress import track
from exactgym.envs.simulation.episodes import Step
from exactgym.envs.simulation.task import Task
from exactgym.errors import InfeasibleError
from exactgym.experiments.scoring.episodes import MAX_BATCH, Act, Scenarios, decide
from exactgym.oracle.problem import Problem
from exactgym.oracle.problem.chance import choose
from exactgym.oracle.solution import Solution, is_lookup

_CHUNK_ENTRIES = 4_000_000
"""Numbers in the temporary arrays of one chunk of successors."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """States of one stage, each with the probability that it stands for and its optimal value."""

    stage: int
    weights: Floats
    modes: Ints
    states: Floats
    values: Floats

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: slice | Ints) -> "Nodes":
        arrays = (self.weights[rows], self.modes[rows], self.states[rows], self.values[rows])
        return Nodes(self.stage, *arrays)


@dataclass(frozen=True, eq=False)
class Decisions:
    """What the agent did at some nodes, and what each decision lost."""

    nodes: Nodes
    actions: Floats
    advantages: Floats


def along_episodes(
    solution: Solution, scenarios: Scenarios, steps: Iterable[Step], weight: float
) -> Iterator[Decisions]:
    """The decisions of a batch of episodes, stage by stage. Row i is always episode i."""
    problem, weights = solution.problem, np.full(len(scenarios), weight)
    values = values_of(solution, 0, scenarios.modes, scenarios.states)
    for stage, step in enumerate(track(steps, "Scoring stages", problem.n_stages)):
        modes, actions = step.modes, step.actions
        nodes = Nodes(stage, weights, modes, step.states, values)
        decisions, rows, following = _look_ahead(solution, nodes, actions)
        yield decisions
        if following is not None:
            chances = problem.probabilities[stage, modes]
            taken = choose(chances, scenarios.uniforms[:, stage])
            skipped = ((chances > 0) & (np.arange(chances.shape[1]) < taken[:, None])).sum(axis=1)
            values = following.values[np.searchsorted(rows, np.arange(len(modes))) + skipped]


def over_tree(task: Task, solution: Solution, act: Act, roots: Nodes) -> Iterator[Decisions]:
    """The decision at every node below `roots`. Depth first, so that memory stays bounded."""
    size, waiting = min(_chunk_size(task.problem), MAX_BATCH), [roots]
    while waiting:
        nodes = waiting.pop()
        if len(nodes) > size:
            waiting.append(nodes[size:])
            nodes = nodes[:size]
        actions = decide(task, act, nodes.stage, nodes.modes, nodes.states)
        decisions, _, following = _look_ahead(solution, nodes, actions)
        yield decisions
        if following is not None:
            waiting.append(following)


def values_of(solution: Solution, stage: int, modes: Ints, states: Floats) -> Floats:
    """The optimal values, all finite. A method that pays by the state sees each once."""
    if not is_lookup(solution):
        distinct, places = np.unique(np.column_stack([modes, states]), axis=0, return_inverse=True)
        values = solution.value(stage, distinct[:, 0].astype(np.int64), distinct[:, 1:])
        values = values[places.ravel()]
    else:
        values = solution.value(stage, modes, states)
    if not np.isfinite(values).all():
        row = np.argmin(np.isfinite(values))
        raise InfeasibleError(
            f"an episode can reach the state {states[row].tolist()} at stage {stage} in mode "
            f"{modes[row]}, from which no policy meets the constraints, so it has no regret"
        )
    return values


def _look_ahead(
    solution: Solution, nodes: Nodes, actions: Floats
) -> tuple[Decisions, Ints, Nodes | None]:
    """The decisions, and all their successors with the row that each comes from."""
    problem, stage = solution.problem, nodes.stage
    advantages = problem.cost(stage, nodes.modes, nodes.states, actions) - nodes.values
    if stage + 1 == problem.n_stages:
        return Decisions(nodes, actions, advantages), np.empty(0, dtype=np.int64), None
    rows, chances, modes, states = _successors(problem, nodes, actions)
    values = values_of(solution, stage + 1, modes, states)
    advantages += np.bincount(rows, chances * values, minlength=len(nodes))
    following = Nodes(stage + 1, nodes.weights[rows] * chances, modes, states, values)
    return Decisions(nodes, actions, advantages), rows, following


def _successors(
    problem: Problem, nodes: Nodes, actions: Floats
) -> tuple[Ints, Floats, Ints, Floats]:
    size, parts = _chunk_size(problem), []
    for first in range(0, len(nodes), size):
        some, their_actions = nodes[first : first + size], actions[first : first + size]
        rows, *rest = problem.successors(some.stage, some.modes, some.states, their_actions)
        parts.append((first + rows, *rest))
    rows, chances, modes, states = map(np.concatenate, zip(*parts, strict=True))
    return rows, chances, modes, states


def _chunk_size(problem: Problem) -> int:
    return max(_CHUNK_ENTRIES // problem.dynamics[0, 0].size, 1)
