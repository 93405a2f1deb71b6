"""Collects cyclic garbage little and often, and never during a recovery.

Python's own trigger counts allocations less frees. Under steady traffic that stays level for long, while the events
and request ids that are kept pile up unexamined, and then one collection takes longer than a recovery may.
"""

import asyncio
import gc
import itertools

from twinpath_controller.server.loop import ControlLoop

YOUNG_SECONDS, FULL_SECONDS = 0.1, 600


async def collect_garbage(loop: ControlLoop) -> None:
    gc.disable()
    gc.freeze()  # What was loaded at the start is never looked through.
    for count in itertools.count(1):
        await asyncio.sleep(YOUNG_SECONDS)
        await loop.after_switchovers()
        gc.collect(1 if count % round(FULL_SECONDS / YOUNG_SECONDS) else 2)
