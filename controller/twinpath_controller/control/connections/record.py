"""The controller's own record of a connection."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from twinpath.sdk.model import NO_LABELS, Connection, Demand, EventKind, Lightpath, Outages, Protection, State
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.nodes.agent import PendingAck
from twinpath_controller.control.stored import Entry, StoredConnection

HISTORY_LENGTH = 16
"""A history keeps this many routine entries, and as many others."""
NO_STANDBY = "no disjoint lightpath stands by"
LIT = (State.UP, State.DEGRADED)
NO_LAYOUT, NO_OUTAGES = Layout(), Outages()
LOCKOUT = Lightpath((), (), -1)
"""Stands for a lockout, where a pending acknowledgement names a lightpath."""


@dataclass(slots=True, eq=False)
class ConnectionRecord:
    id: str
    number: int
    """It identifies the connection in the agents' tables. Numbers are never used twice, and a lower one is older."""
    demand: Demand
    created: float
    expires: float | None = None
    stream: int | None = None
    request_id: str = ""
    fingerprint: str = ""
    labels: Mapping[str, str] = field(default_factory=lambda: NO_LABELS)

    layout: Layout = NO_LAYOUT
    slots: list[int] = field(default_factory=list)
    """Its entries in the wavelength map."""
    pending_acks: list[PendingAck] = field(default_factory=list)
    setting_up: bool = False
    """The request that made it has not been answered, so it is not listed yet."""
    released: bool = False

    state: State = State.DOWN
    reason: str = ""
    history: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What has been done to it since its last event."""
    notable: bool = False
    """A failure or an operator has changed it since its last event, so its next history entry is not routine."""
    pending_event: EventKind | None = None
    """The event to send once it is lit where it has been moved to."""
    dark_since: float | None = None
    """When its failure was reported, for timing the recovery. None once it is lit, or has to wait for a repair."""
    locked_out: tuple[Lightpath, ...] = ()
    """Cross-connected lightpaths that its ends are told not to switch to, since they are to be taken down."""
    revert_after: float = 0.0
    """The earliest time to revert, if an end switched by itself while no link was known to have failed."""
    lacks_routes: bool = False
    """Recovery found too few routes in service, so there is no use in trying again when channels are freed."""
    counted: tuple[Protection | None, State, bool, int] | None = None
    """What it adds to the `Tally`."""
    settling: tuple[Layout, float] | None = None
    """A layout whose move waits for the new lightpath's light to arrive, and when that wait ends."""
    down_since: float | None = None
    outages: Outages = NO_OUTAGES
    """The periods in which its state was down, not counting one that is ongoing."""

    def is_confirmed(self, path: Lightpath | None) -> bool:
        """Whether the nodes have acknowledged a lightpath or, for None, the selectors."""
        return not self.pending_acks or all(ack.path != path for ack in self.pending_acks)

    def add_history(self, now: float, description: str) -> None:
        routine, self.notable, history = not (self.notable or self.state is State.DOWN), False, self.history
        history.append(Entry(now, self.state, description, routine))
        if len(history) > HISTORY_LENGTH:
            alike = [place for place, entry in enumerate(history) if entry.routine == routine]
            if len(alike) > HISTORY_LENGTH:
                del history[alike[0]]

    def view(self) -> Connection:
        return self.view_as(self.state, self.reason)

    def view_as(self, state: State, reason: str) -> Connection:
        layout = self.layout
        working, backup, active = layout.active or layout.home, layout.standby, "working"
        if layout.on_backup:
            working, backup, active = layout.standby or layout.home, layout.active, "backup"
        view = Connection(
            self.id,
            self.demand,
            state,
            reason,
            active if state in LIT else None,
            working,
            backup,
            layout.home,
            self.created,
            self.expires,
            self.stream is not None,
        )
        view.number = self.number
        if self.labels:
            view.labels = self.labels
        return view

    def outages_until(self, now: float) -> Outages:
        if self.down_since is None:
            return self.outages
        seconds = now - self.down_since
        return Outages(self.outages.count + 1, seconds, self.outages.total_seconds + seconds, ongoing=True)

    def protection_group(self) -> list[Lightpath]:
        """The lightpaths that its ends may switch between. It is empty unless several are cross-connected."""
        active, others = self.layout.active, self.layout.alternatives(self.demand)
        return [active, *(path for path in others if path not in self.locked_out)] if active and others else []

    def stored(self) -> StoredConnection:
        return StoredConnection(
            self.id,
            self.number,
            self.demand,
            self.layout,
            not self.pending_acks,
            self.created,
            self.expires,
            self.stream is not None,
            self.request_id,
            self.fingerprint,
            self.labels,
            tuple(self.history),
        )
