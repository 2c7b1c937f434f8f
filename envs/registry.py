"""The registered environments. Importing this module loads none of them."""

from __future__ import annotations

import inspect
import re
from importlib import import_module
from itertools import takewhile
from typing import TYPE_CHECKING

import gymnasium as gym

if TYPE_CHECKING:
    from exactgym.envs.models.base import AnyModel

NAMESPACE = "exactgym"

_LQ_MODELS = {
    "LOB-v0": "lob:OrderBook",
    "LOBHighFrequency-v0": "lob:HighFrequencyOrderBook",
    "MultiVenueLOB-v0": "multi_venue:MultiVenue",
    "Electricity-v0": "electricity:Electricity",
    "Inventory-v0": "inventory:Inventory",
    "ElectricityHourly-v0": "electricity:HourlyElectricity",
    "MultiVenueLOBLarge-v0": "multi_venue:LargeMultiVenue",
    "InventoryLong-v0": "inventory:LongInventory",
    "MultiVenueLOBDay-v0": "multi_venue:DayMultiVenue",
    "InventoryRandomLead-v0": "inventory:RandomLeadInventory",
    "Battery-v0": "battery:Battery",
    "SupplyChain-v0": "supply_chain:SupplyChain",
    "Hydro-v0": "hydro:Hydro",
    "RandomLQ-v0": "random_lq:RandomLQ",
    "LQ-v0": "own:OwnProblem",
    "LQ-v1": "own:OwnProblemV1",
}
_FINITE_MODELS = {
    "LostSales-v0": "lost_sales:LostSales",
    "Perishable-v0": "perishable:Perishable",
    "DualSourcing-v0": "dual_sourcing:DualSourcing",
    "JointReplenishment-v0": "joint_replenishment:JointReplenishment",
    "MarketMaking-v0": "market_making:MarketMaking",
    "LostSalesHidden-v0": "lost_sales_hidden:LostSalesHidden",
    "Finite-v0": "own_finite:OwnFiniteProblem",
}
_MODELS = _LQ_MODELS | _FINITE_MODELS

_KINDS = {
    "Trading": ("lob", "multi_venue", "market_making"),
    "Electricity": ("electricity", "battery", "hydro"),
    "Inventory": (
        *("inventory", "supply_chain", "lost_sales", "lost_sales_hidden"),
        *("perishable", "dual_sourcing", "joint_replenishment"),
    ),
}
"""The models' modules by their kind of task, under which the leaderboard lists their ids."""
KINDS = (*_KINDS, "Other")

IDS, LQ_IDS, FINITE_IDS = tuple(_MODELS), tuple(_LQ_MODELS), tuple(_FINITE_MODELS)
PAPER_IDS = ("LOB-v0", "LOBHighFrequency-v0", "MultiVenueLOB-v0", "Electricity-v0", "Inventory-v0")
LARGE_IDS = (
    "ElectricityHourly-v0",
    "MultiVenueLOBLarge-v0",
    "InventoryLong-v0",
    "MultiVenueLOBDay-v0",
    "InventoryRandomLead-v0",
    "Battery-v0",
    "SupplyChain-v0",
    "Hydro-v0",
)
OWN_ID = "LQ-v0"
"""What a bare `Problem` or problem file means."""
OWN_FINITE_ID = "Finite-v0"
OWN_IDS = (OWN_ID, "LQ-v1", OWN_FINITE_ID)
"""The ids that cannot be made without an argument: `problem`."""
FAMILY_ID = "Family-v0"
"""It draws instances of another id, and has no model of its own."""


def register() -> None:
    """Register every id with Gymnasium."""
    for name in (*IDS, FAMILY_ID):
        if f"{NAMESPACE}/{name}" not in gym.registry:
            gym.register(
                f"{NAMESPACE}/{name}",
                entry_point="exactgym.envs.single:ExactEnv",
                vector_entry_point="exactgym.envs.vector:ExactVectorEnv",
                kwargs={"task": name} | ({"instances": None} if name == FAMILY_ID else {}),
            )


def without_namespace(name: str) -> str:
    """An id as `IDS` has it, from any of the spellings that Gymnasium takes."""
    return name.removeprefix(f"{NAMESPACE}:").removeprefix(f"{NAMESPACE}/")


def model_class(name: str) -> type[AnyModel]:
    """The class that holds an id's parameters."""
    module, attribute = _MODELS[name].split(":")
    return getattr(import_module(f"exactgym.envs.models.{module}"), attribute)


def kind_of(name: str) -> str:
    """One of `KINDS`. The last is that of any name that is no id."""
    module = _MODELS.get(name, "").partition(":")[0].rpartition(".")[2]
    return next((kind for kind, modules in _KINDS.items() if module in modules), KINDS[-1])


def summary(name: str) -> str:
    """One line on an id: the first of its model's docstring."""
    return manual(without_namespace(name)).splitlines()[0]


def manual(name: str) -> str:
    """A model's docstring, followed by the sections of any model that it varies."""
    bases = "Model", "FiniteModel"
    lineage = takewhile(lambda it: it.__name__ not in bases, model_class(name).__mro__)
    own, *varied = (inspect.cleandoc(it.__doc__ or name) for it in lineage)
    sections = (re.search(r"^(.+\n-+$|Args:)(?s:.*)", text, re.MULTILINE) for text in varied)
    return "\n\n".join([own, *(found[0] for found in sections if found)])
