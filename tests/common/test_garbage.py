import asyncio
import gc
import weakref

from twinpath_common import garbage


class Cycle:
    def __init__(self):
        self.itself = self


class Loop:
    def __init__(self):
        self.calm, self.asked = asyncio.Event(), asyncio.Event()

    async def after_switchovers(self):
        self.asked.set()
        await self.calm.wait()


async def test_young_and_old_cycles_are_collected_but_not_during_a_recovery(monkeypatch):
    monkeypatch.setattr(garbage, "YOUNG_SECONDS", 0.001)
    monkeypatch.setattr(garbage, "ALL_SECONDS", 0.05)
    loop = Loop()
    task = asyncio.create_task(garbage.collect_often(loop.after_switchovers))
    try:
        await asyncio.sleep(0)
        old, young = Cycle(), weakref.ref(Cycle())
        await loop.asked.wait()
        assert young()
        loop.calm.set()
        async with asyncio.timeout(30):
            while young():
                await asyncio.sleep(0.001)
            old = weakref.ref(old)
            while old():
                await asyncio.sleep(0.001)
    finally:
        task.cancel()
        gc.unfreeze()
        gc.enable()
