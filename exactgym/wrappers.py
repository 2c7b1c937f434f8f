"""Gymnasium wrappers for exactgym's environments, single or vector."""

from exactgym.scoring.wrappers.recording import RecordOptimum

__all__ = ["RecordOptimum"]
