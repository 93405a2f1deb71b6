"""Names the links that block a demand for want of wavelengths: a full cut if there is one, else a few on its routes."""

from math import inf

from twinpath_controller.compiled import Struct, Vector, call, kernel, vector
from twinpath_controller.network.channels import SHARED, UNPROTECTED, has
from twinpath_controller.network.graph import Path, far_end
from twinpath_controller.routing.decide import begin
from twinpath_controller.routing.lightpaths import weigh_backup
from twinpath_controller.routing.search import ROUTED, Search

FULL_PRICE = 1e4
"""A full link costs this many average links more, so that the routes go around it if they can."""


class Bottleneck(Struct):
    search: Search
    links: Vector[int]
    count: int
    is_cut: bool

    capacity: Vector[int]
    flow: Vector[int]
    """From a link's end `a` to its end `b`."""
    via: Vector[int]
    """The link by which the search has reached each node, plus one."""
    queue: Vector[int]


def new_bottleneck(search: Search) -> Bottleneck:
    links, nodes = len(search.graph.links), search.graph.nodes
    by_link = {name: vector(int, links) for name in ("links", "capacity", "flow")}
    return Bottleneck(search=search, via=vector(int, nodes), queue=vector(int, nodes), **by_link)


@kernel
def find_bottleneck(found: Bottleneck) -> int:
    """Fill in the links for the demand in `search.constraints`, and return how many. It overwrites the answer."""
    search, protection = found.search, found.search.constraints.protection
    begin(search)
    found.count = 0
    found.is_cut = find_full_cut(found, 1, False) or (
        protection != UNPROTECTED and find_full_cut(found, 2, protection == SHARED)
    )
    if not found.is_cut:
        find_links_in_the_way(found)
    return found.count


@kernel
def has_any(search: Search, link: int, shared_too: bool) -> bool:
    channels, mask = search.channels, 0
    for word in range(channels.words):
        mask |= channels.free[link, word] | (channels.shared[link, word] if shared_too else 0)
    return mask != 0


@kernel
def find_full_cut(found: Bottleneck, paths: int, shared_too: bool) -> bool:
    """Find a cut with fewer than `paths` links that are not full, and with the fewest full ones.

    It is a minimum cut, where a full link has a capacity of 1 and any other more than all the full ones together.
    """
    search, large = found.search, len(found.flow) + 1
    for link in range(len(found.flow)):
        found.capacity[link] = 0 if search.price[link] == inf else large if has_any(search, link, shared_too) else 1
        found.flow[link] = 0
    total, added = 0, 1
    while added and total < paths * large:
        added = augment(found)
        total += added
    if added:
        return False
    for link in range(len(found.flow)):
        fibre = search.graph.links[link]
        if found.capacity[link] == 1 and (found.via[fibre.a] == 0) != (found.via[fibre.b] == 0):
            add_link(found, link)
    return found.count > 0


@kernel
def room(found: Bottleneck, link: int, tail: int) -> int:
    return found.capacity[link] - (found.flow[link] if found.search.graph.links[link].a == tail else -found.flow[link])


@kernel
def augment(found: Bottleneck) -> int:
    """Send more flow along a shortest route, and return how much. After none, `via` marks the source's side."""
    graph, source, destination = (
        found.search.graph,
        found.search.constraints.source,
        found.search.constraints.destination,
    )
    for node in range(graph.nodes):
        found.via[node] = 0
    found.via[source], found.queue[0], first, last = -1, source, 0, 1
    while first < last and not found.via[destination]:
        node, first = found.queue[first], first + 1
        for index in range(graph.first_arc[node], graph.first_arc[node + 1]):
            arc = graph.arcs[index]
            if not found.via[arc.head] and room(found, arc.link, node) > 0:
                found.via[arc.head], found.queue[last], last = arc.link + 1, arc.head, last + 1
    if not found.via[destination]:
        return 0
    amount, node = 4 * len(found.flow) + 4, destination
    while node != source:
        link = found.via[node] - 1
        node = far_end(graph, link, node)
        amount = min(amount, room(found, link, node))
    node = destination
    while node != source:
        link = found.via[node] - 1
        node = far_end(graph, link, node)
        found.flow[link] += amount if graph.links[link].a == node else -amount
    return amount


@kernel
def find_links_in_the_way(found: Bottleneck) -> None:
    """Take routes that would do on an empty network, and on each the wavelength that the fewest links lack."""
    search, answer, sharing = found.search, found.search.answer, found.search.sharing
    for link in range(len(search.price)):
        search.price[link] += 0.0 if has_any(search, link, False) else FULL_PRICE * search.displacement.unit
    search.routes_only, search.any_pair, search.sharing = True, True, False
    outcome = call(search.exact, search)
    search.routes_only, search.any_pair, search.sharing = False, False, sharing
    if outcome != ROUTED:
        return
    add_taken_links(found, answer.working, False)
    weigh_backup(search, search.constraints, answer.working)
    add_taken_links(found, answer.backup, sharing)
    if not found.count:  # A heuristic has missed these lightpaths, so the most that can be said is where it is tight.
        add_link(
            found, fullest_link(search, answer.backup, fullest_link(search, answer.working, answer.working.links[0]))
        )


@kernel
def is_usable(search: Search, link: int, wavelength: int, sharing: bool) -> bool:
    channels = search.channels
    return has(channels.free, link, wavelength) or (sharing and has(channels.shareable, link, wavelength))


@kernel
def add_taken_links(found: Bottleneck, route: Path, sharing: bool) -> None:
    best, fewest = 0, route.hops + 1
    for wavelength in range(found.search.channels.wavelengths):
        taken = 0
        for hop in range(route.hops):
            taken += not is_usable(found.search, route.links[hop], wavelength, sharing)
        if taken < fewest:
            best, fewest = wavelength, taken
    for hop in range(route.hops):
        if not is_usable(found.search, route.links[hop], best, sharing):
            add_link(found, route.links[hop])


@kernel
def fullest_link(search: Search, route: Path, fullest: int) -> int:
    uses = search.channels.links
    for hop in range(route.hops):
        link = route.links[hop]
        if uses[link].installed - uses[link].in_use < uses[fullest].installed - uses[fullest].in_use:
            fullest = link
    return fullest


@kernel
def add_link(found: Bottleneck, link: int) -> None:
    found.links[found.count] = link
    found.count += 1
