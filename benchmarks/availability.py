"""A century of cuts on nsfnet16."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.figures import Figure


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "twinpath_controller", "availability", "nsfnet16", f"--out={folder}"]
        for years in (1, 100):  # The first compiles the kernels.
            started = time.perf_counter()
            flags = "--load=20", "--cuts-per-1000-km=3", f"--years={years}"
            subprocess.run([*command, *flags], check=True, capture_output=True)
        yield Figure(
            "A century, with 20 connections and 300 double failures", time.perf_counter() - started, "s", at_most=60
        )
