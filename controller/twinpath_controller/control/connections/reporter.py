"""Keeps each connection's status up to date, adds an event for each change, and counts the connections by state."""

from collections import Counter

from twinpath.sdk.model import Connection, EventKind, Protection, State
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.events import EventLog

ANNOUNCEMENTS = {
    EventKind.CONNECTION_SWITCHED: "switched to backup",
    EventKind.CONNECTION_RESTORED: "restored",
    EventKind.CONNECTION_REVERTED: "reverted to its working lightpath",
}


class Reporter:
    def __init__(self, states: ConnectionStates, events: EventLog) -> None:
        self._states, self._events = states, events
        self.outages: list[tuple[Protection | None, float]] = []
        """The protection and the length of each period in the state down that has ended in this turn."""
        self.by_state: Counter[tuple[Protection | None, State]] = Counter()
        self.displaced = self.shared_backup_hops = 0
        self._counted: dict[ConnectionRecord, tuple[Protection | None, State, bool, int]] = {}

    def report_loaded(self, record: ConnectionRecord) -> None:
        record.status.state, record.status.reason = self._states.assess(record)
        record.status.told = record.layout

    def report_set_up(self, record: ConnectionRecord, state: State, reason: str, now: float) -> Connection:
        self._states.connections.confirm(record)
        record.status.state, record.status.reason, record.status.notable = state, reason, True
        record.status.add_history(now, "set up")
        record.status.told = record.layout
        self._events.add(now, EventKind.CONNECTION_CREATED, record.id, "set up", view := record.view())
        return view

    def review(self, record: ConnectionRecord, now: float) -> None:
        """Bring the status of a connection up to date, after a change to the connection or to the network."""
        if record.is_visible:
            self._update(record, now)
        elif record.status.down_since is not None:
            self._end_outage(record, now)
        self.count(record)

    def _update(self, record: ConnectionRecord, now: float) -> None:
        status, kind, recovery_seconds = record.status, EventKind.CONNECTION_CHANGED, None
        before = status.state, status.reason
        status.state, status.reason = self._states.assess(record)
        if status.state is not State.DOWN:
            self._end_outage(record, now)
        elif status.down_since is None and (before[0] is not State.DOWN or self._states.is_dark(record)):
            status.down_since = now
        if status.state is not State.DOWN and record.is_confirmed(None):
            if record.announcement:
                kind = record.announcement
                recovery_seconds = None if status.failed_at is None else now - status.failed_at
                status.note(ANNOUNCEMENTS[kind], notable=True)
                self._states.connections.confirm(record)
            status.stop_timing()
        if status.notes or before != (status.state, status.reason):
            description = "; ".join(status.notes) or status.reason or "it is up again"
            status.add_history(now, description)
            self._events.add(now, kind, record.id, description, record.view(), recovery_seconds)
        elif status.told is not record.layout and status.told and status.told[:4] != record.layout[:4]:
            self._events.add(now, kind, record.id, "its idle lightpaths have changed", record.view())
        status.told = record.layout

    def _end_outage(self, record: ConnectionRecord, now: float) -> None:
        if (status := record.status).down_since is not None:
            status.outages, status.down_since = status.outages_until(now, ongoing=False), None
            self.outages.append((record.demand.protection, status.outages.last_seconds))

    def count(self, record: ConnectionRecord) -> None:
        """Count a connection as it is now, in place of how it was last counted. A scrape then need not visit it."""
        layout, demand, before = record.layout, record.demand, self._counted.pop(record, None)
        if record.is_visible:
            hops = len(layout.backup.links) if layout.backup and not layout.backup_is_cross_connected(demand) else 0
            self._counted[record] = demand.protection, record.status.state, bool(layout.home or layout.move), hops
        for counted, sign in ((before, -1), (self._counted.get(record), 1)):
            if counted:
                self.by_state[counted[:2]] += sign
                self.displaced += sign * counted[2]
                self.shared_backup_hops += sign * counted[3]
