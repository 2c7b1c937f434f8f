"""What a grid costs in time and memory, and the resolution that follows from a budget."""

import math
import os
from decimal import Decimal

import numpy as np

from exactgym._support.arrays import Floats
from exactgym.baselines.grid.model import GridModel
from exactgym.errors import TooLargeError

DEFAULT_WORK = 20_000_000
"""What the default resolution spends, in the units of `_support/threads.py`: about two seconds."""
SURVEY_ROUNDS, SURVEY_EPISODES = 4, 1000
"""The most coarse grids that are tried to place the nodes, and the episodes that each plays."""
_LEAST_POINTS = 3
"""Fewer along an axis show no curvature."""
_MOST_POINTS = 5000
_SMOOTHEST = 1e-6
"""No axis counts as smoother than this share of the roughest."""
_MOST_WORK = 30 * DEFAULT_WORK
"""Past this, a grid is made only if its resolution is asked for."""


def node_work(model: GridModel, stage: int, *, on_nodes: bool = True) -> int:
    """About how much work one search takes. From a node, a copied axis needs no interpolation."""
    axes, actions = len(model.axes), model.task.problem.n_actions
    nanoseconds = (axes + actions) ** 2 + 10 * actions
    if (kinks := model.task.problem.kinks) is not None:
        nanoseconds += kinks.pieces[stage, 0].size
    if stage < len(model.moves):
        moves = model.moves[stage]
        between = axes - on_nodes * int(moves.copies.any(axis=1).sum())
        nanoseconds += moves.chances.shape[1] * (10 * axes + 2 * 2**between)
    trials = actions * (model.scan + (5 if actions == 1 else 8))
    trials += 50 * actions * (actions - 1) * model.may_have_kinks
    return math.ceil(3 * nanoseconds * trials / 100)


def shape_within(model: GridModel, work: int, roughness: Floats | None = None) -> tuple[int, ...]:
    """The most points for about so much work, shared to make the axes' errors alike.

    An axis's error goes as its `roughness` over the cube of its points.
    """
    log_nodes = math.log(work) - math.log(max(_work_per_node(model), 1))
    shares = np.zeros(len(model.axes))
    if roughness is not None and roughness.any():
        shares = np.log(np.maximum(roughness / roughness.max(), _SMOOTHEST)) / 3
    shape = [0] * len(shares)
    order = np.argsort(shares, kind="stable")
    for done, axis in enumerate(order):  # What rounding leaves goes to the roughest.
        rest = shares[order[done:]]
        points = math.exp(min(shares[axis] + (log_nodes - rest.sum()) / len(rest), 20))
        shape[axis] = min(max(int(points), _LEAST_POINTS), _MOST_POINTS)
        log_nodes -= math.log(shape[axis])
    return tuple(shape) if shares.any() else (min(shape),) * len(shape)


def is_affordable(model: GridModel) -> bool:
    """Whether even the coarsest useful grid is quick enough to be made unasked."""
    problem, work = model.task.problem, _work_per_node(model) * _LEAST_POINTS ** len(model.axes)
    if problem.kinks is not None:  # Searches are then so dear that the survey's own count too.
        work += SURVEY_ROUNDS * SURVEY_EPISODES * _work_per_node(model) // problem.n_modes
    return work <= _MOST_WORK


def check_memory(model: GridModel, shape: tuple[int, ...], allowed: float, keep_all: bool) -> None:
    """Refuse a grid whose tables would pass `allowed` bytes, or the machine's memory."""
    counts = sorted(len(moves.mixtures) for moves in model.moves)
    tables = sum(counts if keep_all else counts[-2:]) + model.task.problem.n_modes
    needed = 8 * tables * math.prod(shape) + 16 * 2 ** len(shape)
    installed = _installed_memory()
    if needed > min(allowed, installed):
        limit = f"max_memory is {allowed / 1e9:.3g} GB"
        if installed < allowed:
            limit = f"this machine has {installed / 1e9:.3g} GB"
        raise TooLargeError(
            f"a grid of {describe(shape)} points needs {Decimal(needed) / 10**9:.3g} GB, and "
            f"{limit}; choose a lower resolution"
        )


def describe(shape: tuple[int, ...]) -> str:
    if len(shape) > 3 and len(set(shape)) == 1:
        return f"{shape[0]}^{len(shape)}"
    return " × ".join(map(str, shape))


def _work_per_node(model: GridModel) -> int:
    """Over all modes, and all stages but the first, which needs no table."""
    stages = range(1, model.task.problem.n_stages)
    return model.task.problem.n_modes * sum(node_work(model, stage) for stage in stages)


def _installed_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say.
        return math.inf
