"""The problem type, the ways to write one, and the units in which it is solved."""

from exactgym.oracle.problem.definition import ARRAY_FIELDS, Problem

__all__ = ["ARRAY_FIELDS", "Problem"]
