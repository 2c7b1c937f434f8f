"""Gymnasium wrappers for exactgym's environments, single or vector."""

from exactgym.experiments.optimum.recording import RecordOptimum

__all__ = ["RecordOptimum"]
