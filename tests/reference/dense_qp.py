"""A dense quadratic program, solved by libraries whose answers are checked before they count."""

import clarabel
import daqp
import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.optimize import linprog, nnls

ROUNDING = 1e-13
"""What is left of terms that cancel."""
SATISFIED = 1e-11
"""A row broken by less, relative to its size, holds."""
BROKEN = 1e-8
"""If every point breaks a row by more, there is no feasible point."""
STATIONARY = 1e-10
"""The gradient that the multipliers may leave unexplained, relative to its terms."""
EPSILON = np.finfo(float).eps


class NotConvexError(Exception):
    """A local optimum might not be the global one."""


class UndecidedError(Exception):
    """Neither an optimum nor infeasibility could be established."""


def minimise(cost, rows, sizes, is_equality, allowance):
    """The v that minimises y'·cost·y for y = (v, 1), with rows·y <= 0 or == 0; None if none can.

    `sizes` holds, for each entry of `rows`, the size of the terms that were added up to make it.
    The cost at the answer v is within `allowance(v)` of the least.
    """
    rows = np.where(np.abs(rows) > ROUNDING * sizes, rows, 0.0)
    fixed = ~rows[:, :-1].any(axis=1)
    excess = np.where(is_equality, np.abs(rows[:, -1]), rows[:, -1])[fixed]
    if (excess > BROKEN * sizes[fixed, -1]).any():
        return None
    norms = np.linalg.norm(rows[~fixed, :-1], axis=1)
    program = _Program(
        cost, rows[~fixed] / norms[:, None], sizes[~fixed, -1] / norms, is_equality[~fixed]
    )
    point = program.solve(allowance)
    if point is not None and (excess > SATISFIED * sizes[fixed, -1]).any():
        raise UndecidedError("the state is on the edge of the feasible set")
    return point


class _Program:
    """With v = origin + basis·w on the equalities: minimise w'Hw/2 + g'w such that Aw <= b."""

    def __init__(self, cost, rows, sizes, is_equality):
        self.rows, self.is_equality = rows, is_equality
        self.sizes = np.maximum(sizes, np.median(sizes[sizes > 0]) if sizes.any() else 0.0)
        self.origin, basis = _solve_equalities(rows[is_equality])
        hessian = cost[:-1, :-1]
        terms = (np.abs(basis) * (np.abs(hessian) @ np.abs(basis))).sum(axis=0)
        self.basis = basis / np.sqrt(np.where(terms > ROUNDING**2, terms, 1.0))
        self.H = self.basis.T @ hessian @ self.basis
        self.curvature = np.linalg.eigvalsh(self.H)[0] if len(self.H) else np.inf
        self.g = self.basis.T @ (hessian @ self.origin + cost[:-1, -1])
        self.g_terms = np.abs(self.basis.T) @ (np.abs(cost[:-1]) @ np.abs([*self.origin, 1]))
        free = ~is_equality & (np.abs(rows[:, :-1] @ basis).max(axis=1, initial=0) > 10 * ROUNDING)
        A = rows[free, :-1] @ self.basis
        norms = np.linalg.norm(A, axis=1)
        self.A, self.b = A / norms[:, None], -(rows[free] @ [*self.origin, 1]) / norms

    def solve(self, allowance):
        convex = self.curvature > -10 * ROUNDING
        if convex and (point := self._checked(self._by_daqp, allowance)) is not None:
            return point
        if self._least_excess() > BROKEN:
            return None
        if not convex:
            raise NotConvexError("the cost is not convex in the tree's actions")
        if (point := self._checked(self._by_clarabel, allowance)) is not None:
            return point
        raise UndecidedError("no solver's answer meets the optimality conditions")

    def _checked(self, solver, allowance):
        """The solver's point, polished if need be; None unless it is feasible and optimal."""
        w, multipliers = solver() if len(self.H) else (np.zeros(0), np.zeros(len(self.b)))
        if not (np.isfinite(w).all() and np.isfinite(multipliers).all()):
            return None
        active = multipliers > np.maximum(self.b - self.A @ w, 0)
        for _ in range(8):
            point = self.origin + self.basis @ w
            if self._is_feasible(point) and self._possible_gain(w) <= allowance(point):
                return point
            w = self._polished(w, active)
            active |= self.A @ w > self.b
        return None

    def _by_daqp(self):
        if not len(self.b):
            return np.linalg.lstsq(self.H, -self.g)[0], np.zeros(0)
        size = self._size()
        w, _, status, info = daqp.solve(
            self.H, self.g / size, self.A, self.b / size, primal_tol=1e-12, iter_limit=20_000
        )
        return (w if status > 0 else np.full_like(w, np.nan)) * size, info["lam"] * size

    def _by_clarabel(self):
        settings, size = clarabel.DefaultSettings(), self._size()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
        H, A = sparse.csc_matrix(np.triu(self.H)), sparse.csc_matrix(self.A)
        cones = [clarabel.NonnegativeConeT(len(self.b))]
        found = clarabel.DefaultSolver(H, self.g / size, A, self.b / size, cones, settings).solve()
        if "Infeasible" in str(found.status):
            size = np.nan
        return np.array(found.x) * size, np.array(found.z) * size

    def _size(self):
        return max(np.abs(self.g).max(initial=0), -self.b.min(initial=0)) or 1.0

    def _polished(self, w, active):
        """The nearest point that is stationary on the active rows, taken as equalities."""
        A = self.A[active]
        w = w + np.linalg.lstsq(A, self.b[active] - A @ w, rcond=1e-11)[0]
        along = scipy.linalg.null_space(A, rcond=1e-11) if len(A) else np.eye(len(w))
        curvatures, axes = np.linalg.eigh(along.T @ self.H @ along)
        curved = curvatures > ROUNDING
        axes = along @ axes[:, curved]
        return w - axes @ (axes.T @ (self.H @ w + self.g) / curvatures[curved])

    def _is_feasible(self, point):
        excess = self.rows @ [*point, 1]
        excess = np.where(self.is_equality, np.abs(excess), excess)
        allowed = SATISFIED * (self.sizes + np.abs(point).max()) + ROUNDING * self._size()
        return (excess <= allowed).all()

    def _possible_gain(self, w):
        """How much lower the cost could be elsewhere; `inf` if w is not stationary.

        Multipliers that are not negative, on tight rows only, must cancel the gradient. Beside a
        steep penalty, what they leave can be tiny and yet lead far along the gentler costs.
        """
        if not len(w):
            return 0.0
        gradient = self.H @ w + self.g
        size = np.linalg.norm(np.abs(self.H) @ np.abs(w) + self.g_terms)
        tight = self.b - self.A @ w <= SATISFIED * (np.abs(self.b) + max(np.abs(w).max(), size))
        if tight.any():
            multipliers = nnls(self.A[tight].T, -gradient, maxiter=50 * tight.sum() + 50)[0]
            gradient += multipliers @ self.A[tight]
        left = np.linalg.norm(gradient)
        if left > STATIONARY * size:
            return np.inf
        return (left + EPSILON * size) ** 2 / max(self.curvature, ROUNDING)

    def _least_excess(self):
        """The least, over all points, of the most that a row is broken relative to its size."""
        if not self.sizes.any():
            return 0.0
        unit = self.sizes.min()
        rows = np.vstack([self.rows, -self.rows[self.is_equality]])
        sizes = np.append(self.sizes, self.sizes[self.is_equality]) / unit
        count = rows.shape[1] - 1
        result = linprog(
            np.append(np.zeros(count), 1.0),
            A_ub=sparse.csr_matrix(np.column_stack([rows[:, :-1], -sizes])),
            b_ub=-rows[:, -1] / unit,
            bounds=[(None, None)] * count + [(0, None)],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if not result.success:
            raise UndecidedError(result.message)
        return result.fun


def _solve_equalities(rows):
    """A point on the rows (or on as many as are independent), and a basis of the moves along them.

    Each move changes one variable of its own, so that scaling by the diagonal still works.
    """
    count = rows.shape[1] - 1
    origin = np.zeros(count)
    if not len(rows):
        return origin, np.eye(count)
    q, r, order = scipy.linalg.qr(rows[:, :-1], mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(r)) > 1e-11)
    right = np.column_stack([r[:rank, rank:], q[:, :rank].T @ rows[:, -1]])
    solved = -scipy.linalg.solve_triangular(r[:rank, :rank], right)
    basis = np.eye(count)[:, order[rank:]]
    basis[order[:rank]], origin[order[:rank]] = solved[:, :-1], solved[:, -1]
    return origin, basis
