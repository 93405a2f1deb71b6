"""On a small network, the cheapest disjoint pair is nearly always among a few short routes.

The first request between two nodes lists their cheapest routes on the empty network. Later ones weigh those in order.
No link weighs less than it costs, so they can stop when the next route's cost rules out a better pair. That takes a
fraction of the time of Suurballe's algorithm, which still runs when the list cannot prove a pair cheapest.
"""

from math import inf

from twinpath_controller.compiled import Record, Struct, Vector, choose, kernel, vector
from twinpath_controller.network.channels import Constraints
from twinpath_controller.network.graph import Graph, Path
from twinpath_controller.routing.dijkstra import Finder
from twinpath_controller.routing.heap import Heap, new_heap, pop, push
from twinpath_controller.routing.suurballe import Pair

MAX_NODES, MAX_LINKS = 32, 32
"""Nodes and links must fit in bit masks. At 42 links the list was measured to save no time overall."""
ROUTES = 32
MAX_PREFIXES = 4_096


class Route(Record):
    cost: float
    links: int
    transit: int
    """`links` and `transit` are bit masks of the links and the transit nodes."""
    first_hop: int
    hops: int


class Listing(Record):
    """The routes from one node to another."""

    known: bool
    first: int
    count: int
    beyond: float
    """No route that is left out costs less."""


class Prefix(Record):
    """A partial route, used while routes are being listed."""

    node: int
    link: int
    parent: int
    cost: float
    visited: int
    hops: int


class Shortlist(Struct):
    listings: Vector[Listing]
    """By source and destination. It is empty if the network does not suit a list."""
    routes: Vector[Route]
    routes_used: int
    hops: Vector[int]
    hops_used: int
    prefixes: Vector[Prefix]
    heap: Heap
    weights: Vector[float]


def new_shortlist(graph: Graph) -> Shortlist:
    is_small = graph.nodes <= MAX_NODES and len(graph.links) <= MAX_LINKS
    # A detour over links that cost nothing ties with the direct route, and the list could hold only detours.
    ends = graph.nodes**2 if is_small and graph.links["cost"].all() else 0
    return Shortlist(
        listings=vector(Listing, ends),
        routes=vector(Route, ends * ROUTES),
        hops=vector(int, ends * ROUTES * graph.nodes),
        prefixes=vector(Prefix, MAX_PREFIXES if ends else 0),
        heap=new_heap(MAX_PREFIXES if ends else 0),
        weights=vector(float, ROUTES),
    )


@kernel
def pick_pair(
    shortlist: Shortlist, finder: Finder, weight: Vector[float], constraints: Constraints, pair: Pair
) -> bool:
    """Fill `pair` with the cheapest disjoint routes, if the list shows that no others can be cheaper."""
    if not len(shortlist.listings):
        return False
    listing = shortlist.listings[constraints.source * finder.graph.nodes + constraints.destination]
    if not listing.known:
        list_routes(shortlist, finder, constraints, listing)
    weights, nodes_at_risk = shortlist.weights, -1 if constraints.node_disjoint else 0
    best, lightest, unseen, one, other = inf, inf, listing.beyond, 0, 0
    for index in range(listing.count):
        route = shortlist.routes[listing.first + index]
        if min(lightest, route.cost) + route.cost >= best:
            unseen = route.cost
            break
        weights[index] = own = weigh_route(shortlist, weight, route)
        lightest = min(lightest, own)
        for earlier in range(index):
            partner = shortlist.routes[listing.first + earlier]
            overlap = route.links & partner.links | route.transit & partner.transit & nodes_at_risk
            total = choose(overlap == 0, own + weights[earlier], inf)
            one, other = choose(total < best, earlier, one), choose(total < best, index, other)
            best = min(best, total)
    if best == inf or min(lightest, unseen) + unseen < best:
        return False
    working = choose(weights[other] < weights[one], other, one)
    read_route(shortlist, listing, working, pair.working)
    read_route(shortlist, listing, one + other - working, pair.backup)
    return True


@kernel
def weigh_route(shortlist: Shortlist, weight: Vector[float], route: Route) -> float:
    total = 0.0
    for hop in range(route.first_hop, route.first_hop + route.hops):
        total += weight[shortlist.hops[hop]]
    return total


@kernel
def read_route(shortlist: Shortlist, listing: Listing, index: int, path: Path) -> None:
    route = shortlist.routes[listing.first + index]
    for hop in range(route.hops):
        path.links[hop] = shortlist.hops[route.first_hop + hop]
    path.hops, path.cost = route.hops, shortlist.weights[index]


@kernel
def list_routes(shortlist: Shortlist, finder: Finder, constraints: Constraints, listing: Listing) -> None:
    """Grow every loop-free prefix, the most promising first, so that routes arrive in order of cost."""
    graph, heap, prefixes = finder.graph, shortlist.heap, shortlist.prefixes
    listing.known, listing.first, listing.beyond = True, shortlist.routes_used, inf
    prefixes[0].node, prefixes[0].visited = constraints.source, 1 << constraints.source
    heap.size, count = 0, 1
    push(heap, 0.0, 0)
    while heap.size:
        if listing.count == ROUTES or count + MAX_LINKS > MAX_PREFIXES:
            listing.beyond = heap.keys[0]
            return
        parent = pop(heap)
        prefix = prefixes[parent]
        if prefix.node == constraints.destination:
            add_route(shortlist, constraints, prefix)
            listing.count += 1
            continue
        for index in range(graph.first_arc[prefix.node], graph.first_arc[prefix.node + 1]):
            link, head = graph.arcs[index].link, graph.arcs[index].head
            if not prefix.visited >> head & 1:
                longer = prefixes[count]
                longer.node, longer.link, longer.parent, longer.hops = head, link, parent, prefix.hops + 1
                longer.cost, longer.visited = prefix.cost + graph.links[link].cost, prefix.visited | 1 << head
                push(heap, longer.cost + finder.lower_bound[constraints.destination, head], count)
                count += 1


@kernel
def add_route(shortlist: Shortlist, constraints: Constraints, end: Prefix) -> None:
    route = shortlist.routes[shortlist.routes_used]
    route.cost, route.first_hop, route.hops = end.cost, shortlist.hops_used, end.hops
    route.transit = end.visited & ~(1 << constraints.source | 1 << constraints.destination)
    shortlist.routes_used += 1
    shortlist.hops_used += end.hops
    while end.hops:
        shortlist.hops[route.first_hop + end.hops - 1] = end.link
        route.links |= 1 << end.link
        end = shortlist.prefixes[end.parent]
