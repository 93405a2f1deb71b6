"""How Twinpath starts child processes, and keeps them from outliving their parent.

`start` runs a program: a part of a lab, or the controller's `helper`. `pool` gives a study the standard library's pool
of workers. In both, a file in the working folder cannot shadow a module.
"""

import asyncio
import contextlib
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

SAFE_PATH = "PYTHONSAFEPATH"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def python(module: str, *arguments: str) -> list[str]:
    """Return the command line for one of our modules. -P keeps the working folder off the import path."""
    return [sys.executable, "-P", "-m", module, *arguments]


async def start(command: Sequence[str], piped: bool, output: Any = None, **options: Any) -> asyncio.subprocess.Process:
    """`piped` gives the child pipes for its standard input and output. The rest of what it prints goes to `output`."""
    stdin, stdout = (asyncio.subprocess.PIPE,) * 2 if piped else (asyncio.subprocess.DEVNULL, output)
    return await asyncio.create_subprocess_exec(*command, stdin=stdin, stdout=stdout, stderr=output, **options)


@contextlib.contextmanager
def pool(count: int) -> Iterator[Executor]:
    # multiprocessing starts its processes with `python -c`, and offers no way to add -P. This variable does the same.
    previous, os.environ[SAFE_PATH] = os.environ.get(SAFE_PATH, ""), "1"
    workers = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker, (os.getpid(), previous))
    others = set(multiprocessing.active_children())
    try:
        yield workers
    except BaseException:
        # A job may run for minutes, and an executor has no way to stop a job.
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        raise
    finally:
        workers.shutdown(cancel_futures=True)
        os.environ[SAFE_PATH] = previous  # Python takes an empty variable as unset.


def _start_worker(parent: int, safe_path: str) -> None:
    follow_parent(parent)
    # The parent has compiled the same kernels, and has warned already if they cannot be cached.
    logging.getLogger("twinpath_controller.compiled").setLevel(logging.ERROR)
    os.environ[SAFE_PATH] = safe_path  # A script that a plug-in runs may need to import the files beside it.


def follow_parent(parent: int) -> None:
    """Make this process ignore Ctrl-C, and exit when its parent does, even if the parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.3)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
