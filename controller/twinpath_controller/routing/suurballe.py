"""Suurballe's algorithm: the cheapest pair of link-disjoint, or node-disjoint, routes.

Find a shortest route; find a second in the residual graph, where the first may be walked backwards at no
cost; cancel the links walked both ways; and split what is left into two routes.
"""

from math import inf

from twinpath_controller.compiled import Struct, Vector, kernel
from twinpath_controller.network.channels import Constraints
from twinpath_controller.network.graph import Graph, Path, far_end, new_path
from twinpath_controller.routing.dijkstra import Finder, shortest_route
from twinpath_controller.routing.heap import pop, push


class Pair(Struct):
    """Two routes. The working one is the cheaper."""

    working: Path
    backup: Path


def new_pair(graph: Graph) -> Pair:
    return Pair(working=new_path(graph), backup=new_path(graph))


@kernel
def suurballe(finder: Finder, weight: Vector[float], constraints: Constraints, pair: Pair) -> bool:
    """Fill `pair` with the cheapest disjoint routes to the finder's destination, if there are any."""
    first, second = pair.working, pair.backup
    if not shortest_route(finder, weight, constraints.source, first):
        return False
    set_potentials(finder, first.cost)
    node = constraints.source
    for hop in range(first.hops):
        finder.flow[first.links[hop]] = node + 1
        node = far_end(finder.graph, first.links[hop], node)
        finder.entry[node] = first.links[hop] + 1
    found = explore_residual(finder, weight, constraints)
    node = constraints.source
    for hop in range(first.hops):
        node = far_end(finder.graph, first.links[hop], node)
        finder.entry[node] = 0
    if found and add_second_route(finder, constraints, second):
        split_flow(finder, weight, constraints, pair)
    else:
        for hop in range(first.hops):
            finder.flow[first.links[hop]] = 0
    if found:
        second.cost = route_weight(weight, second)
        if second.cost < first.cost:
            swap_paths(first, second)
    return found


@kernel
def set_potentials(finder: Finder, shortest: float) -> None:
    """Set node potentials under which no link weighs less than 0, and the first route weighs 0.

    The first search stopped at the destination, so a node it did not settle gets a bound, not its distance.
    """
    for node in range(finder.graph.nodes):
        bound = shortest - finder.lower_bound[finder.destination, node]
        finder.potential[node] = finder.distance[node] if finder.settled[node] else bound


@kernel
def explore_residual(finder: Finder, weight: Vector[float], constraints: Constraints) -> bool:
    """Dijkstra in the residual graph.

    For a node-disjoint pair, a transit node of the first route is split in two. Arriving from outside
    reaches its entry half, numbered `nodes + node`, from which the only way on is back along the first route.
    """
    graph, heap, nodes = finder.graph, finder.heap, finder.graph.nodes
    for state in range(2 * nodes if constraints.node_disjoint else nodes):
        finder.distance[state] = inf
    finder.distance[constraints.source] = 0.0
    heap.size = 0
    push(heap, 0.0, constraints.source)
    while heap.size:
        so_far = heap.keys[0]
        state = pop(heap)
        if state == constraints.destination:
            return True
        if so_far > finder.distance[state]:
            continue
        node = state if state < nodes else state - nodes
        level = finder.potential[node]
        for index in range(graph.first_arc[node], graph.first_arc[node + 1]):
            link, head = graph.arcs[index].link, graph.arcs[index].head
            if finder.entry[node] == link + 1:
                distance = so_far
            elif finder.flow[link] or state >= nodes:
                continue
            else:
                distance = so_far + max(weight[link] + level - finder.potential[head], 0.0)
                if constraints.node_disjoint and finder.entry[head] and head != constraints.destination:
                    head += nodes
            if distance < min(finder.distance[head], finder.distance[constraints.destination]):
                finder.distance[head], finder.via[head], finder.previous[head] = distance, link, state
                push(heap, distance, head)
    return False


@kernel
def add_second_route(finder: Finder, constraints: Constraints, second: Path) -> bool:
    """Read the second route. If it walks any of the first backwards, add it to the flow and return True."""
    hops, overlaps = 0, False
    state = constraints.destination
    while state != constraints.source:
        overlaps |= finder.flow[finder.via[state]] != 0
        state = finder.previous[state]
        hops += 1
    second.hops = hops
    state = constraints.destination
    for step in range(hops):
        link = finder.via[state]
        second.links[hops - 1 - step] = link
        state = finder.previous[state]
        if overlaps:
            finder.flow[link] = 0 if finder.flow[link] else state % finder.graph.nodes + 1
    return overlaps


@kernel
def split_flow(finder: Finder, weight: Vector[float], constraints: Constraints, pair: Pair) -> None:
    follow_flow(finder, constraints, pair.working)
    follow_flow(finder, constraints, pair.backup)
    pair.working.cost = route_weight(weight, pair.working)
    for link in range(len(finder.flow)):
        finder.flow[link] = 0  # Links of no cost can leave a cycle behind.


@kernel
def follow_flow(finder: Finder, constraints: Constraints, path: Path) -> None:
    """Remove one route from the flow into `path`, leaving out any loop."""
    graph = finder.graph
    for node in range(graph.nodes):
        finder.position[node] = -1
    node, hops = constraints.source, 0
    while node != constraints.destination:
        finder.position[node] = hops
        index = graph.first_arc[node]
        while finder.flow[graph.arcs[index].link] != node + 1:
            index += 1
        finder.flow[graph.arcs[index].link] = 0
        path.links[hops] = graph.arcs[index].link
        hops += 1
        node = graph.arcs[index].head
        back = node
        while 0 <= finder.position[node] < hops:
            hops -= 1
            back = far_end(graph, path.links[hops], back)
            if back != node:
                finder.position[back] = -1
    path.hops = hops


@kernel
def route_weight(weight: Vector[float], path: Path) -> float:
    total = 0.0
    for hop in range(path.hops):
        total += weight[path.links[hop]]
    return total


@kernel
def swap_paths(first: Path, second: Path) -> None:
    for hop in range(max(first.hops, second.hops)):
        first.links[hop], second.links[hop] = second.links[hop], first.links[hop]
    first.hops, second.hops = second.hops, first.hops
    first.wavelength, second.wavelength = second.wavelength, first.wavelength
    first.cost, second.cost = second.cost, first.cost
