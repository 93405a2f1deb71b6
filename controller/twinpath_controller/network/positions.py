"""Where to draw each node: at its place on the globe, or else where the links put it."""

import math

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from twinpath_common.topology.model import Topology

PIVOTS, RELAXED_UP_TO, ROUNDS = 30, 600, 150
GOLDEN_ANGLE = 2.4


def lay_out(topology: Topology) -> list[tuple[float, float]]:
    """Positions in any unit, with y downwards."""
    graph = nx.Graph(topology.to_networkx())
    known = {node.id: (node.lon, node.lat) for node in topology.nodes if node.lon is not None and node.lat is not None}
    geographic = len(set(known.values())) > max(1, len(graph) / 2)
    places = _on_a_map(graph, known) if geographic else _by_hops(graph)
    return [(round(x, 4), round(y, 4)) for x, y in places.tolist()]


def _on_a_map(graph: "nx.Graph[str]", known: dict[str, tuple[float, float]]) -> NDArray[np.float64]:
    """A node with no position goes beside its neighbours."""
    squeeze = math.cos(math.radians(sum(lat for _, lat in known.values()) / len(known)))
    places = {node: np.array([lon * squeeze, -lat]) for node, (lon, lat) in known.items()}
    step = float(np.ptp(list(places.values()), axis=0).max()) / 20
    centre = np.mean(list(places.values()), axis=0)
    nearest_first = [node for layer in nx.bfs_layers(graph, list(known)) for node in layer]
    for index, node in enumerate(dict.fromkeys([*nearest_first, *graph])):
        if node not in places:
            neighbours = [places[each] for each in graph[node] if each in places] or [centre]
            aside = np.array([math.cos(GOLDEN_ANGLE * index), math.sin(GOLDEN_ANGLE * index)])
            places[node] = np.mean(neighbours, axis=0) + step * aside
    return np.array([places[node] for node in graph])


def _by_hops(graph: "nx.Graph[str]") -> NDArray[np.float64]:
    """Distances on the page follow distances in hops: scaling from a few pivots, then stress majorisation.

    networkx's own layouts for this need SciPy.
    """
    nodes = list(graph)
    pivots = nodes if len(nodes) <= RELAXED_UP_TO else nodes[:: len(nodes) // PIVOTS]
    lengths = (nx.single_source_shortest_path_length(graph, pivot) for pivot in pivots)
    hops = np.array([[length.get(node, -1) for node in nodes] for length in lengths], float).T
    hops[hops < 0] = hops.max() + 1
    centred = hops**2 - (hops**2).mean(axis=0)
    axes, sizes, _ = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)
    places: NDArray[np.float64] = axes[:, :2] * np.sqrt(sizes[:2] / 2) + np.random.default_rng(0).normal(
        0, 0.05, (len(nodes), 2)
    )
    if len(pivots) == len(nodes):
        weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
        for _ in range(ROUNDS):
            apart = places[:, None] - places[None]
            wanted = places[None] + apart * (hops / (np.linalg.norm(apart, axis=2) + 1e-9))[:, :, None]
            places = (places + (weights[:, :, None] * wanted).sum(axis=1) / weights.sum(axis=1)[:, None]) / 2
    return places
