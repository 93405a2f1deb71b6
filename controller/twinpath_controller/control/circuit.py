"""The controller's own record of a connection."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from twinpath.sdk.model import Connection, Demand, EventKind, HistoryEntry, Lightpath, Protection, State

if TYPE_CHECKING:
    from twinpath_controller.control.requests import Ticket

HISTORY_LENGTH = 16
DEDICATED = Protection.DEDICATED
NO_STANDBY = "no disjoint lightpath stands by"
LIT = (State.UP, State.DEGRADED)


class Layout(NamedTuple):
    """Where a connection lies. Every change to a connection is the exchange of one layout for another."""

    carrier: Lightpath | None = None
    """What the selectors at the two ends point at."""
    standby: Lightpath | None = None
    """Reserved, and disjoint from the carrier."""
    on_backup: bool = False
    """Users know the carrier as the backup, and the standby as the working lightpath."""
    home: Lightpath | None = None
    """What carried the traffic before a failure, and may again."""
    home_reserved: bool = False
    bridge: Lightpath | None = None
    """Cross-connected beside the carrier, while traffic moves make-before-break."""
    leaving: bool = False
    """The traffic is leaving the bridge, not about to move to it."""
    former: Lightpath | None = None
    """A standby that it has lost. Not reserved, but tried first."""

    def standby_is_wired(self, demand: Demand) -> bool:
        """A shared backup is only reserved."""
        return demand.protection is DEDICATED or (self.home_reserved and self.home_stands_by)

    @property
    def home_stands_by(self) -> bool:
        """Then the standby is the connection's own: it is neither shared nor moved."""
        return self.home_reserved and self.standby is not None and self.standby == self.home

    def without_standby(self) -> "Layout":
        carrier, standby, on_backup, home, home_reserved, bridge, leaving, _ = self
        return Layout(carrier, None, on_backup, home, home_reserved, bridge, leaving, former=standby)

    def wired(self, demand: Demand) -> list[Lightpath]:
        """The lightpaths that are cross-connected."""
        paths = [self.carrier] if self.carrier else []
        if self.standby and self.standby_is_wired(demand):
            paths.append(self.standby)
        if self.bridge:
            paths.append(self.bridge)
        return paths

    def aside(self) -> list[Lightpath]:
        """The lightpaths that are reserved besides the carrier and the standby."""
        paths = [self.home] if self.home and self.home_reserved and self.home not in (self.standby, self.bridge) else []
        return [*paths, self.bridge] if self.bridge else paths


NOWHERE = Layout()


class Stored(NamedTuple):
    """What of a connection survives a restart."""

    id: str
    number: int
    demand: Demand
    layout: Layout
    confirmed: bool
    created: float
    expires: float | None
    stream_scoped: bool
    request_id: str
    fingerprint: str
    history: tuple[HistoryEntry, ...]


@dataclass(slots=True, eq=False)
class Wait:
    """Acknowledgements that are owed for a change to a lightpath or, if `path` is None, to the selectors."""

    nodes: set[str]
    circuit: "Circuit | None" = None
    path: Lightpath | None = None
    ticket: "Ticket | None" = None
    """An answer that waits for them too, but only for as long as the nodes are online."""


@dataclass(slots=True, eq=False)
class Circuit:
    id: str
    number: int
    """Its name in the agents' tables. Numbers are never used twice, and a lower one is older."""
    demand: Demand
    created: float
    expires: float | None = None
    stream: int | None = None
    request_id: str = ""
    fingerprint: str = ""

    layout: Layout = NOWHERE
    slots: list[int] = field(default_factory=list)
    waits: list[Wait] = field(default_factory=list)
    ticket: "Ticket | None" = None
    """The request that made it, until that is answered. Till then it is not listed."""
    released: bool = False

    state: State = State.DOWN
    reason: str = ""
    history: list[HistoryEntry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What has been done to it since its last event."""
    pending_event: EventKind | None = None
    """The event to send once it is lit where it has been moved to."""
    dark_since: float | None = None

    def is_confirmed(self, path: Lightpath | None) -> bool:
        return not self.waits or all(wait.path != path for wait in self.waits)

    def remember(self, now: float, description: str) -> None:
        self.history.append(HistoryEntry(now, self.state, description))
        del self.history[:-HISTORY_LENGTH]

    def view(self) -> Connection:
        return self.view_as(self.state, self.reason)

    def view_as(self, state: State, reason: str) -> Connection:
        layout = self.layout
        working, backup, active = layout.carrier or layout.home, layout.standby, "working"
        if layout.on_backup:
            working, backup, active = layout.standby or layout.home, layout.carrier, "backup"
        return Connection(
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

    def stored(self) -> Stored:
        return Stored(
            self.id,
            self.number,
            self.demand,
            self.layout,
            not self.waits,
            self.created,
            self.expires,
            self.stream is not None,
            self.request_id,
            self.fingerprint,
            tuple(self.history),
        )
