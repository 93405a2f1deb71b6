"""What clients ask of the control core, the ticket that carries each request to its answer, and their queue."""

import functools
import hashlib
import itertools
import json
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from twinpath.sdk.errors import TwinpathError, UnavailableError
from twinpath.sdk.model import NO_LABELS, Admission, Demand
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.nodes.agent import PendingAck
from twinpath_controller.routing.explicit import ExplicitRoute


class Create(NamedTuple):
    demand: Demand
    connection_id: str = ""
    request_id: str = ""
    holding_seconds: float | None = None
    stream: int | None = None
    """The stream that the connection is scoped to."""
    labels: Mapping[str, str] = NO_LABELS
    explicit: ExplicitRoute | None = None

    def fingerprint(self) -> str:
        """Return a digest that identifies a repeat of the request. It is stored, so the formula must never change."""
        text = f"{_encode(self.demand)} {self.holding_seconds} {self.stream is not None} {self.connection_id}"
        if self.labels or self.explicit:
            text += "\n" + json.dumps([sorted(self.labels.items()), self.explicit])
        if self.demand.min_gsnr_db is not None:
            text += f"\n{float(self.demand.min_gsnr_db)} dB"
        return _digest(text)


class Release(NamedTuple):
    connection_id: str
    allow_missing: bool = False
    request_id: str = ""

    def fingerprint(self) -> str:
        return _digest(self.connection_id)


class Compute(NamedTuple):
    """Asks what a `Create` would do. Its answer's connection has lightpaths, and no id."""

    demand: Demand
    explicit: ExplicitRoute | None = None


class Update(NamedTuple):
    connection_id: str
    changes: Mapping[str, Any]
    """New values for fields of its demand, and for `holding_seconds`, which counts from now."""
    labels: Mapping[str, str | None] = NO_LABELS
    """None removes a label."""
    request_id: str = ""

    def fingerprint(self) -> str:
        changes = sorted(self.changes.items()), sorted(self.labels.items())
        return _digest(f"update\n{json.dumps([self.connection_id, *changes])}")


class Switch(NamedTuple):
    """Moves a connection's traffic to its other lightpath."""

    connection_id: str
    request_id: str = ""

    def fingerprint(self) -> str:
        return _digest(f"switch\n{self.connection_id}")


Edit = Update | Switch
Request = Create | Release | Compute | Edit


def _encode(demand: Demand) -> str:
    return json.dumps(demand) if demand.avoid_links or demand.avoid_nodes else _encode_short(demand)


_encode_short = functools.lru_cache(4_096)(json.dumps)


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


class StoppingError(UnavailableError):
    def __init__(self) -> None:
        super().__init__("the controller is stopping")


Answer = Admission | bool | TwinpathError
"""The answer to a request. A release's is a bool: whether there was anything to release."""


@dataclass(slots=True, eq=False)
class Ticket:
    request: Request
    client: Any = None
    """The client that sent it. One client's requests are carried out in order, and clients are served in turn."""
    received: float = 0.0
    answer: Answer | None = None

    draft: Answer | None = None
    """What the answer will be, once it is stored and the nodes have acknowledged."""
    record: ConnectionRecord | None = None
    pending_acks: list[PendingAck] = field(default_factory=list)
    withdrawn: bool = False
    """Its caller has stopped waiting."""
    attempts: int = 0
    repeats: tuple["Ticket", ...] = ()
    """The same request, sent again before this one was answered."""
    in_doubt: bool = False
    """The store may hold an earlier try of it, so its caller must not be told that nothing was changed."""
    place: int = 0
    """Counts the requests in the order in which they first left the queue."""

    def order_keys(self) -> set[object]:
        """A request never overtakes an earlier one with which it has one of these in common."""
        names = ((field, getattr(self.request, field, "")) for field in ("connection_id", "request_id"))
        return {name for name in names if name[1]} | ({self.client} - {None})


class RequestQueue:
    """Clients are served in turn, so that a busy one cannot starve another."""

    def __init__(self) -> None:
        self.retries: deque[Ticket] = deque()
        """Set-ups that were rolled back. They go first."""
        self.interrupted: deque[Ticket] = deque()
        """Requests whose batch was undone for a recovery. They go next."""
        self.by_client: dict[object, deque[Ticket]] = {}
        self._held: deque[Ticket] = deque()
        self._ids_in_doubt: set[str] = set()
        self._places = itertools.count(1)

    def __bool__(self) -> bool:
        return bool(self.retries or self.interrupted or self.by_client)

    def add(self, tickets: list[Ticket]) -> None:
        """Queue requests of one client."""
        if tickets:
            self.by_client.setdefault(tickets[0].client, deque()).extend(tickets)

    def pop(self, only_again: bool) -> Ticket | None:
        while again := self.retries or self.interrupted:
            if not (ticket := again.popleft()).withdrawn:
                return ticket
        while self.by_client and not only_again:
            waiting = self.by_client.pop(next(iter(self.by_client)))
            ticket = waiting.popleft()
            if waiting:
                self.by_client[ticket.client] = waiting
            if not ticket.withdrawn:
                ticket.place = next(self._places)
                return ticket
        return None

    def pop_past(self, must_wait: Callable[[Ticket], bool]) -> Ticket | None:
        """Take the first request that need not wait, and that does not have to follow one that must."""
        waiting: set[object] = set()
        for line in (self.retries, self.interrupted, *self.by_client.values()):
            for ticket in (each for each in line if not each.withdrawn):
                keys, is_own_line = ticket.order_keys(), line is self.by_client.get(ticket.client)
                if waiting.isdisjoint(keys) and not must_wait(ticket):
                    line.remove(ticket)
                    if is_own_line and self.by_client.pop(ticket.client):
                        self.by_client[ticket.client] = line
                    ticket.place = ticket.place or next(self._places)
                    return ticket
                waiting |= keys
                if is_own_line and ticket.client is not None:
                    break
        return None

    def put_back(self, tickets: list[Ticket]) -> None:
        """Queue the requests of a batch that was undone, in their places among those that were undone before."""
        self.interrupted = deque(sorted([*tickets, *self.interrupted], key=lambda ticket: ticket.place))

    def put_in_doubt(self, tickets: list[Ticket]) -> None:
        for ticket in tickets:
            ticket.in_doubt = True
        self._ids_in_doubt.update(filter(None, (getattr(each.request, "request_id", "") for each in tickets)))

    def hold_if_in_doubt(self, ticket: Ticket) -> bool:
        """Keep a request that is in doubt, or a repeat of one, until the store works. Return whether it is kept."""
        if held := ticket.in_doubt or getattr(ticket.request, "request_id", "") in self._ids_in_doubt:
            self._held.append(ticket)
        return held

    def hold_if_behind(self, ticket: Ticket) -> bool:
        """Keep a request that names the same connection as one that is being kept. Return whether it is kept."""
        name = getattr(ticket.request, "connection_id", "") if self._held else ""
        if is_behind := bool(name) and any(getattr(each.request, "connection_id", "") == name for each in self._held):
            self._held.append(ticket)
        return is_behind

    def resume_held(self) -> None:
        self.retries.extendleft(reversed(self._held))
        self._held.clear()

    def end_doubt(self) -> None:
        """A write has succeeded, so the store no longer holds what the commits in doubt may have left."""
        self.resume_held()
        self._ids_in_doubt.clear()

    def drop_stream(self, stream: int) -> list[Ticket]:
        """Remove an ended stream's set-ups that wait for another try, and what followed them from the same client."""
        clients, dropped = set(), []
        for waiting in (self._held, self.retries, self.interrupted):
            for ticket in list(waiting):
                if isinstance(ticket.request, Create) and ticket.request.stream == stream:
                    clients.add(ticket.client)
                if ticket.client in clients:
                    waiting.remove(ticket)
                    dropped.append(ticket)
        return dropped
