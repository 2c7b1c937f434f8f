"""Module paths of earlier releases, which their manuals showed or their stored files name."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    # 0.1.0
    "baselines.grid.step": "baselines.grid.stage",
    "envs.interface": "envs.lq.interface",
    "envs.kernels": "envs.lq.layout",
    "envs.model": "envs.models.base",
    "envs.ranges": "envs.lq.ranges",
    "envs.simulation.kernels": "envs.lq.layout",
    "envs.simulator": "envs.simulation.simulator",
    "envs.tables": "envs.lq.layout",
    "envs.task": "envs.lq.task",
    "oracle.backend": "oracle.lq.solvers.backend",
    "oracle.errors": "errors",
    "oracle.expressions": "oracle.lq.problem.expressions",
    "oracle.planar.table": "oracle.lq.solvers.sorted_partition.packed_lists",
    "oracle.planar": "oracle.lq.solvers.sorted_partition",
    "oracle.polyhedral": "oracle.lq.solvers.polyhedral",
    "oracle.stages": "oracle.lq.problem.stages",
    "oracle.start": "oracle.lq.problem.start",
    "oracle.tree.model": "oracle.lq.solvers.tree.cells",
    "oracle.tree": "oracle.lq.solvers.tree",
    "oracle.units": "oracle.lq.problem.units",
    "oracle.verification": "oracle.lq.solution.verification",
    # 0.2.0
    "baselines.grid.stage_tables": "baselines.grid.stage",
    "baselines.learned.pathwise.policy": "baselines.learned.pathwise.network",
    "envs.differentiable.tables": "envs.differentiable.arrays",
    "envs.simulation.assembler": "envs.lq.assembler",
    "envs.simulation.interface": "envs.lq.interface",
    "envs.simulation.machine": "envs.lq.machine",
    "envs.simulation.ranges": "envs.lq.ranges",
    "envs.simulation.tables": "envs.lq.layout",
    "envs.simulation.task": "envs.lq.task",
    "experiments.optimum.queries": "scoring.optimum",
    "experiments.optimum.recording": "scoring.wrappers.recording",
    "experiments.optimum": "scoring",
    "experiments.scoring": "scoring",
    "oracle.geometry": "oracle.lq.geometry",
    "oracle.problem": "oracle.lq.problem",
    "oracle.solution": "oracle.lq.solution",
    "oracle.solvers.sorted_partition.table": "oracle.lq.solvers.sorted_partition.packed_lists",
    "oracle.solvers": "oracle.lq.solvers",
}
"""A package stands for its modules too. The first match counts."""
_RENAMED = {
    "baselines.grid.stage_tables.StageTables": "GridStage",
    "baselines.grid.step.Step": "GridStage",
    "envs.kernels.Steering": "ActionMap",
    "envs.simulation.kernels.Steering": "ActionMap",
    "envs.simulation.tables.Steering": "ActionMap",
    "envs.tables.Steering": "ActionMap",
    "oracle.planar.table.Table": "PackedLists",
    "oracle.tree.model.Model": "Cells",
}
_PREFIX = "exactgym."


class OldNames:
    """An import hook. An old module is an empty one that hands out the new one's attributes."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        for old, new in _MOVED.items():
            if f"{name}.".startswith(f"{_PREFIX}{old}."):
                home = name.replace(old, new, 1)
                return ModuleSpec(name, self, loader_state=home, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """An empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        home, old = import_module(module.__spec__.loader_state), module.__name__[len(_PREFIX) :]

        def attribute(name: str) -> Any:
            return getattr(home, _RENAMED.get(f"{old}.{name}", name))

        vars(module)["__getattr__"] = attribute


def install() -> None:
    # First, or a folder of stale bytecode from an earlier release would pass for a package.
    sys.meta_path.insert(0, OldNames())
