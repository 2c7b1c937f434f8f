"""One quadratic program, solved for many values of its parameters at once."""

import numpy as np

from exactgym._support.arrays import Bools, Floats, Ints, unit_rows
from exactgym.baselines.planning.active_set import active_set
from exactgym.baselines.tolerances import DESCENT, RIDGE, SLACK
from exactgym.errors import NotApplicableError
from exactgym.oracle.lq.tolerances import RANK

_SAMPLE = 64
"""A law is tried on the whole batch only if it fits another of the next so many parameters."""
_MAX_DESCENTS = 300
_FAR = 1e-3 / RIDGE
"""A minimiser this many times larger than its parameters is held back by the ridge alone."""


class QuadraticProgram:
    """Minimise w'Hw over v, where w = (y, v), such that G w <= 0 and E w = 0.

    If H is convex where the equalities hold, the minimum is global; otherwise it is the local one
    that a descent from the minimiser of H's convex part reaches.
    """

    def __init__(self, H: Floats, G: Floats, E: Floats, parameters: int) -> None:
        self._parameters = q = parameters
        # With w = lift @ (y, r), the equalities hold for every r, and r's curvatures are alike.
        lift = _equality_lift(unit_rows(E), q)
        G = unit_rows(G)
        binds = np.abs(G @ lift[:, q:]).max(axis=1, initial=0) > RANK
        leftover = unit_rows(E) @ lift[:, :q]
        self._domain = np.vstack([G[~binds] @ lift[:, :q], leftover, -leftover])
        H = H / (np.abs(H[q:]).max(initial=0) or 1.0)
        lift[:, q:] *= _levelling(H, lift[:, q:])
        self._lift = lift[q:]

        cost = lift[:, q:].T @ H @ lift
        cost /= np.abs(cost[:, q:]).max(initial=0) or 1.0
        rows = G[binds] @ lift
        rows /= np.linalg.norm(rows[:, q:], axis=1, keepdims=True)
        curvature, concave, self._has_ridge = _split(cost[:, q:], np.abs(cost).max(initial=0))
        self.is_convex = not concave.any()
        slopes, limits = cost[:, :q], -rows[:, :q]
        if not self.is_convex:  # The last iterate joins the parameters, through the tangent.
            slopes = np.hstack([slopes, concave])
            limits = np.pad(limits, ((0, 0), (0, len(concave))))
        self._convex = _StrictlyConvex(curvature, slopes, rows[:, q:], limits)

    def minimise(self, y: Floats) -> Floats:
        """The minimiser for each row of `y`; NaN where no v meets the constraints.

        Raises:
            NotApplicableError: The cost has no lower bound.
        """
        v, runs_off = self.relaxed(y)
        if runs_off.any():
            raise NotApplicableError("a plan's expected cost is unbounded below")
        return v

    def relaxed(self, y: Floats) -> tuple[Floats, Bools]:
        """The minimisers, and which of them only the ridge holds back."""
        sizes = np.abs(y).max(axis=1, keepdims=True)
        y = y / sizes  # The program is homogeneous, and this makes the tolerances relative.
        r = self._convex.minimise(y) if self.is_convex else self._descend(y)
        v = np.hstack([y, r]) @ self._lift.T
        v[(y @ self._domain.T > SLACK).any(axis=1)] = np.nan
        return v * sizes, self._has_ridge & (np.abs(r) > _FAR).any(axis=1) & ~np.isnan(v[:, 0])

    def _descend(self, y: Floats) -> Floats:
        """The convex-concave procedure: replace the concave part by its tangent, and repeat."""
        r = np.zeros((len(y), self._lift.shape[1] - self._parameters))
        moving = np.arange(len(y))
        for _ in range(_MAX_DESCENTS):
            before = r[moving]
            r[moving] = after = self._convex.minimise(np.hstack([y[moving], before]))
            size = np.abs(after).max(axis=1)
            moving = moving[(np.abs(after - before).max(axis=1) > DESCENT * size) & (size < _FAR)]
            if not len(moving):
                break
        return r


class _StrictlyConvex:
    """Minimise r'Hr / 2 + r'Fy such that A r <= B y.

    The active constraints are found for one y. They give a law r = K y that is optimal on a whole
    polyhedron of parameters, so a batch takes about one solve for each polyhedron that it meets.
    """

    def __init__(self, H: Floats, F: Floats, A: Floats, B: Floats) -> None:
        self._H, self._F, self._A, self._B = map(np.ascontiguousarray, (H, F, A, B))

    def minimise(self, y: Floats) -> Floats:
        r = np.full((len(y), len(self._H)), np.nan)
        waiting = np.arange(len(y) if len(self._H) else 0)
        while len(waiting):
            first, waiting = waiting[0], waiting[1:]
            active = active_set(self._H, self._F @ y[first], self._A, self._B @ y[first])
            if active is None:
                continue
            law, polyhedron = self._law(active)
            r[first] = law @ y[first]
            if (y[waiting[:_SAMPLE]] @ polyhedron.T <= SLACK).all(axis=1).any():
                inside = (polyhedron @ y[waiting].T <= SLACK).all(axis=0)
                r[waiting[inside]] = y[waiting[inside]] @ law.T
                waiting = waiting[~inside]
        return r

    def _law(self, active: Ints) -> tuple[Floats, Floats]:
        """K, and the rows in y that say where it is feasible and its multipliers are positive."""
        rows = self._A[active]
        system = np.zeros((len(self._H) + len(rows),) * 2)
        system[:, : len(self._H)] = np.vstack([self._H, rows])
        system[: len(self._H), len(self._H) :] = rows.T
        solved = np.linalg.solve(system, np.vstack([-self._F, self._B[active]]))
        law, multipliers = np.split(solved, [len(self._H)])
        return law, np.vstack([self._A @ law - self._B, -multipliers])


def _equality_lift(E: Floats, q: int) -> Floats:
    """L such that w = L @ (y, r) runs over the solutions of E w = 0, if there are any for y."""
    lift = np.eye(E.shape[1])
    tied = q + np.flatnonzero(E[:, q:].any(axis=0))
    if not len(tied):
        return lift
    left, singular, right = np.linalg.svd(E[:, tied], full_matrices=len(E) < len(tied))
    rank = np.count_nonzero(singular > RANK)
    lift[tied, :q] = -(right[:rank].T / singular[:rank]) @ left[:, :rank].T @ E[:, :q]
    lift[np.ix_(tied, tied)] = right.T
    return np.delete(lift, tied[:rank], axis=1)


def _levelling(H: Floats, directions: Floats) -> Floats:
    """A factor for each direction that gives it the curvature of the most curved.

    The action of a rare scenario weighs as little in H as the scenario is likely.
    """
    curvatures = (directions * (H @ directions)).sum(axis=0)
    terms = (np.abs(directions) * (np.abs(H) @ np.abs(directions))).sum(axis=0)
    if not (curvatures > RANK * terms).all():
        return np.ones(len(curvatures))
    return np.sqrt(curvatures.max(initial=0) / curvatures)


def _split(H: Floats, scale: float) -> tuple[Floats, Floats, bool]:
    """H as a positive definite part and a concave part, and whether a ridge had to be added."""
    H = (H + H.T) / 2
    if np.linalg.eigvalsh(H).min(initial=1) > RANK:
        return H, np.zeros_like(H), False
    values, vectors = np.linalg.eigh(H)
    concave = (vectors * np.where(values < -RANK, values, 0.0)) @ vectors.T
    return H - concave + RIDGE * (scale or 1.0) * np.eye(len(H)), concave, True
