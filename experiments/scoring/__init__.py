"""An agent's true regret: the expected sum of its exact advantages Q*(s, a) − V*(s)."""

from exactgym.experiments.scoring.episodes import Episodes
from exactgym.experiments.scoring.evaluation import rollout, score
from exactgym.experiments.scoring.loading import load_agent
from exactgym.experiments.scoring.result import Score

__all__ = ["Episodes", "Score", "load_agent", "rollout", "score"]
