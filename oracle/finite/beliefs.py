"""A grid of beliefs at every visible state, with interpolation on Freudenthal's simplices.

The optimal cost is concave in the belief. So a problem in which every next belief is split among
the corners around it costs no more than the true one (Lovejoy, 1991), and it is a finite problem.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints
from exactgym.oracle.finite.expansion import Outcomes
from exactgym.oracle.finite.tables import Tables, strides_of


@dataclass(frozen=True)
class BeliefGrid:
    """The beliefs that are multiples of 1 / `resolution`.

    A *node* is one of them at a visible state. Nodes count through the coordinates that are `kept`,
    and then the beliefs. With H hidden values, a belief is written as its H − 1 *sums*: resolution
    × the chance of the first value, of the first two, and so on. The last sum changes slowest.
    """

    tables: Tables
    resolution: int

    @cached_property
    def kept(self) -> Bools:
        """[coordinate]. One that nothing reads, such as the last sales, only informs the belief."""
        t = self.tables
        lookups = t.next_state, t.costs, t.chances, t.allowed, t.final_cost, t.ended
        return np.any([lookup.reads[t.state_axes] for lookup in lookups], axis=0) & ~t.is_hidden

    @property
    def belief_count(self) -> int:
        sums = len(self.tables.hidden_offsets) - 1
        return math.comb(self.resolution + sums, sums)

    @property
    def count(self) -> int:
        """Of the nodes."""
        return math.prod(self.tables.states.sizes[self.kept].tolist()) * self.belief_count

    @cached_property
    def strides(self) -> Ints:
        """[coordinate]: what one more in each digit adds to the node."""
        sizes = np.where(self.kept, self.tables.states.sizes, 1)
        return strides_of(sizes) * self.kept * self.belief_count

    @cached_property
    def beliefs(self) -> Floats:
        """[belief, hidden value]"""
        count = len(self.tables.hidden_offsets) - 1
        rows = itertools.combinations_with_replacement(range(self.resolution + 1), count)
        sums = np.array(list(rows), dtype=np.int64)
        sums = sums[np.argsort(_rank(sums))]
        return np.diff(sums, prepend=0, append=self.resolution) / self.resolution

    def at(self, nodes: Ints) -> tuple[Ints, Floats]:
        """A visible state of each node, and its belief."""
        states = self.tables.states
        digits = nodes[:, None] // self.strides[self.kept] % states.sizes[self.kept]
        return digits @ states.strides[self.kept], self.beliefs[nodes % self.belief_count]

    def corners(self, modes: Ints, x: Floats) -> tuple[Ints, Floats]:
        """Nodes and weights [N, H], whose weighted mean of beliefs is x."""
        sums = np.minimum(np.cumsum(x[:, :-1], axis=1) * self.resolution, self.resolution)
        corner = np.minimum(sums.astype(np.int64), self.resolution - 1)
        # The sums are raised in the order of their fractions. Of equal ones, the last goes first.
        order = np.argsort(sums - corner, axis=1, kind="stable")[:, ::-1]
        fractions = np.take_along_axis(sums - corner, order, axis=1)
        ranks = [_rank(corner)]
        for raised in order.T:
            corner[np.arange(len(corner)), raised] += 1
            ranks.append(_rank(corner))
        nodes = self._first(modes)[:, None] + np.stack(ranks, axis=1)
        return nodes, -np.diff(fractions, prepend=1.0, append=0.0)

    def interpolated(self, values: Floats, modes: Ints, x: Floats) -> Floats:
        nodes, weights = self.corners(modes, x)
        return np.einsum("nh,nh->n", values[nodes], weights)

    def nearest(self, modes: Ints, x: Floats) -> Ints:
        """A node near each belief, which rules out a hidden value only if it is very unlikely.

        A mistake is then never corrected, so plain rounding would cost about 1 / resolution.
        """
        sums = np.rint(np.cumsum(x, axis=1) * self.resolution).astype(np.int64)
        shares = np.maximum(np.diff(sums, prepend=0), x > self.resolution**-1.5)
        shares[np.arange(len(x)), shares.argmax(axis=1)] -= shares.sum(axis=1) - self.resolution
        return self._first(modes) + _rank(np.cumsum(shares[:, :-1], axis=1))

    def split(self, found: Outcomes) -> Outcomes:
        """With each successor replaced by the nodes around it."""
        chances = found.chances.sum(axis=1, keepdims=True)
        nodes, weights = self.corners(found.modes, found.chances / chances)
        ends, chances = found.ends * nodes.shape[1], chances * weights
        return found._replace(ends=ends, modes=nodes.ravel(), chances=chances.reshape(-1, 1))

    def _first(self, modes: Ints) -> Ints:
        states, nodes = self.tables.states, np.zeros(len(modes), dtype=np.int64)
        for k in np.flatnonzero(self.kept):
            nodes += modes // states.strides[k] % states.sizes[k] * self.strides[k]
        return nodes


def _rank(sums: Ints) -> Ints:
    """The place of each row among all that do not fall: the sum of (sums[k] + k choose k + 1)."""
    rank = np.zeros(len(sums), dtype=np.int64)
    for k, column in enumerate(sums.T):
        rank += math.prod(column + j for j in range(k + 1)) // math.factorial(k + 1)
    return rank
