"""The advantage Q*(s, a) − V*(s) of each decision, along episodes, particles or the whole tree.

Q* is built here from the values of all successors. One of those is the next decision's V*, so no
value is asked for twice. It also makes the expected advantages add up to the agent's cost less the
first value, whatever the errors of the later ones: a bounded solution's error counts once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.progress import track
from exactgym.envs.simulation.episodes import Rule, Step
from exactgym.errors import InfeasibleError, UnsolvableError
from exactgym.oracle.core.protocols import SolvedProcess, Successors
from exactgym.oracle.core.sampling.particles import Particles
from exactgym.scoring.episodes import MAX_BATCH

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
    """What the agent did at some nodes, and what each decision lost, in the money of its stage."""

    nodes: Nodes
    actions: Floats
    advantages: Floats


class LookAhead(NamedTuple):
    """Some decisions, all their successors, and the values of those."""

    decisions: Decisions
    successors: Successors
    values: Floats


def look_ahead(
    solved: SolvedProcess, nodes: Nodes, actions: Floats, gamma: float | None = None
) -> LookAhead:
    """With `gamma`, the advantages add up to the cost under that discount less the first value."""
    process = solved.process
    discount, gain = (process.discount, solved.gain) if gamma is None else (gamma, 0.0)
    costs, after = process.expand(nodes.stage, nodes.modes, nodes.states, actions)
    advantages, values = costs - nodes.values - gain, np.empty(0)
    if len(after.rows):
        values = values_of(solved, nodes.stage + 1, after.modes, after.states)
        later = np.bincount(after.rows, after.chances * values, minlength=len(nodes))
        advantages += discount * later
    return LookAhead(Decisions(nodes, actions, advantages), after, values)


def nodes_at(solved: SolvedProcess, stage: int, modes: Ints, states: Floats) -> Nodes:
    return Nodes(stage, np.ones(len(modes)), modes, states, values_of(solved, stage, modes, states))


def advantages_of(
    solved: SolvedProcess, stage: int, modes: Ints, states: Floats, actions: Floats
) -> tuple[Floats, Floats]:
    """The optimal values at some states, and the advantages of these actions there."""
    nodes, size = nodes_at(solved, stage, modes, states), _chunk_size(solved)
    chunks = (slice(first, first + size) for first in range(0, len(modes), size))
    parts = [look_ahead(solved, nodes[rows], actions[rows]).decisions for rows in chunks]
    return nodes.values, np.concatenate([part.advantages for part in parts])


def along_episodes(
    solved: SolvedProcess,
    steps: Iterable[Step],
    stages: range,
    weight: float,
    gamma: float | None = None,
) -> Iterator[Decisions]:
    """The decisions of a batch of episodes, stage by stage. Row i is always episode i."""
    ahead = None
    for stage, step in zip(track(stages, "Scoring stages"), steps, strict=True):
        values = None if ahead is None else _values_among(ahead, step.modes, step.states)
        if values is None:
            values = values_of(solved, stage, step.modes, step.states)
        nodes = Nodes(stage, np.full(len(values), weight), step.modes, step.states, values)
        ahead = look_ahead(solved, nodes, step.actions, gamma)
        yield ahead.decisions


def over_tree(solved: SolvedProcess, rule: Rule, roots: Nodes) -> Iterator[Decisions]:
    """The decision at every node below `roots`. Depth first, so that memory stays bounded."""
    size, waiting = min(_chunk_size(solved), MAX_BATCH), [roots]
    while waiting:
        nodes = waiting.pop()
        if len(nodes) > size:
            waiting.append(nodes[size:])
            nodes = nodes[:size]
        actions = rule(nodes.stage, nodes.modes, nodes.states)
        decisions, after, values = look_ahead(solved, nodes, actions)
        yield decisions
        if len(values):
            weights = nodes.weights[after.rows] * after.chances
            waiting.append(Nodes(nodes.stage + 1, weights, after.modes, after.states, values))


def along_particles(
    solved: SolvedProcess, rule: Rule, particles: Particles, size: int, rng: np.random.Generator
) -> Iterator[tuple[Decisions, Ints, Ints]]:
    """The decisions from these first particles on, thinned to `size` a run with the unusual kept.

    With each stage's come the run of each, and the row of the decision before it. The weights of
    each run add up to one on average.
    """
    values = values_of(solved, 0, particles.modes, particles.states)
    parents = np.arange(len(values))
    for stage in track(range(solved.process.horizon or 0), "Searching for rare losses"):
        nodes = Nodes(stage, particles.weights, particles.modes, particles.states, values)
        actions = rule(stage, nodes.modes, nodes.states)
        decisions, after, values = look_ahead(solved, nodes, actions)
        yield decisions, particles.runs, parents
        if len(values):
            signs = values, decisions.advantages[after.rows]
            particles, kept = particles.branched(*after).thinned(size, rng, *signs)
            values, parents = values[kept], after.rows[kept]


def all_starts(solved: SolvedProcess) -> Nodes:
    """Every first mode and state of a start that has few enough to list."""
    weights, modes, states = solved.process.start.outcomes()
    return Nodes(0, weights, modes, states, values_of(solved, 0, modes, states))


def values_of(solved: SolvedProcess, stage: int, modes: Ints, states: Floats) -> Floats:
    """The optimal values, all finite."""
    values = solved.value(stage, modes, states)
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


def _values_among(ahead: LookAhead, modes: Ints, states: Floats) -> Floats | None:
    """The value of the successor that each episode went on to, or None if one is not there."""
    after = ahead.successors
    places = np.flatnonzero(after.modes == modes[after.rows])
    rows = after.rows[places]
    firsts = np.flatnonzero(np.diff(rows, prepend=-1))
    if len(firsts) < len(modes):
        return None
    if len(places) > len(modes):  # Several have that mode. The nearest differs only by rounding.
        distances = np.abs(after.states[places] - states[rows]) @ np.ones(states.shape[1])
        places = places[distances == np.minimum.reduceat(distances, firsts)[rows]]
    values = np.empty(len(modes))
    values[after.rows[places]] = ahead.values[places]
    return values


def _chunk_size(solved: SolvedProcess) -> int:
    return max(_CHUNK_ENTRIES // solved.process.successor_entries, 1)
