"""What one job leaves behind, and what a run's jobs add up to."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    field_serializer,
    field_validator,
    model_validator,
)

from exactgym.scoring.result import SEARCHED, Score, tells_of_an_estimate

_OF_METHOD = (
    *("Sampled, as ", SEARCHED, "A probe of the tails found", " were applied, frozen"),
    *("The solution is not exact", "The optimal cost is only bounded", "The regret is measured"),
    *("The optimal cost is an estimate", "The regret is in physical cost"),
)
"""In a note of 0.1 or 0.2, a sentence with none of these words was a warning."""


def _upgraded(score: Score) -> Score:
    """A score of 0.1 or 0.2, which has no fingerprint, said these things only in its note."""
    if score.fingerprint:
        return score
    sentences = filter(None, re.split(r"(?<=\.) (?=[A-Z])", score.note))
    warnings = tuple(each for each in sentences if not any(it in each for it in _OF_METHOD))
    is_proven = score.upper_is_proven and not tells_of_an_estimate(score.note)
    return replace(score, warnings=score.warnings or warnings, upper_is_proven=is_proven)


def _or_infinite(number: float | None) -> float:
    """JSON has no infinity, so it stands as null."""
    return math.inf if number is None else number


_Gap = Annotated[float, BeforeValidator(_or_infinite)]


class Decision(BaseModel, frozen=True):
    """One decision of the agent beside the optimal one, in physical units, to six digits."""

    stage: int
    mode: int
    state: tuple[float, ...]
    action: tuple[float, ...]
    optimal_action: tuple[float, ...]
    advantage: float
    value: float
    """The optimal cost from this state to the end."""
    critic: float | None = None
    """The cost that the agent's own critic expects from here."""
    policy_value: float | None = None
    """What the critic should expect: its own policy's cost from here, under its own discount."""


class Record(BaseModel, frozen=True):
    """One agent in one environment with one seed.

    Attributes:
        key: A hash of all that decides the result.
        seed: None for an agent that takes none.
        reason, details: Why there is no score, and the traceback.
        steps, curve: The steps trained, and pairs of steps and gap from up to 1,000 episodes each.
        seconds, versions, sources: The wall time, the libraries, and hashes of the user's files.
        blocks: Each block's mean regret. Episode or search run i is in block i mod 100.
        sample: Up to 200 decisions, drawn as often as the agent meets them.
        costliest: The 10 with the highest distinct advantages. Under cuts both are approximate.
        no_critic: Why those decisions have no critic, or empty.
    """

    key: str
    env: str
    arguments: dict[str, Any] = {}
    agent: str
    seed: int | None = None
    scenario_seed: int = 0
    status: Literal["scored", "inapplicable", "failed"]
    reason: str = ""
    details: str = ""
    score: Annotated[Score, AfterValidator(_upgraded)] | None = None
    steps: int | None = None
    seconds: float = 0.0
    versions: dict[str, str] = {}
    sources: dict[str, str] = {}
    blocks: tuple[float, ...] = ()
    curve: tuple[tuple[int, _Gap], ...] = ()
    state_names: tuple[str, ...] = ()
    action_names: tuple[str, ...] = ()
    sample: tuple[Decision, ...] = ()
    costliest: tuple[Decision, ...] = ()
    no_critic: str = ""

    @property
    def slot(self) -> "Slot":
        return Slot(self.env, self.agent, self.seed)

    @field_validator("score", mode="before")
    @classmethod
    def _with_infinities(cls, score: Any) -> Any:
        if not isinstance(score, dict):
            return score
        ends = {"optimal_interval": tuple(map(_or_infinite, score.get("optimal_interval", ())))}
        score = score | {"by_instance": [*map(cls._with_infinities, score.get("by_instance", ()))]}
        names = score.keys() & {"error_bound", "oracle_gap"}
        return score | ends | {name: _or_infinite(score[name]) for name in names}

    @model_validator(mode="after")
    def _score_fits_status(self) -> Self:
        if (self.score is None) == (self.status == "scored"):
            raise ValueError('a record has a score exactly if its status is "scored"')
        return self

    @field_serializer("score")
    def _with_gap(self, score: Score | None) -> dict[str, Any] | None:
        return None if score is None else score.to_dict()


class Slot(NamedTuple):
    """Which job of a run this is."""

    env: str
    agent: str
    seed: int | None


@dataclass(frozen=True)
class Results:
    """The records of one run, in the order of its tables.

    Attributes:
        settings: The run's arguments, with every default filled in.
        missing: How many of its jobs have not finished.
        unfinished: Which those are, among the environments and agents that have any record. By
            default they follow from the settings.
    """

    records: tuple[Record, ...]
    settings: Mapping[str, Any]
    missing: int = 0
    unfinished: tuple[Slot, ...] = ()

    def __post_init__(self) -> None:
        if self.missing and not self.unfinished and (seeds := self.settings.get("seeds")):
            seeded = {each.agent for each in self.records if each.seed is not None}
            done = {each.slot for each in self.records}
            planned = (
                Slot(env, agent, seed)
                for env, agent in product(self.envs, self.agents)
                for seed in (seeds if agent in seeded else [None])
            )
            object.__setattr__(self, "unfinished", tuple(it for it in planned if it not in done))

    @property
    def envs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(record.env for record in self.records))

    @property
    def agents(self) -> tuple[str, ...]:
        jobs = [*(record.slot for record in self.records), *self.unfinished]
        return tuple(dict.fromkeys(job.agent for job in jobs))

    def of_env(self, *envs: str) -> Self:
        return replace(
            self,
            records=tuple(each for each in self.records if each.env in envs),
            unfinished=tuple(each for each in self.unfinished if each.env in envs),
        )

    @property
    def failures(self) -> tuple[Record, ...]:
        return tuple(record for record in self.records if record.status == "failed")
