"""Finite problems: whole-number states and actions, any dynamics, with or without a last stage.

`tabulate` and `exchange` turn what a user wrote into `tables`, which a `FiniteProblem` holds.
`expansion` lists what follows a decision. `matrix` finds the structure that `sweeps` uses, and
`iteration` sweeps until the bounds meet. `methods` turns sweeps into proofs, and `hidden` runs them
on a grid of `beliefs`.
"""
