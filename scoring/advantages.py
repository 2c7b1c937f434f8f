"""The advantage Q*(s, a) − V*(s) of each decision, along episodes, particles or the whole tree.

Q* is built here from the values of all successors. One of those is the next decision's V*, so no
value is asked for twice. It also makes the expected advantages add up to the agent's cost less the
first value, whatever the errors of the later ones: a bounded solution's error counts once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.progress import track
from exactgym.envs.lq.task import Task
from exactgym.envs.simulation.episodes import Step
from exactgym.errors import InfeasibleError, UnsolvableError
from exactgym.oracle.core.sampling.particles import Particles
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.process import start_of
from exactgym.oracle.lq.solution import Solution, is_lookup
from exactgym.scoring.branches import Branches, expand, taken
from exactgym.scoring.episodes import MAX_BATCH, Act, Scenarios, decide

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
        decisions, branches, values = _look_ahead(solution, nodes, actions)
        yield decisions
        if branches is not None:
            values = values[taken(problem, stage, modes, scenarios.uniforms[:, stage])]


def over_tree(task: Task, solution: Solution, act: Act, roots: Nodes) -> Iterator[Decisions]:
    """The decision at every node below `roots`. Depth first, so that memory stays bounded."""
    size, waiting = min(_chunk_size(task.problem), MAX_BATCH), [roots]
    while waiting:
        nodes = waiting.pop()
        if len(nodes) > size:
            waiting.append(nodes[size:])
            nodes = nodes[:size]
        actions = decide(task, act, nodes.stage, nodes.modes, nodes.states)
        decisions, branches, values = _look_ahead(solution, nodes, actions)
        yield decisions
        if branches is not None:
            weights = nodes.weights[branches.rows] * branches.chances
            waiting.append(Nodes(nodes.stage + 1, weights, branches.modes, branches.states, values))


def along_particles(
    task: Task,
    solution: Solution,
    act: Act,
    particles: Particles,
    size: int,
    rng: np.random.Generator,
) -> Iterator[tuple[Decisions, Ints, Ints]]:
    """The decisions from these first particles on, thinned to `size` a run with the unusual kept.

    With each stage's come the run of each, and the row of the decision before it. The weights of
    each run add up to one on average.
    """
    problem = task.problem
    values = values_of(solution, 0, particles.modes, particles.states)
    parents = np.arange(len(values))
    for stage in track(range(problem.n_stages), "Searching for rare losses"):
        nodes = Nodes(stage, particles.weights, particles.modes, particles.states, values)
        actions = decide(task, act, stage, nodes.modes, nodes.states)
        decisions, branches, values = _look_ahead(solution, nodes, actions)
        yield decisions, particles.runs, parents
        if branches is not None:
            signs = values, decisions.advantages[branches.rows]
            particles, kept = particles.branched(*branches).thinned(size, rng, *signs)
            values, parents = values[kept], branches.rows[kept]


def all_starts(solution: Solution) -> Nodes:
    """Every first mode and state of a start that has few enough to list."""
    weights, modes, states = start_of(solution.problem).outcomes()
    return Nodes(0, weights, modes, states, values_of(solution, 0, modes, states))


def values_of(solution: Solution, stage: int, modes: Ints, states: Floats) -> Floats:
    """The optimal values, all finite. A method that pays by the tree sees each state once."""
    if solution.exact and not is_lookup(solution):
        distinct, places = np.unique(np.column_stack([modes, states]), axis=0, return_inverse=True)
        values = solution.value(stage, distinct[:, 0].astype(np.int64), distinct[:, 1:])
        values = values[places.ravel()]
    else:
        values = solution.value(stage, modes, states)
    if (values == -np.inf).any():
        raise UnsolvableError(
            f"the solution has no lower bound at a state of stage {stage} that the agent reaches. "
            "Solve with a longer time_limit, or bound the actions."
        )
    if not np.isfinite(values).all():
        row = np.argmin(np.isfinite(values))
        raise InfeasibleError(
            f"an episode can reach the state {states[row].tolist()} at stage {stage} in mode "
            f"{modes[row]}, from which no policy meets the constraints, so it has no regret"
        )
    return values


def advantages_of(
    solution: Solution, stage: int, modes: Ints, states: Floats, actions: Floats
) -> tuple[Floats, Floats]:
    """The optimal values at some states, and the advantages of these actions there."""
    values = values_of(solution, stage, modes, states)
    nodes = Nodes(stage, np.ones(len(modes)), modes, states, values)
    return values, _look_ahead(solution, nodes, actions)[0].advantages


def _look_ahead(
    solution: Solution, nodes: Nodes, actions: Floats
) -> tuple[Decisions, Branches | None, Floats]:
    """The decisions, all their successors if there is a next stage, and the values of those."""
    problem, stage = solution.problem, nodes.stage
    costs, branches = expand(problem, stage, nodes.modes, nodes.states, actions)
    advantages = costs - nodes.values
    if stage + 1 == problem.n_stages:
        return Decisions(nodes, actions, advantages), None, np.empty(0)
    values = values_of(solution, stage + 1, branches.modes, branches.states)
    advantages += np.bincount(branches.rows, branches.chances * values, minlength=len(nodes))
    return Decisions(nodes, actions, advantages), branches, values


def _chunk_size(problem: Problem) -> int:
    return max(_CHUNK_ENTRIES // problem.dynamics[0, 0].size, 1)
