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
from twinpath.sdk.model import Admission, Connection, Demand, Event, EventKind, Outages, Route, State
from twinpath.sdk.pipeline import BATCH_BYTES, Pipeline
from twinpath.v1 import controller_pb2 as pb
from twinpath.v1 import controller_pb2_grpc, resources_pb2

Request = TypeVar("Request")
Response = TypeVar("Response")


class AsyncClient:
    """A client of a controller, for `async with`.

    `connect` and `release` calls that are made together are sent in batches, and carried out in order. Unless `retry`
    is False, a call is retried for up to `timeout` seconds, and is never carried out twice. Any call may raise
    `UnavailableError` or `AccessError`, and one that names an unknown node, link or connection raises `NotFoundError`.
    `address` and `token` default to the variables TWINPATH_CONTROLLER and TWINPATH_TOKEN.

    >>> async def main():
    ...     async with AsyncClient() as client:
    ...         return await client.route(Demand("Seattle", "Palo-Alto"))
    >>> asyncio.run(main()).working.nodes
    ('Seattle', 'Palo-Alto')

    The methods' examples use a blocking `Client` on an idle nsfnet16. With this class, add `await` or `async`.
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
        """Close the channel, which releases the stream-scoped connections. Later calls raise `TwinpathError`."""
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
        """Return an `Admission` with the `connection`, stored and cross-connected, or the `reason` it was blocked.

        Raises `InputError` for an invalid demand, and `ConflictError` if either id was used for a different request.
        If you stop waiting and gave neither id, a connection that is set up later is released for you.

        >>> client.connect(Demand("Seattle", "Houston"), id="video").connection.state
        <State.UP: 'up'>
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
        return wire.get_admission((await self._operate(operation, release_if_late=not (id or request_id))).create)

    async def connect_many(
        self, demands: Iterable[Demand], *, holding_seconds: float | None = None
    ) -> list[Admission | TwinpathError]:
        """Request connections in order. Return for each its `Admission`, or the error that `connect` would raise.

        >>> client.connect_many([Demand("Seattle", "Houston"), Demand("Seattle", "Oslo")])
        [Admission(connection=Connection(...), ...), NotFoundError("unknown node 'Oslo'...")]
        """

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
        """Release a connection and return True. For an unknown id, raise `NotFoundError` unless `missing_ok`.

        >>> client.release("no-such-id", missing_ok=True)
        False
        """
        request = pb.ReleaseConnectionRequest(
            connection_id=id, allow_missing=missing_ok, request_id=secrets.token_urlsafe(12)
        )
        return (await self._operate(pb.Operation(release=request), release_if_late=False)).release.released

    @contextlib.asynccontextmanager
    async def hold(
        self, demand: Demand, *, id: str = "", holding_seconds: float | None = None, stream_scoped: bool = False
    ) -> AsyncIterator[Connection]:
        """Give a `Connection` to an `async with` block, then release it. Raises `BlockedError` if it is blocked."""
        admission = await self.connect(demand, id=id, holding_seconds=holding_seconds, stream_scoped=stream_scoped)
        if admission.connection is None:
            raise BlockedError(admission.reason or "")
        if admission.connection.state is State.RELEASED:
            raise UnavailableError("the connection was made, and released again while the controller was out of reach")
        try:
            yield admission.connection
        finally:
            await self.release(admission.connection.id, missing_ok=True)

    async def _operate(self, operation: pb.Operation, release_if_late: bool) -> pb.OperationResult:
        future: asyncio.Future[pb.OperationResult] = asyncio.get_running_loop().create_future()

        def on_result(result: pb.OperationResult | TwinpathError) -> None:
            if isinstance(result, TwinpathError):
                if not future.done():
                    future.set_exception(result)
            elif not future.done():
                future.set_result(result)
            elif release_if_late and result.create.connection.id:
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
        """Make an idempotent call, retrying while the controller is unavailable."""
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
        """Return the `Route` that `connect` would take now, reserving nothing. Raises `InputError` as it does.

        >>> client.route(Demand("Seattle", "Houston", reach_km=100)).reason
        <BlockReason.OUT_OF_REACH: 'out_of_reach'>
        """
        request = pb.ComputeRouteRequest()
        wire.put_demand(demand, request.demand)
        found = await self._call(self._controller.ComputeRoute, request)
        reason = wire.get_reason(found.block_reason) if found.block_reason else None
        moved = tuple(found.moved_connection_ids)
        return Route(wire.get_path(found.working), wire.get_path(found.backup), reason, found.proven, moved)

    async def get(self, id: str) -> Connection:
        """Return the `Connection` with this id, including its history, or raise `NotFoundError`.

        >>> client.get(client.connect(Demand("Seattle", "Houston")).connection.id).active
        'working'
        """
        response = await self._call(self._controller.GetConnection, pb.GetConnectionRequest(connection_id=id))
        return wire.get_connection(response.connection)

    async def connections(self) -> list[Connection]:
        """Return every `Connection`, oldest first.

        >>> admission = client.connect(Demand("Seattle", "Houston"), id="video")
        >>> [connection.id for connection in client.connections()]
        ['video']
        """
        pages = await self._pages(self._controller.ListConnections, pb.ListConnectionsRequest())
        return [wire.get_connection(connection) for page in pages for connection in page.connections]

    async def link_channels(self) -> list[resources_pb2.LinkChannels]:
        """Return a `LinkChannels` message for each link, with its state and the use of each wavelength.

        >>> len(client.link_channels()[0].channels)
        8
        """
        pages = await self._pages(self._controller.ListLinkChannels, pb.ListLinkChannelsRequest())
        return [link for page in pages for link in page.links]

    async def _pages(self, method: Any, request: Any) -> list[Any]:
        pages = [await self._call(method, request)]
        while pages[-1].next_page_token:
            request.page_token = pages[-1].next_page_token
            pages.append(await self._call(method, request))
        return pages

    async def topology(self) -> resources_pb2.Topology:
        """Return the `Topology` message, with the nodes and links.

        >>> "Seattle" in [node.id for node in client.topology().nodes]
        True
        """
        return (await self._call(self._controller.GetTopology, pb.GetTopologyRequest())).topology

    async def status(self) -> pb.GetStatusResponse:
        """Return a `GetStatusResponse`: the state of the agents and links, and counts of connections and requests.

        >>> client.status().node_count
        16
        """
        return await self._call(self._controller.GetStatus, pb.GetStatusRequest())

    async def watch(
        self, *, after: int | None = None, kinds: Collection[EventKind] = ()
    ) -> AsyncGenerator[Event, None]:
        """Yield each `Event` from now, or from after a sequence number, and resume if the stream breaks.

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
        """Trace every connection through the agents' cross-connect tables, and return the `faults` found.

        With `resync`, each node that has a fault is then sent its whole table again.

        >>> list(client.audit().faults)
        []
        """
        return await self._call(self._controller.AuditNetwork, pb.AuditNetworkRequest(resync=resync))

    async def drain(self, link: str) -> pb.DrainLinkResponse:
        """Take a link out of service. Return the connections that moved off it, and the `stuck` ones that could not.

        >>> list(client.drain("Ithaca-XY").stuck)
        []
        """
        return await self._call(self._controller.DrainLink, pb.DrainLinkRequest(link=link))

    async def undrain(self, link: str) -> None:
        """Put a drained link back in service. No lightpath moves back, and nothing is returned.

        >>> client.undrain("Ithaca-XY")
        """
        await self._call(self._controller.UndrainLink, pb.UndrainLinkRequest(link=link))

    async def predict(
        self, *links: str, nodes: Collection[str] = (), risks: Collection[str] = ()
    ) -> pb.PredictFailureResponse:
        """Return the `impacts` on connections if these links, nodes and risk groups failed. Nothing changes.

        >>> working = client.connect(Demand("Seattle", "Houston"), id="video").connection.working
        >>> [impact.connection.id for impact in client.predict(working.links[0]).impacts]
        ['video']
        """
        failure = resources_pb2.Failure(links=links, nodes=nodes, risks=risks)
        return await self._call(self._controller.PredictFailure, pb.PredictFailureRequest(failure=failure))

    async def cut(self, *links: str, nodes: Collection[str] = (), risks: Collection[str] = ()) -> pb.CutFibresResponse:
        """Cut simulated fibres, and return the `links` cut once recovery has run, or after three seconds.

        Raises `TwinpathError` unless the controller was started with --allow-faults.

        >>> client.cut("Ithaca-XY").links
        ['Ithaca-XY']
        """
        failure = resources_pb2.Failure(links=links, nodes=nodes, risks=risks)
        return await self._call(self._plant.CutFibres, pb.CutFibresRequest(failure=failure))

    async def repair(
        self, *links: str, nodes: Collection[str] = (), risks: Collection[str] = ()
    ) -> pb.RepairFibresResponse:
        """Repair simulated fibres, and return the `links` repaired. Raises as `cut` does.

        >>> client.repair("Ithaca-XY").links
        ['Ithaca-XY']
        """
        failure = resources_pb2.Failure(links=links, nodes=nodes, risks=risks)
        return await self._call(self._plant.RepairFibres, pb.RepairFibresRequest(failure=failure))

    async def light(self) -> dict[int, Outages]:
        """Return what the optical plant has measured at each connection's receivers, by `Connection.number`.

        Raises `TwinpathError` if the controller has no plant, and `UnavailableError` if the plant does not answer.

        >>> with client.hold(Demand("Seattle", "Boulder")) as connection:
        ...     client.light()[connection.number].count
        0
        """
        response = await self._call(self._plant.GetLight, pb.GetLightRequest())
        return {number: wire.get_outages(each) for number, each in sorted(response.connections.items())}
