"""Scoring an agent, by sampling episodes or by enumerating what can happen."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

from exactgym._support.arrays import Floats, as_integer
from exactgym._support.seeding import seeded
from exactgym.envs.family import FamilyTask
from exactgym.envs.lookup import solve
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import InputError, NotApplicableError, TooLargeError
from exactgym.oracle.core.protocols import BaseSolution, SolvedProcess, solved_process
from exactgym.scoring import enumeration
from exactgym.scoring.advantages import Decisions
from exactgym.scoring.agents.matching import as_met_by
from exactgym.scoring.agents.policy import Policy, as_chosen
from exactgym.scoring.agents.purity import Impure
from exactgym.scoring.episodes import MAX_EPISODES, Episodes, draw_scenarios, episode_entries
from exactgym.scoring.estimate import Estimate, to_score
from exactgym.scoring.families import out_of_reach, over_instances
from exactgym.scoring.player import OrderedPlayer, Player, PurePlayer
from exactgym.scoring.result import Score
from exactgym.scoring.runs import as_runs
from exactgym.scoring.sampling import FEWEST_EPISODES, Sampler

Method = Literal["auto", "sampled", "exact"]

_MAX_ROLLOUT_ENTRIES = 250_000_000
_ASKED_FOR = "sampling was asked for"


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A score, and the mean regret in each block of episodes, by which two agents are paired.

    Episode i belongs to block i mod 100, and so does run i of a search of the tails. An
    enumeration has no blocks.
    """

    score: Score
    blocks: Floats
    is_pure: bool = False


def score(
    agent: Any,
    env: Any,
    *,
    episodes: int = 10_000,
    seed: int = 0,
    method: Method = "auto",
    batched: bool = False,
    solution: BaseSolution | None = None,
) -> Score:
    """An agent's true regret, with its interval and its split by stage.

    Args:
        agent: A function of one observation, a torch module, an object with `predict`, or an agent
            of SB3, Tianshou, TorchRL or d3rlpy, which acts without exploring. One that is random
            or keeps state plays its episodes in order, after `reset()` if it has one.
        env: An environment, wrapped or vectorised or not, an id, a problem or a problem file.
            It is left as it is: where its wrappers have to be stepped, a copy is.
        episodes: How many episodes to sample. An exact score ignores it, and may call the agent
            100,000 times or as often as sampling would. A family's instances share them equally.
        seed: Chooses the scenarios, which are the same for every agent. It also seeds the global
            generators of Python, NumPy and torch for the agent; they are put back afterwards.
        method: "exact" enumerates all that can happen, "sampled" plays plain episodes, and "auto"
            enumerates if that is quick and the agent is deterministic. Otherwise it samples, and
            where plain episodes would miss rare losses of an agent without memory, it spends as
            much work on a search of the tails.
        batched: The agent takes observations [N, k] and returns actions [N, actions]. Those
            libraries' agents, exactgym's own and any with `is_batched = True` always get batches.
        solution: The environment's solution, if it should not be the default one. The default
            never goes on from cached cuts, so one seed gives one score.

    Raises:
        AgentError: The agent raised, or returned something that is not an action.
        NotApplicableError: A wrapper changes where episodes begin or end, or `method="exact"` is
            impossible.

    Example:
        >>> def agent(observation):
        ...     return np.array([0.3 - 0.6 * observation[-1]])
        >>> result = exactgym.score(agent, "LOB-v0", episodes=500)
        >>> print(f"{result.gap:.0%} above the optimum")
        8% above the optimum
    """
    with seeded(seed):
        return evaluate(
            agent,
            env,
            episodes=episodes,
            seed=seed,
            method=method,
            batched=batched,
            solution=solution,
        ).score


def rollout(agent: Any, env: Any, *, episodes: int, seed: int, batched: bool = False) -> Episodes:
    """The plain episodes that `score` samples with this seed. It needs no solution."""
    episodes, seed = as_integer(episodes, "episodes", 1), as_integer(seed, "seed", 0)
    policy = policy_in(agent, env, seed, batched=batched)
    task = policy.wrapped.task
    if episodes > (most := _MAX_ROLLOUT_ENTRIES // episode_entries(task)):
        raise TooLargeError(f"{episodes:,} episodes are too many to keep; the limit is {most:,}")

    def played(player: Player) -> Episodes:
        batches = map(player.play, draw_scenarios(task, episodes, seed))
        return Episodes.joined([Episodes.of(steps) for steps in batches])

    if policy.built_in or episodes >= FEWEST_EPISODES:
        with seeded(seed), suppress(Impure):
            player = PurePlayer(policy, env, seed)
            result = played(player)
            player.pure.confirm()
            return result
    with seeded(seed):
        return played(OrderedPlayer(policy, env, seed))


def evaluate(
    agent: Any,
    env: Any,
    *,
    episodes: int,
    seed: int,
    method: Method = "auto",
    batched: bool = False,
    solution: BaseSolution | None = None,
    observe: Callable[[Decisions], None] | None = None,
) -> Evaluation:
    """`score`, which also shows `observe` decisions with their advantages and weights.

    The caller seeds the global generators, since bench gives them another seed than the scenarios.
    """
    episodes, seed = as_integer(episodes, "episodes", 2, MAX_EPISODES), as_integer(seed, "seed", 0)
    if not isinstance(method, str) or method not in get_args(Method):
        raise InputError(f'method must be "auto", "sampled" or "exact", not {method!r}')
    policy = policy_in(agent, env, seed, batched=batched)
    if not isinstance(family := policy.wrapped.task, FamilyTask):
        return _evaluated(policy, env, episodes, seed, method, solution, observe)

    def score_of(member: BaseTask, share: int, own_seed: int) -> tuple[Score, Floats]:
        own = solution_of(member, solution)
        wrapped = replace(policy.wrapped, task=member)
        wrapped = wrapped.warned(out_of_reach(member, solved_process(own)))
        there = Policy(policy.agent, wrapped, batched=policy.batched)
        there.was_pure = policy.was_pure
        found = _evaluated(there, env, share, own_seed, method, own, observe)
        policy.was_pure = found.is_pure
        return found.score, found.blocks

    return Evaluation(*over_instances(family, score_of, episodes, seed))


def _evaluated(
    policy: Policy,
    env: Any,
    episodes: int,
    seed: int,
    method: Method,
    solution: BaseSolution | None,
    observe: Callable[[Decisions], None] | None,
) -> Evaluation:
    task, is_required = policy.wrapped.task, method == "exact"
    steps = episodes * task.episode_length
    limit = enumeration.most_decisions(task.process, steps, is_required=is_required)
    obstacle = _ASKED_FOR
    if method != "sampled":
        obstacle = enumeration.obstacle_to_enumeration(task.process, limit, is_required=is_required)
    solved = solved_process(solution_of(task, solution))
    job = _Scoring(policy, env, solved, episodes, seed, method, limit, observe)
    reason = obstacle
    # A trial would call the agent more often than so few episodes do.
    if policy.built_in or method != "sampled" or episodes >= FEWEST_EPISODES:
        # An agent may have `probabilities` and yet act greedily, so its actions are tried first.
        may_draw = policy.has_probabilities and enumeration.can_merge(task.process) and not obstacle
        for is_random in (False, True) if may_draw else (False,):
            try:
                with seeded(seed):  # So that the trial uses up none of the agent's random numbers.
                    return job.as_pure(obstacle, is_random=is_random)
            except Impure as impurity:
                reason = str(impurity)
    if is_required:
        raise NotApplicableError(
            f"only a deterministic agent can be scored exactly, but {reason}. Use method="
            '"auto", or set `agent.is_deterministic = True` if its state never affects it.'
        )
    return job.in_order(reason)


def policy_in(agent: Any, env: Any, seed: int, *, batched: bool) -> Policy:
    """The agent behind the environment's wrappers, once it is known to fit them."""
    with seeded(seed):
        return Policy(*as_chosen(agent, as_met_by(agent, env)), batched=batched)


def solution_of(task: BaseTask, solution: BaseSolution | None) -> Any:
    """The given solution once checked, or the default, which no earlier solve can change."""
    if solution is None:
        return solve(task, resume=False)
    is_solution = isinstance(solution, BaseSolution)
    if not is_solution or solution.problem != task.problem:
        raise InputError(
            "solution must be this environment's, from `exactgym.solve(env)`, but it is "
            + ("that of another problem" if is_solution else repr(solution))
        )
    return solution


@dataclass(frozen=True)
class _Scoring:
    policy: Policy
    env: Any
    solved: SolvedProcess
    episodes: int
    seed: int
    method: Method
    limit: int
    observe: Callable[[Decisions], None] | None

    def as_pure(self, obstacle: str, *, is_random: bool) -> Evaluation:
        """The score of an agent that is a pure function, or `Impure`."""
        policy, process = self.policy, self.solved.process
        if not obstacle:
            steps = self.episodes * policy.wrapped.task.episode_length
            calls = min(process.tree_size, self.limit), steps
            player = PurePlayer(policy, self.env, self.seed, calls, is_random=is_random)
            try:
                estimate = self._enumerated(player)
            except TooLargeError as error:
                if self.method == "exact":
                    raise TooLargeError(f'{error}. Use method="auto".') from None
                obstacle = str(error)
            else:
                player.pure.confirm()
                return self._result(estimate, player, player.pure.assumption, is_pure=True)
        if is_random:
            raise Impure(obstacle)
        policy, sampler = self._sampler()
        player = PurePlayer(policy, self.env, self.seed)
        estimate = sampler.of_memoryless(player, player.pure, plain=self.method == "sampled")
        player.pure.confirm()
        return self._result(estimate, player, f"Sampled, as {obstacle}.", is_pure=True)

    def in_order(self, reason: str) -> Evaluation:
        policy, sampler = self._sampler()
        player = OrderedPlayer(policy, self.env, self.seed)
        if player.is_memoryless:
            estimate = sampler.of_memoryless(player, policy, plain=self.method == "sampled")
        else:
            estimate = sampler.in_order(player)
        return self._result(estimate, player, f"Sampled, as {reason}.", is_pure=False)

    def _enumerated(self, player: PurePlayer) -> Estimate:
        if not enumeration.can_merge(self.solved.process):
            solved = self._sampler()[1].tightened(player)
            return enumeration.over_scenarios(player, solved, self.observe or (lambda _: None))
        estimate = enumeration.over_states(player, self.solved, self.limit)
        if self.observe is not None:
            Sampler(self.solved, FEWEST_EPISODES, self.seed, self.observe).in_order(player)
        return estimate

    def _sampler(self) -> tuple[Policy, Sampler]:
        """The policy in a task whose episodes are the runs to sample, and what samples them."""
        agent, wrapped = self.policy.agent, self.policy.wrapped
        task, runs = as_runs(wrapped.task, self.episodes)
        policy = Policy(agent, replace(wrapped, task=task), batched=self.policy.batched)
        policy.was_pure = self.policy.was_pure
        return policy, Sampler(self.solved, runs, self.seed, self.observe or (lambda _: None))

    def _result(self, estimate: Estimate, player: Player, how: str, *, is_pure: bool) -> Evaluation:
        wrapped = self.policy.wrapped.warned(*player.warnings())
        result = to_score(estimate, wrapped, self.solved, how, deterministic=is_pure)
        episodes = result.episodes if estimate.moments is None else self.episodes
        return Evaluation(
            replace(result, episodes=episodes, seed=self.seed), estimate.blocks, is_pure
        )
