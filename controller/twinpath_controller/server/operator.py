"""The operator's calls that take several turns of the control loop: audit, drain, what-if, cut and repair."""

import asyncio

from twinpath.sdk import wire
from twinpath.sdk.errors import NotAllowedError, UnavailableError
from twinpath.v1 import controller_pb2
from twinpath_controller.control import drain
from twinpath_controller.control.audit import Audit, judge
from twinpath_controller.control.circuit import Circuit
from twinpath_controller.control.forecast import forecast, take_snapshot
from twinpath_controller.server.loop import ControlLoop, StoppingError
from twinpath_controller.server.plant import Plant

AUDIT_ATTEMPTS = 3
MAX_FAULTS = 1_000
DRAIN_SECONDS, PLANT_SECONDS = 20.0, 3.0


class Operator:
    def __init__(self, loop: ControlLoop, plant: Plant | None) -> None:
        self._loop, self._control, self.plant = loop, loop.control, plant
        self._heavy = asyncio.Lock()
        """An audit or a what-if copies the whole network, so they take turns."""

    async def audit(self, resync: bool) -> controller_pb2.AuditNetworkResponse:
        async with self._heavy:
            for _ in range(AUDIT_ATTEMPTS):
                audit = await self._collect_tables()
                if audit.is_conclusive:
                    break
            findings = await asyncio.to_thread(judge, self._control.topology, audit)
        if resync:
            nodes = {fault.node for fault in findings.faults if fault.node}
            await self._loop.ask(lambda now: self._control.resend_tables(nodes))
        return controller_pb2.AuditNetworkResponse(
            faults=[controller_pb2.AuditFault(**fault._asdict()) for fault in findings.faults[:MAX_FAULTS]],
            connection_count=findings.connections,
            cross_connect_count=findings.cross_connects,
            channels_in_use=findings.channels_in_use,
            lit_count=findings.lit,
        )

    async def _collect_tables(self) -> Audit:
        audit, control = Audit(), self._control
        try:
            await self._loop.ask(lambda now: control.auditor.start(audit))
            await self._loop.until(lambda: audit.is_complete, control.fabric.heartbeat)
        finally:
            control.auditor.end(audit)
        if not audit.number:
            raise StoppingError
        return audit

    async def drain(self, link: str) -> controller_pb2.DrainLinkResponse:
        control = self._control
        circuits = await self._set_drained(link, True)
        await self._loop.until(lambda: not drain.is_moving(control, circuits), DRAIN_SECONDS)
        moved, stuck = await self._loop.ask(lambda now: drain.outcome(control, circuits, link))
        listed = [controller_pb2.StuckLightpath(**each._asdict()) for each in stuck]
        return controller_pb2.DrainLinkResponse(moved_connection_ids=moved, stuck=listed)

    async def undrain(self, link: str) -> None:
        await self._set_drained(link, False)

    async def _set_drained(self, link: str, drained: bool) -> list[Circuit]:
        control = self._control
        control.topology.link(link)

        def begin(now: float) -> list[Circuit]:
            control.set_drained(link, drained, now)
            control.save_everything()
            return drain.occupants(control, link)

        circuits = await self._loop.ask(begin)
        if self._loop.store.error:
            raise UnavailableError(
                f"it is in force, but a restart would undo it: the store cannot be written ({self._loop.store.error})"
            )
        return circuits

    async def predict(self, links: list[str]) -> controller_pb2.PredictFailureResponse:
        async with self._heavy:
            snapshot = await self._loop.ask(lambda now: take_snapshot(self._control))
            impacts = await asyncio.to_thread(forecast, snapshot, set(links))
        response = controller_pb2.PredictFailureResponse(links=links)
        for impact in impacts:
            entry = response.impacts.add(interrupted=impact.interrupted, description=impact.description)
            wire.put_connection(impact.connection, entry.connection)
        return response

    async def cut(self, links: list[str]) -> controller_pb2.CutFibresResponse:
        control, response = self._control, controller_pb2.CutFibresResponse(links=links)
        wire.put_time(self._need_plant().set_cut(links, True), response.cut_time)
        audible = [link for link in links if len(self._offline_ends(link)) < 2]
        await self._loop.until(lambda: control.links.down.issuperset(audible) and control.is_calm, PLANT_SECONDS)
        response.reported = control.links.down.issuperset(links)
        return response

    async def repair(self, links: list[str]) -> controller_pb2.RepairFibresResponse:
        control = self._control
        self._need_plant().set_cut(links, False)
        audible = [link for link in links if not self._offline_ends(link)]
        await self._loop.until(
            lambda: control.links.dark_at.keys().isdisjoint(audible) and control.is_calm, PLANT_SECONDS
        )
        return controller_pb2.RepairFibresResponse(links=links, reported=control.links.dark_at.keys().isdisjoint(links))

    def _offline_ends(self, name: str) -> set[str]:
        link = self._control.topology.link(name)
        return self._control.fabric.offline & {link.a, link.b}

    def _need_plant(self) -> Plant:
        if not self.plant:
            raise NotAllowedError("this controller does not allow simulated faults; start it with --allow-faults")
        return self.plant
