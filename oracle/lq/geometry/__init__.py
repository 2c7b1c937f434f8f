"""Polyhedra, and the states and actions that keep a problem feasible. Costs play no part."""
