"""What a reader found in a file, and the rules, common to all formats, that make a topology of it."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable

from twinpath.sdk.errors import InputError, unknown
from twinpath_controller.network.formats.json_values import at
from twinpath_controller.network.topology import DEFAULT_WAVELENGTHS, Link, Node, Topology, check_size

EARTH_RADIUS_KM = 6371.0


def great_circle_km(a: Node, b: Node) -> float | None:
    if a.lon is None or a.lat is None or b.lon is None or b.lat is None:
        return None
    lat_a, lat_b, across = math.radians(a.lat), math.radians(b.lat), math.radians(b.lon - a.lon)
    haversine = math.sin((lat_b - lat_a) / 2) ** 2 + math.cos(lat_a) * math.cos(lat_b) * math.sin(across / 2) ** 2
    return round(2 * EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine))), 2)


def on_the_globe(lon: float, lat: float) -> bool:
    return abs(lon) <= 180 and abs(lat) <= 90


def some(names: Iterable[str], limit: int = 5) -> str:
    """Return the first few names of a list, as text for a message."""
    names = list(names)
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + more


class Draft:
    """A topology that is being read. Nodes have the file's own keys until `finish` gives them their ids."""

    def __init__(self, name: str = "") -> None:
        self.name = name
        self.wavelengths: int | None = None
        self.optics: dict[str, float] = {}
        """The topology's grid, and what its signal quality assumes."""
        self.warnings: list[str] = []
        self.lengths_from_positions = False
        """Give a link with no length the distance between its ends."""
        self.positions_in_doubt = False
        """The format does not say whether its coordinates are geographic. They are kept if the lengths agree."""
        self._nodes: dict[str, Node] = {}
        self._links: list[Link] = []
        self._unmirrored: dict[tuple[str, str], list[int]] = {}

    def add_node(self, key: str, label: str | None = None, lon: float | None = None, lat: float | None = None) -> None:
        if key in self._nodes:
            raise InputError(f"the node {key!r} appears twice")
        self._nodes[key] = Node(label or key) if lon is None or lat is None else Node(label or key, lon, lat)
        check_size(len(self._nodes), 0)

    def has_node(self, key: str) -> bool:
        return key in self._nodes

    def add_link(self, link: Link, directed: bool = False) -> None:
        """Add a link between node keys. Its id may be empty. Two directed ones that mirror each other merge."""
        for end in (link.a, link.b):
            if end not in self._nodes:
                raise unknown("node", end, self._nodes)
        if link.a == link.b:
            self.warnings.append(f"a link from {self._nodes[link.a].id!r} to itself was dropped")
            return
        if directed and (waiting := self._unmirrored.get((link.b, link.a))):
            index = next((each for each in waiting if self._links[each].km == link.km), waiting[0])
            waiting.remove(index)
            self._links[index] = self._merge(self._links[index], link)
            return
        if directed:
            self._unmirrored.setdefault((link.a, link.b), []).append(len(self._links))
        self._links.append(link)
        check_size(0, len(self._links))

    def add_undeclared(self, links: list[tuple[int, Link]]) -> None:
        """Add links, each with its line, from a file that does not say whether they are directed.

        They count as directed if every one is also listed in reverse. Otherwise such a pair is two parallel fibres.
        """
        ways = Counter((link.a, link.b) for _, link in links if link.a != link.b)
        directed = bool(ways) and all(count == ways[b, a] for (a, b), count in ways.items())
        if directed:
            self.warnings.append("every link is listed in both directions, so each such pair was taken as one fibre")
        elif mirrored := [f"{a}-{b}" for a, b in ways if a < b and (b, a) in ways]:
            self.warnings.append(
                f"{some(mirrored)} are listed in both directions and others are not, so they are parallel fibres"
            )
        for line, link in links:
            with at(f"line {line}"):
                self.add_link(link, directed)

    def _merge(self, first: Link, second: Link) -> Link:
        lengths = [link.km for link in (first, second) if link.km is not None]
        if first.cost != second.cost or not math.isclose(
            min(lengths, default=0), max(lengths, default=0), rel_tol=1e-6
        ):
            ends = f"{self._nodes[first.a].id!r} and {self._nodes[first.b].id!r}"
            self.warnings.append(f"the two directions between {ends} differ in length or cost; the greater was kept")
        lists = [set(link.wavelengths) for link in (first, second) if link.wavelengths is not None]
        return dataclasses.replace(
            first,
            cost=max(first.cost, second.cost),
            km=max(lengths, default=None),
            wavelengths=tuple(sorted(set.intersection(*lists))) if lists else None,
            risks=tuple(dict.fromkeys(first.risks + second.risks)),
        )

    def finish(self, wavelengths: int | None = None) -> Topology:
        nodes = self._named_nodes()
        lone = sum(map(len, self._unmirrored.values()))
        if 0 < lone < len(self._links):
            self.warnings.append(f"{lone} directed links have no link the other way; each was taken as a fibre pair")
        taken = _Names(link.id for link in self._links)
        links = []
        for link in self._links:
            a, b = nodes[link.a], nodes[link.b]
            km = great_circle_km(a, b) if link.km is None and self.lengths_from_positions else link.km
            link_id = link.id or taken.fresh(f"{a.id[:95]}-{b.id[:95]}")
            links.append(dataclasses.replace(link, id=link_id, a=a.id, b=b.id, km=km))
        if 0 < len(unmeasured := [link.id for link in links if link.km is None]) < len(links):
            self.warnings.append(f"the length of {some(unmeasured)} is not known, so routes cannot be measured in km")
        if links and (pieces := _count_pieces(nodes, self._links)) > 1:
            self.warnings.append(f"the network is in {pieces} pieces, and nothing can be routed between them")
        count = next(each for each in (wavelengths, self.wavelengths, DEFAULT_WAVELENGTHS) if each is not None)
        return Topology(self.name, tuple(nodes.values()), tuple(links), count, tuple(self.warnings), **self.optics)

    def _is_geographic(self) -> bool:
        if not all(on_the_globe(node.lon or 0, node.lat or 0) for node in self._nodes.values()):
            return False
        if not self.positions_in_doubt:
            return True
        spans = ((great_circle_km(self._nodes[link.a], self._nodes[link.b]), link.km) for link in self._links)
        ratios = sorted(straight / km for straight, km in spans if km and straight is not None)
        return bool(ratios) and 0.3 < ratios[len(ratios) // 2] < 1.5

    def _named_nodes(self) -> dict[str, Node]:
        nodes = dict(self._nodes)
        if not self._is_geographic():
            if self.lengths_from_positions:
                self.warnings.append("the positions are not longitudes and latitudes, so they give no lengths")
            nodes = {key: Node(node.id) for key, node in nodes.items()}
        repeated = [name for name, count in Counter(node.id for node in nodes.values()).items() if count > 1]
        if repeated:
            self.warnings.append(f"several nodes are labelled {some(repeated)}; the later ones got #2, #3 and so on")
        taken, seen = _Names(node.id for node in nodes.values()), set()
        for key, node in nodes.items():
            if node.id in seen:
                nodes[key] = dataclasses.replace(node, id=taken.fresh(node.id))
            seen.add(node.id)
        return nodes


def _count_pieces(nodes: Iterable[str], links: Iterable[Link]) -> int:
    """Count connected components without networkx, whose import would double the time to load a network."""
    leader = {node: node for node in nodes}

    def find(node: str) -> str:
        while leader[node] != node:
            leader[node] = leader[leader[node]]
            node = leader[node]
        return node

    for link in links:
        leader[find(link.a)] = find(link.b)
    return sum(node == head for node, head in leader.items())


class _Names:
    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = set(taken)
        self._counts: dict[str, int] = {}

    def fresh(self, stem: str) -> str:
        name = stem
        while name in self._taken:
            self._counts[stem] = self._counts.get(stem, 1) + 1
            name = f"{stem}#{self._counts[stem]}"
        self._taken.add(name)
        return name
