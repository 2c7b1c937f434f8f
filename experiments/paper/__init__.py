"""Every table, figure and example of the paper, computed afresh and set beside the printed one."""

from exactgym.experiments.paper.run import NAMES, Reproduction, reproduce

__all__ = ["NAMES", "Reproduction", "reproduce"]
