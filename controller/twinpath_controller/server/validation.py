"""Checks a request's message and turns it into a request for the control core."""

import functools
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from twinpath.sdk import wire
from twinpath.sdk.errors import SUGGESTING, InputError, NotFoundError
from twinpath.sdk.limits import MAX_NAME_LENGTH, check_labels
from twinpath.sdk.model import DEMAND_SETTINGS, NO_LABELS, Demand, Protection
from twinpath.v1 import controller_pb2, resources_pb2
from twinpath_common.topology.links import find_links
from twinpath_common.topology.model import Topology
from twinpath_controller.control.queries import Filter
from twinpath_controller.control.stored import NO_PORTS
from twinpath_controller.control.tickets import Compute, Create, Release, Reroute, Switch, Update
from twinpath_controller.routing.explicit import ExplicitRoute

SUGGESTIONS_SHARE = 0.03
"""The share of the event loop's time that may be spent on suggestions for mistyped names."""
MAX_HOLDING_SECONDS = 100 * 365 * 86400


class Drain(NamedTuple):
    links: list[str]
    nodes: list[str]
    covered: list[str]
    """The links, and those of the nodes."""


@dataclass
class Validator:
    topology: Topology
    protection: Protection
    node_disjoint: bool

    def __post_init__(self) -> None:
        # Demands recur, and looking a demand up is quicker than reading and checking it again.
        self._known_demand = functools.lru_cache(4_096)(self._read_demand)
        self._no_suggestions_until = 0.0

    def use(self, topology: Topology) -> None:
        self.topology = topology
        self._known_demand.cache_clear()

    def demand(self, message: resources_pb2.Demand) -> Demand:
        encoded = message.SerializeToString()
        try:
            return (self._known_demand if len(encoded) < 1_000 else self._read_demand)(encoded)
        except InputError as error:
            error._field = "demand"  # noqa: SLF001
            raise

    def _read_demand(self, encoded: bytes) -> Demand:
        demand = wire.get_demand(resources_pb2.Demand.FromString(encoded), self.protection, self.node_disjoint)
        if not (demand.source and demand.destination):
            raise InputError("a demand needs a source and a destination")
        started = time.monotonic()
        allowed = SUGGESTING.set(started >= self._no_suggestions_until)
        try:
            self.topology.check_demand(demand)
        except NotFoundError:
            spent = (time.monotonic() - started) * SUGGESTING.get()
            self._no_suggestions_until = max(self._no_suggestions_until, started - 1) + spent / SUGGESTIONS_SHARE
            raise
        finally:
            SUGGESTING.reset(allowed)
        return demand

    def create(self, message: controller_pb2.CreateConnectionRequest, stream: int | None = None) -> Create:
        scoped = message.stream_scoped
        if scoped and stream is None:
            raise invalid("stream_scoped", "only a connection made in StreamOperations can be scoped to its stream")
        ids = check_id("connection", message.connection_id), check_id("request", message.request_id)
        demand, labels = self.demand(message.demand), _labels(message.labels)
        stream = stream if scoped else None
        return Create(demand, *ids, _holding(message), stream, labels, _explicit(message), _ports(message))

    def compute(self, message: controller_pb2.ComputeRouteRequest) -> Compute:
        return Compute(self.demand(message.demand), _explicit(message), _ports(message))

    def release(self, message: controller_pb2.ReleaseConnectionRequest) -> Release:
        return Release(
            required_id(message.connection_id), message.allow_missing, check_id("request", message.request_id)
        )

    def switch(self, message: controller_pb2.SwitchConnectionRequest) -> Switch:
        return Switch(required_id(message.connection_id), check_id("request", message.request_id))

    def reroute(self, message: controller_pb2.RerouteConnectionRequest) -> Reroute:
        return Reroute(required_id(message.connection_id), check_id("request", message.request_id))

    def update(self, message: controller_pb2.UpdateConnectionRequest) -> Update:
        connection_id, paths = required_id(message.connection_id), set(message.update_mask.paths)
        if wrong := paths.difference(wire.MASK_PATHS.values()):
            allowed = ", ".join(wire.MASK_PATHS.values())
            raise invalid("update_mask", f"an update cannot change {min(wrong)[:80]!r}; it can change {allowed}")
        given = {f"demand.{field.name}" for field, _ in message.demand.ListFields()}
        given |= {"holding_duration"} if message.HasField("holding_duration") else set()
        if not paths and (ignored := given.intersection(wire.MASK_PATHS.values())):
            raise invalid("update_mask", f"{min(ignored)} is set, and the update mask does not name it")
        demand = wire.get_demand(message.demand, self.protection, self.node_disjoint)
        values = {field: getattr(demand, field) for field in DEMAND_SETTINGS}
        values["holding_seconds"] = _holding(message)
        changes = {field: values[field] for field, path in wire.MASK_PATHS.items() if path in paths}
        labels: dict[str, str | None] = {**dict.fromkeys(message.remove_labels), **_labels(message.labels)}
        if not ((explicit := _explicit(message)) or changes or labels):
            raise invalid(
                "update_mask", "name something to change: protection, constraints, route, holding time or labels"
            )
        return Update(connection_id, changes, labels, check_id("request", message.request_id), explicit)

    def filter(self, message: controller_pb2.ListConnectionsRequest) -> Filter:
        for field, known in (("states", wire.STATES), ("protections", wire.PROTECTIONS)):
            if not set(getattr(message, field)) <= known.keys():
                raise invalid(field, f"the list of {field} has an unknown value")
        return Filter(
            frozenset(wire.STATES[each] for each in message.states),
            frozenset(wire.PROTECTIONS[each] for each in message.protections),
            frozenset(find_links(self.topology, message.links) if message.links else ()),
            frozenset(self.topology.node(each).id for each in message.nodes),
            dict(message.labels),
        )

    def drained(self, message: controller_pb2.DrainLinkRequest | controller_pb2.UndrainLinkRequest) -> Drain:
        if not (message.link or message.links or message.nodes):
            raise invalid("link", "name a link or a node")
        names, nodes = (
            [*filter(None, [message.link]), *message.links],
            [self.topology.node(n).id for n in message.nodes],
        )
        return Drain(find_links(self.topology, names) if names else [], nodes, find_links(self.topology, names, nodes))

    def operation(self, message: controller_pb2.Operation, stream: int) -> Create | Release:
        kind = message.WhichOneof("kind")
        if kind is None:
            raise InputError("the operation is neither a create nor a release")
        return self.create(message.create, stream) if kind == "create" else self.release(message.release)

    def failure(self, message: resources_pb2.Failure) -> list[str]:
        """Return the links that a failure takes down."""
        if not (message.links or message.nodes or message.risks):
            raise invalid("failure", "name a link, a node or a risk group")
        return find_links(self.topology, message.links, message.nodes, message.risks)


def invalid(field: str, message: str) -> InputError:
    error = InputError(message)
    error._field = field  # noqa: SLF001
    return error


def check_id(kind: str, text: str) -> str:
    if len(text) > MAX_NAME_LENGTH:
        raise invalid(f"{kind}_id", f"a {kind} id has at most {MAX_NAME_LENGTH} characters, and this has {len(text):,}")
    if not text.isprintable():
        raise invalid(f"{kind}_id", f"the {kind} id {text!r} has a character that cannot be printed")
    return text


def required_id(text: str) -> str:
    if not text:
        raise invalid("connection_id", "this call needs a connection id")
    return check_id("connection", text)


def _holding(message: controller_pb2.CreateConnectionRequest | controller_pb2.UpdateConnectionRequest) -> float | None:
    seconds = wire.get_time(message.holding_duration) if message.HasField("holding_duration") else None
    if seconds is not None and not 0 < seconds <= MAX_HOLDING_SECONDS:
        raise invalid(
            "holding_duration", f"the holding time must be more than 0 and at most 100 years, not {seconds:g} s"
        )
    return seconds


def _ports(message: controller_pb2.CreateConnectionRequest | controller_pb2.ComputeRouteRequest) -> Mapping[str, str]:
    if not (message.source_port or message.destination_port):
        return NO_PORTS
    named = ((getattr(message.demand, end), f"{end}_port") for end in ("source", "destination"))
    return {node: check_port(field, getattr(message, field)) for node, field in named if getattr(message, field)}


def check_port(field: str, name: str) -> str:
    if len(name) > MAX_NAME_LENGTH or not name.isprintable():
        raise invalid(field, f"a port's name is at most {MAX_NAME_LENGTH} printable characters, not {name[:80]!r}")
    return name


def _labels(given: Mapping[str, str]) -> Mapping[str, str]:
    if not given:
        return NO_LABELS
    try:
        check_labels(given)
    except InputError as error:
        raise invalid("labels", str(error)) from None
    return dict(sorted(given.items()))


def _explicit(
    message: controller_pb2.CreateConnectionRequest
    | controller_pb2.ComputeRouteRequest
    | controller_pb2.UpdateConnectionRequest,
) -> ExplicitRoute | None:
    if not (message.HasField("explicit_route") and message.explicit_route.ListFields()):
        return None
    route = message.explicit_route
    return ExplicitRoute(
        (*route.working,), (*route.backup,), route.wavelength if route.HasField("wavelength") else None
    )
