"""Tune the rules of the ids, all or those named, and store their parameters."""

import argparse
import json
from typing import Any

from exactgym._support import files
from exactgym.baselines.catalog import baseline
from exactgym.baselines.rule import BELIEF_EPISODES, STORED, entry_name
from exactgym.envs.lookup import task_of
from exactgym.envs.registry import IDS, OWN_IDS, model_class

_EPISODES, _EVALUATIONS = 2000, 5000
"""Past 100 stages, both shrink in proportion. A finite problem gets the default effort."""


def tuned(name: str) -> dict[str, Any]:
    """The entries of one id. The search is seeded, and meets no episode of any score."""
    task, entries = task_of(name), {}
    if (rule := model_class(name)().rule(task.problem)) is None:
        return {}
    effort = {"episodes": BELIEF_EPISODES}
    if task.kind != "finite":
        hundreds = max(task.episode_length // 100, 1)
        effort = {"episodes": _EPISODES // hundreds, "evaluations": _EVALUATIONS // hundreds}
    for variant in (None, *rule.variants):
        agent: Any = baseline("rule", task, variant=variant, **effort)
        if found := {knob: value.tolist() for knob, value in agent.parameters.items()}:
            entries[entry_name(name, variant)] = found
    return entries


def main() -> None:
    parser = argparse.ArgumentParser(prog="make rules", description=__doc__)
    parser.add_argument("ids", nargs="*", metavar="ID")
    known = [name for name in IDS if name not in OWN_IDS]
    names = parser.parse_args().ids or known
    if unknown := set(names) - set(known):
        parser.error(f"there is no id {min(unknown)!r}; choose from {', '.join(known)}")
    for name in names:
        print(name, entries := tuned(name), flush=True)
        stored = json.loads(STORED.read_text(encoding="utf-8"))
        stored["parameters"] = dict(sorted((stored["parameters"] | entries).items()))
        with files.writing(STORED, overwrite=True) as file:
            file.write(f"{json.dumps(stored, indent=1)}\n".encode())


if __name__ == "__main__":
    main()
