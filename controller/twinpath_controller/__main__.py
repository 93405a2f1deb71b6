import contextlib
import os
import sys

# `python -m` puts the working folder first on the import path, and a study's workers are given a copy of that path.
with contextlib.suppress(OSError):  # The working folder may have been deleted.
    if not sys.flags.safe_path and sys.path[0] == os.getcwd():  # noqa: PTH109
        del sys.path[0]

from twinpath_controller.cli import main

raise SystemExit(main())
