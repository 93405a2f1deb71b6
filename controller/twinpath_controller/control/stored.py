"""What the control core gives the store to write, and gets back from it at a restart."""

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import NamedTuple

from twinpath.sdk.model import Demand, Lightpath, State
from twinpath_common.fibres import Fibre
from twinpath_controller.control.layout import Layout

KEPT_LEADERS = 32
GIVEN_UP = 2**64
NO_PORTS: Mapping[str, str] = MappingProxyType({})


class Entry(NamedTuple):
    """One step of a connection's history."""

    time: float
    state: State
    description: str
    routine: bool = False
    """The entry is about neither a failure nor an operator's change. It never pushes out an entry that is."""


class StoredConnection(NamedTuple):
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
    labels: Mapping[str, str]
    history: tuple[Entry, ...]
    ports: Mapping[str, str] = NO_PORTS
    given_backup: Lightpath | None = None


class StoredLink(NamedTuple):
    link: str
    dark_at: tuple[str, ...]
    drained: bool
    drained_by: tuple[str, ...] = ()
    """The drained nodes that cover the link, and "" for its own drain. Stores before version 4 do not have this."""


class LoggedRequest(NamedTuple):
    request_id: str
    fingerprint: str
    outcome: str
    """One of the outcomes in `requests.log`, or the reason for a block."""
    connection_id: str = ""


class Position(NamedTuple):
    """One commit of a store."""

    epoch: int = 0
    """The epoch of the leader that made the commit."""
    commit: int = 0
    """Grows with each attempt to commit, so no number is used twice within an epoch."""


class Lineage(NamedTuple):
    """Which commits a store holds. A store that has gone back lacks some that a controller or an agent has seen."""

    ends: tuple[Position, ...] = (Position(),)
    """The last commit of each recent leader, oldest first. The commit number is `GIVEN_UP` for an epoch that an
    operator has gone back from. The store then counts as holding all of that epoch's commits."""

    @property
    def position(self) -> Position:
        return self.ends[-1]

    def holds(self, seen: Position) -> bool:
        """Return whether the store has this commit, has given it up, or no longer lists leaders that old."""
        return seen.epoch < self.ends[0].epoch or any(
            seen.epoch == end.epoch and seen.commit <= end.commit for end in self.ends
        )

    def followed_by(self, position: Position, giving_up: Collection[int] = ()) -> "Lineage":
        earlier = self.ends[:-1] if position.epoch == self.position.epoch else self.ends
        if giving_up:
            earlier = tuple(map(Position._make, sorted((dict(earlier) | dict.fromkeys(giving_up, GIVEN_UP)).items())))
        return Lineage((*earlier[-KEPT_LEADERS:], position))


class Reloaded(NamedTuple):
    """The last reload, so that a standby whose file is older can lead with the right topology."""

    topology: str = ""
    """In the native format, or "" if the topology in use is the one that the controller was started on."""
    replaced: tuple[str, ...] = ()
    """The digests of the topologies that reloads have replaced."""


class StoredState(NamedTuple):
    connections: tuple[StoredConnection, ...] = ()
    links: tuple[StoredLink, ...] = ()
    requests: tuple[LoggedRequest, ...] = ()
    last_number: int = 0
    last_sequence: int = 0
    fibres: tuple[Fibre, ...] = ()
    """The links of the topology that the state was written under, and any earlier links that it still names."""
    absent: tuple[str, ...] = ()
    """The ids of those earlier links."""
    lineage: Lineage = Lineage()
    connection_count: int | None = None
    """How many connections the last commit left. A restore that is still under way may have loaded fewer."""
    reloaded: Reloaded = Reloaded()


class Transaction(NamedTuple):
    connections: list[StoredConnection]
    with_history: list[str]
    """The ids of the connections whose histories are to be written too."""
    deleted: list[str]
    links: list[StoredLink] | None
    """All links that are dark or drained, or None if that has not changed."""
    requests: list[LoggedRequest]
    last_number: int
    last_sequence: int
    lineage: Lineage
    """The store's lineage once this is committed."""
    previous: Position
    """The last commit that succeeded. If the store has changed since that commit, it must refuse this transaction."""
    fibres: tuple[tuple[Fibre, ...], tuple[str, ...]] | None = None
    """`StoredState.fibres` and `absent`, if they have changed."""
    connection_count: int | None = None
    reloaded: Reloaded | None = None
    """None if it has not changed."""
