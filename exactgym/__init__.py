"""Gymnasium environments whose exact optimum is known, so any agent is scored by its true regret."""
