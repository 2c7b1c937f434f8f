"""Users' problems with the features that no id has, and the tasks that both forms are tested on."""

import pytest

from exactgym import Noise, Problem, Stage, Start, maximum, variables
from exactgym.envs.registry import LQ_IDS
from tests.envs.cases import needed
from tests.reference.large_problems import masses

x, y, u, v, w = variables("x", "y", "u", "v", "w")


def awkward():
    """A squared maximum, noise seen first, a random start, an equality and an unbounded action."""
    rain = Noise("rain", [0, 1, 3], probabilities=[0.5, 0.3, 0.2], seen="before")
    stage = Stage(
        cost=maximum(0, x - u) ** 2 + abs(v - y) + u * u + 0.5 * v * v + w * w + x * y,
        subject_to=[u >= 0, u <= x + rain, u <= 3, w == u - 2 * v],
        next_state=[x + rain - u, 0.5 * y + v],
    )
    start = Start([1, -1], high=[2, 1], zero_probabilities=[0, 0.3])
    return Problem.from_stages([stage] * 3, states=[x, y], actions=[u, v, w], start=start)


def guarded():
    return masses(kicked=False)


def target(name):
    """The id and keyword arguments that a name of `every_task` stands for."""
    if name in LQ_IDS:
        return name, needed(name) | ({"periods": 30} if name.startswith("LOBHigh") else {})
    return "LQ-v1", {"problem": globals()[name]()}


NAMES = [*LQ_IDS, "awkward"]
every_task = pytest.mark.parametrize("name", NAMES)
