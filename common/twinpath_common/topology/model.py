"""A network's nodes and links: what is installed, not what is in use."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from twinpath.sdk.errors import InputError, NotFoundError, unknown
from twinpath.sdk.limits import MAX_LINKS, MAX_NAME_LENGTH, MAX_NODES, MAX_WAVELENGTHS
from twinpath.sdk.model import Demand, Lightpath

if TYPE_CHECKING:
    import networkx as nx

DEFAULT_WAVELENGTHS = 8
DEFAULT_GRID_GHZ, DEFAULT_BAUD_GBD = 50.0, 32.0
MAX_COST, MAX_DB = 1e15, 100
REACH_SLACK = 1 + 1e-12
"""Lengths are summed in floating point, and a path of exactly the reach is within it."""


@dataclass(frozen=True)
class Node:
    """A ROADM, with its longitude and latitude in degrees, or None if they are not known."""

    id: str
    lon: float | None = None
    lat: float | None = None


@dataclass(frozen=True)
class Link:
    """A fibre pair between nodes `a` and `b`, with its routing cost and its length in km, or None if not known."""

    id: str
    a: str
    b: str
    cost: float = 1
    km: float | None = None
    wavelengths: tuple[int, ...] | None = None
    """The wavelengths it carries, or None for all of the network's."""
    risks: tuple[str, ...] = ()
    """Its shared-risk link groups (SRLGs), such as ducts."""
    gsnr_db: float | None = None
    """Its GSNR in 0.1 nm, without the noise of the transmitter and of adding and dropping; or None if not known."""


@dataclass(frozen=True)
class Topology:
    """An immutable network of nodes and links. The constructor raises `InputError` if it is not valid."""

    name: str
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    wavelengths: int = DEFAULT_WAVELENGTHS
    warnings: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    """What the reader of its file had to change or leave out."""
    grid_ghz: float = DEFAULT_GRID_GHZ
    first_thz: float | None = None
    """The frequency of wavelength 0, or None for the start of the C band."""
    baud_gbd: float = DEFAULT_BAUD_GBD
    """The symbol rate at which the links' GSNRs hold."""
    terminal_osnr_db: float | None = None
    """The OSNR that the transmitter and adding and dropping alone would leave, or None for no such noise."""

    def __post_init__(self) -> None:
        check_size(len(self.nodes), len(self.links))
        if not 1 <= self.wavelengths <= MAX_WAVELENGTHS:
            raise InputError(f"a network has 1 to {MAX_WAVELENGTHS:,} wavelengths, not {self.wavelengths:,}")
        if not self.links:
            raise InputError("the network has no links")
        self._check_optics()
        _check_names("node", (node.id for node in self.nodes))
        _check_names("link", (link.id for link in self.links))
        for link in self.links:
            try:
                self._check_link(link)
            except InputError as error:
                raise InputError(f"link {link.id!r}: {error}") from None

    def _check_optics(self) -> None:
        if not (0 < self.grid_ghz <= 1_000 and (self.grid_ghz / 12.5).is_integer()):
            raise InputError(f"grid_ghz is a multiple of 12.5, such as 50 or 100; not {self.grid_ghz}")
        first = self.first_thz
        if first is not None and not (100 < first < 300 and abs(math.remainder(first - 193.1, 0.00625)) < 1e-6):
            raise InputError(f"first_thz is 193.1 plus or minus a multiple of 0.00625, such as 191.35; not {first}")
        if not 1 <= self.baud_gbd <= 1_000:
            raise InputError(f"baud_gbd is a symbol rate from 1 to 1,000 GBd, not {self.baud_gbd}")
        _check_decibels("terminal_osnr_db", self.terminal_osnr_db)

    def _check_link(self, link: Link) -> None:
        _check_decibels("gsnr_db", link.gsnr_db)
        if self.node(link.a) is self.node(link.b):
            raise InputError(f"both its ends are {link.a!r}")
        for field, value in (("cost", link.cost), ("km", link.km)):
            if value is not None and not 0 <= value <= MAX_COST:
                raise InputError(f"{field} must be a number from 0 to {MAX_COST:g}, not {value}")
        for wavelength in link.wavelengths or ():
            if not 0 <= wavelength < self.wavelengths:
                raise InputError(
                    f"it lists wavelength {wavelength}, but the network's are 0 to {self.wavelengths - 1}; "
                    "raise the wavelength count or correct the list"
                )
        _check_names("risk group", link.risks)

    @cached_property
    def node_index(self) -> dict[str, int]:
        """The position in `nodes` of each node id."""
        return {node.id: index for index, node in enumerate(self.nodes)}

    @cached_property
    def link_index(self) -> dict[str, int]:
        """The position in `links` of each link id."""
        return {link.id: index for index, link in enumerate(self.links)}

    @cached_property
    def ports(self) -> dict[str, list[str]]:
        """The link ids at each node id. A link's place in the list is its port number there."""
        ports: dict[str, list[str]] = {node.id: [] for node in self.nodes}
        for link in self.links:
            ports[link.a].append(link.id)
            ports[link.b].append(link.id)
        return ports

    @cached_property
    def risk_groups(self) -> dict[str, list[str]]:
        """The link ids in each SRLG."""
        groups: dict[str, list[str]] = {}
        for link in self.links:
            for risk in link.risks:
                groups.setdefault(risk, []).append(link.id)
        return groups

    @cached_property
    def unmeasured(self) -> list[str]:
        """The ids of the links whose length is not known."""
        return [link.id for link in self.links if link.km is None]

    def node(self, name: str) -> Node:
        """Return the node with this id, or raise `NotFoundError`."""
        if name not in self.node_index:
            raise unknown("node", name, self.node_index)
        return self.nodes[self.node_index[name]]

    def link(self, name: str) -> Link:
        """Return the link with this id, or raise `NotFoundError`."""
        if name not in self.link_index:
            raise self._unknown_link(name)
        return self.links[self.link_index[name]]

    def _unknown_link(self, name: str) -> NotFoundError:
        """Suggest the right id when a link was named by one end, or by both ends in the wrong order."""
        if links := self.ports.get(name):
            return NotFoundError(
                f"{name!r} is a node, not a link; its links are {', '.join(map(repr, links[:12]))}", "link", name
            )
        if links := links_named_by_ends(self, name):
            return NotFoundError(f"unknown link {name!r}; did you mean {links[0]!r}?", "link", name)
        return unknown("link", name, self.link_index)

    def risks(self, path: Lightpath, node_disjoint: bool | None) -> set[tuple[str, str]]:
        """Return a lightpath's risks as `("link", id)`, `("group", srlg)` and, if `node_disjoint`, `("node", id)`.

        Only transit nodes count. Raises `NotFoundError` for an unknown link, if the network has SRLGs.
        """
        risks = {("link", link) for link in path.links}
        if self.risk_groups:
            risks.update(("group", risk) for link in path.links for risk in self.link(link).risks)
        if node_disjoint:
            risks.update(("node", node) for node in path.nodes[1:-1])
        return risks

    def check_demand(self, demand: Demand) -> None:
        """Raise `InputError` if the demand's ends are unknown, equal or avoided, or if `check_constraints` does."""
        if self.node(demand.source) is self.node(demand.destination):
            raise InputError(f"the source and the destination are both {demand.source!r}")
        for end in (demand.source, demand.destination):
            if end in demand.avoid_nodes:
                raise InputError(f"cannot avoid {end!r}: it is an end of the connection")
        self.check_constraints(demand)

    def check_constraints(self, demand: Demand) -> None:
        """Raise `InputError` if a link or node to avoid is unknown, or a limit is invalid or cannot be measured."""
        for link in demand.avoid_links:
            self.link(link)
        for node in demand.avoid_nodes:
            self.node(node)
        if demand.reach_km is not None:
            if not 0 < demand.reach_km < math.inf:
                raise InputError(f"the reach must be a positive number of km, not {demand.reach_km}")
            self._need_lengths("a reach")
        if demand.min_gsnr_db is not None:
            _check_decibels("the least GSNR", demand.min_gsnr_db)
            if unknown_links := [link.id for link in self.links if link.gsnr_db is None]:
                raise InputError(
                    f"a least GSNR needs the signal quality of every link, and {len(unknown_links)} of "
                    f"{len(self.links)} have none, such as {unknown_links[0]!r}; run twinpath topology qualify"
                )

    def _need_lengths(self, purpose: str) -> None:
        if self.unmeasured:
            raise InputError(
                f"{purpose} needs the length of every link, and {len(self.unmeasured)} of {len(self.links)} "
                f"have none, such as {self.unmeasured[0]!r}"
            )

    def costed_by_length(self) -> "Topology":
        """Return a copy in which each link costs its length. Raises `InputError` if a length is not known."""
        self._need_lengths("routing by km")
        links = tuple(dataclasses.replace(link, cost=link.km or 0) for link in self.links)
        return dataclasses.replace(self, links=links)

    def to_networkx(self) -> "nx.MultiGraph[str]":
        """Return a multigraph whose edge keys are the link ids, with `cost`, `km` and `risks` on each edge."""
        import networkx as nx

        graph: nx.MultiGraph[str] = nx.MultiGraph(name=self.name)
        graph.add_nodes_from((node.id, {"lon": node.lon, "lat": node.lat}) for node in self.nodes)
        for link in self.links:
            graph.add_edge(link.a, link.b, key=link.id, cost=link.cost, km=link.km, risks=link.risks)
        return graph


def check_size(nodes: int, links: int) -> None:
    """Raise `InputError` if a network has too many nodes or links."""
    for kind, count, limit in (("nodes", nodes, MAX_NODES), ("links", links, MAX_LINKS)):
        if count > limit:
            raise InputError(f"the network has {count:,} {kind}, and the limit is {limit:,}")


def with_wavelengths(topology: Topology, count: int) -> Topology:
    """A link that lists its own wavelengths keeps those that are below the count."""
    links = (
        dataclasses.replace(link, wavelengths=tuple(each for each in link.wavelengths if each < count))
        if link.wavelengths
        else link
        for link in topology.links
    )
    return (
        topology
        if count == topology.wavelengths
        else dataclasses.replace(topology, links=tuple(links), wavelengths=count)
    )


def _check_decibels(what: str, value: float | None) -> None:
    if value is not None and not -MAX_DB <= value <= MAX_DB:
        raise InputError(f"{what} must be a number of dB from -{MAX_DB} to {MAX_DB}, not {value}")


def _check_names(kind: str, names: Iterable[str]) -> None:
    seen = set()
    for name in names:
        if not name or len(name) > MAX_NAME_LENGTH:
            raise InputError(f"a {kind} id has 1 to {MAX_NAME_LENGTH} characters; {name[:40]!r} has {len(name)}")
        if any(c < " " or "\x7f" <= c < "\xa0" or "\ud800" <= c <= "\udfff" for c in name):
            raise InputError(f"the {kind} id {name!r} has a control character")
        if name in seen:
            raise InputError(f"the {kind} id {name!r} appears twice")
        seen.add(name)


def links_between(topology: Topology, a: str, b: str) -> list[str]:
    return [link.id for link in map(topology.link, topology.ports.get(a, ())) if {link.a, link.b} == {a, b}]


def links_named_by_ends(topology: Topology, name: str) -> list[str]:
    """The links between A and B, for the name A-B. A node's id may have a hyphen too."""
    hyphens = [place for place, c in enumerate(name) if c == "-"] if len(name) <= 2 * MAX_NAME_LENGTH + 1 else []
    return [link for place in hyphens for link in links_between(topology, name[:place], name[place + 1 :])]
