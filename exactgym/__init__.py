"""Gymnasium environments whose exact optimum is known, so agents are scored by their true regret.

Importing this package registers the environments. `__init__.pyi` lists the whole public interface.
Each name is loaded on first use, so the import brings in neither numba, torch nor matplotlib.
"""

from exactgym import _clone  # First: in a clone it finds the layers.

# isort: split

import lazy_loader

from exactgym import _old_names
from exactgym.envs.registry import register as _register

__version__ = _clone.VERSION
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# `from exactgym import *` must work without the rl extra.
__all__ = [name for name in _names if name != "RegretCallback"]

_old_names.install()
_register()
