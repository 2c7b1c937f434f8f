"""The models, each of which builds a `Problem`, and the one simulator that runs them all."""
