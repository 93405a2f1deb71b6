"""The operator's calls that take several turns of the control loop: audit, edit, drain, what-if, cut and repair."""

import asyncio
import pickle

from twinpath.sdk import wire
from twinpath.sdk.errors import NotAllowedError, UnavailableError
from twinpath.sdk.model import Admission, BlockReason, Connection
from twinpath.v1 import controller_pb2
from twinpath_common.topology.links import find_links
from twinpath_controller.control.core import Audit, Darkness, DrainProgress, Fault
from twinpath_controller.control.queries import Service
from twinpath_controller.control.stored import StoredConnection
from twinpath_controller.control.tickets import Edit, StoppingError, Switch, Update
from twinpath_controller.planning import what_if
from twinpath_controller.planning.recovery_model import recovery_routing
from twinpath_controller.routing.options import Routing
from twinpath_controller.server.loop import ControlLoop
from twinpath_controller.server.paths import path_writer
from twinpath_controller.server.plant import PlantLink
from twinpath_controller.server.validation import Drain

AUDIT_ATTEMPTS, ASK_AGAIN_SECONDS = 3, 0.005
MAX_FAULTS = MAX_IMPACTS = 1_000
MOVE_SECONDS, PLANT_SECONDS = 20.0, 3.0


class Operator:
    def __init__(self, loop: ControlLoop, plant: PlantLink) -> None:
        self._loop, self._control, self._queries, self.plant = loop, loop.control, loop.control.queries, plant
        self.copying = asyncio.Lock()
        """An audit, a what-if and a reload each copy the whole network, so only one of them runs at a time."""

    async def audit(self, resync: bool) -> controller_pb2.AuditNetworkResponse:
        if not self._loop.leader.holds_lock:
            raise UnavailableError(f"the agents cannot be asked while the store is away ({self._loop.store.error})")
        async with self.copying:
            for _ in range(AUDIT_ATTEMPTS):
                audit = await self._collect_tables()
                if audit.is_conclusive:
                    break
            (findings,) = [each async for each in self._loop.paced(audit.check(self._control.topology)) if each]
        at_receivers = await self._dark_receivers(findings.lit)
        in_plant = await self.plant.audit(findings.lit)
        faults = findings.faults + at_receivers + in_plant
        if resync:
            nodes = {fault.node for fault in findings.faults if fault.node}
            await self._loop.ask(lambda: self._control.resend_tables(nodes))
        return controller_pb2.AuditNetworkResponse(
            faults=[controller_pb2.AuditFault(**fault._asdict()) for fault in faults[:MAX_FAULTS]],
            connection_count=findings.connections,
            cross_connect_count=findings.cross_connects,
            channels_in_use=findings.channels_in_use,
            lit_count=len(findings.lit) - sum(bool(fault.connection_id) for fault in in_plant),
        )

    async def _dark_receivers(self, lit: dict[int, str]) -> list[Fault]:
        """Return a fault for each receiver that stays dark, and take its connection out of `lit` if it is selected."""
        dark = await self._loop.ask(lambda: [(each, each.is_selected) for each in self._queries.dark_receivers()])
        await self._wait_for_light([each for each, _ in dark])
        faults = []
        for each, is_selected in ((each, is_selected) for each, is_selected in dark if each.has_failed):
            role, name = "lightpath" if is_selected else "idle lightpath", each.record.id
            where = f"wavelength {each.path.wavelength} from {each.path.links[-(each.node != each.path.nodes[0])]}"
            text = f"the receiver at {each.node} has no light on the {role} of {name} ({where}), and no link is down"
            faults.append(Fault("dark_at_receiver", text, each.node, name))
            if is_selected:
                lit.pop(each.record.number, None)
        return faults

    async def _wait_for_light(self, dark: list[Darkness]) -> None:
        """Wait until each of these receivers has light, or has been dark for so long that its lightpath has failed."""
        last = max((each.fails_at for each in dark), default=0.0)
        await self._loop.until(
            lambda: all(each.has_failed or each.has_ended for each in dark), last + 1 - self._loop.now()
        )

    async def _collect_tables(self) -> Audit:
        audit = await self._loop.ask(self._control.start_audit)
        try:
            while self._queries.is_asking_for_tables():
                await asyncio.sleep(ASK_AGAIN_SECONDS)
                await self._loop.ask(lambda: None)  # Each turn asks a few more nodes.
            await self._loop.until(lambda: audit.is_complete, self._timeout(self._queries.heartbeat))
        finally:
            self._control.end_audit(audit)
        if not audit.number:
            raise StoppingError
        return audit

    async def edit(self, request: Edit) -> Admission:
        """Wait for any move that is under way, make the change, and return the connection once its light has come."""

        async def settle() -> None:
            await self._loop.until(lambda: not self._queries.is_changing(name), self._timeout(MOVE_SECONDS))

        name = request.connection_id
        await settle()
        before, started = await self._loop.ask(lambda: (self._queries.connection(name), self._loop.now()))
        answer: Admission = await self._loop.call(request)
        if answer.reason:
            return answer
        await settle()
        if before and not answer.repeated and (refusal := self._queries.refusal(name, started)):
            return await self._take_back(request, before, refusal)
        await self._wait_for_light([each for each in self._queries.dark_receivers() if each.record.id == name])
        return answer._replace(
            connection=await self._loop.ask(lambda: self._queries.connection(name)) or answer.connection
        )

    async def _take_back(self, request: Edit, before: Connection, refusal: str) -> Admission:
        """A device has refused an edit's new lightpath, which recovery has taken down again. Restore the settings."""
        if isinstance(request, Switch):
            raise NotAllowedError(f"{before.id} cannot switch: {refusal}")
        if isinstance(request, Update):
            changes = {field: getattr(before.demand, field, None) for field in request.changes}
            if "holding_seconds" in changes and before.expire_time is not None:
                changes["holding_seconds"] = before.expire_time - self._loop.now()
            await self._loop.call(Update(before.id, changes, {key: before.labels.get(key) for key in request.labels}))
            await self._loop.until(lambda: not self._queries.is_changing(before.id), self._timeout(MOVE_SECONDS))
        answer = Admission(before, BlockReason.DEVICE_REFUSED)
        answer.description = refusal
        return answer

    async def drain(self, drain: Drain) -> controller_pb2.DrainLinkResponse:
        progress = await self._set_drained(drain, True)
        await self._loop.until(lambda: not progress.is_moving(), self._timeout(MOVE_SECONDS))
        moved, stuck = await self._loop.ask(progress.outcome)
        listed = [controller_pb2.StuckLightpath(**each._asdict()) for each in stuck]
        return controller_pb2.DrainLinkResponse(moved_connection_ids=moved, stuck=listed, links=drain.covered)

    async def undrain(self, drain: Drain) -> controller_pb2.UndrainLinkResponse:
        await self._set_drained(drain, False)
        response = controller_pb2.UndrainLinkResponse(links=drain.covered)
        for link in drain.covered:
            if by := self._queries.drained_by(link):
                response.still_drained.add(link=link, itself="" in by, nodes=sorted(by - {""}))
        return response

    async def _set_drained(self, drain: Drain, drained: bool) -> DrainProgress:
        def change() -> DrainProgress:
            now_drained, topology = self._queries.service().drained_links, self._control.topology
            find_links(topology, drain.covered, drain.nodes)  # A reload may have removed them meanwhile.
            # A repeated request changes nothing, so it does not need the store's lock.
            if any((link in now_drained) != drained for link in drain.covered):
                self._loop.check_lock()
            return self._control.set_drained(drain.links, drained, drain.nodes)

        progress = await self._loop.ask(change)
        if error := self._loop.store.error:
            raise UnavailableError(
                f"the change is applied, but could not be saved, so a restart would undo it ({error})"
            )
        return progress

    async def predict(self, links: list[str]) -> bytes:
        """Return the encoded `PredictFailureResponse` for the failure of these links."""
        queries = self._queries
        async with self.copying:
            service, connections = await self._loop.ask(lambda: (queries.service(), queries.copy_connections()))
            network = self._loop.pickled_topology, recovery_routing(self._control.routing), service
            return await self._loop.helper.call(_predict, *network, links, items=self._loop.paced(connections))

    async def cut(self, links: list[str]) -> controller_pb2.CutFibresResponse:
        service, response = self._queries.service, controller_pb2.CutFibresResponse(links=links)
        crossing = await self._loop.ask(lambda: self._queries.crossing(links))
        wire.put_time((await self.plant.set_cut(links, True)).time, response.cut_time)
        watched = {link for link in links if len(self._offline_ends(link)) < 2}
        await self._loop.until(
            lambda: watched <= service().down_links and self._queries.is_settled(), self._timeout(PLANT_SECONDS)
        )
        response.reported = service().down_links.issuperset(links)
        response.impact_count = len(crossing)
        async for name in self._loop.paced(sorted(crossing, key=crossing.__getitem__, reverse=True)[:MAX_IMPACTS]):
            if connection := self._queries.connection(name):
                what = "its traffic was cut" if crossing[name] else "its backup was cut"
                entry = response.impacts.add(interrupted=crossing[name], description=what)
                wire.put_connection(connection._replace(history=()), entry.connection, self._loop.put_path)
            else:  # The connection has been released meanwhile.
                response.impact_count -= 1
        return response

    async def repair(self, named: list[str] | None) -> controller_pb2.RepairFibresResponse:
        """Repair the named fibres or, for None, every fibre that is cut."""
        # Wait one turn, so that a cancellation sent while the controller was frozen arrives first.
        await self._loop.ask(lambda: None)
        service, done = self._queries.service, await self.plant.set_cut(named, False)
        links, intact = done.links, [link for link in done.links if link not in done.changed]
        watched = {link for link in links if not self._offline_ends(link)}
        await self._loop.until(
            lambda: not watched & service().dark_links and self._queries.is_settled(), self._timeout(PLANT_SECONDS)
        )
        return controller_pb2.RepairFibresResponse(
            links=links, reported=service().dark_links.isdisjoint(links), intact_links=intact
        )

    def _timeout(self, seconds: float) -> float:
        """Lengthen a timeout for slow devices.

        Recovery takes two commands, and each may wait for an earlier command.
        """
        return seconds + 4 * self._queries.delay()

    def _offline_ends(self, name: str) -> frozenset[str]:
        link = self._control.topology.link(name)
        return self._queries.service().offline_nodes & {link.a, link.b}


def _predict(
    topology: bytes, routing: Routing, service: Service, links: list[str], connections: list[StoredConnection]
) -> bytes:
    """Build and encode the response, in the helper's process."""
    response, put_path = (
        controller_pb2.PredictFailureResponse(links=links),
        path_writer(network := pickle.loads(topology)),
    )
    for each in what_if.predict(network, routing, service, connections, links):
        impact = response.impacts.add(interrupted=each.interrupted, description=each.description)
        wire.put_connection(each.connection, impact.connection, put_path)
    return response.SerializeToString()
