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
from exactgym._support.clock import clock
from exactgym.oracle.finite.matrix import Budget, Matrix
from exactgym.oracle.finite.sweeps import Change, Sweeper

_STEP = 0.9
"""The share of TV − V that a sweep adds. With all of it, a periodic chain never settles."""
_MOST_QUICK = 15
"""Quick sweeps between two full ones."""
_SURPRISE = 1.5
"""How many times wider than the last quick sweep's a full sweep's span may be, for more of them."""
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
    """`change` is proven of `values`, and `advance` improves both."""

    def __init__(self, matrix: Matrix, discount: float, values: Floats, budget: Budget) -> None:
        self.values, self._next, self.discount = values, values.copy(), discount
        self._sweeper, self._deadline = Sweeper(matrix), budget.deadline
        # The entries of a policy's matrix, and what a step of policy iteration costs in sweeps.
        entries, room = self._sweeper.entries / len(matrix.rows), budget.memory - matrix.nbytes
        work = self._sweeper.entries + _PRODUCTS * entries + 1e6
        self._price = work / (self._sweeper.work + 5e4)
        if 64 * entries + 160 * len(values) > room:
            self._price = math.inf
        self._can_factor, self._needs_factors = 16 * _FILL * entries < room, len(values) < 200
        self._policies: dict[int, float] = {}
        self._history: list[tuple[float, float]] = []
        """The effort in sweeps, and the span, at each full sweep since the last policy step."""
        self._closest, self._idle, self._effort, self._quick = math.inf, 0, 0.0, 0
        self.is_stalled = False
        self.change = self._sweep(is_full=True)

    @property
    def is_at_rounding(self) -> bool:
        """Whether floating point can prove little more. Idle sweeps show that it is noisier."""
        return self.change.span <= self.change.floor * (1 + self._idle / 50)

    def advance(self, goal: float) -> None:
        """One step towards a `change` whose span is `goal`."""
        goal, before = max(goal, self.change.floor), self.change.span
        expected = before
        if self._is_slow(goal):
            self._improve_policy()
            self._history.clear()
            self._quick = 0
        for _ in range(self._quick):
            self.values, self._next = self._next, self.values
            last, expected = expected, self._sweep(is_full=False).span
            if expected * expected < goal * last or clock() > self._deadline:
                break
        self.values, self._next = self._next, self.values
        self.change = self._sweep(is_full=True)
        # Quick sweeps pay while the best choices stay as they were.
        if self.change.span <= min(_SURPRISE * expected, before):
            self._quick = min(2 * self._quick + 1, _MOST_QUICK)
        else:
            self._quick //= 2
        if self.change.span < 0.999 * self._closest:
            self._closest, self._idle = self.change.span, 0
        if self._idle > _PATIENCE:
            self._price, self._quick, self.is_stalled = math.inf, 0, self.discount == 1

    def _sweep(self, is_full: bool) -> Change:
        level = float(self.values[self._sweeper.matrix.cores[0]])  # Small values round less.
        change = self._sweeper.sweep(self.values, self._next, self.discount, _STEP, level, is_full)
        self._effort += 1 if is_full else self._sweeper.quick_share
        self._idle += 1
        if is_full:
            self._history.append((self._effort, change.span))
        return change

    def _is_slow(self, goal: float) -> bool:
        """Whether sweeps, at their recent rate, would cost more than a few steps on the policy."""
        if len(self._history) < 3 or self._effort - self._history[0][0] < self._price / 2:
            return False
        (then, wider), (now, span) = self._history[len(self._history) // 2 - 1], self._history[-1]
        return math.log(span / goal) > 4 * self._price * math.log(wider / span) / (now - then)

    def _improve_policy(self) -> None:
        """Make the next values those of the greedy policy."""
        matrix, policy = self._sweeper.matrix, self._sweeper.policy(self.values, self.discount)
        self._sweeper.sweep(self.values, self._next, self.discount)
        states = np.add.outer(matrix.cores, matrix.sources).ravel()
        change = self._next[states] - self.values[states]
        correction, is_solved = self._evaluated(_chain(matrix, policy), change - change[0])
        self._next[states] = self.values[states] + (correction - correction[0])
        key = hash(policy.tobytes())
        if self.change.span > 0.99 * self._policies.get(key, math.inf):
            self._price *= 2  # The same policy again, and no closer.
            self.is_stalled = self.discount == 1 and is_solved and self._price > 500
        self._price *= 1 if is_solved else 2
        self._policies[key] = self.change.span

    def _evaluated(self, chain: Any, change: Floats) -> tuple[Floats, bool]:
        """d with d − discount × chain @ d = change + a constant, and whether it was found."""
        from scipy import sparse
        from scipy.sparse import linalg

        discount = min(self.discount, 1 - _LEAST_FORGETTING)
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
