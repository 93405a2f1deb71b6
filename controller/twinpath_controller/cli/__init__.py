"""The `twinpath` command. Each handler's module is imported only when its command runs."""

import os
from collections.abc import Sequence

from twinpath_common import garbage
from twinpath_controller.cli.commands import build

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    # Nothing here multiplies matrices, and BLAS would start a thread for each core as numpy loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if argv is None:  # The process is our own, and not that of a program which calls `main`.
        garbage.tune_for_a_command()
    return build().run(argv)
