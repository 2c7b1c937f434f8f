"""A task in the grid's coordinates, with the branches that share a table gathered."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Bools, Floats, Ints, first_of_each
from exactgym.baselines.grid.axes import Axes, find_axes
from exactgym.baselines.riccati import Relaxation, relax
from exactgym.envs.lq.task import Task
from exactgym.oracle.lq.problem import Problem


@dataclass(frozen=True, eq=False)
class Moves:
    """The way from one stage to the next.

    Branches that differ only in the next mode are one group. Their mean value is tabulated once,
    so a book with eleven depths to move to takes one interpolation and not eleven.
    """

    chances: Floats
    """[mode, group]"""
    maps: Floats
    """[mode, group, axis, (s, u, 1)]"""
    which: Ints
    """[mode, group]: the group's row of `mixtures`."""
    mixtures: Floats
    """[table, next mode]: the distinct distributions of the next mode."""

    @cached_property
    def copies(self) -> Bools:
        """[next axis, axis]: whether the first is always the second unchanged, as in a pipeline."""
        maps = self.maps[self.chances > 0]
        itself = np.eye(maps.shape[2])[: maps.shape[1]]
        is_always_the_same = (maps == maps[:1]).all(axis=(0, 2))
        return is_always_the_same[:, None] & (maps[0, :, None] == itself).all(axis=2)


@dataclass(frozen=True, eq=False)
class GridModel:
    """All that backward induction needs, whatever the grid. `moves` lacks the last stage."""

    task: Task
    axes: Axes
    moves: list[Moves]
    relaxation: Relaxation

    @cached_property
    def may_have_kinks(self) -> bool:
        """Whether the cost-to-go may have kinks or several valleys, which call for more search.

        A quadratic that has a minimum without its inequalities is convex. Even then, constraints
        that later stages impose on the state leave kinks.
        """
        is_kinked = self.task.problem.kinks is not None
        return is_kinked or self.task.interface.lookahead or not self.relaxation.is_bounded.all()

    @property
    def scan(self) -> int:
        """How many evenly spaced actions to try by default."""
        return 9 if self.may_have_kinks else 0

    def guides(self, stage: int) -> Floats:
        """[mode, (s, 1), (s, 1)]: the relaxation's value, which guides extrapolation."""
        y = [*self.axes.columns[: len(self.axes)], -1]
        return self.relaxation.values[stage][:, y][..., y]


def grid_model(task: Task) -> GridModel:
    axes = find_axes(task.problem)
    stages = range(task.problem.n_stages - 1)
    moves = [_moves(task.problem, axes, stage) for stage in stages]
    return GridModel(task, axes, moves, relax(task.problem))


def _moves(problem: Problem, axes: Axes, stage: int) -> Moves:
    modes, branches = np.nonzero(problem.probabilities[stage])
    taken = stage, modes, branches
    maps = axes.rows @ problem.dynamics[taken][..., axes.columns]
    firsts, groups = first_of_each(np.column_stack([modes, maps.reshape(len(maps), -1)]))
    weights = np.zeros((len(firsts), problem.n_modes))
    np.add.at(weights, (groups, problem.next_modes[taken]), problem.probabilities[taken])
    chances = weights.sum(axis=1)
    mixtures = weights / chances[:, None]
    tables, which = first_of_each(mixtures)

    owners = modes[firsts]
    slots = np.arange(len(owners)) - np.searchsorted(owners, owners)

    def by_mode(values: NDArray[Any]) -> NDArray[Any]:
        padded = np.zeros((problem.n_modes, slots.max() + 1, *values.shape[1:]), values.dtype)
        padded[owners, slots] = values
        return padded

    return Moves(by_mode(chances), by_mode(maps[firsts]), by_mode(which), mixtures[tables])
