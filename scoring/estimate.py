"""From summed advantages to a `Score`: its interval, and what must be said about it."""

import math
from dataclasses import dataclass, field

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.envs.lookup.maps import WrappedTask
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.errors import AgentError, InfeasibleError, UnsolvableError
from exactgym.oracle.core.protocols import SolvedProcess, is_average
from exactgym.oracle.core.sampling.moments import CONFIDENCE, LOPSIDED, Interval, Moments
from exactgym.scoring.result import (
    NOT_SEARCHED,
    RARE_LOSSES,
    ROUNDING,
    SEARCHED,
    Score,
)
from exactgym.scoring.runs import Settling

_SOLVER_ERROR = 1e-6
"""A regret further below zero than this shows a wrong solution. Relative, like `ROUNDING`."""
_UNSETTLED = "The runs had not settled, so the interval may be too short: raise `episodes`."


@dataclass(frozen=True, eq=False)
class Estimate:
    """The mean advantage of each stage.

    Attributes:
        moments: Of the regrets of the episodes, or of a search's runs. An enumeration has none.
        particles: How many each run of a search had, or zero if there was no search.
        probed: Whether a small search found that plain episodes will do.
        settling: Of the runs, if the task has no end.
    """

    by_stage: Floats
    episodes: int
    moments: Moments | None = None
    blocks: Floats = field(default_factory=lambda: np.empty(0))
    particles: int = 0
    probed: bool = False
    settling: Settling | None = None


def to_score(
    estimate: Estimate,
    wrapped: WrappedTask,
    solved: SolvedProcess,
    how: str,
    *,
    deterministic: bool,
) -> Score:
    """The score of an estimate. `how` begins its note, and `deterministic` is about the agent."""
    task, known = wrapped.task, solved.optimal_cost
    optimum, optimal_interval, less, more = known[:4]
    if optimum == math.inf:
        raise InfeasibleError(
            "an episode can start where no policy meets the constraints, so it has no regret"
        )
    scale = abs(optimum)
    if unit := _unit_if_zero(optimum, task):
        optimal_interval = (optimal_interval[0] - optimum, optimal_interval[1] - optimum)
        optimum, scale = 0.0, unit
    rounding = max(ROUNDING * scale, known.rounding)
    regret, by_stage = _without_rounding(estimate.by_stage, rounding)
    if not math.isfinite(regret):
        raise AgentError("the agent's actions are so large that their cost overflows")

    low = high = regret
    notes, cautions = [how], []
    if estimate.moments is not None:
        unseen = rounding if deterministic else scale
        (low, high), caution = _sampling_interval(estimate, regret, rounding, unseen)
        cautions.append(caution)
        if regret and (settling := estimate.settling):
            low, high = low - settling.allowance, high + settling.allowance
            cautions.append(_UNSETTLED if settling.is_doubtful(regret) else "")
        if not (estimate.particles or estimate.probed):
            cautions.insert(0, NOT_SEARCHED)
        notes += [_how_sampled(estimate), *cautions]
    # Against lower bounds a single decision can seem to gain, and so can a sample by chance.
    is_lower_bound = math.isinf(solved.error_bound)
    luck = 3 * (high - regret) + less if is_lower_bound and low < high else 0.0
    if regret + luck < -more - _SOLVER_ERROR * scale:
        raise UnsolvableError(
            f"the agent is {-regret:.3g} cheaper than the solution's optimum, so the solution is "
            "wrong. Check it with `solution.verify()`, and solve again with cache=False."
        )
    return Score(
        optimal_cost=optimum,
        optimal_interval=optimal_interval,
        cost=optimum + regret,
        regret=max(regret, 0.0),
        interval=(max(low - less, 0.0), max(high, 0.0) + more),
        by_stage=tuple(by_stage.tolist()),
        method="exact" if estimate.moments is None else "sampled",
        episodes=estimate.episodes,
        error_bound=solved.error_bound,
        oracle_gap=less + more,
        sampling_interval=None if estimate.moments is None else (low, high),
        note=" ".join(filter(None, [*notes, known.note, *wrapped.notes])),
        warnings=tuple(filter(None, [*cautions, *wrapped.warnings])),
        upper_is_proven=known.upper_is_proven,
        per_step=is_average(solved.process),
        task=task.name,
        fingerprint=task.problem.fingerprint,
    )


def _unit_if_zero(optimum: float, task: BaseTask) -> float | None:
    """A unit of cost, if the optimal cost is only rounding error beside it.

    The reward's scale will not do alone. It can come from random play, which under unstable
    dynamics costs any number of times the optimum.
    """
    if abs(optimum) > ROUNDING * task.cost_scale:
        return None
    unit = min(task.cost_scale, task.process.cost_unit)
    return unit if abs(optimum) <= ROUNDING * unit else None


def _without_rounding(by_stage: Floats, rounding: float) -> tuple[float, Floats]:
    """The regret and its parts, with zero for what is only rounding error."""
    if abs(by_stage.sum()) <= rounding:
        return 0.0, np.zeros_like(by_stage)
    by_stage = np.where(np.abs(by_stage) <= rounding / len(by_stage), 0.0, by_stage)
    return float(by_stage.sum()), by_stage


def _how_sampled(estimate: Estimate) -> str:
    assert estimate.moments is not None
    if estimate.particles:
        return (
            f"{SEARCHED}, in "
            f"{estimate.moments.count:,} runs of {estimate.particles:,} weighted paths."
        )
    if runs := estimate.settling:
        return f"It played {estimate.episodes:,} runs of {runs.length:,} steps."
    if estimate.probed:
        return "A probe of the tails found that plain episodes will do."
    return ""


def _sampling_interval(
    estimate: Estimate, regret: float, rounding: float, unseen: float
) -> tuple[Interval, str]:
    """The interval, and a caution. `unseen` is the least cost assumed of what no episode met."""
    moments = estimate.moments
    assert moments is not None
    # Equal regrets do not show that all are equal: n episodes miss an event of chance 3 / n.
    missed = -math.expm1(math.log(1 - CONFIDENCE) / estimate.episodes)
    if moments.deviation <= max(rounding, ROUNDING * abs(regret)):
        interval = (regret - missed * abs(regret), regret + missed * max(abs(regret), unseen))
        each = "run" if estimate.particles or estimate.settling else "episode"
        return interval, f"Every {each} had the same regret; a rarer loss would have been missed."
    low, high = moments.interval(above=LOPSIDED if estimate.particles else 0.0)
    even = abs(moments.skewness) <= LOPSIDED if estimate.particles else moments.is_near_normal
    # Runs that hold nearly every path are nearly equal, and say as little of those that they lack.
    least = missed * abs(regret) if estimate.particles else 0.0
    return (min(low, regret - least), max(high, regret + least)), "" if even else RARE_LOSSES
