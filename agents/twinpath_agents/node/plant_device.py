"""The device driver for one node of the optical plant, and the messages that it exchanges with the plant."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING

import msgspec

from twinpath.sdk.errors import TwinpathError
from twinpath_agents.node.device import Changes, DeviceTable, Light, RefusedError, SimulatedDevice

if TYPE_CHECKING:
    from websockets.asyncio.client import ClientConnection

    from twinpath_common.plant.client import PlantAddress

PATH = "/device"


class Attach(msgspec.Struct, array_like=True):
    node: str
    last_table: DeviceTable


class Attached(msgspec.Struct, array_like=True):
    error: str = ""
    switch_seconds: float = 0.0
    control_delay: float = 0.0
    light_is_instant: bool = False


class Request(msgspec.Struct, array_like=True):
    number: int
    changes: Changes | None
    """The changes to apply, or None to read the table."""


class Result(msgspec.Struct, array_like=True):
    number: int
    error: str = ""
    table: DeviceTable | None = None
    is_refusal: bool = False


class Notice(msgspec.Struct, array_like=True):
    light: Light | None
    results: list[Result]


_encode, _decode = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(Notice).decode


class PlantDevice(SimulatedDevice):
    senses_receivers, poll_seconds = True, None

    def __init__(self, node: str, plant: "PlantAddress") -> None:
        super().__init__(node)
        self.last_table: Callable[[], DeviceTable] = DeviceTable
        """Returns the table to give back to a plant that has restarted. Real optics would have kept their table."""
        self._plant, self._numbers = plant, itertools.count()
        self._socket: ClientConnection | None = None
        self._waiting: dict[int, asyncio.Future[Result]] = {}

    async def light(self) -> AsyncIterator[Light]:
        from websockets.exceptions import ConnectionClosed

        self._socket = socket = await self._plant.open(PATH)
        try:
            await socket.send(_encode(Attach(self.node, self.last_table())))
            attached = msgspec.msgpack.decode(await socket.recv(decode=False), type=Attached)
            if attached.error:
                raise TwinpathError(attached.error)
            self.switch_seconds, self.simulated_delay = attached.switch_seconds, attached.control_delay
            self.light_is_instant = attached.light_is_instant
            self.overlaps_changes = self.switch_seconds > 0  # If changes take no time, merging them is quicker.
            while True:
                notice = _decode(await socket.recv(decode=False))
                if notice.light:
                    yield notice.light
                for result in notice.results:
                    if (waiting := self._waiting.pop(result.number, None)) and not waiting.done():
                        waiting.set_result(result)
        except ConnectionClosed:
            raise TwinpathError(f"the plant at {self._plant.address} hung up") from None
        finally:
            socket.transport.abort()
            self._waiting.clear()

    async def read(self) -> DeviceTable:
        return (await self._request(None)).table or DeviceTable()

    async def apply(self, changes: Changes) -> None:
        await self._request(changes)

    async def _request(self, changes: Changes | None) -> Result:
        assert self._socket
        self._waiting[number := next(self._numbers)] = waiting = asyncio.get_running_loop().create_future()
        await self._socket.send(_encode(Request(number, changes)))
        result: Result = await waiting
        if result.error:
            raise (RefusedError if result.is_refusal else TwinpathError)(result.error)
        return result
