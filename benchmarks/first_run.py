"""The first lab and the first `route` on a machine, which compile the kernels: today's code and the last release."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import last_release
from benchmarks.figures import Figure
from benchmarks.last_release import ROOT

COMMANDS = {"lab": ["nsfnet16", "--scenario=one.txt"], "route": ["nsfnet16", "Seattle", "Princeton"]}


def measure() -> Iterator[Figure]:
    with last_release.unpacked() as released:
        for command in COMMANDS:
            rounds = [(*_seconds(released, command, 1), *_seconds(ROOT, command, 2)) for _ in range(3)]
            for place, name in enumerate(("the last release, the first time", "the first time", "every later time")):
                yield Figure(f"`{command}`, {name}", statistics.median(each[place] for each in rounds), "s")
            ratio = statistics.median(now / before for before, now, _ in rounds)
            targets = {"at_most": 0.7, "goal": 0.4} if command == "lab" else {}
            yield Figure(f"The first `{command}`, against the last release's", ratio, "×", **targets)


def _seconds(source: Path, command: str, runs: int) -> Iterator[float]:
    """Time some runs of a command, of which the first has an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "one.txt").write_text("0 connect Seattle Princeton\n0.1 end\n")
        environment = last_release.environment(source) | {"TWINPATH_CACHE_DIR": folder}
        for _ in range(runs):
            started, line = time.perf_counter(), [sys.executable, "-m", "twinpath_controller", command]
            subprocess.run(line + COMMANDS[command], cwd=folder, env=environment, capture_output=True, check=True)
            yield time.perf_counter() - started
