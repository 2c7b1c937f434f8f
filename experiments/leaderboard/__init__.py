"""Agents × environments × seeds on the same scenarios: running, keeping and comparing them."""

from exactgym.experiments.leaderboard.records import Decision, Record, Results
from exactgym.experiments.leaderboard.results_file import holds_results, read_results
from exactgym.experiments.leaderboard.run import bench
from exactgym.experiments.leaderboard.statistics import (
    Aggregate,
    Difference,
    Standing,
    interquartile_means,
    paired_differences,
    standings,
)
from exactgym.experiments.leaderboard.views import (
    aggregate_table,
    differences_table,
    leaderboard_table,
    records_table,
    summary,
    to_markdown,
)

__all__ = [
    "Aggregate",
    "Decision",
    "Difference",
    "Record",
    "Results",
    "Standing",
    "aggregate_table",
    "bench",
    "differences_table",
    "holds_results",
    "interquartile_means",
    "leaderboard_table",
    "paired_differences",
    "read_results",
    "records_table",
    "standings",
    "summary",
    "to_markdown",
]
