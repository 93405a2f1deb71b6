"""Labs for the benchmarks: real processes, the embedded broker and a store on disk."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path
from typing import Any

import psutil

from benchmarks.figures import Figure
from twinpath_controller import load_topology
from twinpath_controller.lab.children import Child
from twinpath_controller.lab.testbed import LabSettings, Testbed, running

ENDLESS = "--requests=1000000000"


def lab(
    name: str, *flags: str, wavelengths: int = 8, nodes_per_process: int = 1, standby: bool = False
) -> contextlib.AbstractAsyncContextManager[Testbed]:
    serving = ("--listen=127.0.0.1:0", "--http=127.0.0.1:0", "--wait-to-restore=0.05", *flags)
    return running(
        LabSettings(
            load_topology(name, wavelengths=wavelengths), serving, nodes_per_process=nodes_per_process, standby=standby
        )
    )


async def play(testbed: Testbed, *flags: str) -> dict[str, Any]:
    """Run a traffic client to its end, and return its summary."""
    traffic = await testbed.start_traffic(flags, piped=True)
    assert traffic.process
    output, _ = await traffic.process.communicate()
    if traffic.process.returncode:
        raise traffic.failure()
    return dict(json.loads(output))


def megabytes(child: Child) -> float:
    return psutil.Process(child.pid).memory_info().rss / 2**20


def store_megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.glob("twinpath.db*")) / 2**20


def collected(measure: Callable[[], AsyncIterator[Figure]]) -> Callable[[], Iterator[Figure]]:
    """Hand on each figure of an asynchronous benchmark as it comes."""

    def figures() -> Iterator[Figure]:
        async def advance() -> Figure | None:
            return await anext(coming, None)

        coming = measure()
        with asyncio.Runner() as runner:
            while figure := runner.run(advance()):
                yield figure

    return figures
