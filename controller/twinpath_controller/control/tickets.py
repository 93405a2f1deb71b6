"""What clients can ask of the control core, and the ticket that carries each request to its answer."""

import functools
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from twinpath.sdk.errors import TwinpathError, UnavailableError
from twinpath.sdk.model import NO_LABELS, Admission, Demand
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.nodes.agent import PendingAck
from twinpath_controller.control.stored import NO_PORTS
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
    ports: Mapping[str, str] = NO_PORTS
    """The add/drop ports to end on, by end node."""

    def fingerprint(self) -> str:
        """Return a digest that identifies a repeat of the request. It is stored, so the formula must never change."""
        text = f"{_encode(self.demand)} {self.holding_seconds} {self.stream is not None} {self.connection_id}"
        if self.labels or self.explicit:
            text += "\n" + json.dumps([sorted(self.labels.items()), self.explicit])
        if self.demand.min_gsnr_db is not None:
            text += f"\n{float(self.demand.min_gsnr_db)} dB"
        if self.ports:
            text += "\nports " + json.dumps(sorted(self.ports.items()))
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
    ports: Mapping[str, str] = NO_PORTS
    connection_id: str = ""
    request_id: str = ""
    """Both ids are always empty. They are here so that every kind of request has them."""


class Update(NamedTuple):
    connection_id: str
    changes: Mapping[str, Any]
    """New values for fields of its demand, and for `holding_seconds`, which counts from now."""
    labels: Mapping[str, str | None] = NO_LABELS
    """None removes a label."""
    request_id: str = ""
    explicit: ExplicitRoute | None = None

    def fingerprint(self) -> str:
        changes = sorted(self.changes.items()), sorted(self.labels.items()), *filter(None, [self.explicit])
        return _digest(f"update\n{json.dumps([self.connection_id, *changes])}")


class Switch(NamedTuple):
    """Moves a connection's traffic to its other lightpath."""

    connection_id: str
    request_id: str = ""

    def fingerprint(self) -> str:
        return _digest(f"switch\n{self.connection_id}")


class Reroute(NamedTuple):
    """Moves a connection to the best lightpaths that are free, if they are better than its own."""

    connection_id: str
    request_id: str = ""

    def fingerprint(self) -> str:
        return _digest(f"reroute\n{self.connection_id}")


Edit = Update | Switch | Reroute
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
"""The answer to a request. For a release it is a bool, which says whether there was anything to release."""


@dataclass(slots=True, eq=False)
class Ticket:
    request: Request
    client: Any = None
    """The client that sent the request. One client's requests are carried out in order."""
    received: float = 0.0
    answer: Answer | None = None

    draft: Answer | None = None
    """What the answer will be, once the request is stored and the nodes have acknowledged."""
    record: ConnectionRecord | None = None
    pending_acks: list[PendingAck] = field(default_factory=list)
    withdrawn: bool = False
    """The caller has stopped waiting."""
    attempts: int = 0
    repeats: tuple["Ticket", ...] = ()
    """The same request, sent again before it was answered."""
    in_doubt: bool = False
    """The store may hold an earlier try of the request, so the caller must not be told that nothing was changed."""
    place: int = 0
    """The request's place in the order in which requests first left the queue."""

    was_deferred: bool = False
    """The request has had to wait for other connections to move."""
    reroutings: tuple[tuple[str, ...], ...] = ()
    """For each rerouting that was begun for the request, the ids of the connections rerouted."""

    def order_keys(self) -> set[object]:
        """Return the request's client and ids. It never overtakes an earlier request that shares any of them."""
        names = ("connection", self.request.connection_id), ("request", self.request.request_id)
        return {name for name in names if name[1]} | ({self.client} - {None})
