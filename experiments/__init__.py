"""Scoring, the leaderboard and its report, the paper's results and the speed benchmarks."""
