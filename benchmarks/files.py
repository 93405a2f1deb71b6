"""Large files: how soon one over the limits is refused, and what a long trace costs."""

import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from benchmarks.figures import Figure

READ_TRACE = (
    "import sys; from twinpath_common.files.trace import read_trace; "
    "read_trace(sys.argv[1], [f'n{number}' for number in range(50)], None, print)"
)


def _run(arguments: list[str]) -> tuple[int, float, float]:
    """Return a Python process's exit status, its seconds and its peak memory in MB."""
    started = time.perf_counter()
    with subprocess.Popen([sys.executable, *arguments], stderr=subprocess.DEVNULL) as process:
        _, ended, usage = os.wait4(process.pid, 0)
    return os.waitstatus_to_exitcode(ended), time.perf_counter() - started, usage.ru_maxrss / 1024


def _cost(name: str, arguments: list[str], status: int, most_seconds: float) -> Iterator[Figure]:
    # On Linux a process's peak memory starts at its parent's, so the parent is a new, small one.
    with ProcessPoolExecutor(1, get_context("spawn")) as parent:
        ended, seconds, megabytes = parent.submit(_run, arguments).result()
    if ended != status:
        raise RuntimeError(f"{name}: the process did not end with {status}")
    yield Figure(name, seconds, "s", at_most=most_seconds)
    yield Figure(f"{name}, peak memory", megabytes, "MB", at_most=300)


def measure() -> Iterator[Figure]:
    rng = random.Random(1)
    with tempfile.TemporaryDirectory() as folder:
        with (table := Path(folder, "links.csv")).open("w") as file:
            file.write("source,destination,km\n")
            file.writelines(
                f"n{row % 2_000},n{(row + 1 + row // 2_000) % 2_000},{row % 900}\n" for row in range(3_800_000)
            )
        command = ["-m", "twinpath_controller", "topology", "show", str(table)]
        yield from _cost(f"Refusing a table of {table.stat().st_size / 1e6:.0f} MB", command, 2, 3)
        with (trace := Path(folder, "trace.csv")).open("w") as file:
            file.write("time,source,destination,holding\n")
            file.writelines(
                f"{row / 10:.4f},n{row % 25},n{25 + row % 23},{rng.expovariate(1):.4f}\n" for row in range(1_000_000)
            )
        yield from _cost("Reading a trace of a million rows", ["-c", READ_TRACE, str(trace)], 0, 10)
