"""Which constraints hold with equality at the minimum of r'Hr / 2 + r'f such that A r <= b."""

import daqp
import numpy as np

from exactgym._support.arrays import Floats, Ints, unit_rows
from exactgym.baselines.tolerances import LOOSE_SLACK, SLACK
from exactgym.errors import NotApplicableError

_DAQP_INFEASIBLE = -1
_DAQP_FAILURES = {-2: "cycled", -4: "reached its iteration limit"}
_HIGHS_INFEASIBLE = 2
_STEPS_PER_ROW = 30


def active_set(H: Floats, f: Floats, A: Floats, b: Floats) -> Ints | None:
    """The rows' indices, or None if no r meets the constraints. H is positive definite.

    Raises:
        NotApplicableError: No solver could tell.
    """
    if not len(A):
        return np.zeros(0, np.int64)
    # DAQP's own rounding grows with the condition of H, and can make it miss a thin polyhedron.
    for tolerance in (SLACK, LOOSE_SLACK):
        _, _, flag, details = daqp.solve(H, f, A, b, primal_tol=tolerance, eps_prox=0)
        if flag > 0:
            return np.flatnonzero(details["lam"])
    if flag == _DAQP_INFEASIBLE:
        return None
    # Any other flag says only that DAQP gave up.
    if _is_infeasible(A, b):
        return None
    if (active := _by_least_squares(H, f, A, b)) is not None:
        return active
    failure = _DAQP_FAILURES.get(flag, f"stopped with exit flag {flag}")
    raise NotApplicableError(
        f"a plan could not be computed: DAQP {failure}, and a second method failed too. "
        "This does not mean that there is no plan."
    )


def _is_infeasible(A: Floats, b: Floats) -> bool:
    from scipy.optimize import linprog

    return linprog(np.zeros(A.shape[1]), A, b, bounds=(None, None)).status == _HIGHS_INFEASIBLE


def _by_least_squares(H: Floats, f: Floats, A: Floats, b: Floats) -> Ints | None:
    """Lawson and Hanson's least-distance method; None unless its answer proves optimal.

    With H = LL' and w = L'r + L⁻¹f, the program asks for the shortest w with M w <= d. The weights
    that bring the rows (M, d) nearest to (0, −1) are positive on the active ones.
    """
    from scipy.optimize import nnls

    L = np.linalg.cholesky(H)
    M = np.linalg.solve(L, A.T).T
    d = b + M @ np.linalg.solve(L, f)
    rows = unit_rows(np.column_stack([M, d / (np.abs(d).max() or 1.0)]))
    try:
        weights, _ = nnls(rows.T, -np.eye(len(H) + 1)[-1], maxiter=_STEPS_PER_ROW * len(A))
        active = np.flatnonzero(weights)
        system = np.block([[H, A[active].T], [A[active], np.zeros((len(active),) * 2)]])
        r, multipliers = np.split(np.linalg.solve(system, np.append(-f, b[active])), [len(H)])
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    return active if np.append(A @ r - b, -multipliers).max() <= LOOSE_SLACK else None
