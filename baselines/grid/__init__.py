"""The `grid` baseline: backward induction on a grid, with interpolation."""
