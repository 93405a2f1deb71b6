"""The places in a topology that no algorithm can protect."""

from collections import Counter
from typing import NamedTuple

import networkx as nx

from twinpath_common.topology.formats.json_values import some
from twinpath_common.topology.model import Topology


class WeakSpots(NamedTuple):
    bridges: list[str]
    """The links whose loss splits the network."""
    cut_nodes: list[str]
    """The nodes whose loss splits the network."""

    def warnings(self) -> list[str]:
        found = []
        if self.bridges:
            found.append(f"no connection across a bridge can be protected: {some(self.bridges)}")
        if self.cut_nodes:
            found.append(f"no connection through a cut node can be node-disjoint: {some(self.cut_nodes)}")
        return found


def find_weak_spots(topology: Topology) -> WeakSpots:
    graph = nx.Graph(topology.to_networkx())
    fibres = Counter(frozenset((link.a, link.b)) for link in topology.links)
    lone = {ends for ends in map(frozenset, nx.bridges(graph)) if fibres[ends] == 1}
    cut_nodes = set(nx.articulation_points(graph))
    return WeakSpots(
        bridges=[link.id for link in topology.links if frozenset((link.a, link.b)) in lone],
        cut_nodes=[node.id for node in topology.nodes if node.id in cut_nodes],
    )
