"""A solution's partition and policy, episodes, and a fit, each drawn as a matplotlib figure."""

from exactgym.experiments.plots.episodes import episodes
from exactgym.experiments.plots.fit import fit
from exactgym.experiments.plots.partition import partition
from exactgym.experiments.plots.policy import policy

__all__ = ["episodes", "fit", "partition", "policy"]
