"""A user's own scores as the results of a run, so that they get the same report."""

import reprlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from exactgym.errors import InputError
from exactgym.experiments.leaderboard.records import Record, Results
from exactgym.scoring.result import Score


def results_of(given: Mapping[str, Any]) -> Results:
    """Each of an agent's scores in one environment counts as one seed."""
    found = [(agent, *pair) for agent in given for pair in _labelled(agent, given[agent])]
    # A score from before 0.3 has no fingerprint, and is taken to be of the problem it is listed in.
    known = {(env, score.fingerprint) for _, env, score in found if score.fingerprint}
    problems = Counter(env for env, _ in known)
    seeds, records = Counter[tuple[str, str]](), []
    for agent, env, score in found:
        if problems[env] > 1:
            raise InputError(
                f"the scores in {env} are of different problems. Name each, as in "
                f'{{{agent!r}: {{"small": scores, "large": other_scores}}}}.'
            )
        seed, seeds[env, agent] = seeds[env, agent], seeds[env, agent] + 1
        records.append(
            Record(key="", env=env, agent=agent, seed=seed, status="scored", score=score)
        )
    return Results(tuple(records), {"given_scores": len(records)})


def _labelled(agent: Any, given: Any) -> Iterator[tuple[str, Score]]:
    """An agent's scores, each with the name of its environment."""
    for env, some in given.items() if isinstance(given, Mapping) and given else [("", given)]:
        scores = list(some) if isinstance(some, Iterable) else [some]
        if not (agent and isinstance(agent, str) and isinstance(env, str)):
            raise InputError(f"agents and environments need names, not {agent!r} and {env!r}")
        if not scores or not all(isinstance(each, Score) for each in scores):
            raise InputError(f"{agent} needs a Score or a list of them, not {reprlib.repr(some)}")
        if not (env or all(each.task for each in scores)):
            raise InputError(
                f"a score of {agent} is from before 0.3, and does not know its environment. "
                f'Name that, as in {{{agent!r}: {{"LOB-v0": scores}}}}.'
            )
        yield from ((env or each.task, each) for each in scores)
