"""Finite problems as tasks: their models, what agents observe, and the compiled step."""
