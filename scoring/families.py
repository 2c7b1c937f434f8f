"""A family's score: each instance is scored against its own optimum, in the reference's terms."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from hashlib import sha256

import numpy as np

from exactgym._support.arrays import Floats
from exactgym._support.progress import track
from exactgym.envs.family import FamilyTask
from exactgym.envs.simulation.protocol import BaseTask
from exactgym.oracle.core.protocols import SolvedProcess
from exactgym.scoring.episodes import draw_scenarios, play_scenarios
from exactgym.scoring.result import Score, gap_weights, mean_score

_SEED_STRIDE = 2**64
"""Instances get independent scenarios, so that their sampling errors average out."""
_TRIAL_EPISODES, _ACTION_ERROR = 8, 1e-5
"""An action that moves by less than this share of the largest was only rounded."""
_MEAN = (
    "The gap is the mean of the instances' gaps. Each was played in turn, against its own optimum."
)
_OUT_OF_REACH = (
    "Some optimal actions lie beyond the reference's action map, so part of this gap may be out of "
    'any agent\'s reach. Choose a wider reference, or action_mode="physical".'
)


def over_instances(
    family: FamilyTask,
    score_of: Callable[[FamilyTask, int, int], tuple[Score, Floats]],
    episodes: int,
    seed: int,
) -> tuple[Score, Floats]:
    """The score and its blocks. `score_of` takes a member, its share of episodes and its seed."""
    count, results = len(family.instances), []
    for k in track(range(count), "Scoring instances"):
        member, share = family.member(k), max(math.ceil(episodes / count), 2)
        results.append(score_of(member, share, seed + member.first * _SEED_STRIDE))
    scores, blocks = zip(*results, strict=True)
    problems = [family.reference.problem, *(each.problem for each in family.instances)]
    mean = replace(
        mean_score(scores, np.full(count, 1 / count)),
        note=_note(scores),
        by_instance=scores,
        fingerprint=sha256(" ".join(each.fingerprint for each in problems).encode()).hexdigest(),
        seed=seed,
    )
    weights = gap_weights(scores)
    if weights is None or len(set(map(len, blocks))) > 1:
        return mean, np.empty(0)
    return mean, np.array(weights) @ np.array(blocks)


def _note(scores: Sequence[Score]) -> str:
    """What holds for all the instances. The rest is in their own notes."""
    notes = [re.findall(r"\S.*?\.(?= |$)", each.note) for each in scores]
    shared = [sentence for sentence in notes[0] if all(sentence in each for each in notes)]
    if any(each != shared for each in notes):
        shared.append("The notes of `by_instance` say more.")
    return " ".join([_MEAN, *shared])


def out_of_reach(task: BaseTask, solved: SolvedProcess) -> str:
    """A warning if a few optimal episodes take an action that no agent could."""
    if task.action_mode != "normalized":
        return ""
    wanted, executed = [], []
    scenarios = next(draw_scenarios(task, _TRIAL_EPISODES, 0))
    for stage, step in enumerate(play_scenarios(task, solved.action, scenarios)):
        place = stage, step.modes, step.states
        wanted.append(step.actions)
        executed.append(task.to_physical(*place, task.from_physical(*place, step.actions)))
    errors = np.abs(np.subtract(wanted, executed))
    return _OUT_OF_REACH if errors.max() > _ACTION_ERROR * np.abs(wanted).max() else ""
