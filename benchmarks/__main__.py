"""Runs the benchmarks and prints a Markdown table for each. Exits with 1 if a figure misses what it must reach."""

import importlib
import os
import platform
import sys

GROUPS = (
    "blocking",
    "defragment",
    "simulation",
    "plug_ins",
    "decisions",
    "availability",
    "files",
    "live",
    "recovery",
    "outage",
    "virtual",
    "readers",
    "first_run",
    "startup",
    "standby",
    "growth",
    "soak",
)


def main(groups: list[str]) -> int:
    if strange := [group for group in groups if group not in GROUPS]:
        print(f"there is no benchmark {strange[0]!r}; choose from {', '.join(GROUPS)}", file=sys.stderr)
        return 2
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    missed = False
    for group in groups or GROUPS:
        print(f"\n| {group} | Measured | Must reach | Goal |\n|---|---|---|---|", flush=True)
        for figure in importlib.import_module(f"benchmarks.{group}").measure():
            print(figure.row(), flush=True)
            missed |= figure.is_missed
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
