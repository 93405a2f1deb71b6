"""The cheapest pair of lightpaths, or a proof that there is none: branch and bound over working paths.

Working paths grow link by link, best first, while their free wavelengths are ANDed. A partial path (prefix)
is dropped when it has no wavelength left, when it leaves no backup, or when it cannot beat the best pair so
far. Each test only gets stricter as the path grows, so nothing is missed.
"""

from math import inf

from twinpath_controller.compiled import call, inlined, kernel
from twinpath_controller.network.channels import UNPROTECTED
from twinpath_controller.network.graph import Path
from twinpath_controller.routing.heap import pop, push
from twinpath_controller.routing.labels import narrow_mask, start_tree, trace
from twinpath_controller.routing.lightpaths import (
    ANY,
    cheapest_backup,
    cheapest_lightpath,
    grow_full_tree,
    has_space,
    route_unprotected,
)
from twinpath_controller.routing.search import (
    NO_WAVELENGTH,
    ROUTED,
    SEARCH_FAILED,
    Search,
    cheaper,
    cheapest_routes,
    copy_pair,
    first_fit,
    free_channels,
    has_disjoint_routes,
    is_beyond,
    is_valid_pair,
    total_cost,
)
from twinpath_controller.routing.suurballe import swap_paths

NO_LINK = -1
FIRST_ALLOWANCE = 200_000
DEPTH_FIRST = 1e-7
"""Among equal bounds, prefer the longer prefix, which is nearer to being a complete path."""


@kernel
def exact(search: Search) -> int:
    if search.constraints.protection == UNPROTECTED:
        return route_unprotected(search)
    answer = search.answer
    search.proven = True
    lower_bound = 0.0
    if not search.sharing:
        # Suurballe's pair ignores continuity, so its cost is a lower bound, and often it is the answer.
        if not cheapest_routes(search):
            return NO_WAVELENGTH
        fits = first_fit(search, answer.working, -1) and first_fit(search, answer.backup, -1)
        if fits and is_valid_pair(search, answer):
            return ROUTED
        lower_bound = total_cost(answer)
    best = inf
    if cheapest_lightpath(search, ANY, search.pair.working):
        best = complete(search, search.pair.working, best)
        if best == inf and search.sharing and not has_disjoint_routes(search):
            return NO_WAVELENGTH
        if not is_finished(search, lower_bound, best):
            best = search_working_paths(search, lower_bound, best)
    search.proven = not search.cut_short
    if best < inf:
        return ROUTED
    if search.proven:
        return NO_WAVELENGTH
    found = not search.routes_only and call(search.scan, search) == ROUTED
    search.proven = False
    return ROUTED if found else SEARCH_FAILED


@kernel
def complete(search: Search, working: Path, best: float) -> float:
    """Give a working path its cheapest backup, and keep the pair if it is the best yet. Return the best cost."""
    pair = search.pair
    if not cheapest_backup(search, search.constraints, working, best - working.cost, pair.backup):
        return best
    if not cheaper(total_cost(pair), best):
        return best
    if not search.sharing and pair.backup.cost < working.cost:
        swap_paths(working, pair.backup)
    copy_pair(pair, search.answer)
    return total_cost(pair)


@inlined
def search_working_paths(search: Search, lower_bound: float, best: float) -> float:
    """Without sharing the two paths can change roles, so only one path of each pair needs to be grown.

    Growing the cheaper one gives the tightest bounds. If that runs long, most prefixes usually begin with the
    same link of the source. At most one path of a pair leaves by that link, so the search starts again, for twice
    as long, growing the other. Any of these searches that completes has covered every pair.
    """
    start_tree(search.onward, search.constraints.destination, ANY)
    if not grow_full_tree(search, search.onward, search.price):
        return best
    allowance, left_to_backup = search.budget if search.sharing else FIRST_ALLOWANCE, NO_LINK
    while True:
        search.cut_short = False
        best = branch_and_bound(search, lower_bound, best, min(search.work + allowance, search.budget), left_to_backup)
        if not search.cut_short or search.sharing or search.work > search.budget:
            return best
        allowance, left_to_backup = 2 * allowance, busiest_first_link(search)


@kernel
def busiest_first_link(search: Search) -> int:
    """Return the link that most prefixes begin with, found by majority vote."""
    labels, leader, lead = search.prefixes.labels, NO_LINK, 0
    for label in range(2, search.prefixes.count):
        if not lead:
            leader = labels[label].first_link
        lead += 1 if labels[label].first_link == leader else -1
    return leader


@inlined
def branch_and_bound(search: Search, lower_bound: float, best: float, budget: int, left_to_backup: int) -> float:
    tree, prefix, backup = search.prefixes, search.pair.working, search.pair.backup
    only_cheaper = left_to_backup == NO_LINK and not search.sharing
    start_tree(tree, search.constraints.source, ANY)
    while tree.heap.size and not is_finished(search, lower_bound, best):
        label = pop(tree.heap)
        record = tree.labels[label]
        if not cheaper(record.bound, best) or (label > 1 and record.first_link == left_to_backup):
            continue
        if search.work > budget or not has_space(search, tree, record.node):
            search.cut_short = True
            break
        trace(tree, label, prefix)
        search.work += 1 + (prefix.hops >> 4)
        if record.node == search.constraints.destination:
            first_fit(search, prefix, -1)
            best = complete(search, prefix, best)
            continue
        shortest = record.cost + cost_onward(search, record.node, label)
        backup_cost = 0.0 if only_cheaper else record.bound - shortest
        if count_extensions(search, label) > 1:
            if not cheapest_backup(search, search.constraints, prefix, best - shortest, backup):
                continue
            backup_cost = backup.cost
        branch(search, label, max(backup_cost, 0.0), only_cheaper, best)
    return best


@kernel
def is_finished(search: Search, lower_bound: float, best: float) -> bool:
    return best < inf and (search.any_pair or not cheaper(lower_bound, best))


@kernel
def count_extensions(search: Search, label: int) -> int:
    """Count the links that can extend a prefix. With only one, the search for a backup is postponed."""
    graph, tree, ways = search.graph, search.prefixes, 0
    node = tree.labels[label].node
    for index in range(graph.first_arc[node], graph.first_arc[node + 1]):
        link = graph.arcs[index].link
        if label == 1 or link != tree.labels[label].link:
            ways += search.price[link] < inf and narrow_mask(tree, label, free_channels(search), link)
    return ways


@kernel
def branch(search: Search, parent: int, backup_cost: float, only_cheaper: bool, best: float) -> None:
    """Queue each way to make a prefix one link longer."""
    graph, tree, start = search.graph, search.prefixes, search.prefixes.labels[parent]
    for index in range(graph.first_arc[start.node], graph.first_arc[start.node + 1]):
        arc = graph.arcs[index]
        cost, km = start.cost + search.price[arc.link], start.km + graph.links[arc.link].km
        noise = start.noise + graph.links[arc.link].noise
        if cost == inf or is_beyond(search.constraints, km, noise):
            continue
        if not narrow_mask(tree, parent, free_channels(search), arc.link) or passes(search, parent, arc.head):
            continue
        shortest = cost + cost_onward(search, arc.head, tree.count)
        bound = shortest + (max(backup_cost, shortest) if only_cheaper else backup_cost)
        bound = max(bound, start.bound)
        if cheaper(bound, best):
            label = tree.labels[tree.count]
            label.node, label.link, label.parent = arc.head, arc.link, parent
            label.first_link = arc.link if parent == 1 else start.first_link
            label.cost, label.km, label.noise, label.bound = cost, km, noise, bound
            push(tree.heap, bound - DEPTH_FIRST * cost, tree.count)
            tree.count += 1


@kernel
def passes(search: Search, label: int, node: int) -> bool:
    while label and search.prefixes.labels[label].node != node:
        label = search.prefixes.labels[label].parent
    return label != 0


@kernel
def cost_onward(search: Search, node: int, label: int) -> float:
    """Return the least cost from a node to the destination on any of a label's wavelengths."""
    onward, least = search.onward, inf
    way = onward.latest[node]
    while way:
        for word in range(onward.words):
            if onward.masks[way, word] & search.prefixes.masks[label, word]:
                least = onward.labels[way].cost
        way = onward.labels[way].earlier
    return least
