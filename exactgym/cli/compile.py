"""`exactgym compile`."""

import os
import time
from typing import Annotated

import typer

from exactgym._support.formatting import counted
from exactgym.cli.options import AsJson
from exactgym.cli.output import fields, show
from exactgym.cli.running import working
from exactgym.errors import InputError

_PORTABLE = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
"""Numba reads these as it is imported."""


def compile_ahead(
    portable: Annotated[
        bool,
        typer.Option(
            "--portable",
            help="Compile for every processor of this architecture, not for this one alone.",
        ),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Compile all the inner loops now, for a container image or a cluster.

    The code is kept in the user's cache folder, or under NUMBA_CACHE_DIR, which may then be
    read-only. It serves these versions of exactgym, Python, numba and NumPy, on this model of
    processor. Code from --portable serves any processor that has none of its own in the folder.
    Solutions are not kept: `exactgym solve` does that.

    \b
    Examples:
      exactgym compile
      NUMBA_CACHE_DIR=/opt/cache exactgym compile --portable
    """
    began = time.monotonic()
    with working("The same command resumes."):
        if portable:
            os.environ.update(_PORTABLE)
        from exactgym._support import kernel_cache
        from exactgym.experiments.warm_up import compile_everything

        processor = kernel_cache.processor()
        if portable and processor != kernel_cache.PORTABLE_CPU:
            raise InputError("--portable needs a process that has not imported numba yet")
        tally = compile_everything()
        size = sum(path.stat().st_size for path in tally.found | tally.written)
    folder, seconds = str(kernel_cache.kernel_folder()), time.monotonic() - began
    compiled, found = len(tally.written), len(tally.found)
    data = {"folder": folder, "processor": processor, "compiled": compiled, "found": found}
    shown = {
        "folder": folder,
        "processor": processor,
        "compiled": f"{counted(compiled, 'kernel')} in {seconds:.0f} s; {found:,} were there",
        "size": f"{size / 1e6:.1f} MB",
    }
    show(as_json, data | {"bytes": size, "seconds": seconds}, fields(shown))
