"""Pictures of a solution's partition and policy, of episodes and of a fit, as matplotlib figures."""

from exactgym.experiments.plots.episodes import episodes
from exactgym.experiments.plots.fit import fit
from exactgym.experiments.plots.partition import partition
from exactgym.experiments.plots.policy import policy

__all__ = ["episodes", "fit", "partition", "policy"]
