"""Showing an episode."""

from typing import Any

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}


def check_render_mode(mode: Any) -> Any:
    return mode


def render(simulator: Any, index: int, mode: str | None) -> Any:
    return None
