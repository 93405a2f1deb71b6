"""The `twinpath` command. Each handler's module is imported only when its command runs."""

import atexit
import gc
import os
from collections.abc import Sequence

from twinpath_controller.cli.commands import build

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    # Nothing here multiplies matrices, and BLAS would start a thread for each core as numpy loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if argv is None:  # The process is our own. Examining what numba's import makes would take a third of a short run.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    return build().run(argv)
