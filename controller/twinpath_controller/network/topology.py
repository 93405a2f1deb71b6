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
MAX_COST = 1e15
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


@dataclass(frozen=True)
class Topology:
    """An immutable network of nodes and links. The constructor raises `InputError` if it is not valid."""

    name: str
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    wavelengths: int = DEFAULT_WAVELENGTHS
    warnings: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    """What the reader of its file had to change or leave out."""

    def __post_init__(self) -> None:
        check_size(len(self.nodes), len(self.links))
        if not 1 <= self.wavelengths <= MAX_WAVELENGTHS:
            raise InputError(f"a network has 1 to {MAX_WAVELENGTHS:,} wavelengths, not {self.wavelengths:,}")
        if not self.links:
            raise InputError("the network has no links")
        _check_names("node", (node.id for node in self.nodes))
        _check_names("link", (link.id for link in self.links))
        for link in self.links:
            try:
                self._check_link(link)
            except InputError as error:
                raise InputError(f"link {link.id!r}: {error}") from None

    def _check_link(self, link: Link) -> None:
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
        """Raise `InputError` if a link or node to avoid is unknown, or the reach is invalid or lacks link lengths."""
        for link in demand.avoid_links:
            self.link(link)
        for node in demand.avoid_nodes:
            self.node(node)
        if demand.reach_km is not None:
            if not 0 < demand.reach_km < math.inf:
                raise InputError(f"the reach must be a positive number of km, not {demand.reach_km}")
            self._need_lengths("a reach")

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


def broken_constraint(topology: Topology, demand: Demand, path: Lightpath | None) -> str:
    """Say which of a demand's constraints a lightpath breaks, to follow "it"; or return ""."""
    if not path or not (demand.reach_km or demand.avoid_links or demand.avoid_nodes):
        return ""
    for names, avoided in ((path.links, demand.avoid_links), (path.nodes, demand.avoid_nodes)):
        if avoided and (found := set(avoided).intersection(names)):
            return f"uses {min(found)}, which is to be avoided"
    km = sum(topology.link(link).km or 0 for link in path.links) if demand.reach_km else 0
    if demand.reach_km and km > demand.reach_km * REACH_SLACK:
        return f"is {km:g} km long, and the reach is {demand.reach_km:g} km"
    return ""
