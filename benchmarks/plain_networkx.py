"""The paper's heuristics as one would first write them, on networkx: the baseline for the compiled ones."""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import cast

import networkx as nx

from twinpath_common.workload import Requests
from twinpath_controller import Topology

Link = frozenset[str]
Route = list[Link]
Pair = tuple[Route, int, Route, int]
NOMINAL = 0.01


class PlainSimulator:
    def __init__(self, topology: Topology, algorithm: str, shared: bool) -> None:
        self._nodes, self._wavelengths, self._shared = list(topology.node_index), range(topology.wavelengths), shared
        self._links = [frozenset((link.a, link.b)) for link in topology.links]
        self._decide = self._route_first if algorithm == "route-first" else self._wavelength_scan
        self._holders: dict[Link, dict[int, list[Route | None]]] = defaultdict(dict)
        """For each link and wavelength in use: the working route of each shared backup, or None."""

    def play(self, requests: Requests) -> int:
        """Return the number blocked."""
        leaving: list[tuple[float, int, Pair]] = []
        blocked = 0
        for number, (arrival, departure, source, destination) in enumerate(zip(*requests[:4], strict=True)):
            while leaving and leaving[0][0] <= arrival:
                for link, wavelength, holder in self._holdings(heapq.heappop(leaving)[2]):
                    self._holders[link][wavelength].remove(holder)
                    if not self._holders[link][wavelength]:
                        del self._holders[link][wavelength]
            if pair := self._decide(self._nodes[source], self._nodes[destination]):
                for link, wavelength, holder in self._holdings(pair):
                    self._holders[link].setdefault(wavelength, []).append(holder)
                heapq.heappush(leaving, (departure, number, pair))
            else:
                blocked += 1
        return blocked

    def _holdings(self, pair: Pair) -> Iterable[tuple[Link, int, Route | None]]:
        working, first, backup, second = pair
        yield from ((link, first, None) for link in working)
        yield from ((link, second, working if self._shared else None) for link in backup)

    def _price(self, link: Link, wavelength: int | None = None, working: Route | None = None) -> float | None:
        """What a channel costs, or None if it cannot be used."""
        holders = self._holders[link].get(wavelength) if wavelength is not None else None
        if holders:
            shareable = working and self._shared and all(each and set(working).isdisjoint(each) for each in holders)
            return NOMINAL if shareable else None
        in_use = len(self._holders[link])
        return 1 + in_use / len(self._wavelengths) if in_use < len(self._wavelengths) else None

    def _graph(self, price: Callable[[Link], float | None]) -> "nx.Graph[str]":
        graph: nx.Graph[str] = nx.Graph()
        graph.add_nodes_from(self._nodes)
        for link in self._links:
            if (cost := price(link)) is not None:
                graph.add_edge(min(link), max(link), weight=cost)
        return graph

    def _shortest(
        self, source: str, destination: str, wavelength: int, working: Route | None = None
    ) -> tuple[float, Route] | None:
        graph = self._graph(lambda link: None if link in (working or ()) else self._price(link, wavelength, working))
        try:
            cost, nodes = nx.bidirectional_dijkstra(graph, source, destination)
        except nx.NetworkXNoPath:
            return None
        return cost, [frozenset(hop) for hop in itertools.pairwise(nodes)]

    def _suurballe(self, source: str, destination: str, wavelength: int | None) -> tuple[float, Route, Route] | None:
        graph = self._graph(lambda link: self._price(link, wavelength))
        distance, paths = cast(tuple[dict[str, float], dict[str, list[str]]], nx.single_source_dijkstra(graph, source))
        if destination not in paths:
            return None
        first = set(itertools.pairwise(paths[destination]))
        residual: nx.DiGraph[str] = nx.DiGraph()
        for a in distance:
            for b in graph[a]:
                if (a, b) not in first:
                    residual.add_edge(
                        a, b, weight=0 if (b, a) in first else max(graph[a][b]["weight"] + distance[a] - distance[b], 0)
                    )
        try:
            second = set(itertools.pairwise(nx.dijkstra_path(residual, source, destination)))
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            return None
        flow: nx.DiGraph[str] = nx.DiGraph(sorted((a, b) for a, b in first | second if (b, a) not in first | second))
        routes = []
        for _ in range(2):
            hops = list(itertools.pairwise(nx.shortest_path(flow, source, destination)))
            flow.remove_edges_from(hops)
            routes.append((sum(graph[a][b]["weight"] for a, b in hops), [frozenset(hop) for hop in hops]))
        routes.sort(key=lambda route: route[0])
        return routes[0][0] + routes[1][0], routes[0][1], routes[1][1]

    def _route_first(self, source: str, destination: str) -> Pair | None:
        if found := self._suurballe(source, destination, None):
            _, working, backup = found
            for first, second in itertools.permutations(self._wavelengths, 2):
                if all(self._price(link, first) for link in working) and all(
                    self._price(link, second, working) for link in backup
                ):
                    return working, first, backup, second
        return None

    def _wavelength_scan(self, source: str, destination: str) -> Pair | None:
        pairs = [(found, each) for each in self._wavelengths if (found := self._suurballe(source, destination, each))]
        if pairs:
            (_, working, backup), wavelength = min(pairs, key=lambda pair: pair[0][0])
            return (
                self._protect(source, destination, working, wavelength)
                if self._shared
                else (working, wavelength, backup, wavelength)
            )
        for wavelength in self._wavelengths:
            if (path := self._shortest(source, destination, wavelength)) and (
                pair := self._protect(source, destination, path[1], wavelength)
            ):
                return pair
        return None

    def _protect(self, source: str, destination: str, working: Route, wavelength: int) -> Pair | None:
        backups = (
            (found, each) for each in self._wavelengths if (found := self._shortest(source, destination, each, working))
        )
        best = min(backups, key=lambda backup: backup[0][0], default=None) if self._shared else next(backups, None)
        return (working, wavelength, best[0][1], best[1]) if best else None
