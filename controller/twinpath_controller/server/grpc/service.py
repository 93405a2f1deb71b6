"""The leader's gRPC services. Each method checks its message and passes it on, or raises `TwinpathError`."""

import asyncio
from collections.abc import Callable
from typing import Any

import grpc

from twinpath.sdk import wire
from twinpath.sdk.errors import OverloadError, no_connection
from twinpath.sdk.model import Admission
from twinpath.v1 import controller_pb2 as pb
from twinpath.v1 import resources_pb2
from twinpath_common.access import Access
from twinpath_controller.control.tickets import StoppingError
from twinpath_controller.server.grpc import responses
from twinpath_controller.server.grpc.access import authorization_of
from twinpath_controller.server.grpc.operation_stream import OperationStream
from twinpath_controller.server.loop import ControlLoop
from twinpath_controller.server.operator import Operator
from twinpath_controller.server.reloader import Reloader
from twinpath_controller.server.validation import Validator, invalid, required_id

Context = grpc.aio.ServicerContext[Any, Any]

MAX_STREAMS = 256
EVENTS_PER_RESPONSE = 500


class Service:
    """Both of the services in controller.proto."""

    def __init__(
        self,
        loop: ControlLoop,
        validator: Validator,
        operator: Operator,
        access: Access,
        is_connected: Callable[[], bool],
    ) -> None:
        self._loop, self._control, self.validator, self.operator = loop, loop.control, validator, operator
        self.access, self._is_connected = access, is_connected
        self._streams: set[OperationStream] = set()
        self._watchers = 0
        self.reloader: Reloader | None = None

    def end_streams(self) -> None:
        for stream in self._streams:
            stream.wake()

    async def _await_agents(self) -> None:
        """Wait for the agents after a start. Until they have been heard, every state reads worse than it is."""
        await self._loop.until(
            lambda: not self._control.queries.is_waiting_for_agents(), 2 * self._control.policy.ack_timeout
        )

    async def CreateConnection(
        self, request: pb.CreateConnectionRequest, context: Context
    ) -> pb.CreateConnectionResponse:
        response = pb.CreateConnectionResponse()
        wire.put_admission(await self._loop.call(self.validator.create(request)), response, self._loop.put_path)
        return response

    async def ReleaseConnection(
        self, request: pb.ReleaseConnectionRequest, context: Context
    ) -> pb.ReleaseConnectionResponse:
        return pb.ReleaseConnectionResponse(released=await self._loop.call(self.validator.release(request)))

    async def UpdateConnection(
        self, request: pb.UpdateConnectionRequest, context: Context
    ) -> pb.UpdateConnectionResponse:
        response = pb.UpdateConnectionResponse()
        wire.put_admission(await self.operator.edit(self.validator.update(request)), response, self._loop.put_path)
        return response

    async def SwitchConnection(
        self, request: pb.SwitchConnectionRequest, context: Context
    ) -> pb.SwitchConnectionResponse:
        done = await self.operator.edit(self.validator.switch(request))
        assert done.connection
        response = pb.SwitchConnectionResponse(moved_connection_ids=done.moved, repeated=done.repeated)
        wire.put_connection(done.connection, response.connection, self._loop.put_path)
        return response

    async def RerouteConnection(
        self, request: pb.RerouteConnectionRequest, context: Context
    ) -> pb.RerouteConnectionResponse:
        done = await self.operator.edit(self.validator.reroute(request))
        assert done.connection
        response = pb.RerouteConnectionResponse(
            rerouted=bool(done.rerouted), repeated=done.repeated, description=done.description
        )
        wire.put_connection(done.connection, response.connection, self._loop.put_path)
        return response

    async def ComputeRoute(self, request: pb.ComputeRouteRequest, context: Context) -> pb.ComputeRouteResponse:
        plan: Admission = await self._loop.call(self.validator.compute(request))
        response = pb.ComputeRouteResponse(
            proven=plan.proven,
            moved_connection_ids=plan.moved,
            rerouted_connection_ids=plan.rerouted,
            description=plan.description,
            bottleneck=plan.bottleneck,
        )
        if plan.reason:
            response.outcome, response.block_reason = (resources_pb2.OUTCOME_BLOCKED, wire.REASON_NUMBERS[plan.reason])
        elif plan.connection:
            response.outcome = resources_pb2.OUTCOME_ROUTED
            self._loop.put_path(plan.connection.working, response.working)
            self._loop.put_path(plan.connection.backup, response.backup)
        return response

    async def StreamOperations(self, requests: Any, context: Context) -> None:
        if len(self._streams) >= MAX_STREAMS:
            raise OverloadError(f"{MAX_STREAMS} streams are open, which is the limit")
        stream = OperationStream(self._loop, self.validator, context)
        self._streams.add(stream)
        try:
            await stream.serve()
        finally:
            self._streams.remove(stream)

    async def GetConnection(self, request: pb.GetConnectionRequest, context: Context) -> pb.GetConnectionResponse:
        name = required_id(request.connection_id)
        await self._await_agents()
        if not (connection := await self._loop.ask(lambda: self._control.queries.connection(name))):
            raise no_connection(name)
        await self.operator.plant.add_outages(connection)
        response = pb.GetConnectionResponse()
        wire.put_connection(connection, response.connection, self._loop.put_path)
        return response

    async def ListConnections(self, request: pb.ListConnectionsRequest, context: Context) -> pb.ListConnectionsResponse:
        await self._await_agents()
        return await responses.list_connections(self._loop, request, self.validator.filter(request))

    async def GetTopology(self, request: pb.GetTopologyRequest, context: Context) -> pb.GetTopologyResponse:
        return pb.GetTopologyResponse(topology=await responses.describe_topology(self._loop))

    async def ListLinkChannels(
        self, request: pb.ListLinkChannelsRequest, context: Context
    ) -> pb.ListLinkChannelsResponse:
        await self._await_agents()
        return await responses.list_link_channels(self._loop, request)

    async def GetStatus(self, request: pb.GetStatusRequest, context: Context) -> pb.GetStatusResponse:
        return await self._loop.ask(self.status)

    def status(self) -> pb.GetStatusResponse:
        status, metrics = responses.network_status(self._control), self._loop.metrics
        status.default_protection = wire.PROTECTION_NUMBERS[self.validator.protection]
        plant = self.operator.plant
        status.broker_connected, status.faults_allowed = self._is_connected(), plant.allows_faults
        status.plant, status.plant_connected = plant.address, not plant.error
        status.plant_error = plant.topology_error
        status.routed_count, status.blocked_count = metrics.total("routed"), metrics.total("blocked")
        status.failed_count, status.switchover_count = (metrics.total("failed"), metrics.recoveries["switchover"])
        status.store_error = self._loop.store.error
        return status

    async def WatchEvents(self, request: pb.WatchEventsRequest, context: Context) -> None:
        if self._watchers >= MAX_STREAMS:
            raise OverloadError(f"{MAX_STREAMS} watchers are connected, which is the limit")
        if not all(kind in wire.KINDS for kind in request.kinds):
            raise invalid("kinds", "one of the kinds of event is unknown")
        self._watchers += 1
        try:
            await self._watch(request, context)
        finally:
            self._watchers -= 1

    async def _watch(self, request: pb.WatchEventsRequest, context: Context) -> None:
        queries, kinds = self._control.queries, {wire.KINDS[kind] for kind in request.kinds}
        seen = request.after_sequence if request.HasField("after_sequence") else queries.events.last_sequence
        told = None
        while not self._loop.stopping:
            await self._loop.after_switchovers()
            events = queries.events.after(seen, EVENTS_PER_RESPONSE)
            seen += len(events)
            response = pb.WatchEventsResponse(last_sequence=seen)
            async for event in self._loop.paced(events):
                if not kinds or event.kind in kinds:
                    wire.put_event(event, response.events.add(), self._loop.put_path)
            # Now and then send the sequence number even with no matching events, so that the watcher can resume from
            # it.
            if response.events or told is None or seen - told >= 4 * EVENTS_PER_RESPONSE:
                told = seen
                await context.write(response)
            elif not events:
                await self._loop.next_turn()
        raise StoppingError

    async def AuditNetwork(self, request: pb.AuditNetworkRequest, context: Context) -> pb.AuditNetworkResponse:
        self.access.check(authorization_of(context.invocation_metadata()), operator=request.resync)
        await self._await_agents()
        return await self.operator.audit(request.resync)

    async def DrainLink(self, request: pb.DrainLinkRequest, context: Context) -> pb.DrainLinkResponse:
        await self._await_agents()
        return await self.operator.drain(self.validator.drained(request))

    async def UndrainLink(self, request: pb.UndrainLinkRequest, context: Context) -> pb.UndrainLinkResponse:
        return await self.operator.undrain(self.validator.drained(request))

    async def ReloadTopology(self, request: pb.ReloadTopologyRequest, context: Context) -> pb.ReloadTopologyResponse:
        assert self.reloader
        await self._await_agents()
        return await asyncio.shield(self.reloader.start(request.dry_run))

    async def PredictFailure(self, request: pb.PredictFailureRequest, context: Context) -> bytes:
        await self._await_agents()
        return await self.operator.predict(self.validator.failure(request.failure))

    async def CutFibres(self, request: pb.CutFibresRequest, context: Context) -> pb.CutFibresResponse:
        await self._await_agents()
        return await self.operator.cut(self.validator.failure(request.failure))

    async def RepairFibres(self, request: pb.RepairFibresRequest, context: Context) -> pb.RepairFibresResponse:
        await self._await_agents()
        return await self.operator.repair(None if request.all else self.validator.failure(request.failure))

    async def GetLight(self, request: pb.GetLightRequest, context: Context) -> pb.GetLightResponse:
        response = pb.GetLightResponse()
        async for _, readings in self.operator.plant.readings(self._control.queries.numbers()):
            for number, outages in readings.connections.items():
                wire.put_outages(outages, response.connections[number])
        return response
