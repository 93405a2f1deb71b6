"""What a reader found in a file, and the rules, common to all formats, that make a topology of it."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable

from twinpath.sdk.errors import InputError, unknown
from twinpath.sdk.limits import MAX_LINKS
from twinpath_common.topology.formats.directions import Listed, join_directions
from twinpath_common.topology.formats.json_values import some
from twinpath_common.topology.formats.risks import join_spellings
from twinpath_common.topology.model import DEFAULT_WAVELENGTHS, Link, Node, Topology, check_size

EARTH_RADIUS_KM = 6371.0


def great_circle_km(a: Node, b: Node) -> float | None:
    if a.lon is None or a.lat is None or b.lon is None or b.lat is None:
        return None
    lat_a, lat_b, across = math.radians(a.lat), math.radians(b.lat), math.radians(b.lon - a.lon)
    haversine = math.sin((lat_b - lat_a) / 2) ** 2 + math.cos(lat_a) * math.cos(lat_b) * math.sin(across / 2) ** 2
    return round(2 * EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine))), 2)


def on_the_globe(lon: float, lat: float) -> bool:
    return abs(lon) <= 180 and abs(lat) <= 90


def check_listed(count: int) -> None:
    """A file may list each link twice, once for each direction."""
    if count > 2 * MAX_LINKS:
        raise InputError(f"it lists more than {2 * MAX_LINKS:,} links, and the limit is {MAX_LINKS:,}")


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
        self.exact_risks = False
        """Risk groups are named by a program, so two spellings are two groups."""
        self.unread: dict[str, None] = {}
        """The attributes that might be a length or a risk, and were not read as one."""
        self._nodes: dict[str, Node] = {}
        self._listed: list[Listed] = []
        self._links: list[Link] = []
        self._loops: list[str] = []

    def add_node(self, key: str, label: str | None = None, lon: float | None = None, lat: float | None = None) -> None:
        if key in self._nodes:
            raise InputError(f"the node {key!r} appears twice")
        self._nodes[key] = Node(label or key) if lon is None or lat is None else Node(label or key, lon, lat)
        check_size(len(self._nodes), 0)

    def has_node(self, key: str) -> bool:
        return key in self._nodes

    def add_link(self, link: Link, directed: bool | None = False) -> None:
        """Add a link between node keys. Its id may be empty. `directed` is None if the file does not say."""
        for end in (link.a, link.b):
            if end not in self._nodes:
                raise unknown("node", end, self._nodes)
        if link.a == link.b:
            self._loops.append(self._nodes[link.a].id)
        else:
            self._listed.append((link, directed))
        check_listed(len(self._listed) + len(self._loops))

    def finish(self, wavelengths: int | None = None, directed: bool | None = None) -> Topology:
        if self._loops:
            self.warnings.append(f"a link from {some(dict.fromkeys(self._loops))} to itself was dropped")
        if self.unread:
            self.warnings.append(
                f"the attributes {some(self.unread, 12)} were not read as a length or a risk; "
                "if one is, name it km or risks"
            )
        joined = join_directions(self._listed, directed, lambda key: self._nodes[key].id, self.warnings)
        self._links = join_spellings(joined, self.exact_risks, self.warnings)
        nodes = self._named_nodes()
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
