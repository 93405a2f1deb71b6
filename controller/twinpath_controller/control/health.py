"""Works out a connection's state from what the agents have confirmed, and tells of each change."""

from twinpath.sdk.model import EventKind, Lightpath, Protection, State
from twinpath_controller.control.circuit import NO_STANDBY, Circuit
from twinpath_controller.control.events import EventLog
from twinpath_controller.control.ledger import Ledger
from twinpath_controller.control.links import Links

ARRIVALS = {
    EventKind.CONNECTION_SWITCHED: "lit on the lightpath that stood by",
    EventKind.CONNECTION_RESTORED: "lit again",
    EventKind.CONNECTION_REVERTED: "back on its working lightpath",
}


class Health:
    def __init__(self, ledger: Ledger, links: Links, events: EventLog) -> None:
        self._links, self._events = links, events
        self._fabric, self._topology = ledger.fabric, ledger.map.topology

    def assess(self, circuit: Circuit) -> tuple[State, str]:
        """A connection's state, and why it is not up. In doubt, the answer is the worse one."""
        layout = circuit.layout
        if not layout.carrier:
            return State.DOWN, "its lightpaths failed, and no other is free"
        if fault := self._fault(circuit, layout.carrier):
            return State.DOWN, f"its lightpath {fault}"
        hitless = layout.bridge and layout.leaving and not self._fault(circuit, layout.bridge)
        if not hitless and not circuit.is_confirmed(None):
            return State.DOWN, "its ends have yet to confirm the switchover"
        if circuit.demand.protection is Protection.NONE:
            return State.UP, ""
        gap = self._gap(circuit)
        return (State.DEGRADED, gap) if gap else (State.UP, "")

    def _fault(self, circuit: Circuit, path: Lightpath) -> str:
        if link := self._links.first_down(path):
            return f"crosses {link}, which is down"
        for wait in circuit.waits:
            if wait.path == path:
                absent = wait.nodes & self._fabric.offline
                return f"is not confirmed by {min(absent)}, which is offline" if absent else "is being set up"
        if self._fabric.unconfirmed and (absent := self._fabric.unconfirmed.intersection(path.nodes)):
            return f"is not confirmed by {min(absent)}, which is offline"
        return ""

    def _gap(self, circuit: Circuit) -> str:
        """Why a failure of the carrier would not be survived."""
        layout, demand, offline = circuit.layout, circuit.demand, self._fabric.offline
        for end in (demand.source, demand.destination):
            if end in offline:
                return f"it cannot switch over while {end} is offline"
        if layout.carrier and layout.bridge and not self._fault(circuit, layout.bridge):
            carrier, bridge = (
                self._topology.risks(path, demand.node_disjoint) for path in (layout.carrier, layout.bridge)
            )
            if carrier.isdisjoint(bridge):
                return ""
        if not layout.standby:
            return NO_STANDBY
        if fault := self._fault(circuit, layout.standby):
            return f"the lightpath that stands by {fault}"
        if offline and not layout.standby_is_wired(demand) and (absent := offline.intersection(layout.standby.nodes)):
            return f"the lightpath that stands by needs {min(absent)}, which is offline"
        return ""

    def update(self, circuit: Circuit, now: float) -> bool:
        """Bring the state up to date. Return whether there was anything to tell."""
        before = circuit.state, circuit.reason
        circuit.state, circuit.reason = self.assess(circuit)
        kind, recovery_seconds = EventKind.CONNECTION_CHANGED, None
        if circuit.state is not State.DOWN and circuit.is_confirmed(None):
            if circuit.pending_event:
                kind, circuit.pending_event = circuit.pending_event, None
                circuit.notes.append(ARRIVALS[kind])
                recovery_seconds = None if circuit.dark_since is None else now - circuit.dark_since
            circuit.dark_since = None
        if not circuit.notes and before == (circuit.state, circuit.reason):
            return False
        description = "; ".join(circuit.notes) or circuit.reason or "it has all the protection it asked for"
        circuit.notes.clear()
        circuit.remember(now, description)
        self._events.add(now, kind, circuit.id, description, circuit.view(), recovery_seconds)
        return True
