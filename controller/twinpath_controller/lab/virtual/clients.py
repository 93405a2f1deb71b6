"""Clients of a virtual controller and plant.

The real SDK calls the real server's gRPC methods directly. The classes here stand in for gRPC's channel, streams and
contexts, so the same validation and the same messages are used as in a real lab.
"""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Iterable
from typing import Any, TypeVar, cast

import grpc

from twinpath.sdk.client import AsyncClient
from twinpath.sdk.controllers import SEARCH_SECONDS, Controllers
from twinpath.sdk.errors import TwinpathError, UnavailableError
from twinpath.sdk.model import Event
from twinpath_common.access import Access
from twinpath_common.plant import messages
from twinpath_common.plant.client import CALL_SECONDS, PlantAddress, PlantClient
from twinpath_common.plant.cuts_file import CutsFile
from twinpath_common.topology.links import fibres_of
from twinpath_controller.control.steps import Deliver
from twinpath_controller.lab.virtual.controller import VirtualController
from twinpath_controller.lab.virtual.network import VirtualNetwork
from twinpath_controller.lab.virtual.plant import VirtualPlant
from twinpath_controller.processes.helper import Helper
from twinpath_controller.routing.options import name_of
from twinpath_controller.server.fibre_topics import FibreTopics
from twinpath_controller.server.grpc.service import Service
from twinpath_controller.server.loop import ControlLoop
from twinpath_controller.server.metrics import Metrics
from twinpath_controller.server.operator import Operator
from twinpath_controller.server.plant import PlantLink
from twinpath_controller.server.validation import Validator

T = TypeVar("T")
PLANT_POLL_SECONDS = 1.0


class VirtualPlantClient(PlantClient):
    def __init__(self, plant: VirtualPlant) -> None:
        super().__init__(PlantAddress("127.0.0.1:0"))
        self._process, self.address = plant, "virtual"

    async def _call(self, call: messages.Call, kind: type[T]) -> T:
        plant, deadline = self._process, self._process.now() + CALL_SECONDS
        while plant.is_frozen and plant.now() < deadline:
            await asyncio.sleep(0.01)
        if plant.is_frozen or not plant.is_alive:
            raise UnavailableError("the plant did not answer")
        answer = plant.core.answer(call, plant.now)
        plant.send_notices()
        return cast(T, answer)


class _InProcessHelper(Helper):
    async def call(self, function: Callable[..., T], *arguments: Any, items: AsyncIterable[Any] | None = None) -> T:
        return function(*arguments) if items is None else function(*arguments, [each async for each in items])


class _VirtualControlLoop(ControlLoop):
    """Takes calls and returns their answers. Unlike the server's loop it does not drive the control core."""

    def __init__(self, controller: VirtualController, metrics: Metrics) -> None:
        assert controller.leader
        super().__init__(controller.leader, metrics, None)
        self.wake, self.now, self.helper = controller.wake, controller.now, _InProcessHelper("what-ifs")

    async def paced(self, items: Iterable[T]) -> AsyncIterator[T]:
        for item in items:
            yield item


class _Term:
    """The services of one leader, and the calls that they are serving."""

    def __init__(self, network: VirtualNetwork, controller: VirtualController, validator: Validator) -> None:
        topology, self.calls = network.topology, set[asyncio.Timeout]()
        self.loop = loop = _VirtualControlLoop(controller, Metrics(topology, name_of(controller.settings.routing)))
        fibres = FibreTopics(topology, network.broker.topics, CutsFile(None, fibres_of(topology)), lambda *_: None)
        plant = PlantLink(loop, VirtualPlantClient(network.plant), fibres, allows_faults=True)
        self.service = Service(loop, validator, Operator(loop, plant), Access(), lambda: loop.leader.is_connected)
        self._polling = asyncio.create_task(plant.run(PLANT_POLL_SECONDS))

    def end(self) -> None:
        self._polling.cancel()
        for call in self.calls:
            if not call.expired():
                call.reschedule(0)


class LeaderChannel:
    """Stands in for a gRPC channel to whichever controller leads."""

    def __init__(self, network: VirtualNetwork, validator: Validator) -> None:
        self._network, self._validator = network, validator
        self._term: _Term | None = None
        self._has_leader = asyncio.Event()
        self.watchers: list[asyncio.Queue[Event]] = []
        network.on_turn = self._deliver

    def follow_leader(self) -> None:
        if self._term:
            self._term.end()
        leading = self._network.leading
        self._term = _Term(self._network, leading, self._validator) if leading else None
        self._has_leader.set() if leading else self._has_leader.clear()

    def _deliver(self, step: Deliver) -> None:
        if self._term:
            self._term.loop.deliver(step)
        for event in step.events:
            for watcher in self.watchers:
                watcher.put_nowait(event)

    async def serve(self, method: str, request: Any, context: Any, seconds: float | None = None) -> Any:
        """Run one call. Raises `UnavailableError` if it takes too long, or if the leader is lost first."""
        if term := self._term:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds) as scope:
                    term.calls.add(scope)
                    try:
                        return await getattr(term.service, method)(request, context)
                    finally:
                        term.calls.discard(scope)
        raise UnavailableError("the controller did not answer in time" if term is self._term else "the leader was lost")

    # What the SDK uses of `Controllers`.

    @contextlib.asynccontextmanager
    async def attempt(self, seconds: float = SEARCH_SECONDS) -> AsyncIterator[None]:
        if not self._term:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._has_leader.wait(), min(seconds, SEARCH_SECONDS))
        if not self._term:
            raise UnavailableError("no controller leads")
        yield

    def expects_takeover(self) -> bool:
        return False

    async def close(self) -> None:
        """Do nothing. All clients share the channel, and it ends with the lab."""

    def unary_unary(self, path: str, response_deserializer: Callable[[bytes], Any], **_: Any) -> Any:
        async def call(request: Any, timeout: float) -> Any:
            response = await self.serve(path.rpartition("/")[2], request, _Context(), timeout)
            return response_deserializer(response) if isinstance(response, bytes) else response

        return call

    def unary_stream(self, path: str, **_: Any) -> None:
        """Only watchers would use this, and `VirtualClient.watch` takes its events straight from the control core."""

    def stream_stream(self, path: str, **_: Any) -> Any:
        return lambda: _Stream(self, path.rpartition("/")[2])


class _Context:
    """The server's end of a call."""

    def __init__(self) -> None:
        self.requests, self.responses = asyncio.Queue[Any](), asyncio.Queue[Any]()
        self.read, self.write = self.requests.get, self.responses.put

    def invocation_metadata(self) -> tuple[()]:
        return ()


class _Stream:
    """The client's end of a streaming call."""

    def __init__(self, channel: LeaderChannel, method: str) -> None:
        async def serve() -> None:
            try:
                await channel.serve(method, None, context)
                await context.write(grpc.aio.EOF)
            except TwinpathError as error:
                await context.write(error)

        self._context = context = _Context()
        self.write, self.cancel = context.requests.put, asyncio.create_task(serve()).cancel

    async def read(self) -> Any:
        if isinstance(response := await self._context.responses.get(), TwinpathError):
            raise response
        return response

    async def wait_for_connection(self) -> None:
        """Do nothing. The stream is connected from the start."""

    async def done_writing(self) -> None:
        await self.write(grpc.aio.EOF)


class VirtualClient(AsyncClient):
    def __init__(self, channel: LeaderChannel, timeout: float) -> None:
        self._channel = channel
        self._use(cast(Controllers, channel), timeout, retry=True)
        self.address = "the virtual lab"

    async def watch(self, *, after: int | None = None, kinds: Any = ()) -> AsyncGenerator[Event, None]:
        """Yield every event from now on, through any takeover."""
        self._channel.watchers.append(events := asyncio.Queue[Event]())
        try:
            while True:
                yield await events.get()
        finally:
            self._channel.watchers.remove(events)
