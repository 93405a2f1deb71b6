"""The source of the last release, for the figures that compare today's code with it in one run."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT, LAST_RELEASE = Path(__file__).parents[1], "5abe366"
PACKAGES = ("protos", "common", "controller", "agents")


@contextlib.contextmanager
def unpacked() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", LAST_RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", *PACKAGES], cwd=folder, check=True)
        yield Path(folder)


def environment(source: Path) -> dict[str, str]:
    """Return the environment in which a new process imports Twinpath from `source`."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(str(source / part) for part in PACKAGES)}
