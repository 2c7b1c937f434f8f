"""The task of a linear-quadratic problem, and the compiled machine that steps it."""
