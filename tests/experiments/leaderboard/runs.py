"""What the tests of whole runs share. They work in the `folder` fixture."""

import time
from pathlib import Path

TOY = {
    "envs": ["toy.json"],
    "arguments": {"action_mode": "physical"},
    "baselines": [],
    "episodes": 100,
    "quick": True,
}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the awaited event never came"
        time.sleep(0.02)


def waiting_processes():
    """The process of the agent `waits`, once it has begun, and that process's parent."""
    wait_until(Path("waiting").exists)
    child, parent = map(int, Path("waiting").read_text().split())
    return child, parent


def untimed(results):
    return [record.model_copy(update={"seconds": 0.0}) for record in results.records]
