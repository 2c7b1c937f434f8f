"""The time from a new process to its first score, with cold and with warm caches."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from exactgym.experiments.speed.timing import Row, best_time

_FIRST_SCORE = ["-m", "exactgym", "score", "LOB-v0", "--agent", "naive"]


def measure() -> list[Row]:
    """Times `exactgym score LOB-v0 --agent naive`, in caches of its own."""
    with tempfile.TemporaryDirectory() as scratch:
        kernels, solutions = Path(scratch, "kernels"), Path(scratch, "solutions")
        first_score = _process(_FIRST_SCORE, kernels, solutions)
        cold = best_time(first_score, repeats=1)
        warm = best_time(first_score, budget=10)
        unsolved = best_time(_process(_FIRST_SCORE, kernels, Path(scratch, "empty")), repeats=1)
        importing = best_time(_process(["-c", "import exactgym"], kernels, solutions))
    return [
        Row("import exactgym", importing),
        Row("first score, cold caches", cold, note="compiles the kernels"),
        Row("first score, kernels cached", unsolved, note="solves afresh"),
        Row("first score, warm caches", warm, goal="under 2 s"),
    ]


def _process(arguments: list[str], kernels: Path, solutions: Path) -> Callable[[], object]:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(kernels), "EXACTGYM_CACHE": str(solutions)}
    command = [sys.executable, *arguments]
    return lambda: subprocess.run(command, env=environment, capture_output=True, check=True)
