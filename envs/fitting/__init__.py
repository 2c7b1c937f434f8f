"""From tables of real data to the arguments of a model. See `docs/fitting.md`."""
