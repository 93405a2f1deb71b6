"""Yen's algorithm: the loop-free routes between two nodes, cheapest first, found one at a time as they are needed.

Each route after the first leaves an earlier one at a spur node. It shares that route's links up to there, which are its
root, and then takes the cheapest way that no earlier route with this root has taken. As Lawler showed, a route needs
spurs only from its own spur node on. A candidate is queued as its earlier route and spur node alone, and is searched
again if its turn comes.
"""

from math import inf

from twinpath_controller.compiled import Grid, Struct, Vector, grid, kernel, vector
from twinpath_controller.network.graph import Graph, Path, far_end, new_path
from twinpath_controller.routing.dijkstra import Finder, shortest_route
from twinpath_controller.routing.heap import Heap, new_heap, pop, push


class Routes(Struct):
    source: int
    allowed: Vector[float]
    """Each link's cost, or infinity if the routes may not use it."""
    count: int
    links: Grid[int]
    hops: Vector[int]
    """The routes that have been found. There is room for as many as are wanted."""
    last_spur: int
    candidates: Heap
    weight: Vector[float]
    spur: Path


def new_routes(graph: Graph, most: int) -> Routes:
    return Routes(
        allowed=vector(float, len(graph.links)),
        links=grid(int, most, graph.nodes),
        hops=vector(int, most),
        candidates=new_heap(most * graph.nodes + 1),
        weight=vector(float, len(graph.links)),
        spur=new_path(graph),
    )


@kernel
def start_routes(routes: Routes, graph: Graph, source: int, price: Vector[float]) -> None:
    """Begin the routes over the links that have a finite price. They are ordered by cost, so load does not matter."""
    for link in range(len(price)):
        routes.allowed[link] = graph.links[link].cost if price[link] < inf else inf
    routes.source, routes.count, routes.last_spur, routes.candidates.size = source, 0, 0, 0
    push(routes.candidates, 0.0, 0)


@kernel
def next_route(routes: Routes, finder: Finder, path: Path) -> bool:
    """Put the next route to the finder's destination in `path`. Return False if there is none, or enough were found."""
    nodes, last = finder.graph.nodes, routes.count - 1
    if routes.count == len(routes.hops):
        return False
    for hop in range(routes.last_spur, routes.hops[last] if routes.count else 0):
        if deviate(routes, finder, last, hop, path):
            push(routes.candidates, path.cost, last * nodes + hop)
    if not routes.candidates.size:
        return False
    candidate = pop(routes.candidates)
    routes.last_spur = candidate % nodes
    if not deviate(routes, finder, candidate // nodes, routes.last_spur, path):
        return False
    for hop in range(path.hops):
        routes.links[routes.count, hop] = path.links[hop]
    routes.hops[routes.count] = path.hops
    routes.count += 1
    return True


@kernel
def deviate(routes: Routes, finder: Finder, earlier: int, root_hops: int, path: Path) -> bool:
    """Find the cheapest new route that begins with the first `root_hops` links of an earlier route."""
    graph, node, cost = finder.graph, routes.source, 0.0
    for link in range(len(routes.weight)):
        routes.weight[link] = routes.allowed[link]
    for hop in range(root_hops):
        for index in range(graph.first_arc[node], graph.first_arc[node + 1]):
            routes.weight[graph.arcs[index].link] = inf
        link = path.links[hop] = routes.links[earlier, hop]
        node, cost = far_end(graph, link, node), cost + routes.allowed[link]
    for other in range(routes.count):
        hop = 0
        while hop < root_hops and routes.links[other, hop] == path.links[hop]:
            hop += 1
        if hop == root_hops:
            routes.weight[routes.links[other, hop]] = inf
    if not shortest_route(finder, routes.weight, node, routes.spur):
        return False
    for hop in range(routes.spur.hops):
        path.links[root_hops + hop] = routes.spur.links[hop]
    path.hops, path.cost = root_hops + routes.spur.hops, cost + routes.spur.cost
    return True
