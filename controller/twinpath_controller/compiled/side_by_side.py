"""Compiles several kernels at once, with one process for each core.

numba compiles one function at a time in a process. So this process and some workers each take the next job from a
queue. A worker leaves its machine code in the cache, and this process then loads it from there. A job is all the wanted
kernels of one module, because those call the same functions, and a process compiles each function only once.

A worker only saves time. If one cannot start or fails, this process compiles whatever the cache lacks.
"""

import collections
import contextlib
import os
import subprocess
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from twinpath_controller import processes
from twinpath_controller.compiled import kernels
from twinpath_controller.compiled.kernels import Entry

MOST_WORKERS = 3
"""Each takes some 300 MB, and the two largest kernels decide the time."""
Job = list[Entry]


def prepare(by_address: Iterable[Callable[..., Any]] = (), from_python: Iterable[Callable[..., Any]] = ()) -> None:
    """Compile or load kernels, for `address_of` and for `compiled`. Name the largest first."""
    entries = [*(Entry(each, True) for each in by_address), *(Entry(each, False) for each in from_python)]
    if missing := [entry for entry in dict.fromkeys(entries) if kernels.is_missing(entry)]:
        kernels.progress.expect(missing)
        by_module = collections.defaultdict(list)
        for entry in missing:
            by_module[entry.function.__module__].append(entry)
        jobs = collections.deque(by_module.values())
        workers = min(processes.usable_cores() - 1, len(jobs) - 1, MOST_WORKERS) if kernels.can_cache(missing[0]) else 0
        first = jobs.popleft()
        with contextlib.ExitStack() as stack:
            for _ in range(workers):
                with contextlib.suppress(OSError):
                    stack.enter_context(_worker(jobs))
            for entry in first:
                kernels.load(entry)
            for entry in _take(jobs):
                kernels.load(entry)
    for entry in entries:
        kernels.load(entry)


def _take(jobs: collections.deque[Job]) -> Iterator[Entry]:
    with contextlib.suppress(IndexError):
        while True:
            yield from jobs.popleft()


@contextlib.contextmanager
def _worker(jobs: collections.deque[Job]) -> Iterator[None]:
    """Run a worker during the block. At its end, wait for the worker's job, or kill the worker after an exception."""

    def feed() -> None:
        assert worker.stdin and worker.stdout
        with contextlib.suppress(OSError):
            for entry in _take(jobs):
                kernels.progress.begin(entry)
                function, by_address = entry
                worker.stdin.write(f"{function.__module__} {function.__name__} {by_address:d}\n".encode())
                if not worker.stdout.readline():
                    return

    command = processes.python(f"{__package__}.worker", str(os.getpid()))
    pipe = subprocess.PIPE
    with subprocess.Popen(command, bufsize=0, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as worker:
        (feeder := threading.Thread(target=feed, daemon=True)).start()
        try:
            yield
            feeder.join()
        finally:
            worker.kill()
            feeder.join()
