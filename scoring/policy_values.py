"""The true values of the user's own policy, to hold a critic or an off-policy estimate against."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from exactgym._support.arrays import Floats, Ints, as_integer
from exactgym._support.seeding import seeded
from exactgym.envs.simulation.episodes import play
from exactgym.envs.simulation.states import States, rows_by_stage
from exactgym.errors import NotApplicableError, TooLargeError
from exactgym.oracle.core.chains import MAX_STATES, evaluate_chain, reached_chain
from exactgym.oracle.core.protocols import BaseSolution, SolvedProcess, Successors, solved_process
from exactgym.scoring.advantages import along_episodes
from exactgym.scoring.agents.purity import Impure
from exactgym.scoring.enumeration import FEW_NODES, can_merge, mixed
from exactgym.scoring.episodes import MAX_BATCH
from exactgym.scoring.evaluation import policy_in, solution_of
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
        self._known: tuple[Ints, Floats, Floats] = np.empty(0, np.int64), np.empty(0), np.empty(0)
        self._last: tuple[bytes, Floats] = b"", np.empty(0)
        policy = policy_in(agent, env, seed, batched=batched)
        for is_random in (True,) if policy.has_probabilities else (False, True):
            try:
                with seeded(seed):
                    self._player = PurePlayer(policy, env, seed, is_random=is_random)
                    is_listed = self._player.pure.gives_chances or not is_random
                    self.exact = is_listed and self._can_enumerate()
                    self._player.pure.confirm()
                break
            except Impure as impurity:
                reason = impurity
        else:
            raise _has_memory(reason)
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
        key = b"".join(
            np.asarray(part).tobytes() for part in (*states, actions) if part is not None
        )
        if key != self._last[0]:
            try:
                with seeded(self._seed):
                    self._last = key, self._computed(states, actions)
            except Impure as impurity:
                raise _has_memory(impurity) from None
        return self._last[1]

    def _computed(self, states: States, actions: Floats | None) -> Floats:
        found, groups = np.zeros((2, len(states.stages))), self._live_groups(states)
        if self.exact and can_merge(self._process) and groups:  # One chain serves all the stages.
            self._reach(np.concatenate([self._keys(t, states.modes[rows]) for t, rows in groups]))
        for stage, rows in groups:
            modes, x = states.modes[rows], states.x[rows]
            u = None if actions is None else self._task.to_physical(stage, modes, x, actions[rows])
            if not self.exact:
                found[:, rows] = self._sampled(stage, modes, x, u)
            elif u is None:
                found[0, rows] = self._enumerated(stage, modes, x)
            else:
                costs, after = self._process.expand(stage, modes, x, u)
                later = after.chances * self._enumerated(stage + 1, after.modes, after.states)
                costs += self.gamma * np.bincount(after.rows, later, len(modes))
                found[0, rows] = costs - self._gains(stage, modes)
        return found

    def _can_enumerate(self) -> bool:
        process, start = self._process, self._process.start
        if can_merge(process):
            with suppress(TooLargeError):
                self._reach(self._keys(0, start.outcomes()[1]))
                return True
            return False
        # The branches along one episode tell the size of the tree well enough.
        width, nodes = 1, 0
        first = start.from_uniforms(np.full((1, start.uniform_count), 0.5))
        halves = np.full((self._task.episode_length, 1), 0.5)
        for stage, step in enumerate(play(self._task, self._task.naive, *first, halves)):
            nodes += width
            if nodes > FEW_NODES:
                return False
            width *= len(process.expand(stage, *step[:3])[1].rows)
        return process.horizon is not None

    def _move(self, stage: int, modes: Ints, x: Floats) -> tuple[Floats, Successors]:
        rows, chances, u = self._player.choices(stage, modes, x)
        return mixed(rows, chances, *self._process.expand(stage, modes[rows], x[rows], u))

    def _enumerated(self, stage: int, modes: Ints, x: Floats) -> Floats:
        if not len(modes):
            return np.zeros(0)
        if can_merge(self._process):
            self._reach(keys := self._keys(stage, modes))
            return self._known[1][np.searchsorted(self._known[0], keys)]
        totals = np.zeros(len(modes))
        waiting = [(stage, np.arange(len(modes)), np.ones(len(modes)), modes, x)]
        while waiting:  # Depth first, so that memory stays bounded.
            stage, *arrays = waiting.pop()
            if len(arrays[0]) > MAX_BATCH:
                waiting.append((stage, *(each[MAX_BATCH:] for each in arrays)))  # type: ignore[arg-type]
            roots, weights, modes, x = (each[:MAX_BATCH] for each in arrays)
            costs, after = self._move(stage, modes, x)
            totals += np.bincount(roots, weights * costs, len(totals))
            if len(after.rows):
                weights = self.gamma * weights[after.rows] * after.chances
                waiting.append((stage + 1, roots[after.rows], weights, after.modes, after.states))
        return totals

    def _gains(self, stage: int, modes: Ints) -> Floats:
        if not can_merge(self._process):
            return np.zeros(len(modes))
        return self._known[2][np.searchsorted(self._known[0], self._keys(stage, modes))]

    def _keys(self, stage: int, modes: Ints) -> Ints:
        """A number for each state and stage, so that one chain holds all the stages."""
        horizon = self._process.horizon
        return modes * horizon + stage if horizon else modes

    def _reach(self, keys: Ints) -> None:
        """Evaluate the policy on all that can follow these states, unless that has been done."""
        if np.isin(keys, self._known[0]).all():
            return
        roots, horizon = np.union1d(keys, self._known[0]), self._process.horizon
        chain = reached_chain(self._process, self._move_keys, roots, MAX_STATES)
        gains, values = np.zeros((2, len(chain.modes)))
        for _ in range(horizon or 0):
            values = chain.costs + self.gamma * (chain.matrix @ values)
        if not horizon:
            gains, values = evaluate_chain(chain, self.gamma)
        if not horizon and self.gamma == 1:  # Their own long-run average must be zero.
            values = values - evaluate_chain(chain._replace(costs=values), 1.0)[0]
        self._known = chain.modes, values, gains

    def _move_keys(self, _: int, keys: Ints) -> tuple[Floats, Successors]:
        modes, stages = np.divmod(keys, self._process.horizon or 1)
        costs, parts = np.empty(len(keys)), []
        for stage, rows in rows_by_stage(stages):
            costs[rows], after = self._move(stage, modes[rows], np.empty((len(rows), 0)))
            later = self._keys(stage + 1, after.modes)
            parts.append(after._replace(rows=rows[after.rows], modes=later))
        return costs, Successors(*map(np.concatenate, zip(*parts, strict=True)))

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
                is_given = u is not None and stage == first
                return u[rows] if is_given else self._player.rule(stage, modes, x)  # type: ignore[index]

            uniforms = (rng.random(len(rows)) for _ in stages)
            steps = play(self._task, rule, modes[rows], x[rows], uniforms, stages)
            totals = np.zeros(len(rows))
            for step, decisions in enumerate(
                along_episodes(self._solved, steps, stages, 1.0, self.gamma)
            ):
                totals += self.gamma**step * decisions.advantages
                totals += decisions.nodes.values if step == 0 else 0.0
            totals = totals.reshape(len(chunk), count)
            found[:, chunk] = totals.mean(axis=1), totals.std(axis=1, ddof=1) / math.sqrt(count)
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
