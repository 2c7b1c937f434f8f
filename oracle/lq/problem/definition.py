"""The one problem type that the simulator, the solvers and the baselines all read."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints, as_floats, frozen, with_constant
from exactgym.errors import InputError
from exactgym.oracle.lq.problem.assembly import fields_from_stages
from exactgym.oracle.lq.problem.chance import as_probabilities
from exactgym.oracle.lq.problem.kinks import Kinks
from exactgym.oracle.lq.problem.matrices import arrays_from_matrices
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.stages import Stage
from exactgym.oracle.lq.problem.start import Start

ARRAY_FIELDS = ("costs", "inequalities", "equalities", "probabilities", "next_modes", "dynamics")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem:
    """A finite-horizon Markov decision problem with quadratic costs and linear everything else.

    At stage t in mode s, with state x, action u and z = (x, u, 1):

        the action must meet   inequalities[t, s] @ z <= 0  and  equalities[t, s] @ z == 0,
        it costs               z @ costs[t, s] @ z,           plus its `kinks` if there are any,
        and with chance        probabilities[t, s, b]       for each branch b,
        the next mode is       next_modes[t, s, b]
        and the next state is  dynamics[t, s, b] @ z.

    The aim is the least expected total cost. Rows of zeros and branches of probability zero are
    padding. Write a problem with `from_stages` or `from_matrices`; it cannot be changed afterwards.

    Attributes:
        state_names, action_names: The names of the entries of x and of u.
        costs, inequalities, equalities, probabilities, next_modes, dynamics: The arrays above.
        start: Where episodes begin, or None.
        kinks: The cost's maxima of linear terms, or None.

    Example:
        >>> problem = exactgym.solve("LOB-v0").problem
        >>> problem.n_stages, problem.n_modes, problem.n_states, problem.n_actions
        (11, 11, 2, 1)
        >>> batch = np.array([2]), np.array([[10_000, 0.1]]), np.array([[1000.0]])
        >>> problem.cost(0, *batch)
        array([1100.])
        >>> rows, chances, modes, states = problem.successors(0, *batch)
        >>> len(modes), len(problem.fingerprint)
        (11, 64)
    """

    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    costs: Floats
    inequalities: Floats
    equalities: Floats
    probabilities: Floats
    next_modes: Ints
    dynamics: Floats
    start: Start | None = None
    kinks: Kinks | None = None

    _is_immutable: ClassVar[bool] = True

    @classmethod
    def from_stages(
        cls,
        stages: Sequence[Stage | Sequence[Stage]],
        *,
        states: Any,
        actions: Any,
        transitions: ArrayLike | None = None,
        final_cost: Any = 0.0,
        final_constraints: Any = (),
        discount: float = 1.0,
        start: Start | ArrayLike | None = None,
    ) -> Problem:
        """A problem written as equations in `variables` and `vector`s.

        `Noise` that is seen before a decision joins the state or the mode; see `state_names`.

        Args:
            stages: For each decision, one `Stage` for all modes or a list with one for each.
            states: The variables that make up x: a vector, or a list of variables and vectors.
            actions: The variables that make up u.
            transitions: The chain of modes: one matrix, or one for each step from a stage to the
                next. By default the mode stays as it is.
            final_cost: A cost on the state after the last decision, or a list by the mode then.
                Its expectation is charged with the last decision.
            final_constraints: What that state must meet, whatever chance does.
            discount: Stage t's cost counts discountᵗ times, and the final cost as one stage
                more. Costs, rewards and values are all in the money of the first stage.
            start: Where episodes begin: a `Start`, or a state in mode 0.

        Example:
            >>> left, sold = exactgym.variables("left", "sold")
            >>> day = exactgym.Stage(cost=sold**2, next_state=[left - sold])
            >>> problem = exactgym.Problem.from_stages(
            ...     [day] * 3, states=[left], actions=[sold], final_constraints=[left == 0]
            ... )
            >>> exactgym.solve(problem).action(0, 0, [6]).round(6)  # A third on each day.
            array([2.])
        """
        ending = final_cost, final_constraints, discount
        return cls(
            **fields_from_stages(stages, states, actions, transitions, *ending, _as_start(start))
        )

    @classmethod
    def from_matrices(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        F: Any,
        G: Any,
        P: ArrayLike,
        *,
        D: ArrayLike | None = None,
        c: ArrayLike | None = None,
        d: ArrayLike | None = None,
        f: Any = None,
        g: Any = None,
        start: Start | ArrayLike | None = None,
    ) -> Problem:
        """A problem in the form (1), (2) or (5) of Chen, Kou and Wang, with m states and p actions:

            minimise   E Σ (u, x)' C (u, x) + c'(u, x)
            such that  F x + f <= D u <= G x + g   and   next x = A x + B u + d.

        Every array begins with the axes [stage, mode]. After them A has [m, m], B [m, p],
        C [p + m, p + m], c [p + m], d [m], D [rows, p], F and G [rows, m], and f and g [rows];
        of these, axes of length one may be left out. D is the identity by default.

        P[i] leads from the modes of stage i to those of stage i + 1. A, B, d and P may leave out
        the last stage. A missing bound is `None` or an infinite entry in F, G, f or g; there is
        no lower bound at all if F and f are both `None`, and likewise above. Write constants with
        c, d, f and g: a state that is always 1 gives the same answer, but can be far slower.

        Example:
            >>> one = np.ones((2, 1, 1, 1))  # Two stages with one mode, state and action.
            >>> C = np.broadcast_to(np.eye(2), (2, 1, 2, 2))  # The cost is u² + x².
            >>> problem = exactgym.Problem.from_matrices(one, one, C, None, None, one[0])
            >>> exactgym.solve(problem).action(0, 0, [4]).round(6)
            array([-2.])
        """
        arrays = arrays_from_matrices(A, B, C, F, G, P, D=D, c=c, d=d, f=f, g=g)
        return cls(**arrays, start=_as_start(start))

    def __post_init__(self) -> None:
        arrays = {name: as_floats(getattr(self, name), name) for name in ARRAY_FIELDS}
        self._check_names()
        self._check_shapes(arrays)
        arrays["probabilities"] = as_probabilities(arrays["probabilities"], "probabilities")
        modes, next_modes = arrays["costs"].shape[1], arrays["next_modes"]
        if ((next_modes < 0) | (next_modes >= modes) | (next_modes % 1 != 0)).any():
            raise InputError(f"next_modes must hold integers from 0 to {modes - 1}")
        arrays["costs"] = arrays["costs"] / 2 + arrays["costs"].swapaxes(2, 3) / 2
        for name, array in arrays.items():
            # Adding zero turns -0.0 into 0.0, so that equal problems have equal fingerprints.
            stored = array.astype(np.int64) if name == "next_modes" else array + 0.0
            object.__setattr__(self, name, frozen(stored))
        self._check_start()
        self._check_kinks()

    @property
    def n_stages(self) -> int:
        """The number of decisions, which Chen, Kou and Wang call n + 1."""
        return self.costs.shape[0]

    @property
    def n_modes(self) -> int:
        """The number of modes, which are the values of the exogenous state."""
        return self.costs.shape[1]

    @property
    def n_states(self) -> int:
        """The length of x."""
        return len(self.state_names)

    @property
    def n_actions(self) -> int:
        """The length of u."""
        return len(self.action_names)

    def cost(self, stage: int, modes: Ints, x: Floats, u: Floats) -> Floats:
        """The stage's cost for a batch: modes [N], x [N, states], u [N, actions]."""
        z = with_constant(x, u)
        costs = np.einsum("ni,ni->n", z, np.einsum("nij,nj->ni", self.costs[stage, modes], z))
        return costs if self.kinks is None else costs + self.kinks.cost(stage, modes, z)

    def successors(
        self, stage: int, modes: Ints, x: Floats, u: Floats
    ) -> tuple[Ints, Floats, Ints, Floats]:
        """Every possible branch of a batch: its row in the batch, probability, mode and state."""
        chances, dynamics = self.probabilities[stage], self.dynamics[stage]
        rows, branches = np.nonzero((chances > 0).take(modes, axis=0))
        cases = modes.take(rows) * chances.shape[1] + branches
        maps = dynamics.reshape(chances.size, *dynamics.shape[2:]).take(cases, axis=0)
        states = np.einsum("nij,nj->ni", maps, with_constant(x, u).take(rows, axis=0))
        return rows, chances.take(cases), self.next_modes[stage].take(cases), states

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 of everything in the problem. Equal problems have equal fingerprints."""
        arrays = [getattr(self, name) for name in ARRAY_FIELDS]
        if self.start is not None:
            arrays += [array + 0.0 for array in self.start.to_arrays().values()]
        if self.kinks is not None:
            arrays += [self.kinks.pieces, self.kinks.squared]
        header = [self.state_names, self.action_names, [array.shape for array in arrays]]
        digest = hashlib.sha256(json.dumps(header).encode())
        for array in arrays:
            digest.update(array.ravel().data)
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return (
            f"Problem({self.n_stages} stages, {self.n_modes} modes, "
            f"states {self.state_names}, actions {self.action_names})"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Problem:
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickled arrays are writable, which would also make numba compile every kernel again.
        vars(self).update(state, **{name: frozen(state[name]) for name in ARRAY_FIELDS})

    def _check_names(self) -> None:
        for field in ("state_names", "action_names"):
            names = getattr(self, field)
            listed = isinstance(names, list | tuple) and len(names) > 0
            if not listed or not all(isinstance(name, str) and name for name in names):
                raise InputError(f"{field} must list at least one name, not {names!r}")
            object.__setattr__(self, field, tuple(names))
        names = self.state_names + self.action_names
        if len(set(names)) < len(names):
            raise InputError(f"states and actions need distinct names, not {names}")

    def _check_shapes(self, arrays: dict[str, Floats]) -> None:
        for name, array in arrays.items():
            if array.ndim < 3 or 0 in array.shape[:2]:
                raise InputError(f"{name} has shape {array.shape}; it must begin [stage, mode]")
        stages, modes = arrays["costs"].shape[:2]
        width = self.n_states + self.n_actions + 1
        branches = arrays["probabilities"].shape[2]
        rows = [arrays[name].shape[2] for name in ("inequalities", "equalities")]
        check_problem_size(stages, modes, self.n_states, self.n_actions, sum(rows), branches)
        tails = {
            "costs": (width, width),
            "inequalities": (rows[0], width),
            "equalities": (rows[1], width),
            "probabilities": (branches,),
            "next_modes": (branches,),
            "dynamics": (branches, self.n_states, width),
        }
        for name, tail in tails.items():
            if arrays[name].shape != (stages, modes, *tail):
                raise InputError(
                    f"{name} has shape {arrays[name].shape}; "
                    f"it must have shape {(stages, modes, *tail)}"
                )

    def _check_kinks(self) -> None:
        if self.kinks is None:
            return
        shape = self.kinks.pieces.shape if isinstance(self.kinks, Kinks) else ()
        if (*shape[:2], *shape[-1:]) != self.costs.shape[:3]:
            raise InputError("kinks must have the stages, modes and variables of the costs")

    def _check_start(self) -> None:
        if self.start is None:
            return
        if not isinstance(self.start, Start):
            raise InputError(f"start must be a Start, not {self.start!r}")
        self.start.check_against(self.state_names, self.n_modes)


def _as_start(start: Start | ArrayLike | None) -> Start | None:
    return start if start is None or isinstance(start, Start) else Start(start)
