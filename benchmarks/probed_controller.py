"""A controller that times each pass of its event loop, and writes the longest to a file when it gets SIGUSR1."""

import asyncio
import os
import signal
import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

from twinpath_controller.cli import main
from twinpath_controller.server import controller


class Probe:
    """A pass counts with its waits for the process's other threads, but not with those for other processes.

    So the time in the run queue is taken off, and a pass counts for no more than the CPU time that the process used.
    """

    def __init__(self, output: Path) -> None:
        self._output, self._loop, self._longest = output, asyncio.get_running_loop(), 0.0
        self._statistics = os.open("/proc/thread-self/schedstat", os.O_RDONLY)
        self._last: float | None = None
        self._cpu = 0.0
        self._loop.add_signal_handler(signal.SIGUSR1, self._toggle)

    def _now(self) -> float:
        while True:  # Again if it waited for a core between the two readings.
            waited, now = self._waited(), time.perf_counter()
            if waited == self._waited():
                return now - waited

    def _waited(self) -> float:
        return int(os.pread(self._statistics, 100, 0).split()[1]) / 1e9

    def _toggle(self) -> None:
        if self._last is None:
            self._last, self._cpu, self._longest = self._now(), time.process_time(), 0.0
            self._loop.call_soon(self._measure)
        else:
            self._last = None
            self._output.write_text(f"{self._longest}\n")

    def _measure(self) -> None:
        if self._last is not None:
            now, cpu = self._now(), time.process_time()
            self._longest = max(self._longest, min(now - self._last, cpu - self._cpu))
            self._last, self._cpu = now, cpu
            self._loop.call_soon(self._measure)


async def _serve_probed(*arguments: Any) -> None:
    Probe(Path(sys.argv[1]))
    await serve(*arguments)


if __name__ == "__main__":
    serve = controller.serve
    with mock.patch.object(controller, "serve", _serve_probed):
        sys.exit(main(sys.argv[2:]))
