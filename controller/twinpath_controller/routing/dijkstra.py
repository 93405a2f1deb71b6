"""Shortest routes, with no regard to wavelengths. A link of infinite weight is left out."""

from math import inf

from twinpath_controller.compiled import Grid, Struct, Vector, grid, kernel, vector
from twinpath_controller.network.graph import Graph, Path, far_end, reverse_path
from twinpath_controller.routing.heap import Heap, new_heap, pop, push


class Finder(Struct):
    """Working memory for Dijkstra's and Suurballe's algorithms, for one destination at a time."""

    graph: Graph
    heap: Heap
    destination: int
    lower_bound: Grid[float]
    """For each destination, the least cost from each node on the empty network. Filled on first use."""
    bound_known: Vector[int]
    base_cost: Vector[float]
    distance: Vector[float]
    settled: Vector[int]
    via: Vector[int]
    """The link by which each node was reached."""

    potential: Vector[float]
    previous: Vector[int]
    entry: Vector[int]
    """The link by which the first route enters each node, plus one."""
    flow: Vector[int]
    """For each link, the node that a route of the pair leaves by it, plus one."""
    position: Vector[int]


def new_finder(graph: Graph) -> Finder:
    nodes, links = graph.nodes, len(graph.links)
    return Finder(
        graph=graph,
        heap=new_heap(4 * links + 2 * nodes + 1),
        lower_bound=grid(float, nodes, nodes),
        bound_known=vector(int, nodes),
        base_cost=graph.links["cost"].copy(),
        distance=vector(float, 2 * nodes),
        settled=vector(int, 2 * nodes),
        via=vector(int, 2 * nodes),
        potential=vector(float, nodes),
        previous=vector(int, 2 * nodes),
        entry=vector(int, nodes),
        flow=vector(int, links),
        position=vector(int, nodes),
    )


@kernel
def set_destination(finder: Finder, destination: int) -> None:
    """Set the destination. No weight is below its link's cost, so `lower_bound` is a valid A* heuristic."""
    finder.destination = destination
    if not finder.bound_known[destination]:
        finder.bound_known[destination] = 1
        explore(finder, finder.base_cost, destination, -1)
        for node in range(finder.graph.nodes):
            if finder.settled[node]:
                finder.lower_bound[destination, node] = finder.distance[node]


@kernel
def explore(finder: Finder, weight: Vector[float], start: int, target: int) -> bool:
    """Settle nodes outwards from `start`. Return whether `target` was reached."""
    graph, heap, destination = finder.graph, finder.heap, finder.destination
    for node in range(graph.nodes):
        finder.distance[node] = inf
        finder.settled[node] = 0
    finder.distance[start] = 0.0
    heap.size = 0
    push(heap, 0.0, start)
    while heap.size:
        node = pop(heap)
        if finder.settled[node]:
            continue
        finder.settled[node] = 1
        if node == target:
            return True
        so_far = finder.distance[node]
        for index in range(graph.first_arc[node], graph.first_arc[node + 1]):
            arc = graph.arcs[index]
            distance = so_far + weight[arc.link]
            if distance < finder.distance[arc.head] and not finder.settled[arc.head]:
                finder.distance[arc.head], finder.via[arc.head] = distance, arc.link
                bound = distance + finder.lower_bound[destination, arc.head]
                if target < 0 or bound <= finder.distance[target]:
                    push(heap, bound, arc.head)
    return False


@kernel
def shortest_route(finder: Finder, weight: Vector[float], source: int, path: Path) -> bool:
    node = finder.destination
    if not explore(finder, weight, source, node):
        return False
    path.cost = finder.distance[node]
    hops = 0
    while node != source:
        path.links[hops] = finder.via[node]
        hops += 1
        node = far_end(finder.graph, finder.via[node], node)
    path.hops = hops
    reverse_path(path)
    return True
