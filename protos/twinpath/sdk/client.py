"""The asynchronous client."""

import asyncio
import contextlib
import itertools
import os
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Mapping
from typing import Any, Self, TypeVar, cast

import grpc

from twinpath.sdk import arguments, messages, wire
from twinpath.sdk.arguments import Id, Names
from twinpath.sdk.channel import DEFAULT_CONTROLLER, FIRST_PAUSE, LONGEST_PAUSE, Tls, loop_time, open_channel
from twinpath.sdk.controllers import Controllers
from twinpath.sdk.errors import BlockedError, InputError, TwinpathError, UnavailableError
from twinpath.sdk.following import follow
from twinpath.sdk.limits import MAX_BATCH
from twinpath.sdk.model import (
    NO_LABELS,
    Admission,
    Connection,
    Demand,
    Event,
    EventKind,
    LinkStatus,
    Outages,
    Route,
    State,
)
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
    An invalid argument raises `InputError`. One string may stand for a list of names, and a `Connection` for its id.
    `address` may name several controllers, with commas between them. Calls then go to whichever leads, and follow a
    takeover even if `retry` is False.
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
        metadata = (("authorization", f"Bearer {token}"),) if token else ()
        controllers = Controllers(self.address, lambda each: open_channel(each, tls, bool(token), insecure), metadata)
        self._use(controllers, timeout, retry)

    def _use(self, controllers: Controllers, timeout: float, retry: bool) -> None:
        self._controllers, channel = controllers, cast(grpc.aio.Channel, controllers)
        self._controller = controller_pb2_grpc.ControllerServiceStub(channel)
        self._plant = controller_pb2_grpc.PlantServiceStub(channel)
        self._timeout, self._retry, self._closed = timeout, retry, False
        self._pipeline = Pipeline(self._controller.StreamOperations, self._controllers, self._may_retry)

    def _may_retry(self, error: TwinpathError, waited: float) -> bool:
        wanted = self._retry or self._controllers.expects_takeover()
        return wanted and isinstance(error, UnavailableError) and waited < self._timeout

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the channel, which releases the stream-scoped connections. Later calls raise `TwinpathError`."""
        self._closed = True
        await self._pipeline.close()
        await self._controllers.close()

    async def connect(
        self,
        demand: Demand,
        *,
        id: str = "",
        request_id: str = "",
        holding_seconds: float | None = None,
        stream_scoped: bool = False,
        labels: Mapping[str, str] = NO_LABELS,
        working: Names = (),
        backup: Names = (),
        wavelength: int | None = None,
        source_port: str | None = None,
        destination_port: str | None = None,
    ) -> Admission:
        """Return an `Admission` with the `connection`, stored and cross-connected, or the `reason` it was blocked.

        `working` and `backup` are explicit routes, as nodes or as links. The algorithm chooses what is left out.
        `source_port` and `destination_port` name the add/drop ports to end on, as those nodes' drivers know them.
        Raises `InputError` for an invalid demand or route, and `ConflictError` if an id was used for another request.
        If the call is cancelled or times out, and has no `id` or `request_id`, any connection it makes is released.

        >>> client.connect(Demand("Seattle", "Houston"), id="video").connection.state
        <State.UP: 'up'>
        """
        operation = pb.Operation()
        request = operation.create
        messages.put_route(demand, working, backup, wavelength, request)
        messages.put_ports(source_port, destination_port, request)
        request.request_id, request.stream_scoped = messages.request_id(request_id), stream_scoped
        if id:
            request.connection_id = arguments.connection_id(id)
        if labels:
            request.labels.update(arguments.labels(labels))
        if holding_seconds is not None:
            wire.put_time(arguments.holding_seconds(holding_seconds), request.holding_duration)
        return wire.get_admission((await self._operate(operation, release_if_late=not (id or request_id))).create)

    async def connect_many(
        self, demands: Iterable[Demand], *, holding_seconds: float | None = None
    ) -> list[Admission | TwinpathError]:
        """Request connections in order. Return for each its `Admission`, or the error that `connect` would raise.

        >>> client.connect_many([Demand("Seattle", "Houston"), Demand("Seattle", "Oslo")])
        [Admission(connection=Connection(...), ...), NotFoundError("unknown node 'Oslo'...")]
        """
        several = [demands] if isinstance(demands, Demand) else demands
        return await _each(lambda demand: self.connect(demand, holding_seconds=holding_seconds), several)

    async def release(self, id: Id, *, missing_ok: bool = False) -> bool:
        """Release a connection and return True. An unknown id raises `NotFoundError`, or is False with `missing_ok`.

        >>> client.release("no-such-id", missing_ok=True)
        False
        """
        request = pb.ReleaseConnectionRequest(
            connection_id=arguments.connection_id(id), allow_missing=missing_ok, request_id=messages.request_id()
        )
        return (await self._operate(pb.Operation(release=request), release_if_late=False)).release.released

    async def release_many(self, ids: Iterable[Id], *, missing_ok: bool = False) -> list[bool | TwinpathError]:
        """Release connections in order. Return for each what `release` would, or the error that it would raise.

        >>> admissions = client.connect_many([Demand("Seattle", "Houston"), Demand("Boulder", "Ithaca")])
        >>> client.release_many(client.connections())
        [True, True]
        """
        several = [ids] if isinstance(ids, str | Connection | Admission) else ids
        return await _each(lambda id: self.release(id, missing_ok=missing_ok), several)

    async def update(
        self,
        /,
        id: Id,
        *,
        labels: Mapping[str, str | None] = NO_LABELS,
        request_id: str = "",
        working: Names = (),
        backup: Names = (),
        wavelength: int | None = None,
        **changes: Any,
    ) -> Admission:
        """Change a connection, all or nothing. Return an `Admission` with the `connection` or a block `reason`.

        `changes` are fields of its `Demand`, other than the ends, and `holding_seconds`, which counts from now.
        None clears a constraint or the holding time, and removes a label. `working`, `backup` and `wavelength` are an
        explicit route to move it to, as for `connect`. Raises as `connect` does.

        >>> admission = client.connect(Demand("Seattle", "Houston", "none"))
        >>> changed = client.update(admission, protection="dedicated", labels={"team": "video"}).connection
        >>> changed.state, changed.labels
        (<State.UP: 'up'>, {'team': 'video'})
        """
        request = messages.update(id, labels, request_id, changes)
        messages.put_explicit(working, backup, wavelength, request)
        return wire.get_admission(await self._call(self._controller.UpdateConnection, request))

    async def switch(self, id: Id, *, request_id: str = "") -> Admission:
        """Move a connection's traffic to its other lightpath, where it stays. Return its `Admission`.

        Raises `TwinpathError` unless the connection is up, with a backup that is not on a drained link; or if a
        device refuses.

        >>> client.switch(client.connect(Demand("Seattle", "Houston"))).connection.active
        'backup'
        """
        request = pb.SwitchConnectionRequest(
            connection_id=arguments.connection_id(id), request_id=messages.request_id(request_id)
        )
        done = await self._call(self._controller.SwitchConnection, request)
        return Admission(
            wire.get_connection(done.connection), moved=(*done.moved_connection_ids,), repeated=done.repeated
        )

    async def reroute(self, id: Id, *, request_id: str = "") -> Admission:
        """Move a connection to the best lightpaths that are free now, if they are better. Return its `Admission`.

        Its `rerouted` has the connection's id if it has moved, and is otherwise empty. If a device refused the
        move, its `description` says so.

        >>> detour = ["Seattle", "San-Diego", "Palo-Alto"]
        >>> answer = client.reroute(client.connect(Demand("Seattle", "Palo-Alto"), id="video", working=detour))
        >>> answer.rerouted, answer.connection.working.nodes
        (('video',), ('Seattle', 'Palo-Alto'))
        """
        request = pb.RerouteConnectionRequest(
            connection_id=arguments.connection_id(id), request_id=messages.request_id(request_id)
        )
        done = await self._call(self._controller.RerouteConnection, request)
        answer = Admission(wire.get_connection(done.connection), repeated=done.repeated)
        answer.rerouted, answer.description = (request.connection_id,) if done.rerouted else (), done.description
        return answer

    @contextlib.asynccontextmanager
    async def hold(
        self,
        demand: Demand,
        *,
        id: str = "",
        holding_seconds: float | None = None,
        stream_scoped: bool = False,
        **more: Any,
    ) -> AsyncIterator[Connection]:
        """Return an async context manager that gives a `Connection`, and releases it at the end of the block.

        It takes the arguments of `connect` and raises as that does, or raises `BlockedError` if the demand is blocked.
        """
        admission = await self.connect(
            demand, id=id, holding_seconds=holding_seconds, stream_scoped=stream_scoped, **more
        )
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

        if self._closed:
            raise TwinpathError("the client is closed")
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
        started, pause = loop_time(), FIRST_PAUSE
        while True:
            try:
                async with self._controllers.attempt(started + self._timeout - loop_time()):
                    return await method(request, timeout=started + self._timeout - loop_time())
            except UnavailableError as error:
                if not self._may_retry(error, loop_time() + 2 * pause - started):
                    raise
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

    async def route(
        self,
        demand: Demand,
        *,
        working: Names = (),
        backup: Names = (),
        wavelength: int | None = None,
        source_port: str | None = None,
        destination_port: str | None = None,
    ) -> Route:
        """Return the `Route` that `connect` would take now, reserving nothing. Raises `InputError` as it does.

        >>> client.route(Demand("Seattle", "Houston", reach_km=100)).reason
        <BlockReason.OUT_OF_REACH: 'out_of_reach'>
        """
        request = pb.ComputeRouteRequest()
        messages.put_route(demand, working, backup, wavelength, request)
        messages.put_ports(source_port, destination_port, request)
        found = await self._call(self._controller.ComputeRoute, request)
        reason = wire.get_reason(found.block_reason) if found.block_reason else None
        moved = tuple(found.moved_connection_ids)
        route = Route(wire.get_path(found.working), wire.get_path(found.backup), reason, found.proven, moved)
        route.description, route.bottleneck = found.description, tuple(found.bottleneck)
        route.rerouted = tuple(found.rerouted_connection_ids)
        return route

    async def get(self, id: Id) -> Connection:
        """Return the `Connection` with this id, including its history, or raise `NotFoundError`.

        >>> client.get(client.connect(Demand("Seattle", "Houston")).connection.id).active
        'working'
        """
        request = pb.GetConnectionRequest(connection_id=arguments.connection_id(id))
        return wire.get_connection((await self._call(self._controller.GetConnection, request)).connection)

    async def connections(
        self,
        *,
        state: Names = (),
        protection: Names = (),
        link: Names = (),
        node: Names = (),
        labels: Mapping[str, str] = NO_LABELS,
    ) -> list[Connection]:
        """Return each `Connection` that passes every filter given, oldest first.

        A filter with several values matches any of them, but all the `labels` must match. `link` and `node` match the
        working lightpath, the backup or the home.

        >>> admission = client.connect(Demand("Seattle", "Houston"), id="video")
        >>> [connection.id for connection in client.connections(state="up", node="Houston")]
        ['video']
        """
        pages = await self._pages(
            self._controller.ListConnections, messages.listing(state, protection, link, node, labels)
        )
        return [wire.get_connection(connection) for page in pages for connection in page.connections]

    async def links(self) -> list[LinkStatus]:
        """Return a `LinkStatus` for each link, in the topology's order.

        >>> client.links()[0].channels
        {'free': 8, 'working': 0, 'dedicated': 0, 'shared': 0}
        """
        return list(map(wire.get_link, await self.link_channels()))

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

    async def watch(self, *, after: int | None = None, kinds: Names = ()) -> AsyncGenerator[Event, None]:
        """Yield each `Event` from now, or from after a sequence number, and resume if the stream breaks.

        Raises `EventsMissedError` rather than skip any: after falling far behind, or a controller's restart.
        """
        wanted = [wire.KIND_NUMBERS[kind] for kind in arguments.members("kind of event", EventKind, kinds)]
        request = pb.WatchEventsRequest(after_sequence=after, kinds=wanted)
        failing_since = None
        while True:
            try:
                async with self._controllers.attempt():
                    call = self._controller.WatchEvents(request)
                    try:
                        async for response in call:
                            failing_since, request.after_sequence = None, response.last_sequence
                            for event in response.events:
                                if event.kind in wire.KINDS:
                                    yield wire.get_event(event)
                    finally:
                        call.cancel()
            except UnavailableError as error:
                failing_since = failing_since or loop_time()
                if not self._may_retry(error, waited := loop_time() - failing_since):
                    raise
                await asyncio.sleep(min(FIRST_PAUSE + waited, LONGEST_PAUSE))

    def follow(self, *, labels: Mapping[str, str] = NO_LABELS) -> AsyncGenerator[Connection, None]:
        """Yield every `Connection` that has these labels, as it is now, and then again whenever it changes.

        One that ends, or loses the labels, comes a last time with the state `released`. After a gap, a restart or a
        takeover, it yields what differs. So a dictionary that is kept from it is always whole. Once it has begun, it
        waits for the controller however long that is away, and logs a warning meanwhile.
        """
        return follow(self, arguments.labels(labels))

    async def audit(self, *, resync: bool = False) -> pb.AuditNetworkResponse:
        """Trace every connection through the cross-connect tables. Return an `AuditNetworkResponse` with the `faults`.

        With `resync`, each node that has a fault is then sent its whole table again.

        >>> list(client.audit().faults)
        []
        """
        return await self._call(self._controller.AuditNetwork, pb.AuditNetworkRequest(resync=resync))

    async def drain(self, link: Names = (), *more: Names, nodes: Names = ()) -> pb.DrainLinkResponse:
        """Move all lightpaths off these links, and off every link of `nodes`, and take the links out of service.

        Return a `DrainLinkResponse` with the `moved_connection_ids`, and the lightpaths that are `stuck` on the links.

        >>> list(client.drain("Ithaca-XY").stuck)
        []
        """
        return await self._call(self._controller.DrainLink, pb.DrainLinkRequest(**messages.drain(link, more, nodes)))

    async def undrain(self, link: Names = (), *more: Names, nodes: Names = ()) -> pb.UndrainLinkResponse | None:
        """End every drain of these links, and the drains of `nodes`. No lightpath moves back.

        Return None if all their links are back in service. If another drain still covers some, return an
        `UndrainLinkResponse` that lists those in `still_drained`.

        >>> client.undrain("Ithaca-XY")
        """
        done = await self._call(
            self._controller.UndrainLink, pb.UndrainLinkRequest(**messages.drain(link, more, nodes))
        )
        return done if done.still_drained else None

    async def reload(self, *, dry_run: bool = False) -> pb.ReloadTopologyResponse:
        """Have the controller read its topology file again. Return a `ReloadTopologyResponse` with what has changed.

        Raises `TwinpathError`, and changes nothing, if the file is not valid or does not fit the connections.

        >>> list(client.reload(dry_run=True).added)
        []
        """
        return await self._call(self._controller.ReloadTopology, pb.ReloadTopologyRequest(dry_run=dry_run))

    async def predict(self, *links: Names, nodes: Names = (), risks: Names = ()) -> pb.PredictFailureResponse:
        """Return a `PredictFailureResponse` with the `impacts` if these links, nodes and SRLGs failed. Cut nothing.

        >>> working = client.connect(Demand("Seattle", "Houston"), id="video").connection.working
        >>> [impact.connection.id for impact in client.predict(working.links[0]).impacts]
        ['video']
        """
        failure = messages.failure(links, nodes, risks)
        return await self._call(self._controller.PredictFailure, pb.PredictFailureRequest(failure=failure))

    async def cut(self, *links: Names, nodes: Names = (), risks: Names = ()) -> pb.CutFibresResponse:
        """Cut simulated fibres. Return a `CutFibresResponse` with the `links` and the `impacts` on connections.

        It waits up to three seconds for recovery. Raises `TwinpathError` unless the controller has --allow-faults.

        >>> client.cut("Ithaca-XY").links
        ['Ithaca-XY']
        """
        failure = messages.failure(links, nodes, risks)
        return await self._call(self._plant.CutFibres, pb.CutFibresRequest(failure=failure))

    async def repair(
        self, *links: Names, nodes: Names = (), risks: Names = (), all: bool = False
    ) -> pb.RepairFibresResponse:
        """Repair these fibres, or `all`. Return a `RepairFibresResponse` with the `links`. Raises as `cut` does.

        >>> client.repair("Ithaca-XY").links
        ['Ithaca-XY']
        """
        failure = messages.failure(links, nodes, risks)
        return await self._call(self._plant.RepairFibres, pb.RepairFibresRequest(failure=failure, all=all))

    async def light(self) -> dict[int, Outages]:
        """Return the `Outages` that the optical plant measured at each connection's receivers, by `Connection.number`.

        Raises `TwinpathError` if the controller has no plant, and `UnavailableError` if the plant does not answer.

        >>> with client.hold(Demand("Seattle", "Boulder")) as connection:
        ...     client.light()[connection.number].count
        0
        """
        response = await self._call(self._plant.GetLight, pb.GetLightRequest())
        return {number: wire.get_outages(each) for number, each in sorted(response.connections.items())}


async def _each(
    call: Callable[[Request], Awaitable[Response]], items: Iterable[Request]
) -> list[Response | TwinpathError]:
    async def attempt(item: Request) -> Response | TwinpathError:
        try:
            return await call(item)
        except TwinpathError as error:
            return error

    answers: list[Response | TwinpathError] = []
    remaining = iter(items)
    while batch := list(itertools.islice(remaining, MAX_BATCH // 4)):
        answers += await asyncio.gather(*map(attempt, batch))
    return answers
