"""Agents × environments × seeds on the same scenarios: running, keeping and comparing them."""

from exactgym.experiments.leaderboard.records import Decision as Decision
from exactgym.experiments.leaderboard.records import Record as Record
from exactgym.experiments.leaderboard.records import Results as Results
from exactgym.experiments.leaderboard.results_file import holds_results as holds_results
from exactgym.experiments.leaderboard.results_file import read_results as read_results
from exactgym.experiments.leaderboard.run import bench as bench
from exactgym.experiments.leaderboard.statistics import Standing as Standing
from exactgym.experiments.leaderboard.statistics import interquartile_means as interquartile_means
from exactgym.experiments.leaderboard.statistics import paired_differences as paired_differences
from exactgym.experiments.leaderboard.statistics import standings as standings
from exactgym.experiments.leaderboard.views import Board as Board
from exactgym.experiments.leaderboard.views import agents_table as agents_table
from exactgym.experiments.leaderboard.views import aggregate_table as aggregate_table
from exactgym.experiments.leaderboard.views import boards as boards
from exactgym.experiments.leaderboard.views import differences_table as differences_table
from exactgym.experiments.leaderboard.views import ranking_table as ranking_table
from exactgym.experiments.leaderboard.views import records_table as records_table
from exactgym.experiments.leaderboard.views import summary as summary
from exactgym.experiments.leaderboard.views import to_markdown as to_markdown
