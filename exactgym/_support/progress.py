"""Progress of long loops. The library is silent; the command line plugs in a display."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

Item = TypeVar("Item")
Display: TypeAlias = Callable[[Iterable[Any], str, int | None], Iterable[Any]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def track(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    """Iterate over `items`, under `label` on the current display if there is one."""
    display = _display.get()
    if display is None:
        return items
    if total is None and isinstance(items, Collection):
        total = len(items)
    return display(items, label, total)


@contextmanager
def displayed_by(display: Display) -> Iterator[None]:
    """Pass every tracked loop inside the block through `display(items, label, total)`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
