"""The user's own problem as an environment."""

from typing import Annotated, Any

from pydantic import Field, InstanceOf

from exactgym.envs.lq.interface import Interface
from exactgym.envs.models.base import Model, Positive
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.file import read_problem
from exactgym.oracle.lq.problem.file.reader import problem_from_document


class OwnProblem(Model):
    """Your own problem, from Python or from a JSON or TOML file.

    This id plays any problem that has a start, and it is what a bare `Problem` or problem file
    means. To train an agent on a problem in which some action has no bound, prefer `LQ-v1`.

    Actions
    -------

    An action maps in a straight line onto the range that keeps the rest of the episode feasible in
    every scenario. A start that can be infeasible is refused. The naive choice is the middle of
    that range, or its point nearest zero if the range is unbounded.

    With bounds on many states, those ranges can be too complex to work out in advance. Actions then
    map onto what their own stage allows, and each step checks the action over the scenario tree. An
    action that leads to a dead end moves to the nearest one that does not, which makes steps far
    slower. Only 64 corners of a random start are checked. If the tree is large too, the problem is
    refused with `TooLargeError`.

    Actions without a bound
    -----------------------

    Where an action has no bound, it gets a default bound. The two versions choose it differently.

    `LQ-v0` solves the problem. Its default bound is two to four times the largest optimal action
    on the most extreme paths, and 1 for an action that the optimum never uses. If the problem is
    too large to solve exactly, it takes the ranges of `LQ-v1`.

    `LQ-v1` needs no solve. It estimates the size that each action may need in order to follow the
    unconstrained optimum, to meet a constraint alone, or to stock up. Its default bound is about
    eight times that size, and the map curves towards it with a growth of 49, so that an action of ½
    has about that size.

    Neither range is proven to hold the optimal action, and the `oracle` agent's `predict` warns if
    it does not. State a bound to choose the range yourself.

    Scales
    ------

    States and rewards are scaled by powers of two, which are found from 256 fixed random episodes.
    Over a long horizon or under unstable dynamics those run far off, and a good policy's
    observations and rewards are then tiny. The score is not affected, but for a learner, normalise
    the observations and set `cost_scale`. An episode whose numbers outgrow floating point ends in
    `TooLargeError`.

    Args:
        problem: A `Problem` with a start, the path of a `.toml` or `.json` file, or that file's
            content as a dictionary.
        parameters: Values to use in place of those in the file's `parameters` table.
        tolerance: The relative error that a solve accepts. By default it is exact.
        cost_scale: A reward is minus the cost over this. For rewards near one, give a good
            policy's cost per step.
    """

    problem: InstanceOf[Problem] | str | dict[str, Any]
    parameters: dict[str, Any] | None = None
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    cost_scale: Positive | None = None

    def build(self) -> Problem:
        problem = self.problem
        if isinstance(problem, str):
            problem = read_problem(problem, self.parameters)
        elif isinstance(problem, dict):
            problem = problem_from_document(problem, self.parameters or {})
        elif self.parameters:
            raise InputError("parameters go with a problem file; a Problem has its numbers already")
        if problem.start is None:
            raise InputError(
                "problem has no start, so an episode cannot begin. Give it one: "
                "`start=[...]` or `start=exactgym.Start(...)` in Python, or `start` in its file."
            )
        return problem

    def default_tolerance(self) -> float | None:
        return self.tolerance

    def interface(self, problem: Problem) -> Interface:
        return Interface(cost_scale=self.cost_scale)


class OwnProblemV1(OwnProblem):
    """Your own problem, with wider ranges for the actions that it leaves unbounded.

    This is the version to train on where an action has no bound. It needs no solve, and it spends
    less work than `LQ-v0` on complex ranges before it turns to checking each step.
    """

    def interface(self, problem: Problem) -> Interface:
        return Interface(patient=False, solves_for_box=False, cost_scale=self.cost_scale)
