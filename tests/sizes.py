"""Smaller versions of the ids whose default takes long to solve or to plan for.

A test that loops over the ids and solves, plans or trains takes its task from here.
"""

from exactgym.envs.lookup import task_of

SMALL: dict[str, dict] = {
    "SupplyChain-v0": {"periods": 5, "lead_times": [1, 1, 2], "demand": [5, 30]},
    "Hydro-v0": {"months": 4, "filled": 0.1, "wetness": [[0.5] * 4, [1.2] * 4]},
    "MultiVenueLOBDay-v0": {"periods": 2, "duration": 20},
    "InventoryRandomLead-v0": {"orders": 3, "lead_times": [1, 3], "start": [60, 60, 50]},
}
"""By id, the arguments that make it small. Its optimum may still be known only within bounds."""


def small_arguments(name):
    return SMALL.get(name, {})


def small_task(name):
    return task_of(name, **small_arguments(name))
