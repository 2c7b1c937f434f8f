"""When to add cuts, when to measure the gap, and when to stop.

Everything here is decided by counted work and by seeded draws, so a solve without a time limit
gives one result for one seed on any machine load and number of cores.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from exactgym._support.clock import clock
from exactgym._support.progress import Status, track
from exactgym.errors import InputError, TooLargeError, UnsolvableError
from exactgym.oracle.lq.geometry.feasibility import feasible_states
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.solvers.backend import Bracket
from exactgym.oracle.lq.solvers.cuts.backend import CutBackend
from exactgym.oracle.lq.solvers.cuts.lines import filled, most_points, reach, spanning
from exactgym.oracle.lq.solvers.cuts.model import CutModel
from exactgym.oracle.lq.solvers.cuts.passes import TrialPoints, backward, forward, is_too_coarse
from exactgym.oracle.lq.solvers.cuts.proof import is_provable, largest_hull, prove
from exactgym.oracle.lq.solvers.cuts.residuals import RUNS, ResidualSum, listed_nodes, sum_residuals
from exactgym.oracle.lq.solvers.cuts.search import along_bend, to_corners
from exactgym.oracle.lq.solvers.cuts.start_value import start_value
from exactgym.oracle.lq.solvers.method import Options

WORK = 40 * 10**9
"""What a solve without a time limit may spend: about a minute of two cores."""
_FEWEST_PATHS, _GROWTH = 4, 0.1
"""A pass has at least so many paths, and at most this share of all the paths before it."""
_STAGE_WORK, _PASS_SHARE = 2_500_000, 0.005
"""A pass gets this work for each stage, or this share of the work so far. Many short passes gain
more than a few long ones, whose paths all fall into the same gaps between the cuts."""
_FIRST_POINTS = 64
"""Of a pass along a single coordinate."""
_ROUND = 0.5
"""The gap is measured again once the work has grown by this share."""
_ROUGH, _FINAL = 0.04, 0.12
"""The shares of the work so far that go into a rough measurement and into one that may be last."""
_FEWEST_ROUGH, _FEWEST_FINAL = 3, 8
"""Particles in each run of those measurements."""
_CHEAP, _DEAR_SHARE = 3 * 10**8, 0.15
"""A rough measurement that takes more work waits until that is this share of the work so far."""
_MARGIN = 0.8
"""The share of the tolerance that a rough measurement has to meet."""
_WIDENING = 0.16
"""Each final measurement widens Student's bound by this much more, which halves its chance to miss.
However many it takes to meet the tolerance, their chances then add up to less than 2.5%."""
_MOST_BOXES = 2**16
"""Into which a continuous start is split."""
_CROSSED = 1e-7
"""A proven upper bound this far below the lower one, relative to it, shows that one is wrong."""
_PRUNED_AT = 1.5
"""Unused cuts are dropped once the paths have grown by this factor."""
_SEARCHED, _FEWEST_SEARCHING, _MOST_SEARCHING = 0.03, 8, 256
"""The share of the work so far that goes into a search for rare places, and its paths."""
_BEFORE_PROOF, _FIRST_PROOF = 0.02, 0.25
"""The most of all work that goes into random passes before a proof, and into its first sweep."""
_FIRST_HULL = 16
"""Points for each mode in that sweep. Each later one may have twice as many as the last."""
_HULL_SHARE = 0.5
"""Of the tolerance, what a proof's lotteries may add."""
_PATIENCE, _PROGRESS = 4, 0.99
"""Rounding holds proven bounds apart if so many measurements leave this share of their gap."""


class _TooCoarseError(Exception):
    """The cuts so far have taken a real slope for rounding, so they may be too high."""


def solve_by_cuts(problem: Problem, options: Options) -> CutBackend:
    """Add cuts until the tolerance is met, or the time or work is spent."""
    if problem.start is None:
        raise InputError(
            "cuts bound the optimal cost from the start, and the problem has none; "
            "give it one with `start=`"
        )
    began, earlier = clock(), options.earlier()
    if not isinstance(earlier, CutBackend):
        earlier = without_cuts(problem)
    elif earlier.meets(options.tolerance):
        return earlier

    def trained(start: CutBackend) -> CutBackend:
        return _trained(start, replace(options, seconds=options.seconds - (clock() - began)))

    try:
        return trained(earlier)
    except _TooCoarseError:
        return trained(without_cuts(problem, is_finest=True))


def _trained(earlier: CutBackend, options: Options) -> CutBackend:
    training = Training(earlier, options)
    try:
        for _ in track(training.run(), "Adding cuts"):
            pass
    except TooLargeError:  # The time limit has passed within a pass.
        if training.latest.bracket.lower == -math.inf:
            raise
    except KeyboardInterrupt:
        if training.latest is not earlier:
            options.keep(training.latest)
        raise
    return training.latest


def without_cuts(problem: Problem, *, is_finest: bool = False) -> CutBackend:
    """With the exact feasible sets if those are quick to find. If not, the passes learn them."""
    walls = None
    with suppress(TooLargeError):
        walls = feasible_states(problem)
        walls.append([rows[:0] for rows in walls[0]])
    return CutBackend(CutModel(problem, walls, is_finest=is_finest))


class Training:
    """One call's work on a model.

    Attributes:
        latest: What to keep if the solve is interrupted. Its upper bound is infinite or proven.
    """

    def __init__(self, earlier: CutBackend, options: Options) -> None:
        self.latest, self._options, self._began = earlier, options, clock()
        self._model = model = earlier.model.copy()
        model.work = 0
        for programs in model.programs:
            programs.is_used[:] = True
        self._path_work, self._pruned, self._finals = math.nan, earlier.paths, 0
        self._ends = reach(model) if model.is_line else []
        self._worst: list[TrialPoints] = []
        self._proven_gaps: list[float] = []
        self._is_listed = listed_nodes(model.problem) < math.inf
        self._may_prove = not self._is_listed and is_provable(model)

    def __str__(self) -> str:
        text = f"{self.latest.paths:,} paths"
        for _, lower, upper in self.latest.history[-1:]:
            if 0 < lower * upper < math.inf:
                text += f", bounds about {(upper - lower) / abs(lower):.1e} apart"
        return text

    def run(self) -> Iterator[Status]:
        """Train until the end, pausing after every pass. `latest` is then the result."""
        model, size, is_last = self._model, _FIRST_POINTS, False
        while not is_last:
            before = model.work
            yield from [self._pass(size)] if model.is_line else self._round()
            if self.latest.bracket.lower == -math.inf:
                continue
            if is_too_coarse(model):
                raise _TooCoarseError
            is_last = self._left() < model.work - before or self.latest.bracket.lower == math.inf
            is_last |= self._room() < 0 or self._is_stuck()
            is_hopeful = model.is_line and size > _FIRST_POINTS
            share = 0.0 if is_last or is_hopeful else self._measure(_ROUGH)
            if self._may_prove and (share <= _MARGIN or model.work > _BEFORE_PROOF * self._whole()):
                yield from self._proof()
                if self.latest.bracket.is_proven:
                    return
                self._may_prove = False
            if share <= _MARGIN:
                share = self._measure(_FINAL)
                is_last |= share <= 1 or self._left() <= 0
            # Along one coordinate, the gap falls with the square of the number of cuts.
            wanted = size * min(max(math.sqrt(share / _MARGIN**2), 1.5), 32 if share < 1e9 else 2)
            most = min(self._left() / self._path_work, most_points(model, self._room()))
            size = int(max(min(wanted, most), _FIRST_POINTS))

    def _round(self) -> Iterator[Status]:
        model = self._model
        least = model.work * (1 + _ROUND)
        while True:
            work = max(_STAGE_WORK * len(model.programs), _PASS_SHARE * model.work)
            most = min(work, self._left()) / self._path_work
            yield self._pass(int(max(_FEWEST_PATHS, min(_GROWTH * self.latest.paths, most))))
            is_long = model.work >= least and self.latest.paths >= 10 * _FEWEST_PATHS
            is_long &= _FEWEST_ROUGH * RUNS * self._path_work < max(
                _CHEAP, _DEAR_SHARE * model.work
            )
            if is_long or self._left() <= 0 or self.latest.bracket.lower == math.inf:
                return

    def _pass(self, paths: int) -> Status:
        model, latest, before = self._model, self.latest, self._model.work
        rng = np.random.default_rng([self._options.seed, latest.passes])
        trials = forward(model, 4 * _FEWEST_PATHS if model.is_line else paths, rng)
        for stage, worst in enumerate(self._worst):
            trials[stage] = trials[stage].joined(worst, min(len(worst.modes) // 2, 8 * paths))
        for stage, ends in enumerate(self._ends):
            self._ends[stage] = ends = spanning(ends, trials[stage])
            trials[stage] = filled(model, stage, trials[stage], ends, paths, rng.random())
        if not model.is_line and latest.paths >= _PRUNED_AT * self._pruned:
            self._pruned = latest.paths
            # The first stage keeps all its cuts, so that the lower bound never falls.
            for stage in range(1, len(model.programs)):
                model.keep_cuts(stage, model.programs[stage].is_used)
        backward(model, trials)
        paths = max([paths, *(len(each.modes) for each in trials)])
        self._path_work, self._worst = (model.work - before + 1) / paths, []
        lower = max(latest.bracket.lower, start_value(model, 64, rng).lower)
        if lower == -math.inf and latest.passes > 20 + model.problem.n_stages:
            raise UnsolvableError(
                "no lower bound on the cost was found: it seems that an action can lower it "
                "without end, or until it is over 1e5 times the problem's other quantities. Give "
                "it a nearer bound, or a quadratic cost. Rounding beside a penalty of over 1e9 "
                "times the other costs can look the same; make it a constraint."
            )
        # The solve may be stopped after any pass, so the first bound is checked at once.
        if latest.bracket.lower == -math.inf < lower and is_too_coarse(model):
            raise _TooCoarseError
        paths = latest.paths + (paths if lower > -math.inf else 0)
        bracket = Bracket(lower)
        self.latest = CutBackend(model.copy(), bracket, latest.passes + 1, paths, latest.history)
        return Status(self)

    def _proof(self) -> Iterator[Status]:
        """Sweep with ever more points, and add cuts at them, until the proven bounds meet."""
        model, tolerance = self._model, self._options.tolerance
        most, upper = _FIRST_HULL * model.problem.n_modes, math.inf
        work = _FIRST_PROOF * max(self._whole(), _CHEAP)
        while self.latest.bracket.lower < math.inf:
            latest, before = self.latest, model.work
            hoped = replace(latest, bracket=Bracket(latest.bracket.lower, latest.bracket.lower))
            proof = prove(model, _HULL_SHARE * hoped.allowed(tolerance), most, work)
            if proof is None:
                break
            upper = min(upper, proof.upper)
            rng = np.random.default_rng([self._options.seed, latest.passes])
            boxes = min(64 * most, _MOST_BOXES)
            self._settle(start_value(model, boxes, rng).lower, upper, upper < math.inf)
            if self.latest.meets(tolerance):
                break
            backward(model, proof.trials)
            paths = latest.paths + max([0, *(len(each.modes) for each in proof.trials)])
            self.latest = replace(
                self.latest, model=model.copy(), passes=latest.passes + 1, paths=paths
            )
            self._settle(start_value(model, boxes, rng).lower, upper, upper < math.inf)
            self._proven_gaps.append(upper - self.latest.bracket.lower)
            yield Status(self)
            work, spent = self._whole() - model.work, model.work - before
            is_over = self.latest.meets(tolerance) or self._is_stuck() or self._room() < 0
            if is_over or (work if upper < math.inf else self._left()) < 1.5 * spent:
                break
            if upper < math.inf:  # A sweep's work grows almost with the square of its points.
                most = min(int(most * min(math.sqrt(work / spent), 2)), largest_hull(model))
        if self.latest.bracket.is_proven:
            self._record(self.latest.bracket)

    def _settle(self, lower: float, upper: float, is_proven: bool) -> None:
        """Set the latest bracket, with the better of this lower bound and the last."""
        lower = max(self.latest.bracket.lower, lower)
        self.latest = replace(self.latest, bracket=Bracket(lower, max(upper, lower), is_proven))
        if is_proven and lower - upper > self.latest.allowed(_CROSSED):
            raise UnsolvableError(
                "rounding has spoilt the bounds, which cross. Bring the sizes of the costs closer "
                "together, or make the largest penalty a constraint."
            )

    def _record(self, bracket: Bracket) -> None:
        row = self.latest.paths, bracket.lower, bracket.upper
        self.latest = replace(self.latest, history=np.vstack([self.latest.history, row]))

    def _is_stuck(self) -> bool:
        gaps = self._proven_gaps
        return len(gaps) > _PATIENCE and _PROGRESS * gaps[-1 - _PATIENCE] < gaps[-1] < math.inf

    def _search(self, is_final: bool) -> bool:
        """Add cuts in remote places. False if a final look finds the policy with no action."""
        model, latest = self._model, self.latest
        rng = np.random.default_rng([self._options.seed, latest.passes, 4 if is_final else 3])
        paths = _SEARCHED * max(model.work, 10**9) / self._path_work
        paths = int(np.clip(paths, _FEWEST_SEARCHING, _MOST_SEARCHING))
        for search in to_corners, along_bend:
            backward(model, search(model, paths, rng)[0])
        self.latest = replace(latest, model=model.copy())
        return not is_final or to_corners(model, _MOST_SEARCHING, rng)[1]

    def _measure(self, effort: float) -> float:
        """Measure the gap on fresh paths. Returns it as a share of what the tolerance allows."""
        model, latest, is_final = self._model, self.latest, effort == _FINAL
        rng = np.random.default_rng([self._options.seed, latest.passes, 2 if is_final else 1])
        paths = effort * max(model.work, 10**9) / self._path_work
        size = int(np.clip(paths / RUNS, _FEWEST_FINAL if is_final else _FEWEST_ROUGH, 200))
        nodes = listed_nodes(model.problem)
        is_listed = nodes < (math.inf if is_final else paths * len(model.programs))
        is_safe = self._is_listed or self._search(is_final)
        start = start_value(model, min(400 * size, _MOST_BOXES), rng)
        residuals = ResidualSum(0.0, 0.0, True, [])
        if math.isfinite(start.lower):
            residuals = sum_residuals(model, None if is_listed else size, rng)
        self._worst, self._finals = residuals.worst, self._finals + is_final
        gap = residuals.bound if is_safe else math.inf
        if math.isfinite(gap):
            gap += _WIDENING * self._finals * (residuals.bound - residuals.mean)
        upper = start.lower + start.missed + gap if start.lower > -math.inf else math.inf
        self._settle(start.lower, upper, residuals.is_proven)
        self._record(bracket := self.latest.bracket)
        share = self.latest.shortfall(self._options.tolerance)
        if bracket.is_proven:
            self._proven_gaps.append(bracket.upper - bracket.lower)
        if not is_final:
            self._settle(bracket.lower, math.inf, False)
        # More cuts cannot close what the boxes of a continuous start leave open.
        return share * 10 * gap / start.missed if 10 * gap < start.missed else share

    def _left(self) -> float:
        """The work that may still go into cuts, once the last measurement is set aside."""
        whole = self._whole()
        last = max(_FINAL * whole, _FEWEST_FINAL * RUNS * self._path_work)
        return whole - last - self._model.work

    def _whole(self) -> float:
        if math.isinf(self._options.seconds):
            return WORK
        return self._model.work * self._options.seconds / max(clock() - self._began, 1e-9)

    def _room(self) -> int:
        return self._options.limits.max_memory // 4 - self._model.nbytes
