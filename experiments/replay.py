"""Playing an agent on real data, beside perfect foresight and what the model promised."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from exactgym._support.arrays import Floats, Ints, as_integer
from exactgym._support.formatting import amount, as_json, between, counted, percent
from exactgym._support.progress import track
from exactgym._support.seeding import seeded
from exactgym.baselines.planning.planner import Planner
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.chains import is_known
from exactgym.envs.fitting.fit import fitter_for
from exactgym.envs.fitting.fitter import Fitter
from exactgym.envs.fitting.options import OPTIONS, REMEMBERED, FitOptions, as_duration, shown, spelt
from exactgym.envs.fitting.periods import Periods
from exactgym.envs.fitting.task_file import FittedTask, Origin, is_task_file
from exactgym.envs.lookup import task_of
from exactgym.envs.lq.interface import Interface
from exactgym.envs.lq.system import System
from exactgym.envs.lq.task import Task
from exactgym.envs.simulation.episodes import play
from exactgym.errors import InputError, NotApplicableError, TooLargeError, UnsolvableError
from exactgym.oracle.core.sampling.moments import Interval, Moments
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solve import solve
from exactgym.scoring.agents.matching import as_met_by
from exactgym.scoring.agents.policy import Policy, as_chosen
from exactgym.scoring.evaluation import rollout, score
from exactgym.scoring.result import ROUNDING

_BLOCKS = 12
"""Neighbouring episodes are alike, so the interval comes from the means of so many runs of them."""
_MODEL_EPISODES = 10_000
_CHANCE_STREAM = 0x2E91A


@dataclass(frozen=True, kw_only=True)
class Replay:
    """What an agent paid on real data. No optimum is known there, so none of this is a regret.

    Attributes:
        cost: The mean cost of an episode. A profit is a negative cost.
        interval: Its 95% interval, from the means of up to 12 runs of consecutive episodes.
        foresight_cost: The mean of each episode's least cost for one who knows all of it in
            advance. No agent can expect to reach that.
        foresight_is_exact: False if some episodes of several order books were not convex. Their
            foresight is then a local optimum, and the true one may be cheaper.
        model_cost: The same agent's expected cost in the model, as `score` finds it.
        episodes: How many were played.
        fitted_episodes: How many of them lie within the data, or the dates, of the fit.
        starts, costs, foresight_costs: Each episode's first time, cost and foresight.

    Example:
        >>> days = np.datetime64("2024-01-01") + np.arange(60)
        >>> sales = {"date": days, "sales": np.arange(60) % 7}
        >>> fitted = exactgym.fit("Inventory-v0", sales, lead_times=[1], start=[0])
        >>> played = exactgym.replay(exactgym.baseline("naive", fitted), fitted, sales)
        >>> played.episodes, played.to_dict()["fitted_episodes"]
        (15, 15)
    """

    cost: float
    interval: Interval
    foresight_cost: float
    foresight_is_exact: bool
    model_cost: float
    episodes: int
    fitted_episodes: int
    starts: tuple[str, ...] = field(repr=False)
    costs: tuple[float, ...] = field(repr=False)
    foresight_costs: tuple[float, ...] = field(repr=False)
    _account: Account = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Every field as strict JSON values, with `read`, `skipped` and `notes`."""
        public = [each.name for each in fields(self) if not each.name.startswith("_")]
        return as_json({name: getattr(self, name) for name in public}) | self._account.to_dict()

    def __str__(self) -> str:
        # What was paid is known exactly, so it gets the digits that bear out the comparison.
        fine = 0.0, min(abs(self.cost), abs(self.cost - self.foresight_cost)) / 10
        foresight = amount(self.foresight_cost, fine) + " or less" * (not self.foresight_is_exact)
        if self.foresight_cost < 0:
            foresight += f"; the agent earned {percent(self.cost / self.foresight_cost)} of that"
        elif self.foresight_cost > 0:
            foresight += f"; the agent paid {percent(self.cost / self.foresight_cost - 1)} more"
        cost, span = amount(self.cost, fine), between(self.interval)
        promised = amount(self.model_cost, (0.0, abs(self.model_cost) / 10))
        lines = {
            "episodes": f"{self.episodes:,}, beginning from {self.starts[0]} to {self.starts[-1]}",
            "cost": f"{cost} an episode (95% interval for other such data: {span})",
            "foresight": foresight,
            "model": f"{promised} is what it promised for this agent",
        }
        return self._account.report(list(lines.items()))


def replay(
    agent: Any,
    target: Any,
    data: Any,
    /,
    *,
    env: Any = None,
    seed: int = 0,
    batched: bool = False,
    **options: Any,
) -> Replay:
    """Play an agent on real prices, depths or demands, one episode after another.

    The agent sees the model's level that is nearest to the real value, and nothing of later ones.
    It pays at the real value. Episodes follow each other without overlap. It needs the `fit` extra.

    Args:
        agent: As for `score`.
        target: A `FittedTask`, a task file, an id or an environment.
        data: As for `fit`.
        env: The target's environment, if the agent needs wrappers or other arguments.
        seed: Seeds the agent, and draws whatever the data do not hold, such as lead times.
        batched: As for `score`. A batch holds one observation.
        **options: Those of `fit` that say how to read a table. The task remembers most of them;
            "" sets a text aside, as `{}` does `where`.

    Example:
        >>> days = np.datetime64("2024-01-01") + np.arange(60)
        >>> sales = {"date": days, "sales": np.arange(60) % 7}
        >>> fitted = exactgym.fit("Inventory-v0", sales, lead_times=[1], start=[0])
        >>> played = exactgym.replay(exactgym.baseline("naive", fitted), fitted, sales)
        >>> played.cost > played.foresight_cost
        True
    """
    if unknown := options.keys() - (set(OPTIONS) - {"step", "levels"}):
        raise InputError(
            f"replay has no option {min(unknown)!r}. The task fixes the step and the levels, and "
            "other arguments go to gym.make; pass that environment as `env`."
        )
    seed, env = as_integer(seed, "seed", 0), target if env is None else env
    if not isinstance(wanted := task_of(target), Task):
        raise InputError("a finite task is not replayed; score the agent on a fit of later data")
    policy = Policy(*as_chosen(agent, as_met_by(agent, env)), batched=batched)
    task = policy.wrapped.task
    if not isinstance(task, Task) or task.name != wanted.name:
        raise InputError(f"env is {task.name}, but the task is {wanted.name}")
    fitter = fitter_for(task.name, task.arguments)
    origin = _origin_of(target, fitter)
    step = fitter.step or as_duration(origin.step or spelt(fitter.usual()[0]))
    periods, account = _read(fitter, data, step, options, origin)
    if origin.step and as_duration(origin.step) != step:
        account.note(f"The fit had periods of {origin.step}, but this task has {spelt(step)}.")
    firsts = _first_periods(periods, fitter.length, step, account)

    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_CHANCE_STREAM,)))
    _, states = task.start.from_uniforms(rng.random((len(firsts), task.start.uniform_count)))
    played = []
    with seeded(seed):
        for first, state in track(list(zip(firsts, states, strict=True)), "Replaying episodes"):
            modes, real = fitter.episode(periods.values[first : first + fitter.length], state, rng)
            played.append((_cost(task, policy, modes, real, account), *_foresight(real)))
    costs, foresight, is_exact = np.array(played).T
    foresight[np.abs(foresight) < ROUNDING * task.cost_scale] = 0.0

    fitted = _count_fitted(periods, firsts, fitter.length, origin, account)
    if not is_exact.all():
        account.note(
            f"With foresight, {counted(int((is_exact == 0).sum()), 'episode')} had a cost that is "
            "not convex, and the plan that was found for it may not be the best."
        )
    for note in (*policy.wrapped.notes, fitter.caveat):
        account.note(note)
    return Replay(
        cost=float(costs.mean()),
        interval=_interval(costs),
        foresight_cost=float(foresight.mean()),
        foresight_is_exact=bool(is_exact.all()),
        model_cost=_promised(agent, env, seed, batched),
        episodes=len(firsts),
        fitted_episodes=fitted,
        starts=tuple(map(shown, periods.starts[firsts])),
        costs=tuple(costs.tolist()),
        foresight_costs=tuple(foresight.tolist()),
        _account=account,
    )


def _origin_of(target: Any, fitter: Fitter[Any]) -> Origin:
    """That of a fit, or else of the data behind the id's defaults."""
    if isinstance(target, FittedTask):
        return target._origin
    is_default = fitter.model.model_fields_set.isdisjoint(fitter.fitted)
    path = target if is_task_file(target) else is_default and fitter.model.default_fit
    return FittedTask.load(path)._origin if path and is_task_file(path) else Origin()


def _read(
    fitter: Fitter[Any], data: Any, step: int, options: dict[str, Any], origin: Origin
) -> tuple[Periods, Account]:
    """The data, read with the options of the fit where no others are given."""
    unset = [name for name in REMEMBERED if options.get(name) is None]
    kept = {name: value for name in unset if (value := getattr(origin, name))}
    where = {pair[0]: pair[-1] for pair in origin.where or () if pair}
    reading = FitOptions(**options | kept, usual_column=origin.column, usual_where=where)
    periods, account = fitter.periods(data, step, reading)
    if kept:
        account.note(f"As in the fit: {', '.join(f'{name}={it}' for name, it in kept.items())}.")
    if origin.column and not reading.column and periods.column != origin.column:
        account.note(f"The fit read {origin.column!r}, and this replay {periods.column!r}.")
    return periods, account


def _first_periods(periods: Periods, length: int, step: int, account: Account) -> Ints:
    """Where episodes begin: each run of known periods is cut into as many as it holds."""
    known = is_known(periods.values)
    runs = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2)
    firsts = [first for begin, end in runs for first in range(begin, end - length + 1, length)]
    account.skip(known.sum() - length * len(firsts), "period", "too few in a row for an episode")
    if len(firsts) < 2:
        raise InputError(
            f"the data are too short: they hold {counted(len(firsts), 'episode')} of {length} "
            f"periods of {spelt(step)}, and a replay needs 2. {account.skipped_sentence()}".strip()
        )
    return np.array(firsts)


def _cost(task: Task, policy: Policy, modes: Ints, real: Problem, account: Account) -> float:
    """The agent acts in its own task, and the real problem says what comes of it."""
    assert real.start is not None
    system = System("the replay", {}, real, real.start, Interface(), None, "physical")

    def rule(stage: int, _: Ints, x: Floats) -> Floats:
        place = stage, modes[[stage]], x
        actions = policy(stage, task.observe(*place))
        if note := task.correction(*place, actions):
            account.note(note)
        return task.to_physical(*place, actions)

    policy.reset()
    steps = play(system, rule, np.zeros(1, int), real.start.low[None], np.zeros((len(modes), 1)))
    return math.fsum(step.costs[0] for step in steps)


def _foresight(real: Problem) -> tuple[float, bool]:
    """The least cost of a problem without chance, and whether it is known to be the least."""
    for method in ("tree", "partition") if real.n_actions == 1 else ("tree",):
        with suppress(UnsolvableError, NotApplicableError, TooLargeError):
            return solve(real, method=method, tolerance=0, cache=False).bounds[0], True
    plan = Planner(real, recourse=False).schedule(robust=True)
    return (math.nan if plan is None or plan.cost is None else plan.cost), False


def _promised(agent: Any, env: Any, seed: int, batched: bool) -> float:
    options: dict[str, Any] = {"episodes": _MODEL_EPISODES, "seed": seed, "batched": batched}
    try:
        return score(agent, env, **options).cost
    except (UnsolvableError, TooLargeError):  # A cost needs no optimum, which only sharpens it.
        return float(rollout(agent, env, **options).costs.sum(axis=1).mean())


def _interval(costs: Floats) -> Interval:
    means = np.array([block.mean() for block in np.array_split(costs, min(len(costs), _BLOCKS))])
    return Moments.of(means - means.mean() + costs.mean()).interval()


def _count_fitted(
    periods: Periods, firsts: Ints, length: int, origin: Origin, account: Account
) -> int:
    """The episodes that the fit has seen, of which a note warns."""
    if periods.digest == origin.digest:
        account.note("These are the data of the fit, which flatter it. Replay later ones.")
        return len(firsts)
    first, last, count = origin.first or "", origin.last or "", 0
    if "-" in first:  # Times of day alone tell nothing. Dates, as they are shown, sort as text.
        spans = periods.starts[np.column_stack([firsts, firsts + length - 1])]
        count = sum(shown(begin) <= last and shown(end) >= first for begin, end in spans)
    if count:
        account.note(
            f"{count:,} of the {len(firsts):,} episodes lie within the dates of the fit, {first} "
            f"to {last}. If they are the data of the fit, they flatter it."
        )
    return count
