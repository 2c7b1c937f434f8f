"""An agent's true regret: the expected sum of its exact advantages Q*(s, a) − V*(s)."""

from exactgym.scoring.agents.loading import load_agent
from exactgym.scoring.episodes import Episodes
from exactgym.scoring.evaluation import rollout, score
from exactgym.scoring.result import Score

__all__ = ["Episodes", "Score", "load_agent", "rollout", "score"]
