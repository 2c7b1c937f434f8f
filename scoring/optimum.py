"""The oracle as an agent meets it: in its observations, its actions and its rewards."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.lookup import solve
from exactgym.envs.lookup.inverses import actions_for
from exactgym.envs.simulation.states import States
from exactgym.errors import InfeasibleError, InputError
from exactgym.oracle.core.protocols import BaseSolution, SolvedProcess, is_average, solved_process
from exactgym.scoring.advantages import advantages_of
from exactgym.scoring.evaluation import solution_of
from exactgym.scoring.labels import warn_unless_exact
from exactgym.scoring.values import AgentValues


def optimum(
    env: Any, *, gamma: float | None = None, solution: BaseSolution | None = None
) -> "Optimum":
    """The optimal action, value and action value, in the terms of an agent in this environment.

    A map of observations or actions is inverted numerically, which is slow. One of observations is
    refused if it clips, coarsely rounds or drops the state, or shows two states alike in 16 trial
    episodes. `action` is refused behind a map from discrete actions, or if none leads to the
    optimal one. A positive scale and a shift of the rewards are applied, and clipping is ignored
    with a warning; behind any other map of them, values are refused.

    Args:
        env: An environment, wrapped or vectorised or not, an id, a problem file or a `Problem`.
            It is never stepped. Wrappers are honoured, or refused with the reason.
        gamma: The discount of the rewards, if it is not the problem's own. The problem is then
            solved again, so the actions are the best ones under it.
        solution: The environment's solution, if it should not be the default one.

    Raises:
        NotApplicableError: A wrapper has to be stepped, or shows different states alike.

    Example:
        >>> env = gym.make("exactgym/LOB-v0")
        >>> observation, _ = env.reset(seed=0)
        >>> action = exactgym.optimum(env).action(observation)
        >>> env.action_space.contains(action)
        True
    """
    return Optimum(env, solution, gamma)


class Optimum(AgentValues):
    """The oracle in an agent's terms, from `optimum`. It takes one observation, or an array.

    Values are returns in units of the environment's reward. Under the average criterion they are
    relative, and `bounds` are per step. A normaliser's statistics are read at each call.
    Unless `exact`, the answers are not the optimal ones: with cuts, values
    are upper bounds on the return, and actions are those of a good policy.

    Attributes:
        solution: The same oracle in physical units.
        gamma: The discount of the rewards.

    Example:
        >>> env = gym.make("exactgym/LOB-v0")
        >>> observation, _ = env.reset(seed=0)
        >>> best = exactgym.optimum(env)
        >>> best.exact, best.error_bound
        (True, 0.0)
        >>> print(f"{best.value(observation):.3f} {best.bounds[0]:.3f}")
        -0.765 -0.765
        >>> print(f"{best.q_value(observation, best.action(observation)):.3f}")
        -0.765
        >>> print(f"{best.q_value(observation, [1.0]):.3f}")  # Buying everything at once is worse.
        -3.885
    """

    is_deterministic = True

    def __init__(
        self, env: Any, solution: BaseSolution | None = None, gamma: float | None = None
    ) -> None:
        super().__init__(env, gamma)
        task = self._task
        if self.gamma == task.process.discount:
            self.solution = solution_of(task, solution)
        elif solution is None:
            problem = task.process.problem_under(self.gamma)
            self.solution = solve(problem, tolerance=task.tolerance, resume=False)
        else:
            raise InputError("a solution is for the problem's own discount; give it or gamma")
        warn_unless_exact(task, self._solved)

    @property
    def exact(self) -> bool:
        """Whether the answers are the optimal ones, up to the rounding of the observations."""
        return bool(self.solution.exact)

    @property
    def error_bound(self) -> float:
        """A bound on the error of every value, in units of reward. It is `inf` with cuts."""
        bound = self._solved.error_bound * self._worth((self._task.process.horizon or 1) - 1)
        return bound * self._line().slope / self._task.cost_scale

    @property
    def bounds(self) -> tuple[float, float]:
        """Around the best expected return from the start. They hold as `Solution.bounds` do."""
        high, low = self._returns(np.array(self.solution.bounds), np.zeros(2, dtype=np.int64))
        offset = self._line().offset * is_average(self._solved.process)
        return float(low + offset), float(high + offset)

    def action(self, observation: ArrayLike) -> Any:
        """The optimal action, with the action space's shape and dtype.

        The observation that ends an episode gets the environment's own action zero.
        """
        states, batch = self._where(observation)
        own = np.zeros((len(states.stages), int(np.prod(self._task.action_space.shape))))
        for stage, rows in self._live_groups(states):
            state = stage, states.modes[rows], states.x[rows]
            own[rows] = self._task.from_physical(*state, self._asked(self._solved.action, *state))
        actions = actions_for(self._wrapped, self._space, own)
        return actions.reshape((*batch, *self._space.shape)).astype(self._space.dtype)[()]

    def __repr__(self) -> str:
        accuracy = "exact" if self.exact else f"not exact: {self.solution!r}"
        return f"Optimum({self._task.name}, {accuracy})"

    @cached_property
    def _solved(self) -> SolvedProcess:
        return solved_process(self.solution)

    def _worth(self, stage: int) -> float:
        """What turns the solution's costs into the money of a stage, if they are in the first's."""
        return float((self._solved.process.discount / self.gamma) ** stage)

    def _costs(self, states: States, actions: Floats | None) -> Floats:
        costs = np.zeros(len(states.stages))
        for stage, rows in self._live_groups(states):
            query = self._solved.value if actions is None else partial(self._q_costs, actions[rows])
            found = self._asked(query, stage, states.modes[rows], states.x[rows])
            costs[rows] = found * self._worth(stage)
        return costs

    def _q_costs(self, actions: Floats, stage: int, modes: Ints, x: Floats) -> Floats:
        executed = self._task.to_physical(stage, modes, x, actions)
        values, advantages = advantages_of(self._solved, stage, modes, x, executed)
        return values + advantages

    def _asked(self, query: Callable[..., Floats], stage: int, modes: Ints, x: Floats) -> Floats:
        """The answer, at the mended states if an observation's rounding made one infeasible."""
        with suppress(InfeasibleError):
            if not ((found := query(stage, modes, x)) == np.inf).any():
                return found
        found = query(stage, modes, self._task.mended(stage, modes, x))
        if (infeasible := found == np.inf).any():
            raise InfeasibleError(
                f"the state {x[infeasible.argmax()].tolist()} is infeasible at stage {stage} "
                f"in mode {modes[infeasible.argmax()]}, so no episode has this observation"
            )
        return found
