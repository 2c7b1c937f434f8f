"""Steps of many environments with `RecordOptimum`, beside the same without it."""

from exactgym.envs.registry import NAMESPACE
from exactgym.experiments.speed.simulation import NUM_ENVS, in_turns, vector_timer
from exactgym.experiments.speed.timing import Row
from exactgym.scoring.wrappers.recording import RecordOptimum

_PARTITIONED = (
    *("LOB-v0", "Electricity-v0", "ElectricityHourly-v0"),
    *("MultiVenueLOB-v0", "Inventory-v0", "RandomLQ-v0", "LOBHighFrequency-v0"),
)


def measure() -> list[Row]:
    return [_row(name) for name in _PARTITIONED]


def _row(name: str) -> Row:
    full_id = f"{NAMESPACE}/{name}"
    seconds, bare = in_turns(vector_timer(full_id, RecordOptimum), vector_timer(full_id))
    case = f"{name}, a step of {NUM_ENVS:,} environments with RecordOptimum"
    return Row(case, seconds, "without", bare, "≥ 0.5×")
