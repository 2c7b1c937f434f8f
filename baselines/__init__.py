"""Agents to compare against: classic methods and Stable-Baselines3."""
