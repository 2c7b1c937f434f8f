"""Tables simulated from known models, in the layouts that real ones have."""

import numpy as np

CHAIN = np.array([[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])
FIRST_DAY = np.datetime64("2024-01-01T00:00:00")
BATTERY = {
    "prices": [[20.0, 30.0, 60.0], [5.0, 45.0, 50.0], [40.0, 70.0, 150.0], [10.0, 80.0, 90.0]],
    "transitions": [CHAIN.tolist(), CHAIN[::-1].tolist(), CHAIN.tolist()],
    "start_probabilities": [0.5, 0.25, 0.25],
    "power": 0.5,
    "wear": 20.0,
}
ECHELONS = {"periods": 3, "lead_times": [1, 1], "capacities": [2, 1.5], "holding_costs": [1, 0.5]}


def walk(transitions, first, count, seed=0):
    """`count` paths [count, steps + 1] through one matrix for each step."""
    rng = np.random.default_rng(seed)
    modes = [rng.choice(len(first), count, p=first)]
    for matrix in transitions:
        ends = np.cumsum(matrix, axis=1)[modes[-1], :-1]
        modes.append((rng.random((count, 1)) >= ends).sum(axis=1))
    return np.column_stack(modes)


def long_walk(count, seed=0):
    return walk([CHAIN] * (count - 1), [0, 1, 0], 1, seed)[0]


def times(count, seconds):
    return FIRST_DAY + np.arange(count) * np.timedelta64(seconds, "s")


def prices(days, seed=0):
    """Those of `BATTERY`, whose periods take six hours."""
    modes = walk(BATTERY["transitions"], BATTERY["start_probabilities"], days, seed)
    values = np.array(BATTERY["prices"])[np.arange(4), modes].ravel()
    return {"time": times(len(values), 6 * 3600), "price": values}


def sales(values):
    return {"date": times(len(values), 86_400), "units": np.asarray(values)}


def book(depths, resilience=0.5, seed=0):
    """A snapshot a minute, with three asks a tick apart. The spread decays at `resilience`."""
    decay, spreads = np.exp(-resilience), [0.0]
    for shock in np.random.default_rng(seed).normal(0, 0.02, len(depths) - 1):
        spreads.append(decay * spreads[-1] + shock)
    table = {"time": times(len(depths), 60)}
    for level in range(3):
        table[f"ask_price_{level + 1}"] = np.full(len(depths), 100 + level / 4)
        table[f"ask_size_{level + 1}"] = np.asarray(depths) / 4
        table[f"bid_price_{level + 1}"] = (99.5 - level / 4 - np.array(spreads)).round(4)
        table[f"bid_size_{level + 1}"] = np.full(len(depths), 7.0)
    return table


def write(path, table, separator=","):
    rows = [table, *zip(*table.values(), strict=True)]
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
    return path
