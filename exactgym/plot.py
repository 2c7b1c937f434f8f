"""Pictures of a solution's partition and policy, and of episodes. Each is a matplotlib figure."""

from exactgym.experiments.plots.episodes import episodes
from exactgym.experiments.plots.partition import partition
from exactgym.experiments.plots.policy import policy

__all__ = ["episodes", "partition", "policy"]
