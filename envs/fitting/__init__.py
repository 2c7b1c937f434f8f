"""From tables of real data to the arguments of a model. See `docs/fitting.md`.

The files, in reading order:

options    how to read the data, and what to make of them
account    what was read, and what was skipped and why
tables/    users' files to timed rows; only these need the `fit` extra
forks      reading them in a forked process
periods    timed rows to one value in each of a model's periods
chains     a Markov chain over a few levels, from such a series
fitter     what a model's fitter does; `prices`, `books` and `sales` are the three kinds
held_out   how well a chain forecasts data that it has not seen
task_file  the result, and its file
fit        all of it together
"""
