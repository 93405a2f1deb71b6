"""The read-only view of the network that a plug-in algorithm is given.

A view is made for every request, so it does no work until it is asked. What does not depend on the reservations is kept
from one request to the next, in a `Memory`, for as long as the same links are usable.
"""

import functools
import math
from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Connection, Demand, Lightpath, Protection
from twinpath_controller.compiled import Grid, compiled
from twinpath_controller.network.optics import with_units
from twinpath_controller.routing import decide, ksp_ff
from twinpath_controller.routing.options import MOST_PATHS
from twinpath_controller.routing.router import Router
from twinpath_controller.routing.yen import new_routes

if TYPE_CHECKING:
    import networkx as nx

KEPT, KEPT_CONSTRAINTS = 2**16, 16
"""The most entries of each cache, and the most sets of constraints that have caches of their own."""
Route = tuple[str, ...]


@functools.lru_cache(2**12)
def _wavelengths(mask: int) -> frozenset[int]:
    return frozenset(place for place, bit in enumerate(bin(mask)[:1:-1]) if bit == "1")


class _Usable:
    """What is kept for one set of usable links, and one set of constraints."""

    def __init__(self, router: Router, demand: Demand) -> None:
        self._router, self._topology = router, router.map.topology
        router.prepare(demand)
        prices = zip(self._topology.link_index.items(), router.search.price.tolist(), strict=True)
        self.rows = {link: row for (link, row), price in prices if price < math.inf}
        """The index of each usable link."""
        self.routes = functools.lru_cache(KEPT)(functools.partial(self._find_routes, demand))

    def _find_routes(self, demand: Demand, source: str, destination: str, k: int, other: Route) -> tuple[Route, ...]:
        if not (isinstance(k, Integral) and 0 < k <= MOST_PATHS):
            raise InputError(f"the number of routes is a whole number from 1 to {MOST_PATHS:,}, not {k!r}")
        router, search, found = self._router, self._router.search, []
        router.prepare(demand._replace(source=source, destination=destination))
        if other:
            router.map.encode_path(Lightpath((), other, 0), search.answer.working)
            compiled(decide.weigh_for_answer)(search)
        compiled(ksp_ff.start_for_view)(search, routes := new_routes(search.graph, k), bool(other))
        while compiled(ksp_ff.next_within_reach)(search, routes, search.path):
            found.append(tuple(self._topology.links[link].id for link in search.path.links[: search.path.hops]))
        return tuple(found)

    @functools.cached_property
    def graph(self) -> tuple["nx.MultiGraph[str]", list[tuple[dict[str, Any], dict[str, Any]]]]:
        """The graph, and each edge's and node's attributes beside a copy of them. The edges are in the links' order."""
        import networkx as nx

        graph, links = self._topology.to_networkx(), self._topology.links
        for link in (link for link in links if link.id not in self.rows):
            graph.remove_edge(link.a, link.b, link.id)
        edges = (graph[link.a][link.b][link.id] for link in links if link.id in self.rows)
        return nx.freeze(graph), [(data, dict(data)) for data in (*edges, *graph.nodes.values(), graph.graph)]


class Memory:
    """What the views of one router keep from one request to the next."""

    def __init__(self, router: Router) -> None:
        self.router, self.topology = router, router.map.topology
        self.lightpath = functools.lru_cache(KEPT, typed=True)(self._make_lightpath)
        self._usable: dict[object, _Usable] = {}

    def usable(self, demand: Demand) -> _Usable:
        key = self.router.map.channels.links["closed"].tobytes(), demand[3:7], demand.min_gsnr_db
        if not (found := self._usable.get(key)):
            if len(self._usable) >= KEPT_CONSTRAINTS:
                del self._usable[next(iter(self._usable))]
            found = self._usable[key] = _Usable(self.router, demand)
        return found

    def _make_lightpath(self, source: str, links: Route, wavelength: int) -> Lightpath:
        nodes = [source]
        for link in map(self.topology.link, links):
            nodes.append(link.b if nodes[-1] == link.a else link.a)
        path = with_units(self.topology, Lightpath(tuple(nodes), links, wavelength))
        assert path
        return path


class NetworkView:
    """A read-only view of the network for one demand, valid until the plug-in algorithm returns."""

    _usable: _Usable | None = None

    def __init__(self, memory: Memory, demand: Demand) -> None:
        self._memory, self._router, self._demand = memory, memory.router, demand
        self.topology = memory.topology
        """The network's nodes and links."""
        self.wavelengths = memory.topology.wavelengths

    def _find_usable(self) -> _Usable:
        self._usable = usable = self._memory.usable(self._demand)
        return usable

    @property
    def time(self) -> float:
        """The time: in a simulation that of its traffic, in a controller seconds since 1970, and in a `Planner` 0."""
        return self._router.time

    @functools.cached_property
    def connections(self) -> list[Connection]:
        """The present connections, oldest first, each with its `id`, `demand`, `working` and `backup`."""
        return self._router.connections()

    def routes(self, k: int, disjoint_from: Sequence[str] = ()) -> tuple[Route, ...]:
        """Return the demand's k shortest routes by cost, as tuples of link ids. They are found once for each pair.

        They use only the links of `graph`, and those that break the demand's reach or GSNR are then left out. With
        `disjoint_from`, they are the shortest that could be that route's backup. Raises `KeyError` for an unknown id.
        """
        demand = self._demand
        return (self._usable or self._find_usable()).routes(demand[0], demand[1], k, tuple(disjoint_from))

    def free_on(self, route: Sequence[str]) -> frozenset[int]:
        """Return the wavelengths that are free on every link of a route, or none if the demand may not use a link.

        Raises `NotFoundError` for an unknown id.
        """
        rows, free = (self._usable or self._find_usable()).rows, _masks(self._router.map.channels.free)
        mask = -1 if len(route) else 0
        for link in route:
            if link in rows:
                mask &= free[rows[link]]
            elif self.topology.link(link):
                mask = 0
        return _wavelengths(mask)

    @functools.cached_property
    def graph(self) -> "nx.MultiGraph[str]":
        """A frozen multigraph of the links that the demand may use: in service, and not to be avoided.

        An edge's key is the link's id. It has `cost`, `km`, `risks`, `price` (the cost raised by the link's
        load), and `free`, the frozenset of wavelengths that are not reserved.
        """
        usable, router = self._usable or self._find_usable(), self._router
        graph, attributes = usable.graph
        for data, as_given in attributes:
            if data != as_given:  # The plug-in has written to them, during an earlier request.
                data.clear()
                data.update(as_given)
        router.prepare(self._demand)
        free, prices = _masks(router.map.channels.free), router.search.price.tolist()
        for (data, as_given), row in zip(attributes, usable.rows.values(), strict=False):
            data["price"] = as_given["price"] = prices[row]
            data["free"] = as_given["free"] = _wavelengths(free[row])
        return graph

    def usable_by_backup(self, working: Lightpath) -> dict[str, frozenset[int]]:
        """Return, by id of each link that shares no risk with `working`, the wavelengths that a backup may use.

        These are the free ones and, for a shared demand, those that it may share. Raises `KeyError` if
        `working` has an unknown link, and `TwinpathError` if its wavelength or its number of links is impossible.
        """
        router = self._router
        router.prepare(self._demand)
        router.map.encode_path(working, router.search.answer.working)
        compiled(decide.weigh_for_answer)(router.search)
        masks: Any = router.map.channels.free
        if self._demand.protection == Protection.SHARED and router.search.sharing:
            masks = masks | router.map.channels.shareable
        usable, weights = _masks(masks), router.search.weight.tolist()
        return {
            link: _wavelengths(usable[row]) for link, row in self.topology.link_index.items() if weights[row] < math.inf
        }

    def lightpath(self, links: Sequence[str], wavelength: int) -> Lightpath:
        """Return the lightpath from the demand's source over these links, with its `km` and `gsnr_db`.

        Raises `NotFoundError` for an unknown id.
        """
        return self._memory.lightpath(self._demand[0], tuple(links), wavelength)


class _WideMasks:
    def __init__(self, table: Grid[int]) -> None:
        self._bytes, self._size = table.data.cast("B"), table.strides[0]

    def __getitem__(self, row: int) -> int:
        return int.from_bytes(self._bytes[row * self._size : (row + 1) * self._size], "little")


def _masks(table: Grid[int]) -> "memoryview | _WideMasks":
    """Return each link's mask as one integer, by its index. Up to 64 wavelengths need no conversion."""
    return table.data.cast("B").cast("Q") if table.shape[1] == 1 else _WideMasks(table)
