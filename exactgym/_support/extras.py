"""Optional dependencies, and what to tell a user who lacks one."""

from importlib.util import find_spec

from exactgym.errors import MissingExtraError

_MODULES = {
    "rl": ("stable_baselines3",),
    "torch": ("torch",),
    "jax": ("jax",),
    "data": ("minari", "h5py", "PIL"),
    "fit": ("polars", "fastexcel", "charset_normalizer", "xopen"),
    "cluster": ("distributed",),
}


def has_extra(extra: str) -> bool:
    """Whether an extra is installed. Imports nothing."""
    return all(find_spec(module) is not None for module in _MODULES[extra])


def missing_extra(extra: str, purpose: str) -> str:
    """The sentence that says how to add an extra."""
    return (
        f"{purpose} needs the '{extra}' extra. "
        f'Add it with `pip install ".[{extra}]"` in a clone of exactgym.'
    )


def require_extra(extra: str, purpose: str) -> None:
    """Raise `MissingExtraError` unless the extra is installed."""
    if not has_extra(extra):
        raise MissingExtraError(missing_extra(extra, purpose))
