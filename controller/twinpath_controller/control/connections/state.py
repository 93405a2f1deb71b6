"""Works out whether a connection is up, degraded or down, from what the agents have confirmed and reported."""

from collections.abc import Iterator

from twinpath.sdk.model import Lightpath, Protection, State
from twinpath_controller.control.connections.phases import SWITCHING
from twinpath_controller.control.connections.receivers import Receivers
from twinpath_controller.control.connections.record import LOCKOUT, ConnectionRecord
from twinpath_controller.control.connections.status import NO_BACKUP
from twinpath_controller.control.connections.table import ConnectionTable
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.nodes.links import Links
from twinpath_controller.network.optics import broken_constraint


class ConnectionStates:
    def __init__(self, connections: ConnectionTable, links: Links) -> None:
        self.connections, self.links = connections, links
        self._nodes, self._topology = connections.nodes, connections.map.topology
        self.setbacks, self.receivers = connections.setbacks, Receivers()

    def assess(self, record: ConnectionRecord) -> tuple[State, str]:
        """Return a connection's state, and why it is not up, uses a drained link or has had a setback."""
        state, reason = self._assess(record)
        if record in self.setbacks.pauses and (setback := self.setbacks.shown(record)):
            is_said = not setback.is_refusal and f"receiver at {setback.node}" in reason
            if state is State.UP and record.layout.home and not reason:
                reason = f"it cannot revert: {setback.cause}" if setback.path == record.layout.home else setback.cause
            elif (state is not State.UP or reason) and not (is_said or self.setbacks.on(record, setback.path)):
                reason = f"{reason}; {setback.cause}"
        return state, reason

    def _assess(self, record: ConnectionRecord) -> tuple[State, str]:
        """In doubt, the state is worse."""
        layout = record.layout
        if not layout.active:
            return State.DOWN, "its lightpath failed, and no other is free"
        if fault := self._fault(record, layout.active):
            return State.DOWN, f"its lightpath {fault}"
        # In a planned move both lightpaths are lit, so it does not matter which one an end is on.
        if not record.is_confirmed(None):
            if not (record.phase is SWITCHING and layout.move):
                return State.DOWN, "its ends have yet to confirm the switchover"
            if fault := self._fault(record, layout.move.old):
                return State.DOWN, f"its ends have yet to confirm the move, and its old lightpath {fault}"
        gap = self.broken_constraint(record, layout.active)
        if gap:
            gap = f"its lightpath {gap}"
        elif record.demand.protection is not Protection.NONE:
            gap = self._protection_gap(record)
        reason = "; ".join(filter(None, (gap, *self._drains(layout)))) if self.links.drained else gap
        return State.DEGRADED if gap else State.UP, reason

    def broken_constraint(self, record: ConnectionRecord, path: Lightpath | None) -> str:
        return broken_constraint(self._topology, record.demand, path)

    def _drains(self, layout: Layout) -> Iterator[str]:
        backup = "working lightpath" if layout.roles_swapped else "backup"
        for name, path in (("traffic", layout.active), (backup, layout.backup)):
            if path and (links := self.links.drained & path.links):
                yield f"its {name} is on {min(links)}, which is drained"

    def _fault(self, record: ConnectionRecord, path: Lightpath) -> str:
        """Return why a lightpath is not known to carry light now, or "" if it is."""
        if fault := self.known_fault(record, path):
            return fault
        if record.number in self.receivers.dark and (end := self.receivers.dark_end(record, path)):
            return f"has no light at the receiver at {end}"
        return ""

    def known_fault(self, record: ConnectionRecord, path: Lightpath) -> str:
        """Return why a lightpath could be dark, leaving aside what its receivers say; or ""."""
        if link := self.links.first_down(path):
            return f"crosses {link}, which is down"
        if self.links.holding_off and (held := self.links.holding_off.keys() & path.links):
            return f"crosses {min(held)}, which has just lost its light"
        if (self.links.foreign or self.setbacks.standing) and (why := self.why_unusable(record, path)):
            return f"cannot be used: {why}"
        for ack in record.pending_acks:
            if ack.path == path:
                absent = ack.nodes & self._nodes.offline
                return f"is not confirmed by {min(absent)}, which is offline" if absent else "is being set up"
        if self._nodes.unconfirmed and (absent := self._nodes.unconfirmed.intersection(path.nodes)):
            return f"is not confirmed by {min(absent)}, which is offline"
        return ""

    def why_unusable(self, record: ConnectionRecord, path: Lightpath | None) -> str:
        """Return why a lightpath will not work unless it is set up anew: a foreign channel, or a refusal. Or ""."""
        if path and self.links.foreign and (link := self.links.first_foreign(path)):
            return f"wavelength {path.wavelength} on {link} is foreign"
        return setback.cause if (setback := self.setbacks.on(record, path)) and setback.is_refusal else ""

    def _backup_fault(self, record: ConnectionRecord, path: Lightpath) -> str:
        # Until the ends acknowledge the end of a lockout, they may still have the backup locked out.
        locked_out = path in record.locked_out or not (record.locked_out or record.is_confirmed(LOCKOUT))
        waits = "is being moved" if locked_out else "is being set up" if path in record.withheld else ""
        return self._fault(record, path) or waits

    def _protection_gap(self, record: ConnectionRecord) -> str:
        """Return why a failure of the active lightpath would not be survived, or "" if it would."""
        layout, demand, offline = record.layout, record.demand, self._nodes.offline
        for end in (demand.source, demand.destination):
            if end in offline:
                return f"it cannot switch over while {end} is offline"
        if layout.move and not self._backup_fault(record, layout.move.old if layout.is_switching else layout.move.new):
            risks, node_disjoint = self._topology.risks, demand.node_disjoint
            if risks(layout.move.old, node_disjoint).isdisjoint(risks(layout.move.new, node_disjoint)):
                return ""
        if not layout.backup:
            return "it has no backup while its traffic is being moved" if layout.move else self._why_no_backup(record)
        if fault := self._backup_fault(record, layout.backup):
            return f"its backup {fault}"
        if offline and not layout.backup_is_cross_connected(demand) and (absent := offline & {*layout.backup.nodes}):
            return f"its backup needs {min(absent)}, which is offline"
        return ""

    def _why_no_backup(self, record: ConnectionRecord) -> str:
        """An edit to the topology may have made the previous backup unfit. If so, the reason says how."""
        active, old = record.layout.active, record.layout.previous_backup
        if broken := self.broken_constraint(record, old):
            return f"{NO_BACKUP}: the previous backup {broken}"
        if active and old and self._topology.risk_groups:
            common = self._topology.risks(active, False) & self._topology.risks(old, False)
            if common and all(kind == "group" for kind, _ in common):
                return f"{NO_BACKUP}: the previous backup shares the risk group {min(common)[1]} with its lightpath"
        return NO_BACKUP

    def selected_by_ends(self, record: ConnectionRecord) -> dict[str, Lightpath]:
        """For each end that reports its selector on another lightpath than the active one, return that lightpath."""
        found: dict[str, Lightpath] = {}
        if not (record.layout.backup or record.layout.move):
            return found
        for end, node in ((0, record.demand.source), (-1, record.demand.destination)):
            agent = self._nodes.agents[node]
            for path in record.layout.alternatives(record.demand) if record.number in agent.switched else ():
                if agent.switched[record.number] == (agent.ports[path.links[end]], path.wavelength):
                    found[node] = path
        return found

    def end_that_switched(self, record: ConnectionRecord) -> str | None:
        """Return an end that has switched by itself to a usable lightpath, unless a command will move it again."""
        for node, path in self.selected_by_ends(record).items():
            acks = (ack for ack in record.pending_acks if ack.path in (None, record.layout.active))
            if not any(node in ack.nodes for ack in acks) and not self.failure(record, path):
                return node
        return None

    def ends_are_online(self, record: ConnectionRecord) -> bool:
        offline = self._nodes.offline
        return record.demand.source not in offline and record.demand.destination not in offline

    def failure(self, record: ConnectionRecord, path: Lightpath) -> str:
        """Return why a lightpath has failed, or "". A lightpath that is only waiting to be confirmed has not failed."""
        if link := self.links.first_down(path):
            return f"{link} failed"
        if self.links.foreign and (why := self.why_unusable(record, path)):
            return why
        if record in self.setbacks.standing and (setback := self.setbacks.on(record, path)):
            return setback.cause
        for ack in record.pending_acks:
            for node in sorted(ack.nodes) if ack.path == path else ():
                agent = self._nodes.agents[node]
                if agent.overdue if ack.from_store else agent.lost_at is not None:
                    return f"{node} did not confirm"
        if path == record.layout.active and (end := self.end_that_switched(record)):
            return f"{end} lost the light"
        return ""

    def is_dark(self, record: ConnectionRecord) -> bool:
        return not record.layout.active or bool(self.failure(record, record.layout.active))

    def can_light(self, record: ConnectionRecord, path: Lightpath) -> bool:
        if self.failure(record, path) or self.broken_constraint(record, path):
            return False
        return path in record.cross_connected() or self._nodes.offline.isdisjoint(path.nodes)
