"""What `score` returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np

from exactgym._support.formatting import (
    amount,
    as_json,
    at_most,
    between,
    percent,
    percent_span,
    within,
)
from exactgym.oracle.core.sampling.moments import Interval

RARE_LOSSES = "A few episodes carry much of the regret, so the interval may be too short."
NOT_SEARCHED = "Rare losses were not searched for; if there are any, the interval is too short."
SEARCHED = "Plain episodes could miss rare losses, so the tails were searched"
ROUNDING = 1e-12
"""A regret this small is rounding error. Relative to the optimal cost, or to a unit of cost if
the optimal cost is itself this small beside that."""


@dataclass(frozen=True, kw_only=True)
class Score:
    """How far an agent is from the optimum. Costs are physical, not the scaled reward.

    Attributes:
        optimal_cost: The least expected cost: of an episode, discounted from the start, or per
            step. With cuts it is their lower bound, from which `regret` is measured, so the
            solution's error never flatters the agent.
        optimal_interval: Holds the optimal cost. It has a width only if the solution is bounded,
            or if the start is drawn from a continuum, when it is a 95% interval.
        cost: The agent's expected cost.
        regret: The agent's expected cost above the optimum.
        interval: The regret's 95% interval. It counts both the sampling error and `oracle_gap`.
        by_stage: The part of the regret that each stage causes; without stages, all of it.
        method: "exact" if all that can happen was enumerated, otherwise "sampled".
        episodes: How many episodes were asked for, or how many scenarios or states enumerated.
        error_bound: The solution's bound on the error of its values. It is `inf` for cuts.
        note: Why and how the score was sampled, and any reason to distrust its interval.
        oracle_gap: How much a solution that is not exact adds to the interval's width.
        sampling_interval: The 95% interval from sampling alone, or None if nothing was sampled.
        warnings: The sentences of `note` that give reason for distrust. They are printed too.
        upper_is_proven: If not, the optimum's upper bound is an estimate, and so is the lower end
            of `interval`.
        per_step: Whether costs are averages per step, as in a task with no end and no discount.
        by_instance: In a family, each instance's score. The costs, the regret and `gap` are then
            the means of theirs.
        task, fingerprint, seed: The id, its problem's fingerprint and the scenarios' seed.

    Example:
        >>> result = exactgym.score(exactgym.baseline("naive", "Electricity-v0"), "Electricity-v0")
        >>> result.exact, len(result.by_stage)
        (True, 5)
        >>> print(f"{result.cost:.0f} - {result.optimal_cost:.0f} = {result.regret:.0f}")
        90271274 - 308266 = 89963008
        >>> low, high = result.gap_interval
        >>> low <= result.gap <= high
        True
        >>> result.to_dict()["method"]
        'exact'
    """

    optimal_cost: float
    optimal_interval: Interval
    cost: float
    regret: float
    interval: Interval
    by_stage: tuple[float, ...]
    method: Literal["exact", "sampled"]
    episodes: int
    error_bound: float
    note: str
    oracle_gap: float = 0.0
    sampling_interval: Interval | None = None
    warnings: tuple[str, ...] = ()
    upper_is_proven: bool = True
    per_step: bool = False
    by_instance: tuple["Score", ...] = field(default=(), repr=False)
    task: str = field(default="", compare=False)
    fingerprint: str = field(default="", compare=False)
    seed: int | None = field(default=None, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"upper_is_proven": not tells_of_an_estimate(state["note"])} | state)

    @property
    def exact(self) -> bool:
        """Whether the regret has neither sampling error nor an error from the solution."""
        return self.method == "exact" and self.error_bound == 0

    @property
    def gap(self) -> float:
        """`regret / |optimal_cost|`. At an optimal cost of zero, any regret is an infinite gap."""
        if self.by_instance:
            return math.fsum(each.gap for each in self.by_instance) / len(self.by_instance)
        return relative(self.regret, self.optimal_cost)

    @property
    def gap_interval(self) -> Interval:
        """The gap's interval, which allows for the uncertainty of the optimal cost too."""
        if not self.by_instance:
            return relative_interval(self.interval, self.optimal_interval)
        if self.exact and self.optimal_interval[0] == self.optimal_interval[1]:
            return self.gap, self.gap
        if (weighted := weighted_by_gap(self)) is self:
            low, high = np.mean([each.gap_interval for each in self.by_instance], axis=0).tolist()
        else:
            low, high = weighted.gap_interval
        return min(low, self.gap), max(high, self.gap)

    def to_dict(self) -> dict[str, Any]:
        """Every field and property as strict JSON values: an infinite gap becomes `None`."""
        names = [each.name for each in fields(self)] + ["exact", "gap", "gap_interval"]
        values = {name: as_json(getattr(self, name)) for name in names}
        return values | {"by_instance": [each.to_dict() for each in self.by_instance]}

    def __str__(self) -> str:
        span = percent_span(self.gap_interval)
        if self.exact:
            accuracy = "exact"
        elif self.method == "exact":
            how = "proven to lie" if self.upper_is_proven else "estimated to lie"
            accuracy = f"{how} from {span}"
        else:
            accuracy = f"95% interval {span}, {self.episodes:,} episodes"
        optimum = f"the optimal cost {optimum_text(self)}"
        if math.isinf(self.error_bound):
            lower = amount(self.optimal_cost, self.optimal_interval)
            optimum = f"the lower bound {lower}, oracle's gap {at_most(self.oracle_gap)}"
            optimum += "" if self.upper_is_proven else " (an estimate)"
            if sampled := self.sampling_interval:
                optimum += f", sampling error ±{at_most((sampled[1] - sampled[0]) / 2)}"
        gap, regret = percent(self.gap, self.gap_interval), amount(self.regret, self.interval)
        line = f"gap {gap} ({accuracy}): regret {regret} above {optimum}"
        line += ", per step" if self.per_step else ""
        if len(self.by_instance) > 1:
            line += f"; each is the mean of {len(self.by_instance):,} instances"
        return "\n".join([line, *(f"Warning: {warning}" for warning in self.warnings)])


def mean_score(scores: Sequence[Score], weights: Any) -> Score:
    """The weighted sum of scores whose scenarios are independent. Its note is the first's.

    Sampling errors add in squares, and the solutions' errors add up. Without stages, a sampled
    interval also allows for runs that have not settled, so those add up too.
    """

    def total(name: str) -> Any:
        return np.dot(weights, [getattr(each, name) for each in scores]).tolist()

    sampled = [each for each in scores if each.sampling_interval]
    ends = np.array([each.sampling_interval or [each.regret] * 2 for each in scores])
    centres = np.array([each.cost - each.optimal_cost for each in scores]).clip(*ends.T)
    errors = np.abs(ends - centres[:, None]) * np.c_[weights]
    down, up = np.linalg.norm(errors, 1 if len(scores[0].by_stage) == 1 else 2, axis=0).tolist()
    centre = float(np.dot(weights, centres))
    more = float(np.dot(weights, [each.interval[1] for each in scores] - ends[:, 1].clip(0)))
    less = total("oracle_gap") - more
    regret = total("regret")
    return replace(
        scores[0],
        optimal_cost=total("optimal_cost"),
        optimal_interval=tuple(total("optimal_interval")),
        cost=total("cost"),
        regret=regret,
        interval=(max(centre - down - less, 0.0), max(centre + up + more, regret)),
        by_stage=tuple(total("by_stage")),
        method="sampled" if sampled else "exact",
        episodes=sum(each.episodes for each in sampled or scores),
        error_bound=max(each.error_bound for each in scores),
        oracle_gap=total("oracle_gap"),
        sampling_interval=(centre - down, centre + up) if sampled else None,
        warnings=tuple(dict.fromkeys(warning for each in scores for warning in each.warnings)),
        upper_is_proven=all(each.upper_is_proven for each in scores),
    )


def gap_weights(scores: Sequence[Score]) -> Any:
    """Those under which the regrets sum to the mean gap × |the mean optimum|, or None at a zero."""
    optima = np.array([each.optimal_cost for each in scores])
    return abs(optima.mean() / optima) / len(optima) if optima.all() and optima.mean() else None


def weighted_by_gap(score: Score) -> Score:
    """A family's score as that of one problem with the same gap. Any other stays as it is."""
    if not score.by_instance or (weights := gap_weights(score.by_instance)) is None:
        return score
    optimum, mean = score.optimal_cost, mean_score(score.by_instance, weights)
    ends = [
        optimum * (end / it.optimal_cost) for it in score.by_instance for end in it.optimal_interval
    ]
    return replace(
        mean,
        optimal_cost=optimum,
        optimal_interval=(min(ends), max(ends)),
        cost=optimum + mean.regret,
        note=score.note,
    )


def optimum_text(score: Score) -> str:
    """The optimal cost, with what is known of its error."""
    if math.isinf(score.error_bound):
        return between(score.optimal_interval)
    return within(score.optimal_cost, score.optimal_interval)


def relative(part: float, cost: float) -> float:
    """`part / |cost|`, where 0 / 0 is 0."""
    if cost == 0:
        return math.copysign(math.inf, part) if part else 0.0
    return part / abs(cost)


def relative_interval(parts: Interval, costs: Interval) -> Interval:
    """The range of `part / |cost|` over both intervals."""
    sizes = [*costs, 0.0] if costs[0] < 0 < costs[1] else costs
    ratios = [relative(part, size) for part in parts for size in sizes]
    return min(ratios), max(ratios)


def tells_of_an_estimate(note: str) -> bool:
    """A score of 0.1 or 0.2 says only in its note that the optimum's upper end was sampled."""
    return "% sure)" in note or "The optimal cost is an estimate" in note
