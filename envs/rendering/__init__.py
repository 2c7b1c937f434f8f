"""Showing an episode: where it stands, and the decisions so far."""

import reprlib
from typing import Any

from exactgym.envs.rendering.scene import Scene
from exactgym.envs.simulation.simulator import Simulator
from exactgym.errors import InputError

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}

_LATEST = 12
"""The decisions that the text lists."""
_BAR = 30


def check_render_mode(mode: Any) -> str | None:
    if mode is not None and not (isinstance(mode, str) and mode in METADATA["render_modes"]):
        raise InputError(
            f"render_mode cannot be {reprlib.repr(mode)}: it must be None, 'ansi' or 'rgb_array'"
        )
    return mode


def render(simulator: Simulator, index: int, mode: str | None) -> Any:
    """One of the simulator's episodes as text or as an image; None without a render mode."""
    if mode is None:
        return None
    scene = Scene.of(simulator, index)
    if mode == "ansi":
        return "\n".join([scene.title, "", *_present(scene), *_past(scene)]) + "\n"
    from exactgym.envs.rendering.picture import picture

    return picture(scene)


def _present(scene: Scene) -> list[str]:
    """Each state with a bar for its size, and each book from its lowest price up."""
    lines, width = [], max(map(len, scene.state_names))
    for name, value, size in zip(scene.state_names, scene.state, scene.sizes, strict=True):
        bar = ("#" if size > 0 else "-") * round(_BAR * abs(size) / scene.widest)
        lines.append(f"{name:<{width}} {value:>12.6g}  {bar}".rstrip())
    for venue, (spread, depth) in enumerate(scene.books):
        gap = round(_BAR * spread / scene.highest_price)
        offers = "." * gap + "=" * (_BAR - gap)
        lines.append(
            f"book {venue}  |{offers}  {depth:.6g} shares a unit of price above {spread:.4g}"
        )
    return lines


def _past(scene: Scene) -> list[str]:
    steps = range(len(scene.costs))[-_LATEST:]
    if not steps:
        return []
    rows = [["stage", "mode", *scene.state_names, *scene.action_names, "cost"]]
    for step in steps:
        numbers = [*scene.states[step], *scene.actions[step], scene.costs[step]]
        rows.append(
            [str(scene.first + step), str(scene.modes[step]), *(f"{n:.6g}" for n in numbers)]
        )
    if not scene.has_modes:
        rows = [[stage, *rest] for stage, _, *rest in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["", *("  ".join(map(str.rjust, row, widths)) for row in rows)]
