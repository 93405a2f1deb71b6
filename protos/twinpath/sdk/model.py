"""The types that every part of Twinpath shares: demands, lightpaths, states and reasons.

Each `to_dict` returns plain JSON values, with the keys that the commands print for `--json`.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from enum import StrEnum
from types import MappingProxyType
from typing import Any, NamedTuple, Self

from twinpath.sdk.extras import Extras

NO_LABELS: Mapping[str, str] = MappingProxyType({})


class Protection(StrEnum):
    """The protection scheme: no backup, a dedicated backup (1+1), or shared backup path protection (SBPP)."""

    NONE = "none"
    DEDICATED = "dedicated"
    SHARED = "shared"


class State(StrEnum):
    """Whether a connection carries traffic, as far as the agents have confirmed."""

    UP = "up"
    """Carrying traffic, with all the protection that was requested."""
    DEGRADED = "degraded"
    """Carrying traffic, with less protection than was requested."""
    DOWN = "down"
    RELEASED = "released"
    """No longer exists. Seen only in events, and in the answer to a repeated request."""


class BlockReason(StrEnum):
    """Why a demand was not routed."""

    NO_CONTINUOUS_WAVELENGTH = "no_continuous_wavelength"
    """Routes exist, but the algorithm found no wavelength free from end to end for each."""
    NO_ROUTE = "no_route"
    """No links in service join the two nodes."""
    NO_DISJOINT_ROUTE = "no_disjoint_route"
    """Every route crosses the same link."""
    NO_NODE_DISJOINT_ROUTE = "no_node_disjoint_route"
    """Every route crosses the same node."""
    NO_RISK_DISJOINT_ROUTE = "no_risk_disjoint_route"
    """Every pair of disjoint routes shares a risk group."""
    NO_ROUTE_AROUND_AVOIDED = "no_route_around_avoided"
    """The links and nodes to avoid leave too few routes."""
    OUT_OF_REACH = "out_of_reach"
    """Every pair has a route longer than the reach."""
    NODE_OFFLINE = "node_offline"
    """The routes need a node whose agent is offline."""
    SEARCH_FAILED = "search_failed"
    """The algorithm missed a pair of routes that may exist, or ran out of budget."""
    LINK_DRAINED = "link_drained"
    """The routes need a link that is drained for maintenance."""
    LOW_GSNR = "low_gsnr"
    """Every pair has a route whose GSNR is below the demand's `min_gsnr_db`."""
    DEVICE_REFUSED = "device_refused"
    """A node's device refused the set-up or the move. The `description` has the device's own words."""
    PORT_IN_USE = "port_in_use"
    """Another connection ends on a port that was asked for."""


class _LightpathFields(NamedTuple):
    nodes: tuple[str, ...]
    links: tuple[str, ...]
    wavelength: int


class Lightpath(Extras, _LightpathFields):
    """A route, from source to destination, on one wavelength.

    A controller or a `Planner` fills in the attributes below, where they are known. They are not items of the tuple.
    """

    km: float | None = None
    latency_ms: float | None = None
    """One way, in the fibre alone."""
    frequency_thz: float | None = None
    """The centre of its channel, on the ITU-T G.694.1 grid."""
    gsnr_db: float | None = None
    """Its generalised signal-to-noise ratio, in 0.1 nm, under full load."""

    def to_dict(self) -> dict[str, Any]:
        units = {name: getattr(self, name) for name in LIGHTPATH_UNITS}
        return {"nodes": list(self.nodes), "links": list(self.links), "wavelength": self.wavelength, **units}


LIGHTPATH_UNITS = "km", "latency_ms", "frequency_thz", "gsnr_db"


class _DemandFields(NamedTuple):
    source: str
    destination: str
    protection: Protection | None = None
    """None takes the controller's default. Offline, and unless it was changed, that is `shared`."""
    node_disjoint: bool | None = None
    """The two lightpaths may share no transit node either. None takes the default, which is False."""
    avoid_links: tuple[str, ...] = ()
    avoid_nodes: tuple[str, ...] = ()
    reach_km: float | None = None
    """The greatest length of either lightpath."""
    pinned: bool = False
    """Never move a lightpath to make room for another connection, or for a drain."""


class Demand(Extras, _DemandFields):
    """A connection's end nodes, protection and constraints. Its two lightpaths never share a risk group (SRLG)."""

    min_gsnr_db: float | None = None
    """The least GSNR of either lightpath, in 0.1 nm. It counts in comparisons, but is not an item of the tuple."""

    def __new__(
        cls,
        source: str,
        destination: str,
        protection: Protection | None = None,
        node_disjoint: bool | None = None,
        avoid_links: tuple[str, ...] = (),
        avoid_nodes: tuple[str, ...] = (),
        reach_km: float | None = None,
        pinned: bool = False,
        min_gsnr_db: float | None = None,
    ) -> Self:
        items = source, destination, protection, node_disjoint, avoid_links, avoid_nodes, reach_km, pinned
        demand = tuple.__new__(cls, items)
        if min_gsnr_db is not None:
            demand.min_gsnr_db = min_gsnr_db
        return demand

    def to_dict(self) -> dict[str, Any]:
        fields = self._asdict() | {"protection": _text(self.protection), "min_gsnr_db": self.min_gsnr_db}
        del fields["node_disjoint"]
        fields["disjoint"] = {True: "node", False: "link", None: None}[self.node_disjoint]
        return fields | {"avoid_links": list(self.avoid_links), "avoid_nodes": list(self.avoid_nodes)}

    def __eq__(self, other: object) -> bool:
        same = tuple.__eq__(self, other)
        return self.min_gsnr_db == getattr(other, "min_gsnr_db", None) if same is True else same

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def __repr__(self) -> str:
        return f"Demand({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"


DEMAND_SETTINGS = (*Demand._fields[2:], "min_gsnr_db")
"""The fields of a demand, other than its source and destination."""


class EventKind(StrEnum):
    """What an event is about. `v1/resources.proto` describes each."""

    CONNECTION_CREATED = "connection_created"
    CONNECTION_CHANGED = "connection_changed"
    CONNECTION_SWITCHED = "connection_switched"
    CONNECTION_RESTORED = "connection_restored"
    CONNECTION_REVERTED = "connection_reverted"
    CONNECTION_RELEASED = "connection_released"
    REQUEST_BLOCKED = "request_blocked"
    LINK_DOWN = "link_down"
    LINK_UP = "link_up"
    LINK_DRAINED = "link_drained"
    LINK_UNDRAINED = "link_undrained"
    AGENT_UP = "agent_up"
    AGENT_DOWN = "agent_down"
    TOPOLOGY_RELOADED = "topology_reloaded"


class HistoryEntry(NamedTuple):
    """One change in a connection's history. Times are seconds since 1970."""

    time: float
    state: State
    description: str

    def to_dict(self) -> dict[str, Any]:
        return self._asdict() | {"state": str(self.state)}


@dataclass(frozen=True)
class Outages:
    """The outages of one connection. One that is `ongoing` counts, with its length so far."""

    count: int = 0
    last_seconds: float = 0.0
    total_seconds: float = 0.0
    ongoing: bool = False

    def to_dict(self) -> dict[str, Any]:
        last = round(1000 * self.last_seconds, 3) if self.count else None
        total = round(1000 * self.total_seconds, 3)
        return {"lit": not self.ongoing, "outages": self.count, "last_outage_ms": last, "dark_ms": total}


class _ConnectionFields(NamedTuple):
    id: str
    demand: Demand
    state: State
    state_reason: str = ""
    active: str | None = None
    """`working`, `backup`, or None when it is down."""
    working: Lightpath | None = None
    backup: Lightpath | None = None
    home: Lightpath | None = None
    """After a failure, the lightpath that the traffic will revert to."""
    create_time: float | None = None
    expire_time: float | None = None
    stream_scoped: bool = False
    history: tuple[HistoryEntry, ...] = ()


class Connection(Extras, _ConnectionFields):
    """A snapshot of a connection. `v1/resources.proto` describes each field.

    The attributes below are not items of the tuple, so they do not change its length, or how it compares.
    """

    labels: Mapping[str, str] = NO_LABELS
    """The user's own keys and values. The controller only keeps them, and filters by them."""
    number: int = 0
    """The number that identifies it in the nodes' tables, and in the optical plant."""
    source_port: str | None = None
    destination_port: str | None = None
    """The add/drop ports that it ends on, where its request named them."""
    controller_outages: Outages | None = None
    """The periods in which its state was `down`, since the controller started. Only `get` fills this in."""
    plant_outages: Outages | None = None
    """The periods in which its receivers had no light. Only `get` fills this in, and only from a plant."""

    def to_dict(self) -> dict[str, Any]:
        """Return what `twinpath list --json` prints or, for a connection from `get`, what `show --json` prints."""
        fields = {
            "id": self.id,
            "number": self.number,
            **self.demand.to_dict(),
            "source_port": self.source_port,
            "destination_port": self.destination_port,
            "state": str(self.state),
            "state_reason": self.state_reason or None,
            "active": self.active,
            "working": _dict(self.working),
            "backup": _dict(self.backup),
            "home": _dict(self.home),
            "create_time": self.create_time,
            "expire_time": self.expire_time,
            "stream_scoped": self.stream_scoped,
            "labels": dict(self.labels),
        }
        if self.history or self.controller_outages:
            fields |= {"plant": _dict(self.plant_outages), "controller": _dict(self.controller_outages)}
            fields["history"] = [entry.to_dict() for entry in self.history]
        return fields


class _AdmissionFields(NamedTuple):
    connection: Connection | None = None
    reason: BlockReason | None = None
    proven: bool = False
    """The lightpaths are proven to be the cheapest or, if the request was blocked, proven not to exist."""
    moved: tuple[str, ...] = ()
    """The connections whose idle backups were moved to make room."""
    repeated: bool = False
    """The same request had been carried out before."""


class Admission(Extras, _AdmissionFields):
    """The answer to a request for a connection, or for a change to one: the connection, or why it was blocked."""

    description: str = ""
    """Why it was blocked, where there is more to say than the `reason`. It is not an item of the tuple."""
    bottleneck: tuple[str, ...] = ()
    """If wavelengths ran out, the ids of the links to blame: a full cut-set, or else a few links on its routes."""
    rerouted: tuple[str, ...] = ()
    """The connections whose traffic was moved to other lightpaths. It is not an item of the tuple."""

    def to_dict(self) -> dict[str, Any]:
        """Return what `twinpath connect --json` prints. For a block, the command adds the demand that it was given."""
        unrouted = dict.fromkeys(("id", "number", "state", "active", "working", "backup"))
        return _outcome(self) | (_dict(self.connection) or unrouted) | {"repeated": self.repeated}


class Event(NamedTuple):
    """A change to the connection, link or node named by `subject`."""

    sequence: int
    time: float
    kind: EventKind
    subject: str
    description: str
    connection: Connection | None = None
    recovery_seconds: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return self._asdict() | {"kind": str(self.kind), "connection": _dict(self.connection)}


class _RouteFields(NamedTuple):
    working: Lightpath | None = None
    backup: Lightpath | None = None
    reason: BlockReason | None = None
    proven: bool = False
    moved: tuple[str, ...] = ()
    """The connections whose idle backups would have to move."""


class Route(Extras, _RouteFields):
    """The lightpaths that a demand would get, or why it would be blocked."""

    description: str = ""
    bottleneck: tuple[str, ...] = ()
    """`description` and `bottleneck` explain a block, as in `Admission`."""
    rerouted: tuple[str, ...] = ()
    """The connections whose traffic would be moved to make room."""

    def to_dict(self) -> dict[str, Any]:
        """Return what `twinpath route --json` prints. The command adds the source and the destination."""
        return _outcome(self) | {"working": _dict(self.working), "backup": _dict(self.backup)}


@dataclass(frozen=True)
class LinkStatus:
    """A link between the nodes `a` and `b`, and what it is used for."""

    id: str
    a: str
    b: str
    km: float | None
    state: str
    """`up`, `down`, or `damped` if it has been flapping and is not trusted yet."""
    drained: bool
    channels: Mapping[str, int]
    """How many of its channels are `free`, `working`, `dedicated` and `shared`."""
    foreign: tuple[int, ...] = ()
    """The wavelengths that someone else uses on it. They are not counted in `channels`."""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"foreign": list(self.foreign)}


def _text(member: StrEnum | None) -> str | None:
    return None if member is None else str(member)


def _dict(value: Lightpath | Connection | Outages | None) -> dict[str, Any] | None:
    return None if value is None else value.to_dict()


def _outcome(answer: Admission | Route) -> dict[str, Any]:
    return {
        "outcome": "blocked" if answer.reason else "routed",
        "reason": _text(answer.reason),
        "description": answer.description or None,
        "bottleneck": list(answer.bottleneck),
        "proven": answer.proven,
        "moved": list(answer.moved),
        "rerouted": list(answer.rerouted),
    }
