"""Works out a connection's state from what the agents have confirmed, and reports each change as an event."""

import dataclasses
from collections.abc import Iterator

from twinpath.sdk.model import EventKind, Lightpath, Protection, State
from twinpath_controller.control.connections.record import LOCKOUT, NO_STANDBY, ConnectionRecord
from twinpath_controller.control.connections.table import ConnectionTable
from twinpath_controller.control.events import EventLog
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.nodes.links import Links
from twinpath_controller.network.optics import broken_constraint

RECOVERIES = {
    EventKind.CONNECTION_SWITCHED: "switched to backup",
    EventKind.CONNECTION_RESTORED: "restored",
    EventKind.CONNECTION_REVERTED: "reverted to its working lightpath",
}


class ConnectionStates:
    def __init__(self, connections: ConnectionTable, links: Links, events: EventLog) -> None:
        self.connections, self.links, self.events = connections, links, events
        self._nodes, self._topology = connections.nodes, connections.map.topology
        self.outages: list[tuple[Protection | None, float]] = []
        """The protection and the length of each period in state down that has just ended."""

    def assess(self, record: ConnectionRecord) -> tuple[State, str]:
        """A connection's state, and why it is not up or uses a drained link. In doubt, the answer is the worse one."""
        layout = record.layout
        if not layout.active:
            return State.DOWN, "its lightpaths failed, and no other is free"
        if fault := self._fault(record, layout.active):
            return State.DOWN, f"its lightpath {fault}"
        planned = layout.moved and record.pending_event is not EventKind.CONNECTION_SWITCHED
        hitless = planned and layout.move_path and not self._fault(record, layout.move_path)
        if not hitless and not record.is_confirmed(None):
            return State.DOWN, "its ends have yet to confirm the switchover"
        gap = broken_constraint(self._topology, record.demand, layout.active)
        if gap:
            gap = f"its lightpath {gap}"
        elif record.demand.protection is not Protection.NONE:
            gap = self._protection_gap(record)
        reason = "; ".join(filter(None, (gap, *self._drains(layout)))) if self.links.drained else gap
        return State.DEGRADED if gap else State.UP, reason

    def _drains(self, layout: Layout) -> Iterator[str]:
        for name, path in (
            ("traffic", layout.active),
            ("working lightpath" if layout.on_backup else "backup", layout.standby),
        ):
            if path and (links := self.links.drained.intersection(path.links)):
                yield f"its {name} is on {min(links)}, which is drained"

    def _fault(self, record: ConnectionRecord, path: Lightpath) -> str:
        if link := self.links.first_down(path):
            return f"crosses {link}, which is down"
        for ack in record.pending_acks:
            if ack.path == path:
                absent = ack.nodes & self._nodes.offline
                return f"is not confirmed by {min(absent)}, which is offline" if absent else "is being set up"
        if self._nodes.unconfirmed and (absent := self._nodes.unconfirmed.intersection(path.nodes)):
            return f"is not confirmed by {min(absent)}, which is offline"
        return ""

    def _backup_fault(self, record: ConnectionRecord, path: Lightpath) -> str:
        # Between an unlock and its acknowledgement, the ends may still have it locked out.
        locked_out = path in record.locked_out or not (record.locked_out or record.is_confirmed(LOCKOUT))
        return self._fault(record, path) or ("is being moved" if locked_out else "")

    def _protection_gap(self, record: ConnectionRecord) -> str:
        """Why a failure of the active lightpath would not be survived."""
        layout, demand, offline = record.layout, record.demand, self._nodes.offline
        for end in (demand.source, demand.destination):
            if end in offline:
                return f"it cannot switch over while {end} is offline"
        if layout.active and layout.move_path and not self._backup_fault(record, layout.move_path):
            risks, node_disjoint = self._topology.risks, demand.node_disjoint
            if risks(layout.active, node_disjoint).isdisjoint(risks(layout.move_path, node_disjoint)):
                return ""
        if not layout.standby:
            return self._why_no_standby(record)
        if fault := self._backup_fault(record, layout.standby):
            return f"its backup {fault}"
        if offline and not layout.standby_is_wired(demand) and (absent := offline.intersection(layout.standby.nodes)):
            return f"its backup needs {min(absent)}, which is offline"
        return ""

    def _why_no_standby(self, record: ConnectionRecord) -> str:
        """Say why there is no standby. An edit to the topology may have made the previous one unfit."""
        active, old = record.layout.active, record.layout.previous_standby
        if broken := broken_constraint(self._topology, record.demand, old):
            return f"{NO_STANDBY}: the last one {broken}"
        if active and old and self._topology.risk_groups:
            common = self._topology.risks(active, False) & self._topology.risks(old, False)
            if common and all(kind == "group" for kind, _ in common):
                return f"{NO_STANDBY}: the last one shares the risk group {min(common)[1]} with its lightpath"
        return NO_STANDBY

    def update(self, record: ConnectionRecord, now: float) -> None:
        """Bring the state up to date, and add an event if anything has changed."""
        before = record.state, record.reason
        record.state, record.reason = self.assess(record)
        if record.state is not State.DOWN:
            self.end_outage(record, now)
        elif record.down_since is None and (before[0] is not State.DOWN or self.is_dark(record)):
            record.down_since = now
        kind, recovery_seconds = EventKind.CONNECTION_CHANGED, None
        if record.state is not State.DOWN and record.is_confirmed(None):
            if record.pending_event:
                kind, record.pending_event, record.notable = record.pending_event, None, True
                record.notes.append(RECOVERIES[kind])
                recovery_seconds = None if record.dark_since is None else now - record.dark_since
            record.dark_since = None
        if not record.notes and before == (record.state, record.reason):
            return
        description = "; ".join(record.notes) or record.reason or "it has all the protection it asked for"
        record.notes.clear()
        record.add_history(now, description)
        self.events.add(now, kind, record.id, description, record.view(), recovery_seconds)

    def end_outage(self, record: ConnectionRecord, now: float) -> None:
        if record.down_since is not None:
            record.outages, record.down_since = dataclasses.replace(record.outages_until(now), ongoing=False), None
            self.outages.append((record.demand.protection, record.outages.last_seconds))

    def switching_ends(self, record: ConnectionRecord) -> list[str]:
        """The ends whose agents move their selectors by themselves."""
        return [end for end in record.demand[:2] if self._nodes.agents[end].can_switch]

    def selected_by_ends(self, record: ConnectionRecord) -> dict[str, Lightpath]:
        """For each end that reports taking the traffic from another lightpath than the active one, that lightpath."""
        found: dict[str, Lightpath] = {}
        if not (record.layout.standby or record.layout.move_path):
            return found
        for end, node in ((0, record.demand.source), (-1, record.demand.destination)):
            agent = self._nodes.agents[node]
            for path in record.layout.alternatives(record.demand) if record.number in agent.switched else ():
                if agent.switched[record.number] == (agent.ports[path.links[end]], path.wavelength):
                    found[node] = path
        return found

    def end_on_other_path(self, record: ConnectionRecord) -> tuple[str, Lightpath] | None:
        """An end that has switched by itself to a usable lightpath, and has no command to select on its way to it."""
        for node, path in self.selected_by_ends(record).items():
            commanded = any(
                ack.path in (None, record.layout.active) and node in ack.nodes for ack in record.pending_acks
            )
            if not commanded and not self.failure(record, path):
                return node, path
        return None

    def ends_are_online(self, record: ConnectionRecord) -> bool:
        offline = self._nodes.offline
        return record.demand.source not in offline and record.demand.destination not in offline

    def failure(self, record: ConnectionRecord, path: Lightpath) -> str:
        """Why one of a connection's lightpaths cannot be counted on, now or in a moment; or ""."""
        if link := self.links.first_down(path):
            return f"{link} failed"
        for ack in record.pending_acks:
            for node in sorted(ack.nodes) if ack.path == path else ():
                agent = self._nodes.agents[node]
                if agent.overdue if ack.from_store else agent.lost_at is not None:
                    return f"{node} did not confirm"
        if path == record.layout.active and (switchover := self.end_on_other_path(record)):
            return f"{switchover[0]} lost the light"
        return ""

    def is_dark(self, record: ConnectionRecord) -> bool:
        return not record.layout.active or bool(self.failure(record, record.layout.active))

    def can_light(self, record: ConnectionRecord, path: Lightpath) -> bool:
        if self.failure(record, path) or broken_constraint(self._topology, record.demand, path):
            return False
        return path in record.layout.wired(record.demand) or self._nodes.offline.isdisjoint(path.nodes)
