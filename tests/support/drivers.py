"""Drivers for tests. `Roadm` keeps its table in a folder, in which a test also puts what the hardware is to do.

| File in roadm-NODE/ | Means |
|---|---|
| `dark` | These links have no light |
| `dead` | The receivers on these links have no light |
| `foreign` | `LINK:WAVELENGTH` is someone else's |
| `ports` | It has only this many add/drop ports |
| `mood` | `fail`, `slow` or `hang` in each `apply` |
"""

import asyncio
import json
import pickle
from pathlib import Path

from twinpath_agents import CrossConnect, Device, Light, RefusedError
from twinpath_agents.node.table import Table


class Roadm(Device):
    switch_seconds = 0.02

    def __init__(self, node):
        super().__init__(node)
        self.folder = Path(f"roadm-{node}")
        self.folder.mkdir(exist_ok=True)
        self.note("start", self.options)

    def words(self, name):
        return (self.folder / name).read_text().split() if (self.folder / name).exists() else []

    def note(self, *call):
        with (self.folder / "calls").open("a") as file:
            print(json.dumps(call), file=file)

    def table(self):
        return pickle.loads((self.folder / "table").read_bytes()) if (self.folder / "table").exists() else Table()

    def sense(self):
        ends = (each for each in self.table().read().cross_connects if not each.other_link)
        receivers = [(each, each.link not in self.words("dead") + self.words("dark")) for each in ends]
        return Light(self.words("dark"), receivers if self.senses_receivers else [])

    async def light(self):
        self.note("light", self.grid, self.links)
        last = None
        while True:
            if last != (last := self.sense()):
                yield last
            await asyncio.sleep(0.02)

    async def read(self):
        self.note("read", self.grid, self.links)
        table = self.table().read()
        table.foreign = [(link, int(n)) for link, n in (word.split(":") for word in self.words("foreign"))]
        table.cross_connects += [CrossConnect(0, wavelength, link) for link, wavelength in table.foreign]
        return table

    async def apply(self, changes):
        self.note("apply", changes.connect, changes.disconnect, changes.ports)
        if (mood := "".join(self.words("mood"))) == "fail":
            raise OSError("the switch is on fire")
        await asyncio.sleep({"": 0, "slow": 7, "hang": 999}[mood] + self.switch_seconds * bool(changes.connect))
        (table := self.table()).apply(changes)
        ends = [each for each in table.read().cross_connects if not each.other_link]
        if changes.connect and any(len(ends) > int(word) for word in self.words("ports")):
            raise RefusedError("no transponder\nis free")
        (self.folder / "table.new").write_bytes(pickle.dumps(table))
        (self.folder / "table.new").replace(self.folder / "table")

    async def close(self):
        self.note("close")


class Sensing(Roadm):
    senses_receivers = True


class Late(Sensing):
    """It looks at its receivers only now and then, so a new one is reported after `apply` has returned."""

    async def light(self):
        last = None
        while True:
            seen = self.sense()
            await asyncio.sleep(0.3 * bool(last))
            if last != (last := seen):
                yield seen


class Silent(Sensing):
    def sense(self):
        return Light()


class Forgetful(Roadm):
    async def apply(self, changes):
        changes.disconnect = changes.disconnect if not changes.connect else []
        await super().apply(changes)


class OneAtATime(Roadm):
    switch_seconds, lock = 0.6, asyncio.Lock()

    async def apply(self, changes):
        async with self.lock:
            await super().apply(changes)


class CannotSelect(Roadm):
    """It fails while another of its calls is under way, and cannot be read from then on."""

    switch_seconds, has_failed = 0.3, False

    async def apply(self, changes):
        if changes.select and not changes.connect:
            self.has_failed = True
            raise OSError("the selector is stuck")
        await super().apply(changes)

    async def read(self):
        if self.has_failed:
            raise OSError("it does not answer")
        return await super().read()


class RefusesLate(Roadm):
    async def apply(self, changes):
        await super().apply(changes)
        if changes.select:
            raise RefusedError("too late")


class OwnNames(Roadm):
    """As a driver for an earlier release may be: it has attributes of its own with the names that were added since."""

    def __init__(self, node):
        self.links = self.options = {"own": 1}
        super().__init__(node)

    async def apply(self, changes):
        assert self.links == self.options == {"own": 1}
        await super().apply(changes)

    def close(self):
        self.note("close")


class NotADevice:
    pass
