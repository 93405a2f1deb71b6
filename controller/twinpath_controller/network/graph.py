"""A topology for kernels, with nodes, links and shared-risk link groups (SRLGs) as indices."""

import itertools
from collections.abc import Sequence

import numpy as np

from twinpath_common.topology.model import Topology
from twinpath_controller.compiled import Record, Struct, Vector, kernel, vector
from twinpath_controller.network.optics import noise_of


class Fibre(Record):
    a: int
    b: int
    cost: float
    km: float
    noise: float


class Arc(Record):
    """A link in one direction, with the node that it leads to."""

    link: int
    head: int


class Graph(Struct):
    """The arcs of node n are `arcs[first_arc[n] : first_arc[n + 1]]`; groups and members are indexed alike."""

    nodes: int
    links: Vector[Fibre]
    first_arc: Vector[int]
    arcs: Vector[Arc]
    first_group: Vector[int]
    groups: Vector[int]
    """The risk groups of each link."""
    first_member: Vector[int]
    members: Vector[int]
    """The links of each risk group."""


class Path(Struct):
    """A buffer for a route, with its wavelength and cost. No hops means no path."""

    links: Vector[int]
    hops: int
    wavelength: int
    cost: float


def new_path(graph: Graph) -> Path:
    return Path(links=vector(int, 2 * graph.nodes))


def build_graph(topology: Topology) -> Graph:
    nodes, links = topology.node_index, topology.link_index
    fibres = vector(Fibre, len(links))
    fibres[:] = [
        (nodes[link.a], nodes[link.b], link.cost, link.km or 0, noise_of(topology, link)) for link in topology.links
    ]
    first_arc, arc_links = _pack([[links[link] for link in ports] for ports in topology.ports.values()])
    tails = np.repeat(np.arange(len(nodes)), np.diff(first_arc))
    arcs = vector(Arc, len(arc_links))
    arcs["link"] = arc_links
    arcs["head"] = fibres["a"][arc_links] + fibres["b"][arc_links] - tails
    graph = Graph(nodes=len(nodes), links=fibres, first_arc=first_arc, arcs=arcs)
    group_index = {risk: index for index, risk in enumerate(topology.risk_groups)}
    graph.first_group, graph.groups = _pack([[group_index[risk] for risk in link.risks] for link in topology.links])
    graph.first_member, graph.members = _pack([[links[link] for link in ids] for ids in topology.risk_groups.values()])
    return graph


def _pack(lists: Sequence[Sequence[int]]) -> tuple[Vector[int], Vector[int]]:
    first = vector(int, len(lists) + 1)
    first[1:] = list(itertools.accumulate(map(len, lists)))
    items = vector(int, first[len(lists)])
    items[:] = list(itertools.chain.from_iterable(lists))
    return first, items


@kernel
def far_end(graph: Graph, link: int, node: int) -> int:
    return graph.links[link].a + graph.links[link].b - node


@kernel
def length_km(graph: Graph, path: Path) -> float:
    km = 0.0
    for hop in range(path.hops):
        km += graph.links[path.links[hop]].km
    return km


@kernel
def noise_along(graph: Graph, path: Path) -> float:
    noise = 0.0
    for hop in range(path.hops):
        noise += graph.links[path.links[hop]].noise
    return noise


@kernel
def copy_path(source: Path, target: Path) -> None:
    for hop in range(source.hops):
        target.links[hop] = source.links[hop]
    target.hops = source.hops
    target.wavelength = source.wavelength
    target.cost = source.cost


@kernel
def reverse_path(path: Path) -> None:
    for hop in range(path.hops >> 1):
        mirror = path.hops - 1 - hop
        path.links[hop], path.links[mirror] = path.links[mirror], path.links[hop]
