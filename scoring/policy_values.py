"""The true values of the user's own policy, to hold a critic or an off-policy estimate against."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints, as_integer
from exactgym._support.seeding import seeded
from exactgym.envs.simulation.episodes import play
from exactgym.envs.simulation.states import States
from exactgym.errors import NotApplicableError
from exactgym.oracle.core.protocols import BaseSolution, SolvedProcess, solved_process
from exactgym.scoring.advantages import along_episodes
from exactgym.scoring.agents.purity import Impure
from exactgym.scoring.episodes import MAX_BATCH
from exactgym.scoring.evaluation import policy_in, solution_of
from exactgym.scoring.exact_values import exact_values
from exactgym.scoring.player import PurePlayer
from exactgym.scoring.values import AgentValues, shaped

_NEGLIGIBLE = 1e-6
"""A sampled episode without an end stops where the discount has fallen to this."""
_LONGEST_EPISODE = 200_000


def policy_values(
    agent: Any,
    env: Any,
    *,
    gamma: float | None = None,
    episodes: int = 100,
    seed: int = 0,
    batched: bool = False,
    solution: BaseSolution | None = None,
) -> "PolicyValues":
    """The value and action value of an agent's own policy, at any observations.

    Args:
        agent: Anything that `score` takes, if it has no memory. It may be random.
        env: As for `optimum`.
        gamma: The discount of the rewards, by default the problem's own.
        episodes: How many are played from each observation, unless the values are exact.
        seed: Chooses those episodes.
        batched: As for `score`.
        solution: The environment's solution, whose values lessen the error of sampled ones.

    Raises:
        NotApplicableError: The agent has memory, so one observation has no value.

    Example:
        >>> env = gym.make("exactgym/Electricity-v0")
        >>> observation, _ = env.reset(seed=0)
        >>> mine = exactgym.policy_values(lambda observation: [0.0], env, gamma=0.9)
        >>> best = exactgym.optimum(env, gamma=0.9)
        >>> mine.exact, mine.value(observation) < best.value(observation)
        (True, True)
    """
    return PolicyValues(agent, env, gamma, episodes, seed, batched, solution)


class PolicyValues(AgentValues):
    """A policy's values in units of reward, from `policy_values`. Make it anew after training.

    Attributes:
        exact: Whether every state or scenario is enumerated. If not, see `standard_error`.
        gamma: The discount of the rewards. With no horizon, 1 gives relative values: the sum of
            the rewards less their long-run average.

    Example:
        >>> env = gym.make("exactgym/LOB-v0")
        >>> observation, _ = env.reset(seed=0)
        >>> mine = exactgym.policy_values(exactgym.baseline("naive", env), env, episodes=1000)
        >>> mine.exact, mine.standard_error(observation) < 0.01
        (False, True)
        >>> mine.q_value(observation, [1.0]) < mine.value(observation)
        True
    """

    def __init__(
        self,
        agent: Any,
        env: Any,
        gamma: float | None,
        episodes: int,
        seed: int,
        batched: bool,
        solution: BaseSolution | None,
    ) -> None:
        super().__init__(env, gamma)
        self._episodes = as_integer(episodes, "episodes", 2, MAX_BATCH)
        self._seed, self._process = as_integer(seed, "seed", 0), self._task.process
        self._solution = None if solution is None else solution_of(self._task, solution)
        self._last: tuple[list[bytes], Floats] = [], np.empty(0)
        policy = policy_in(agent, env, seed, batched=batched)
        for is_random in (False, True):
            try:
                with seeded(seed):
                    self._player = PurePlayer(policy, env, seed, is_random=is_random)
                    is_listed = self._player.pure.gives_chances or not is_random
                    self._exact = exact_values(self._player, self.gamma) if is_listed else None
                    self._player.pure.confirm()
                break
            except Impure as impurity:
                reason = impurity
        else:
            raise _has_memory(reason)
        self.exact = self._exact is not None
        self._length = 0 if self.exact or self._process.horizon else _length_under(self.gamma)

    def standard_error(self, observation: ArrayLike, action: ArrayLike | None = None) -> Any:
        """That of `value` or, with an action, of `q_value`. It is zero if they are exact."""
        states, actions, batch = self._query(observation, action)
        errors = self._estimates(states, actions)[1]
        return shaped(errors * self._line().slope / self._task.cost_scale, batch)

    def __repr__(self) -> str:
        how = "exact" if self.exact else f"from {self._episodes:,} episodes each"
        return f"PolicyValues({self._task.name}, gamma={self.gamma:g}, {how})"

    def _costs(self, states: States, actions: Floats | None) -> Floats:
        return np.array(self._estimates(states, actions)[0])

    def _estimates(self, states: States, actions: Floats | None) -> Floats:
        """[2, N]: the costs and their standard errors. The last are kept, to be asked for both."""
        key = [np.asarray(part).tobytes() for part in (*states, actions) if part is not None]
        if key != self._last[0]:
            try:
                with seeded(self._seed):
                    self._last = key, self._computed(states, actions)
            except Impure as impurity:
                raise _has_memory(impurity) from None
        return self._last[1]

    def _computed(self, states: States, actions: Floats | None) -> Floats:
        found = np.zeros((2, len(states.stages)))
        if self._exact is not None:
            self._exact.prepare(*states.rows(states.stages != self._process.horizon)[:2])
        for stage, rows in self._live_groups(states):
            state = stage, states.modes[rows], states.x[rows]
            u = None if actions is None else self._task.to_physical(*state, actions[rows])
            if self._exact is None:
                found[:, rows] = self._sampled(*state, u)
            elif u is None:
                found[0, rows] = self._exact.value(*state)
            else:
                found[0, rows] = self._exact.q_value(*state, u)
        return found

    @cached_property
    def _solved(self) -> SolvedProcess:
        return solved_process(solution_of(self._task, self._solution))

    def _sampled(self, first: int, modes: Ints, x: Floats, u: Floats | None) -> Floats:
        """The optimal value plus the advantages along each episode, which vary less than costs."""
        stages, count = range(first, self._process.horizon or self._length), self._episodes
        rng, found = np.random.default_rng([self._seed, first]), np.empty((2, len(modes)))
        for begin in range(0, len(modes), MAX_BATCH // count):
            chunk = np.arange(begin, min(begin + MAX_BATCH // count, len(modes)))
            rows = chunk.repeat(count)

            def rule(stage: int, modes: Ints, x: Floats, rows: Ints = rows) -> Floats:
                if u is not None and stage == first:
                    return u[rows]
                return self._player.rule(stage, modes, x)

            uniforms = (rng.random(len(rows)) for _ in stages)
            steps = play(self._task, rule, modes[rows], x[rows], uniforms, stages)
            totals = np.zeros(len(rows))
            played = along_episodes(self._solved, steps, stages, 1.0, self.gamma)
            for step, decisions in enumerate(played):
                totals += self.gamma**step * decisions.advantages
                if step == 0:
                    totals += decisions.nodes.values
            each = totals.reshape(len(chunk), count)
            found[:, chunk] = each.mean(axis=1), each.std(axis=1, ddof=1) / math.sqrt(count)
        return found


def _length_under(gamma: float) -> int:
    if gamma == 1 or (length := math.log(_NEGLIGIBLE) / math.log(gamma)) > _LONGEST_EPISODE:
        raise NotApplicableError(
            f"this policy's values have to be sampled, and with gamma={gamma:g} no episode is long "
            "enough. Give a smaller gamma, or a deterministic agent or one with `probabilities`."
        )
    return math.ceil(length)


def _has_memory(reason: Impure) -> NotApplicableError:
    return NotApplicableError(
        f"only an agent without memory has a value at one observation, but {reason}"
    )
