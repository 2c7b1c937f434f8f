"""A pure agent's regret without sampling: over the tree of scenarios, or the states it reaches."""

import math
from collections.abc import Callable

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym._support.progress import track
from exactgym.errors import NotApplicableError, TooLargeError
from exactgym.oracle.core.chains import MAX_STATES, costs_by_stage
from exactgym.oracle.core.protocols import Process, SolvedProcess, Successors, is_average
from exactgym.scoring.advantages import Decisions, all_starts, look_ahead, nodes_at, over_tree
from exactgym.scoring.estimate import Estimate
from exactgym.scoring.player import PurePlayer
from exactgym.scoring.result import ROUNDING

FEW_NODES = 100_000
"""So many decisions are enumerated even if sampling would take fewer."""
_MAX_NODES = 100_000_000


def most_decisions(process: Process, steps: int, *, is_required: bool) -> int:
    """The most that an enumeration may take, where sampling would take so many steps."""
    most = MAX_STATES if can_merge(process) else _MAX_NODES
    return most if is_required else min(max(steps, FEW_NODES), most)


def can_merge(process: Process) -> bool:
    """Whether states have no real part, so that each is met just once."""
    return process.n_states == 0


def obstacle_to_enumeration(process: Process, limit: int, *, is_required: bool) -> str:
    """Why no agent's scenarios can be enumerated, or "". If they are required, that is an error."""
    if math.isinf(process.start.count):
        if is_required:
            raise NotApplicableError(
                'the start is random, with too many outcomes to enumerate. Use method="auto", '
                "or give the environment one `start`."
            )
        return "the start is random"
    if can_merge(process) or process.tree_size <= limit:
        return ""
    if is_required:
        raise TooLargeError(
            f"the scenario tree has {process.tree_size:.3g} nodes, and at most {limit:,} are "
            'enumerated. Use method="auto".'
        )
    return "the scenarios are too many to enumerate"


def over_scenarios(
    player: PurePlayer, solved: SolvedProcess, observe: Callable[[Decisions], None]
) -> Estimate:
    process = solved.process
    by_stage, scenarios = np.zeros(process.horizon or 0), 0
    tree = over_tree(solved, player.rule_of(player.pure.checked), all_starts(solved))
    for decisions in track(tree, "Enumerating scenarios"):
        observe(decisions)
        nodes = decisions.nodes
        by_stage[nodes.stage] += (
            process.discount**nodes.stage * nodes.weights @ decisions.advantages
        )
        scenarios += len(nodes) if nodes.stage == len(by_stage) - 1 else 0
    return Estimate(by_stage, scenarios)


def mixed(
    rows: Ints, chances: Floats, costs: Floats, after: Successors
) -> tuple[Floats, Successors]:
    """Each state's expected cost and successors, from those of the actions that it may take."""
    after = after._replace(rows=rows[after.rows], chances=chances[after.rows] * after.chances)
    return np.bincount(rows, chances * costs).astype(np.float64), after


def over_states(player: PurePlayer, solved: SolvedProcess, limit: int) -> Estimate:
    """Raises `TooLargeError` if the agent reaches more than `limit`."""
    process, count = solved.process, 0

    def move(stage: int, modes: Ints) -> tuple[Floats, Successors]:
        nonlocal count
        count += len(modes)
        nodes = nodes_at(solved, stage, modes, np.empty((len(modes), 0)))
        rows, chances, u = player.choices(stage, modes, nodes.states)
        decisions, after, _ = look_ahead(solved, nodes[rows], u)
        return mixed(rows, chances, decisions.advantages, after)

    per_step = 1 if is_average(process) else 1 - process.discount
    rounding = ROUNDING * abs(solved.optimal_cost.cost) * per_step
    return Estimate(costs_by_stage(process, move, limit, rounding), count)
