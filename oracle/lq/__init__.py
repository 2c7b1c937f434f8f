"""Linear-quadratic problems: how they are written, their geometry, and their solvers."""
