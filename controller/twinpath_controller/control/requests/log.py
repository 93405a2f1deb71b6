"""The outcomes of recent requests, by request id, so that a retry gets the same answer and changes nothing."""

from collections import OrderedDict
from collections.abc import Iterable

from twinpath.sdk.errors import ConflictError, no_connection
from twinpath.sdk.model import Admission, BlockReason, Connection, State
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.table import ConnectionTable
from twinpath_controller.control.stored import LoggedRequest
from twinpath_controller.control.tickets import Answer, Create, Edit, Release

ROUTED, CONFLICT, RELEASED, MISSING, FORGOTTEN = "routed", "conflict", "released", "missing", "forgotten"
CHANGED = "changed"


class RequestLog:
    def __init__(self, connections: ConnectionTable, capacity: int, stored: Iterable[LoggedRequest]) -> None:
        self._connections, self._capacity = connections, capacity
        self._entries: OrderedDict[str, LoggedRequest] = OrderedDict()
        self.unsaved: list[LoggedRequest] = []
        for entry in stored:
            self.add(entry)
        self.unsaved.clear()

    def entries(self) -> tuple[LoggedRequest, ...]:
        return tuple(self._entries.values())

    def get(self, request_id: str) -> LoggedRequest | None:
        if record := self._connections.by_request.get(request_id):
            return LoggedRequest(request_id, record.fingerprint, ROUTED, record.id)
        return self._entries.get(request_id)

    def earlier_answer(self, request: Create | Release | Edit) -> Answer | ConnectionRecord | None:
        """For a request that was carried out before, return its connection if that exists, or else its answer."""
        earlier = self.get(request.request_id) if request.request_id else None
        if not earlier:
            return None
        if earlier.fingerprint != request.fingerprint():
            return ConflictError(f"the request id {request.request_id!r} was used for a different request")
        if isinstance(request, Release):
            return release_answer(request, earlier.outcome)
        if not isinstance(request, Create):
            return self._connections.by_id.get(request.connection_id) or no_connection(request.connection_id)
        if earlier.outcome == CONFLICT:
            return id_taken(request)
        if earlier.outcome != ROUTED:
            return Admission(reason=BlockReason(earlier.outcome), repeated=True)
        record = self._connections.by_id.get(earlier.connection_id)
        if record and record.fingerprint == earlier.fingerprint:
            return record
        return Admission(Connection(earlier.connection_id, request.demand, State.RELEASED), repeated=True)

    def note(self, request: Create | Release | Edit, outcome: str, connection_id: str = "") -> None:
        """Log an outcome. Refusals are logged too, or a retry might succeed where the first try was refused."""
        if request.request_id:
            self.add(LoggedRequest(request.request_id, request.fingerprint(), outcome, connection_id))

    def add(self, entry: LoggedRequest) -> None:
        self.unsaved.append(entry)
        self._entries.pop(entry.request_id, None)
        if entry.outcome != FORGOTTEN:
            self._entries[entry.request_id] = entry
        if len(self._entries) > self._capacity:
            self._entries.popitem(last=False)

    def undo(self, kept: int) -> None:
        """Take back all but the first `kept` unsaved entries."""
        for entry in self.unsaved[kept:]:
            self._entries.pop(entry.request_id, None)
        del self.unsaved[kept:]


def id_taken(request: Create) -> ConflictError:
    return ConflictError(f"a connection {request.connection_id!r} exists already, with other settings")


def release_answer(request: Release, outcome: str) -> Answer:
    if outcome == RELEASED or request.allow_missing:
        return outcome == RELEASED
    return no_connection(request.connection_id)
