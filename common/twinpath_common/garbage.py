"""Every adjustment that Twinpath makes to Python's garbage collector.

A collection stops the whole process, and a full one can take longer than a recovery may. Most of what a process loads
at its start lives until its end, so examining that is wasted time.
"""

import atexit
import contextlib
import gc
import time
from collections.abc import Awaitable, Callable, Iterator

YOUNG_SECONDS, ALL_SECONDS, YOUNG_OBJECTS = 0.1, 600, 2_000
SELDOM = 50_000


def pause() -> None:
    """Stop collecting, while the process loads something that makes many objects and no garbage."""
    gc.disable()


def resume() -> None:
    """Go back to Python's own collection, and collect everything now. That frees an earlier term's control core."""
    if not gc.isenabled():
        gc.unfreeze()
        gc.collect()
        gc.enable()


def keep_all() -> None:
    """Never examine the objects that exist now."""
    gc.freeze()


@contextlib.contextmanager
def loading() -> Iterator[None]:
    """Collect nothing during an import, which saves a sixth of a short command's time."""
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()


def tune_for_a_command() -> None:
    """Collect seldom, and not at the exit. Examining what numba's import makes would take a third of a short run."""
    gc.set_threshold(SELDOM)
    atexit.register(gc.freeze)


@contextlib.contextmanager
def collecting_seldom() -> Iterator[None]:
    """For a virtual lab and for the compiler. Python's usual rate of collection would take a tenth of their time."""
    usual = gc.get_threshold()
    gc.set_threshold(SELDOM, 20, 20)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


async def collect_often(until_calm: Callable[[], Awaitable[None]]) -> None:
    """For a leading controller: collect little and often, and only when `until_calm` has returned.

    Python's own trigger counts allocations less frees. Under steady traffic that count stays level, while the events
    and request ids that are kept pile up unexamined. One collection then has to examine them all.
    """
    import asyncio  # Every command loads this module, and most have no use for asyncio.

    gc.disable()
    gc.freeze()
    all_due = time.monotonic() + ALL_SECONDS
    while True:
        await asyncio.sleep(YOUNG_SECONDS)
        await until_calm()
        if is_due := time.monotonic() > all_due:
            all_due = time.monotonic() + ALL_SECONDS
        gc.collect(2 if is_due else 1)


def collect_if_many_are_young() -> None:
    """For a long reader. Between two runs of `collect_often` it can make too many objects to examine quickly."""
    if gc.get_count()[0] > YOUNG_OBJECTS:
        gc.collect(1)
