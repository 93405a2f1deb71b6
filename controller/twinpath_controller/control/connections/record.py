"""The controller's record of a connection, and the description of a change to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from twinpath.sdk.model import Connection, Demand, EventKind, Lightpath, State
from twinpath_controller.control.connections.phases import RELEASED, SETTING_UP, Phase
from twinpath_controller.control.connections.status import Status
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.nodes.agent import PendingAck
from twinpath_controller.control.stored import StoredConnection

NO_LAYOUT = Layout()
LOCKOUT = Lightpath((), (), -1)
"""The `path` of a pending acknowledgement that is for a lockout, and not for a lightpath."""


class Change(NamedTuple):
    """The new values of a connection's fields. `ConnectionRecord.change` makes one, and the table applies it."""

    record: "ConnectionRecord"
    layout: Layout
    demand: Demand
    expires: float | None
    labels: Mapping[str, str]
    announcement: EventKind | None
    note: str = ""
    """What the connection's history is to say about the change."""
    notable: bool = False
    """An operator asked for the change, so its history entry is not a routine one."""


@dataclass(slots=True, eq=False)
class ConnectionRecord:
    """Only `ConnectionTable` assigns to these fields."""

    id: str
    number: int
    """Identifies the connection in the agents' tables. Numbers are never used twice, and a lower one is older."""
    demand: Demand
    created: float
    expires: float | None
    stream: int | None
    request_id: str
    fingerprint: str
    labels: Mapping[str, str]
    ports: Mapping[str, str]
    """The add/drop ports that the user has named, by end node."""

    phase: Phase = SETTING_UP
    layout: Layout = NO_LAYOUT
    announcement: EventKind | None = None
    """The event to publish once the connection is lit on the lightpath that it has been moved to. While that is a
    switchover or a restoration, the connection is in the phase `RECOVERING`."""
    locked_out: tuple[Lightpath, ...] = ()
    """Cross-connected lightpaths that the ends have been told not to switch to."""
    withheld: tuple[Lightpath, ...] = ()
    """New lightpaths that the ends may not switch to yet, because a node has yet to take an old one off their channels.
    An end could see the old lightpath's light there, switch, and then get the signal of its channels' next user.
    A set-up's backup is withheld if old light may be on the working lightpath: an end would switch when it went out."""
    pending_acks: list[PendingAck] = field(default_factory=list)
    status: Status = field(default_factory=Status)
    given_backup: Lightpath | None = None
    """The backup that a pinned connection has lost. Any other is a stopgap, until it has this one again."""

    @property
    def setting_up(self) -> bool:
        return self.phase is SETTING_UP

    @property
    def released(self) -> bool:
        return self.phase is RELEASED

    @property
    def is_visible(self) -> bool:
        """Whether users can see the connection: its request has been answered, and it has not been released."""
        return self.phase is not SETTING_UP and self.phase is not RELEASED

    def change(self, layout: Layout, note: str = "", **fields: Any) -> Change:
        """Describe a change to the layout, and to any other fields of `Change` that are given."""
        change = Change(self, layout, self.demand, self.expires, self.labels, self.announcement, note)
        return change._replace(**fields) if fields else change

    def move_backup(self, backup: Lightpath | None, purpose: str) -> Change:
        return self.change(self.layout._replace(backup=backup), f"its backup moved to make room for {purpose}")

    def cross_connected(self) -> list[Lightpath]:
        return self.layout.cross_connected(self.demand)

    def is_confirmed(self, path: Lightpath | None) -> bool:
        """Return whether the nodes have acknowledged a lightpath or, for None, the selectors."""
        return not self.pending_acks or all(ack.path != path for ack in self.pending_acks)

    def protection_group(self) -> list[Lightpath]:
        """Return the lightpaths that the ends may switch between. It is empty unless several are cross-connected."""
        active, others = self.layout.active, self.layout.alternatives(self.demand)
        barred = self.locked_out + self.withheld
        return [active, *(path for path in others if path not in barred)] if active and others else []

    def view(self, state: State | None = None, reason: str = "") -> Connection:
        """Return the connection as users see it, in its present state or in the given one."""
        layout = self.layout
        state, reason = (state, reason) if state else (self.status.state, self.status.reason)
        working, backup, role = layout.active or layout.home, layout.backup, "working"
        if layout.roles_swapped:
            working, backup, role = layout.backup or layout.home, layout.active, "backup"
        active = role if state is State.UP or state is State.DEGRADED else None
        times = self.created, self.expires, self.stream is not None
        fields = self.id, self.demand, state, reason, active, working, backup, layout.home, *times, ()
        view = tuple.__new__(Connection, fields)  # Every event has a view, and the constructor is twice as slow.
        view.number = self.number
        if self.labels:
            view.labels = self.labels
        if self.ports:
            view.source_port, view.destination_port = map(self.ports.get, self.demand[:2])
        return view

    def stored(self) -> StoredConnection:
        fields = self.id, self.number, self.demand, self.layout, not self.pending_acks, self.created, self.expires
        is_scoped, history = self.stream is not None, tuple(self.status.history)
        origin = is_scoped, self.request_id, self.fingerprint, self.labels
        return StoredConnection(*fields, *origin, history, self.ports, self.given_backup)

    @property
    def has_pinned_backup(self) -> bool:
        return self.demand.pinned and not self.given_backup
