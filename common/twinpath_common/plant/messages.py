"""The plant's calls, as MessagePack over a WebSocket. They are internal: programs use the commands, or gRPC."""

from msgspec import Struct

from twinpath.sdk.model import Outages


class SetCut(Struct, tag=True):
    cut: bool
    links: list[str]
    nodes: list[str] = []
    risks: list[str] = []
    all_cut: bool = False
    """Whether the call is for every link that is cut."""


class Cuts(Struct, tag=True):
    """The answer to `SetCut`: the links that it named, and when they changed."""

    links: list[str]
    time: float
    changed: list[str] = []
    """Those of the links that were not already as asked."""
    numbers: list[int] = []
    """The connections whose light has been cut, on any of their lightpaths."""


class SetTransmitters(Struct, tag=True):
    """Kills or revives the transmitters that send from a node: on one link or, if none is named, on all."""

    dead: bool
    node: str
    links: list[str] = []


class SetForeign(Struct, tag=True):
    """Puts someone else's signal on channels of a link, or takes it off. Both calls are answered with `Cuts`."""

    foreign: bool
    links: list[str]
    wavelengths: list[int]


class Outage(Struct, array_like=True):
    number: int
    start: float
    seconds: float
    cause: str
    ended_by: str = "light"
    """`light` if the light came back, `release` if the connection was released first, or "" if it is going on."""


class Misconnection(Struct, array_like=True):
    """A time in which one of a connection's receivers had another connection's signal."""

    number: int
    start: float
    seconds: float
    was_lit: bool
    """Whether the connection had had its own light before that."""


class GetLight(Struct, tag=True):
    numbers: list[int] | None = None
    """None asks for every connection."""


class Readings(Struct, tag=True):
    """The answer to `GetLight`, for the connections that have been lit and not released."""

    connections: dict[int, Outages]
    ongoing: list[Outage]
    misconnected: list[int]
    """The connections that receive another's signal now."""
    unattached: list[str]
    """The nodes whose agents do not use the plant, so that it cannot follow light through them."""


class TakeUpdate(Struct, tag=True):
    reader: str
    """The plant remembers what it has given to each reader."""


class Update(Struct, tag=True):
    """The answer to `TakeUpdate`: the outages that have ended and the misconnections since the last, and the cuts."""

    outages: list[Outage]
    misconnections: int
    cut: list[str]
    ended_misconnections: list[Misconnection] = []


class GetLinks(Struct, tag=True):
    pass


class Reload(Struct, tag=True):
    """Has the plant read its topology file again."""


class Links(Struct, tag=True):
    """The answer to `GetLinks` and `Reload`: each link's id, and its ends in alphabetical order."""

    links: list[tuple[str, str, str]]


class Refusal(Struct, tag=True):
    error: str
    """The name of a class in `twinpath.sdk.errors`."""
    message: str


Change = SetCut | SetTransmitters | SetForeign | Reload
Call = Change | GetLight | GetLinks | TakeUpdate
Answer = Cuts | Readings | Update | Links | Refusal
