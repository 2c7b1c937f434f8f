"""What importing exactgym from inside a clone needs. An installed package needs only `VERSION`."""

import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

_PACKAGE = Path(__file__).parent

try:
    VERSION = version("exactgym")
except PackageNotFoundError:
    raise ImportError(
        f"exactgym was found in {_PACKAGE.parent}, but is not installed for this Python. "
        "In that folder, run: pip install ."
    ) from None

# On Windows, or from a zip, each link to a layer is a small file or is missing.
if not (_PACKAGE / "envs").is_dir():
    sys.modules["exactgym"].__path__.append(str(_PACKAGE.parent))
