"""What the control core gives the store to write, and gets back from it at a restart."""

from typing import NamedTuple

from twinpath.sdk.model import Demand, HistoryEntry
from twinpath_controller.control.layout import Layout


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
    history: tuple[HistoryEntry, ...]


class StoredLink(NamedTuple):
    link: str
    dark_at: tuple[str, ...]
    drained: bool


class LoggedRequest(NamedTuple):
    request_id: str
    fingerprint: str
    outcome: str
    """One of the outcomes in `request_log`, or the reason for a block."""
    connection_id: str = ""


class StoredState(NamedTuple):
    connections: tuple[StoredConnection, ...] = ()
    links: tuple[StoredLink, ...] = ()
    requests: tuple[LoggedRequest, ...] = ()
    last_number: int = 0
    last_sequence: int = 0
    epoch: int = 0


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
    epoch: int
