"""Smaller versions of the ids whose default takes long to solve or to plan for.

A test that loops over the ids and solves, plans or trains takes its task from here.
"""

from exactgym.envs.lookup import task_of

SMALL: dict[str, dict] = {
    "SupplyChain-v0": {"periods": 5, "lead_times": [1, 1, 2], "demand": [5, 30]},
    "Hydro-v0": {"months": 4, "filled": 0.1, "wetness": [[0.5] * 4, [1.2] * 4]},
    "MultiVenueLOBDay-v0": {
        "periods": 3,
        "duration": 30,
        "shares": 3000,
        "spreads": [2, 0],
        "depths": [[750, 75], [1500, 150], [3000, 300], [1500, 15_000]],
        "resilience": [0.13, 0.33],
        "fees": [0.8, 0.05],
    },
    "InventoryRandomLead-v0": {"orders": 3, "lead_times": [1, 3], "start": [60], "start_level": 1},
}
"""By id, the arguments that make it small. Its optimum may still be known only within bounds."""


def small_arguments(name):
    return SMALL.get(name, {})


def small_task(name):
    return task_of(name, **small_arguments(name))
