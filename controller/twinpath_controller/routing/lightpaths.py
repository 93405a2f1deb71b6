"""The cheapest lightpath on any wavelength, in one search.

This is Dijkstra's algorithm run on all wavelengths at once. A label carries the mask of those still usable,
so wavelengths with the same route are searched together. With a reach or a least GSNR, a node keeps each label
that is shorter or less noisy than the earlier, cheaper ones, which makes the answer exact there too.
"""

from math import inf

from twinpath_controller.compiled import Vector, kernel, lowest_bit
from twinpath_controller.network.channels import Constraints
from twinpath_controller.network.graph import Arc, Path
from twinpath_controller.network.risks import at_risk, find_shareable, mark_risks
from twinpath_controller.routing.heap import pop, push
from twinpath_controller.routing.labels import Labels, narrow_mask, start_tree, trace
from twinpath_controller.routing.search import (
    NO_WAVELENGTH,
    ROUTED,
    SEARCH_FAILED,
    SHARED_PRICE,
    Search,
    free_channels,
    is_beyond,
)

ANY = -1


@kernel
def cheapest_lightpath(search: Search, wavelength: int, path: Path) -> bool:
    """Find the cheapest lightpath over free channels, on one wavelength or on `ANY`."""
    start_tree(search.labels, search.constraints.source, wavelength)
    return read_lightpath(search.labels, grow_tree(search, search.constraints, False, inf), path)


@kernel
def weigh_backup(search: Search, constraints: Constraints, working: Path) -> None:
    """Exclude the links that share a risk with a working path, and find the channels its backup may share."""
    mark_risks(search.channels, constraints, working)
    for link in range(len(search.weight)):
        search.weight[link] = inf if at_risk(search.channels, constraints, link) else search.price[link]
    if search.sharing and not search.routes_only:
        find_shareable(search.channels, constraints)


@kernel
def cheapest_backup(search: Search, constraints: Constraints, working: Path, limit: float, backup: Path) -> bool:
    """Find the cheapest backup for a working path, or for a prefix of one, that costs at most `limit`."""
    weigh_backup(search, constraints, working)
    start_tree(search.labels, constraints.source, ANY)
    return read_lightpath(search.labels, grow_tree(search, constraints, True, limit), backup)


@kernel
def route_unprotected(search: Search) -> int:
    found = cheapest_lightpath(search, ANY, search.answer.working)
    search.proven = not search.cut_short
    if found:
        return ROUTED
    return SEARCH_FAILED if search.cut_short else NO_WAVELENGTH


@kernel
def has_backup_route(search: Search, working: Path) -> bool:
    """Whether a working path would have a backup if every channel were free."""
    search.routes_only = True
    found = cheapest_backup(search, search.constraints, working, inf, search.path)
    search.routes_only = False
    return found


@kernel
def read_lightpath(tree: Labels, label: int, path: Path) -> bool:
    if not label:
        return False
    trace(tree, label, path)
    word = 0
    while not tree.masks[label, word]:
        word += 1
    path.wavelength = (word << 6) + lowest_bit(tree.masks[label, word])
    return True


@kernel
def grow_tree(search: Search, constraints: Constraints, for_backup: bool, limit: float) -> int:
    """Grow the tree of labels from its root, and return the first label that reaches the destination, or 0."""
    graph, tree, lower_bound = search.graph, search.labels, search.finder.lower_bound
    weight = search.weight if for_backup else search.price
    sharing = for_backup and search.sharing and not search.routes_only
    discount = SHARED_PRICE if sharing else 1.0
    free, by_length, by_noise = free_channels(search), constraints.reach < inf, constraints.max_noise < inf
    reset_settled(tree)
    while tree.heap.size:
        label = pop(tree.heap)
        search.work += 1
        if not settle(tree, label, by_length, by_noise):
            continue
        record = tree.labels[label]
        node, cost = record.node, record.cost
        if node == constraints.destination:
            return label
        if not has_space(search, tree, node):
            return 0
        for index in range(graph.first_arc[node], graph.first_arc[node + 1]):
            arc = graph.arcs[index]
            fibre = graph.links[arc.link]
            km, noise = record.km + fibre.km, record.noise + fibre.noise
            if weight[arc.link] == inf or is_beyond(constraints, km, noise):
                continue
            ahead = discount * lower_bound[constraints.destination, arc.head]
            paid = cost + weight[arc.link]
            if paid + ahead <= limit and narrow_mask(tree, label, free, arc.link):
                extend(tree, label, arc, paid, km, noise, ahead)
            if sharing and narrow_mask(tree, label, search.channels.shareable, arc.link):
                paid = cost + SHARED_PRICE * fibre.cost
                if paid + ahead <= limit:
                    extend(tree, label, arc, paid, km, noise, ahead)
    return 0


@kernel
def grow_full_tree(search: Search, tree: Labels, weight: Vector[float]) -> bool:
    """Grow a tree over free channels to every reachable node. Return False if it runs out of labels."""
    graph, free = search.graph, free_channels(search)
    reset_settled(tree)
    while tree.heap.size:
        label = pop(tree.heap)
        search.work += 1
        if not settle(tree, label, False, False):
            continue
        node = tree.labels[label].node
        if not has_space(search, tree, node):
            return False
        for index in range(graph.first_arc[node], graph.first_arc[node + 1]):
            arc = graph.arcs[index]
            if weight[arc.link] < inf and narrow_mask(tree, label, free, arc.link):
                extend(tree, label, arc, tree.labels[label].cost + weight[arc.link], 0.0, 0.0, 0.0)
    return True


@kernel
def has_space(search: Search, tree: Labels, node: int) -> bool:
    """Whether the tree can take two labels for each link of a node."""
    degree = search.graph.first_arc[node + 1] - search.graph.first_arc[node]
    fits = tree.count + 2 * degree < len(tree.labels)
    search.cut_short |= not fits
    return fits


@kernel
def reset_settled(tree: Labels) -> None:
    for node in range(len(tree.latest)):
        tree.latest[node] = 0
        for word in range(tree.words):
            tree.reached[node, word] = 0


@kernel
def extend(tree: Labels, parent: int, arc: Arc, cost: float, km: float, noise: float, ahead: float) -> None:
    """Queue the label that `narrow_mask` began, unless its node is settled on all its wavelengths."""
    unsettled = 0
    for word in range(tree.words):
        unsettled |= tree.masks[tree.count, word] & ~tree.reached[arc.head, word]
    if unsettled:
        label = tree.labels[tree.count]
        label.node, label.link, label.parent, label.cost, label.km = arc.head, arc.link, parent, cost, km
        label.noise = noise
        push(tree.heap, cost + ahead, tree.count)
        tree.count += 1


@kernel
def settle(tree: Labels, label: int, by_length: bool, by_noise: bool) -> bool:
    """Remove the wavelengths on which an earlier label is at least as good. Return whether any are left."""
    record, left = tree.labels[label], 0
    for word in range(tree.words):
        mask = tree.masks[label, word]
        if by_length or by_noise:
            earlier = tree.latest[record.node]
            while earlier:
                other = tree.labels[earlier]
                if not ((by_length and other.km > record.km) or (by_noise and other.noise > record.noise)):
                    mask &= ~tree.masks[earlier, word]
                earlier = tree.labels[earlier].earlier
        else:
            mask &= ~tree.reached[record.node, word]
            tree.reached[record.node, word] |= mask
        tree.masks[label, word] = mask
        left |= mask
    if left:
        record.earlier = tree.latest[record.node]
        tree.latest[record.node] = label
    return left != 0
