"""Lets a long-running command shut down cleanly on a signal."""

import asyncio
import os
import signal
from collections.abc import Awaitable, Callable
from typing import TypeVar

T = TypeVar("T")


def stop_event() -> asyncio.Event:
    """An event that Ctrl-C and SIGTERM set."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def on_hangup(action: Callable[[], object], stop: asyncio.Event) -> None:
    """Call `action` at each SIGHUP, unless that means that the process's terminal has closed. Then set `stop`."""
    terminals = list(filter(os.isatty, (0, 1, 2)))
    asyncio.get_running_loop().add_signal_handler(
        signal.SIGHUP, lambda: action() if all(map(os.isatty, terminals)) else stop.set()
    )


async def unless_stopped(work: Awaitable[T], stop: asyncio.Event) -> T | None:
    """Await `work`, or cancel it and return None when `stop` is set."""
    task, stopped = asyncio.ensure_future(work), asyncio.create_task(stop.wait())
    try:
        await asyncio.wait([task, stopped], return_when=asyncio.FIRST_COMPLETED)
    finally:
        stopped.cancel()
        task.cancel()
        await asyncio.wait([task])
    return None if task.cancelled() else task.result()
