"""Keeping an episode feasible where its feasible sets are too large to write down.

Each action is checked over the scenario tree that follows it, and moved only if it fails.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, with_constant
from exactgym.oracle.lq.geometry import cones
from exactgym.oracle.lq.geometry.feasibility import branches
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.helpers import without_kinks
from exactgym.oracle.lq.problem.scenarios import nodes_below
from exactgym.oracle.lq.problem.units import Units, natural_units
from exactgym.oracle.lq.tolerances import GUARD_MARGIN, GUARD_SLACK

_MAX_ENTRIES = 20_000_000
"""In the constraints of all the trees together."""


@dataclass(frozen=True, eq=False)
class Guard:
    """A problem in its natural `units`, with the constraints of each tree that was asked about."""

    problem: Problem
    units: Units
    _trees: dict[tuple[int, int], tuple[Floats, Floats]] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None if the scenario trees are too large."""
        nodes = nodes_below(problem)
        rows = problem.inequalities.shape[2] + 2 * problem.equalities.shape[2]
        with np.errstate(over="ignore"):
            if (nodes * rows * (nodes * problem.n_actions + problem.n_states)).sum() > _MAX_ENTRIES:
                return None
        units = natural_units(problem)
        return cls(units.rescale(without_kinks(problem)), units)

    def allows(self, stage: int, modes: Ints, x: Floats) -> Bools:
        """Whether from each state some policy meets the constraints in every scenario."""
        known, zero = with_constant(x / self.units.states), np.zeros(self.problem.n_actions)
        trees = [self._tree(stage, mode)[0] for mode in modes.tolist()]
        return np.array(
            [
                _surely_completes(rows, y) or self._nearest(rows, y, zero) is not None
                for rows, y in zip(trees, known, strict=True)
            ]
        )

    def nearest(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        """Each action if it keeps the episode feasible, and otherwise the nearest that does.

        At a state that is infeasible already, the action stays as it is.
        """
        executed, actions = u.copy(), u / self.units.actions
        for row, (mode, state) in enumerate(
            zip(modes.tolist(), x / self.units.states, strict=True)
        ):
            (rows, margins), action = self._tree(stage, mode), actions[row]
            if _surely_completes(rows, np.r_[state, action, 1.0]):
                continue
            y = np.append(state, 1.0)
            edge = self._nearest(rows, y, action)
            if edge is None or np.abs(edge - action).max() <= GUARD_SLACK:
                continue
            # On the very edge, rounding could leave the next state without an action.
            inside = self._nearest(rows, y, action, margins)
            executed[row] = (edge if inside is None else inside) * self.units.actions
        return executed

    def _nearest(
        self, rows: Floats, y: Floats, action: Floats, margins: Floats | float = 0.0
    ) -> Floats | None:
        """The first action of a feasible plan from y = (x, 1) with the least sum of changes."""
        from scipy.optimize import linprog

        free, room = _given(rows, y)
        first = free[:, : len(action)]
        columns = np.hstack([first, -first, free[:, len(action) :]])
        is_change = np.arange(columns.shape[1]) < 2 * len(action)
        result = linprog(
            is_change.astype(float),
            A_ub=columns,
            b_ub=room - first @ action - margins,
            bounds=[(0 if change else None, None) for change in is_change],
            options={"primal_feasibility_tolerance": GUARD_SLACK},
        )
        if result.x is None or not result.success:
            return None
        up, down = result.x[is_change].reshape(2, -1)
        return np.asarray(action + up - down)

    def _tree(self, stage: int, mode: int) -> tuple[Floats, Floats]:
        """Unit rows in (x, each node's action, 1), and for each a margin that grows with depth."""
        if (stage, mode) in self._trees:
            return self._trees[stage, mode]
        problem, n, m = self.problem, self.problem.n_states, self.problem.n_actions
        unit = np.eye(n + m * int(nodes_below(problem)[stage, mode]) + 1)
        nodes, rows, margins = [(stage, mode, unit[np.r_[:n, -1]])], [], []
        for index, (now, current, y) in enumerate(nodes):
            z = np.vstack([y[:-1], unit[n + m * index : n + m * (index + 1)], unit[-1]])
            inequalities = problem.inequalities[now, current]
            equalities = problem.equalities[now, current]
            rows.append(cones.product(np.vstack([inequalities, equalities, -equalities]), z))
            margins += [inequalities[:, :n].any(axis=1) * (now - stage), [0] * 2 * len(equalities)]
            if now + 1 < problem.n_stages:
                nodes += [
                    (now + 1, to, step @ z) for _, to, step in branches(problem, now, current)
                ]
        tree = cones.normalised(np.vstack(rows)), GUARD_MARGIN * np.concatenate(margins)
        return self._trees.setdefault((stage, mode), tree)


def _given(rows: Floats, known: Floats) -> tuple[Floats, Floats]:
    """`rows @ z <= 0` as A v <= b, once the first entries of z and its constant are `known`."""
    count = len(known) - 1
    return rows[:, count:-1], -(rows[:, :count] @ known[:-1] + rows[:, -1])


def _surely_completes(rows: Floats, known: Floats) -> bool:
    """Whether a quick search finds the other entries of z. DAQP's verdict alone is not trusted."""
    import daqp

    free, room = _given(rows, known)
    plan = np.zeros(free.shape[1])
    if room.min(initial=0) < -GUARD_SLACK and (moves := free.any(axis=1)).any():
        problem = np.eye(len(plan)), plan, free[moves], room[moves]
        plan = daqp.solve(*problem, primal_tol=GUARD_SLACK / 2)[0]
    return bool((free @ plan - room <= GUARD_SLACK).all())
