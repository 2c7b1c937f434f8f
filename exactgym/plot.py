"""Solutions, episodes, learning curves and fits, as matplotlib figures."""

from exactgym.experiments.plots.bounds import bounds
from exactgym.experiments.plots.episodes import episodes
from exactgym.experiments.plots.fit import fit
from exactgym.experiments.plots.learning import learning_curves
from exactgym.experiments.plots.partition import partition
from exactgym.experiments.plots.policy_curves import policy

__all__ = ["bounds", "episodes", "fit", "learning_curves", "partition", "policy"]
