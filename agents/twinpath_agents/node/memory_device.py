"""The device of an agent that has no plant and no driver: a table in memory, with cuts that come over MQTT."""

import asyncio
from collections.abc import AsyncIterator

from google.protobuf.message import DecodeError

from twinpath.v1.agent_pb2 import Fibres
from twinpath_agents.node.device import Changes, DeviceTable, Light, SimulatedDevice
from twinpath_agents.node.table import Table


class MemoryDevice(SimulatedDevice):
    keeps_table, poll_seconds = False, None

    def __init__(self, node: str) -> None:
        super().__init__(node)
        self.table = Table()
        self.fibres = Fibres(version=1)
        self._changed = asyncio.Event()

    def take_fibres(self, payload: bytes) -> bool:
        """Take a message that lists the cut fibres. Return False if it is garbled or outdated."""
        try:
            fibres = Fibres.FromString(payload)
        except DecodeError:
            return False
        if fibres.version >= self.fibres.version:
            self.fibres = fibres
            self._changed.set()
        return self.fibres is fibres

    async def light(self) -> AsyncIterator[Light]:
        while True:
            self._changed.clear()
            yield Light(list(self.fibres.cut_links))
            await self._changed.wait()

    async def read(self) -> DeviceTable:
        return self.table.read()

    async def apply(self, changes: Changes) -> None:
        self.table.apply(changes)
        # This device is never told of releases, so it forgets a selector when the selector loses its input.
        for cross_connect in changes.disconnect:
            if not self.table.selectors.get(cross_connect.connection):
                self.table.selectors.pop(cross_connect.connection, None)
