"""Value iteration without a horizon, with steps of policy iteration where it is slow.

For any V, let TV − V lie from `low` to `high` in every state. Then the optimal average cost lies
there too (Odoni, 1969), and the optimal discounted value lies from V + low / (1 − discount) to
V + high / (1 − discount) (MacQueen, 1966). So does the cost of the policy that is greedy for V.
Only that last sweep proves anything, so the way to a good V is free to be a heuristic.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exactgym._support.arrays import Floats
from exactgym.oracle.finite.matrix import Matrix
from exactgym.oracle.finite.sweeps import Change, Sweeper

_STEP = 0.8
"""The share of TV − V that a sweep adds. With all of it, a periodic chain never settles."""
_LEAST_FORGETTING = 1e-9
"""A policy is evaluated as if 1 − discount were at least this, since it may have several closed
classes. The evaluation is only a correction to V, so the next one removes the error."""
_PRODUCTS = 40
"""About how many products with a policy's matrix one evaluation takes."""
_FILL = 20
"""The size of that matrix's LU factors, in units of its own, beyond which they are incomplete."""
_PATIENCE = 5_000
"""The sweeps in which the bounds on an average must close by a thousandth."""


class Iteration:
    """`change` is proven of `values`, and `advance` improves both. `room` is the bytes to spare."""

    def __init__(self, matrix: Matrix, discount: float, values: Floats, room: float) -> None:
        self.values, self._next = values, values.copy()
        self._sweeper, self._discount = Sweeper(matrix), discount
        # The entries of a policy's matrix, and what a step of policy iteration costs in sweeps.
        entries = self._sweeper.entries / len(matrix.rows)
        self._price = (self._sweeper.entries + _PRODUCTS * entries + 1e6) / (
            self._sweeper.work + 5e4
        )
        if 64 * entries + 160 * len(values) > room:
            self._price = math.inf
        self._can_factor, self._needs_factors = 16 * _FILL * entries < room, len(values) < 200
        self._policies: dict[int, float] = {}
        self._spans: list[float] = []
        self._closest, self._idle = math.inf, 0
        self.sweeps, self.is_stalled = 0, False
        self.change = self._sweep()

    @property
    def is_at_rounding(self) -> bool:
        """Whether floating point can prove little more."""
        return self.change.span <= 3 * self.change.rounding

    def advance(self, goal: float) -> None:
        """One step towards a `change` whose span is `goal`."""
        if self._is_slow(max(goal, self.change.rounding)):
            self._improve_policy()
            self._spans.clear()
        self.values, self._next = self._next, self.values
        self.change = self._sweep()
        self._idle += 1
        if self.change.span < 0.999 * self._closest:
            self._closest, self._idle = self.change.span, 0
        if self._idle > _PATIENCE:
            self._price, self.is_stalled = math.inf, self._discount == 1

    def _sweep(self) -> Change:
        level = float(self.values[self._sweeper.matrix.cores[0]])  # Small values round less.
        change = self._sweeper.sweep(self.values, self._next, self._discount, _STEP, level)
        self._spans.append(change.span)
        self.sweeps += 1
        return change

    def _is_slow(self, goal: float) -> bool:
        """Whether sweeps, at their recent rate, would cost more than a few steps on the policy."""
        count = len(self._spans)
        if count < max(self._price / 4, 3):
            return False
        rate = math.log(self._spans[count // 2] / self._spans[-1]) / (count - 1 - count // 2)
        return math.log(self._spans[-1] / goal) > 4 * self._price * rate

    def _improve_policy(self) -> None:
        """Make the next values those of the greedy policy."""
        matrix, policy = self._sweeper.matrix, np.zeros(len(self.values), dtype=np.int32)
        self._sweeper.sweep(self.values, self._next, self._discount, policy=policy)
        states = np.add.outer(matrix.cores, matrix.sources).ravel()
        change = self._next[states] - self.values[states]
        correction, is_solved = self._evaluated(_chain(matrix, policy), change - change[0])
        self._next[states] = self.values[states] + (correction - correction[0])
        key = hash(policy.tobytes())
        if self.change.span > 0.99 * self._policies.get(key, math.inf):
            self._price *= 2  # The same policy again, and no closer.
            self.is_stalled = self._discount == 1 and is_solved and self._price > 500
        self._price *= 1 if is_solved else 2
        self._policies[key] = self.change.span

    def _evaluated(self, chain: Any, change: Floats) -> tuple[Floats, bool]:
        """d with d − discount × chain @ d = change + a constant, and whether it was found."""
        from scipy import sparse
        from scipy.sparse import linalg

        discount = min(self._discount, 1 - _LEAST_FORGETTING)
        # Adding d[0] moves the eigenvalue 1 − discount, of the constants, away from zero.
        system = linalg.LinearOperator(
            chain.shape, lambda d: d - discount * (chain @ d) + d[0], dtype=float
        )
        scale = float(abs(change).max()) or 1.0
        target = change / scale
        with np.errstate(all="ignore"):
            if not self._needs_factors:
                found, failure = linalg.bicgstab(system, target, rtol=1e-4, maxiter=150)
                self._needs_factors = bool(failure) and self._can_factor
            if self._needs_factors:
                plain = (sparse.identity(len(change)) - discount * chain).tocsc()
                factors = linalg.spilu(plain, drop_tol=0, fill_factor=_FILL, diag_pivot_thresh=0)
                ones = factors.solve(np.ones(len(change)))

                def inverse(vector: Floats) -> Floats:  # By Sherman and Morrison's formula.
                    solved = factors.solve(vector)
                    return solved - ones * (solved[0] / (1 + ones[0]))

                helper = linalg.LinearOperator(chain.shape, inverse, dtype=float)
                found, _ = linalg.gmres(system, target, M=helper, rtol=1e-5, restart=15, maxiter=4)
            left = np.linalg.norm(system @ found - target) / (np.linalg.norm(target) or 1.0)
        return (found * scale, bool(left < 1e-3)) if left < 1 else (_STEP * change, False)


def _chain(matrix: Matrix, policy: NDArray[np.int32]) -> Any:
    """The policy's transitions among the states that the matrix covers, by core and then by p."""
    from scipy import sparse

    states = np.add.outer(matrix.cores, matrix.sources)
    choices, per_core = policy[states], (len(matrix.ends) - 1) // len(matrix.cores)
    rows = (np.arange(len(matrix.cores))[:, None] * per_core + matrix.rows[choices]).ravel()
    lengths = matrix.ends[rows + 1] - matrix.ends[rows]
    ends = np.append(0, np.cumsum(lengths))
    entries = np.arange(ends[-1]) + np.repeat(matrix.ends[rows] - ends[:-1], lengths)
    bases = np.repeat((matrix.targets + matrix.shifts[choices]).ravel(), lengths)
    positions = np.zeros(len(policy), dtype=np.int64)
    positions[states.ravel()] = np.arange(states.size)
    parts = matrix.chances[entries], positions[bases + matrix.columns[entries]], ends
    return sparse.csr_matrix(parts, shape=(states.size, states.size))
