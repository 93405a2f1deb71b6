"""The asynchronous client."""

import asyncio
import contextlib
import itertools
import os
import secrets
import time
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Iterable
from typing import Any, Self, TypeVar

import grpc

from twinpath.sdk import wire
from twinpath.sdk.channel import DEFAULT_CONTROLLER, FIRST_PAUSE, LONGEST_PAUSE, Tls, open_channel, translate
from twinpath.sdk.errors import BlockedError, InputError, TwinpathError, UnavailableError
from twinpath.sdk.limits import MAX_BATCH
from twinpath.sdk.model import Admission, Connection, Demand, Event, EventKind, Route, State
from twinpath.sdk.pipeline import BATCH_BYTES, Pipeline
from twinpath.v1 import controller_pb2 as pb
from twinpath.v1 import controller_pb2_grpc, resources_pb2

Request = TypeVar("Request")
Response = TypeVar("Response")


class AsyncClient:
    """A connection to a controller, for use in `async with`.

    `connect` and `release` calls that are made together travel in batches, and are carried out in the order
    made. A call that finds the controller away is retried for up to `timeout` seconds, unless `retry` is
    False, and is never carried out twice. Failures raise a `TwinpathError`; being blocked is not a failure.

    `address` and `token` default to the variables TWINPATH_CONTROLLER and TWINPATH_TOKEN.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        token: str | None = None,
        tls: Tls | None = None,
        insecure: bool = False,
        timeout: float = 30.0,
        retry: bool = True,
    ) -> None:
        self.address = address or os.environ.get("TWINPATH_CONTROLLER") or DEFAULT_CONTROLLER
        token = token or os.environ.get("TWINPATH_TOKEN")
        if token and not (token.isascii() and token.isprintable()):
            raise InputError("a token is one line of ASCII characters")
        self._timeout, self._retry_seconds = timeout, timeout if retry else 0.0
        self._closed = False
        self._metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self._channel = open_channel(self.address, tls, bool(token), insecure)
        self._controller = controller_pb2_grpc.ControllerServiceStub(self._channel)
        self._plant = controller_pb2_grpc.PlantServiceStub(self._channel)
        self._pipeline = Pipeline(
            lambda: self._controller.StreamOperations(metadata=self._metadata), self.address, self._retry_seconds
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Hang up. Stream-scoped connections are released; others stay."""
        self._closed = True
        await self._pipeline.close()
        await self._channel.close()

    def _check_open(self) -> None:
        if self._closed:
            raise TwinpathError("the client is closed") from None

    def _explain_cancellation(self) -> None:
        """gRPC ends the calls on a closed channel as if their tasks had been cancelled."""
        if not ((task := asyncio.current_task()) and task.cancelling()):
            self._check_open()

    async def connect(
        self,
        demand: Demand,
        *,
        id: str = "",
        request_id: str = "",
        holding_seconds: float | None = None,
        stream_scoped: bool = False,
    ) -> Admission:
        """Ask for a connection. The answer has either `connection`, stored and lit, or the `reason` it was blocked.

        If you stop waiting and gave neither id, a connection that arrives later is released for you.
        """
        operation = pb.Operation()
        request = operation.create
        wire.put_demand(demand, request.demand)
        request.connection_id, request.request_id = id, request_id or secrets.token_urlsafe(12)
        request.stream_scoped = stream_scoped
        if holding_seconds is not None:
            if not 0 < holding_seconds < 1e10:
                raise InputError(f"the holding time must be a positive number of seconds, not {holding_seconds}")
            wire.put_time(holding_seconds, request.holding_duration)
        return wire.get_admission((await self._operate(operation, tidy=not (id or request_id))).create)

    async def connect_many(
        self, demands: Iterable[Demand], *, holding_seconds: float | None = None
    ) -> list[Admission | TwinpathError]:
        """Ask for many connections, in order. One that fails gives its error in its place, and the rest go on."""

        async def attempt(demand: Demand) -> Admission | TwinpathError:
            try:
                return await self.connect(demand, holding_seconds=holding_seconds)
            except TwinpathError as error:
                return error

        answers: list[Admission | TwinpathError] = []
        remaining = iter(demands)
        while batch := list(itertools.islice(remaining, MAX_BATCH // 4)):
            answers += await asyncio.gather(*map(attempt, batch))
        return answers

    async def release(self, id: str, *, missing_ok: bool = False) -> bool:
        """Release a connection. Returns False only if there was none, and `missing_ok` allowed that."""
        request = pb.ReleaseConnectionRequest(
            connection_id=id, allow_missing=missing_ok, request_id=secrets.token_urlsafe(12)
        )
        return (await self._operate(pb.Operation(release=request), tidy=False)).release.released

    @contextlib.asynccontextmanager
    async def hold(
        self, demand: Demand, *, id: str = "", holding_seconds: float | None = None, stream_scoped: bool = False
    ) -> AsyncIterator[Connection]:
        """Have a connection for the length of a `with` block. Raises `BlockedError` if there is none to be had."""
        admission = await self.connect(demand, id=id, holding_seconds=holding_seconds, stream_scoped=stream_scoped)
        if admission.connection is None:
            raise BlockedError(admission.reason or "")
        if admission.connection.state is State.RELEASED:
            raise UnavailableError("the connection was made, and released again while the controller was out of reach")
        try:
            yield admission.connection
        finally:
            await self.release(admission.connection.id, missing_ok=True)

    async def _operate(self, operation: pb.Operation, tidy: bool) -> pb.OperationResult:
        future: asyncio.Future[pb.OperationResult] = asyncio.get_running_loop().create_future()

        def on_result(result: pb.OperationResult | TwinpathError) -> None:
            if isinstance(result, TwinpathError):
                if not future.done():
                    future.set_exception(result)
            elif not future.done():
                future.set_result(result)
            elif tidy and result.create.connection.id:
                unwanted = pb.ReleaseConnectionRequest(connection_id=result.create.connection.id, allow_missing=True)
                self._pipeline.submit(pb.Operation(release=unwanted), lambda result: None)

        self._check_open()
        if (size := operation.ByteSize()) > BATCH_BYTES:
            raise InputError(f"a request has at most {BATCH_BYTES:,} bytes, and this has {size:,}")
        self._pipeline.submit(operation, on_result)
        try:
            async with asyncio.timeout(self._timeout):
                return await future
        except TimeoutError:
            cause = self._pipeline.last_error or f"the controller at {self.address} did not answer in time"
            raise UnavailableError(f"{cause}; the request may yet be carried out") from None

    async def _call(self, method: "grpc.aio.UnaryUnaryMultiCallable[Request, Response]", request: Request) -> Response:
        """Every call that comes here can be repeated without harm."""
        started, pause = time.monotonic(), FIRST_PAUSE
        while True:
            self._check_open()
            try:
                return await method(
                    request, timeout=self._timeout - (time.monotonic() - started), metadata=self._metadata
                )
            except asyncio.CancelledError:
                self._explain_cancellation()
                raise
            except grpc.aio.AioRpcError as failure:
                error = translate(failure, self.address)
            if not isinstance(error, UnavailableError) or time.monotonic() + 2 * pause - started > self._retry_seconds:
                raise error
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

    async def route(self, demand: Demand) -> Route:
        """What `connect` would do now. Nothing is reserved."""
        request = pb.ComputeRouteRequest()
        wire.put_demand(demand, request.demand)
        found = await self._call(self._controller.ComputeRoute, request)
        reason = wire.get_reason(found.block_reason) if found.block_reason else None
        moved = tuple(found.moved_connection_ids)
        return Route(wire.get_path(found.working), wire.get_path(found.backup), reason, found.proven, moved)

    async def get(self, id: str) -> Connection:
        """One connection, with its history."""
        response = await self._call(self._controller.GetConnection, pb.GetConnectionRequest(connection_id=id))
        return wire.get_connection(response.connection)

    async def connections(self) -> list[Connection]:
        """All connections, oldest first."""
        pages = await self._pages(self._controller.ListConnections, pb.ListConnectionsRequest())
        return [wire.get_connection(connection) for page in pages for connection in page.connections]

    async def link_channels(self) -> list[resources_pb2.LinkChannels]:
        """The wavelength map, link by link."""
        pages = await self._pages(self._controller.ListLinkChannels, pb.ListLinkChannelsRequest())
        return [link for page in pages for link in page.links]

    async def _pages(self, method: Any, request: Any) -> list[Any]:
        pages = [await self._call(method, request)]
        while pages[-1].next_page_token:
            request.page_token = pages[-1].next_page_token
            pages.append(await self._call(method, request))
        return pages

    async def topology(self) -> resources_pb2.Topology:
        """The nodes and links."""
        return (await self._call(self._controller.GetTopology, pb.GetTopologyRequest())).topology

    async def status(self) -> pb.GetStatusResponse:
        """A summary of the controller and its network."""
        return await self._call(self._controller.GetStatus, pb.GetStatusRequest())

    async def watch(
        self, *, after: int | None = None, kinds: Collection[EventKind] = ()
    ) -> AsyncGenerator[Event, None]:
        """Yield events from now, or from after a sequence number, and resume if the stream breaks.

        Raises `EventsMissedError` rather than skip any: after falling far behind, or a controller's restart.
        """
        request = pb.WatchEventsRequest(after_sequence=after, kinds=[wire.KIND_NUMBERS[kind] for kind in kinds])
        failing_since = None
        while True:
            self._check_open()
            call = self._controller.WatchEvents(request, metadata=self._metadata)
            try:
                async for response in call:
                    failing_since, request.after_sequence = None, response.last_sequence
                    for event in response.events:
                        if event.kind in wire.KINDS:
                            yield wire.get_event(event)
            except asyncio.CancelledError:
                self._explain_cancellation()
                raise
            except grpc.aio.AioRpcError as failure:
                error, failing_since = translate(failure, self.address), failing_since or time.monotonic()
                if not isinstance(error, UnavailableError) or time.monotonic() - failing_since >= self._retry_seconds:
                    raise error from None
                await asyncio.sleep(min(FIRST_PAUSE + time.monotonic() - failing_since, LONGEST_PAUSE))
            finally:
                call.cancel()

    async def audit(self, *, resync: bool = False) -> pb.AuditNetworkResponse:
        """Follow every connection through the agents' own tables. `resync` then mends the tables with faults."""
        return await self._call(self._controller.AuditNetwork, pb.AuditNetworkRequest(resync=resync))

    async def drain(self, link: str) -> pb.DrainLinkResponse:
        """Move everything off a link, and say what could not move."""
        return await self._call(self._controller.DrainLink, pb.DrainLinkRequest(link=link))

    async def undrain(self, link: str) -> None:
        """Open a drained link again."""
        await self._call(self._controller.UndrainLink, pb.UndrainLinkRequest(link=link))

    async def predict(
        self, *links: str, nodes: Collection[str] = (), risks: Collection[str] = ()
    ) -> pb.PredictFailureResponse:
        """What a failure of these links, nodes and risk groups would do. Nothing changes."""
        failure = resources_pb2.Failure(links=links, nodes=nodes, risks=risks)
        return await self._call(self._controller.PredictFailure, pb.PredictFailureRequest(failure=failure))

    async def cut(self, *links: str, nodes: Collection[str] = (), risks: Collection[str] = ()) -> pb.CutFibresResponse:
        """Cut simulated fibres, and return when recovery has run."""
        failure = resources_pb2.Failure(links=links, nodes=nodes, risks=risks)
        return await self._call(self._plant.CutFibres, pb.CutFibresRequest(failure=failure))

    async def repair(
        self, *links: str, nodes: Collection[str] = (), risks: Collection[str] = ()
    ) -> pb.RepairFibresResponse:
        """Repair simulated fibres."""
        failure = resources_pb2.Failure(links=links, nodes=nodes, risks=risks)
        return await self._call(self._plant.RepairFibres, pb.RepairFibresRequest(failure=failure))
