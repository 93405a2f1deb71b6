"""The Wavelength-Scan algorithm: Fig. 4 of Yuan and Jue."""

from math import inf

from twinpath_controller.compiled import inlined, kernel, lowest_bit
from twinpath_controller.network.channels import SHARED, UNPROTECTED, has
from twinpath_controller.routing.labels import start_tree
from twinpath_controller.routing.lightpaths import (
    cheapest_backup,
    cheapest_lightpath,
    grow_tree,
    has_backup_route,
    read_lightpath,
    route_unprotected,
    weigh_backup,
)
from twinpath_controller.routing.search import (
    NO_WAVELENGTH,
    ROUTED,
    SEARCH_FAILED,
    Search,
    cheaper,
    cheapest_routes,
    copy_pair,
    free_along,
    is_limited,
    is_valid_pair,
    total_cost,
)
from twinpath_controller.routing.suurballe import suurballe, swap_paths


@kernel
def wavelength_scan(search: Search) -> int:
    """Look for a pair on each single wavelength, and failing that on each two."""
    if search.constraints.protection == UNPROTECTED:
        return route_unprotected(search)
    if not scan_one_wavelength(search):
        return scan_two_wavelengths(search)
    if search.constraints.protection == SHARED:
        search.proven &= not search.sharing
        cheapest_backup(search, search.constraints, search.answer.working, inf, search.answer.backup)
    return ROUTED


@inlined
def scan_one_wavelength(search: Search) -> bool:
    """Run Suurballe's algorithm on every wavelength, and keep the cheapest pair."""
    pair, answer = search.pair, search.answer
    # No wavelength can beat the cheapest pair of the whole topology, so one that carries it ends the scan.
    if not cheapest_routes(search):
        return False
    lower_bound, best = total_cost(answer), inf
    if is_valid_pair(search, answer):
        for word in range(search.channels.words):
            common = free_along(search, answer.working, word) & free_along(search, answer.backup, word)
            if common:
                answer.working.wavelength = answer.backup.wavelength = (word << 6) + lowest_bit(common)
                search.proven = True
                return True
    for word in range(search.channels.words):
        candidates = free_twice(search, search.constraints.source, word)
        candidates &= free_twice(search, search.constraints.destination, word)
        while candidates:
            wavelength = (word << 6) + lowest_bit(candidates)
            candidates = keep_only(search, wavelength, candidates)
            if not suurballe(search.finder, search.weight, search.constraints, pair):
                continue
            if cheaper(total_cost(pair), best) and is_valid_pair(search, pair):
                best = total_cost(pair)
                pair.working.wavelength = pair.backup.wavelength = wavelength
                copy_pair(pair, answer)
                search.proven = not cheaper(lower_bound, best)
    return best < inf


@kernel
def free_twice(search: Search, node: int, word: int) -> int:
    """Return the wavelengths that are free on two links of a node, as a pair on one wavelength needs."""
    once, twice = 0, 0
    for index in range(search.graph.first_arc[node], search.graph.first_arc[node + 1]):
        free = search.channels.free[search.graph.arcs[index].link, word]
        twice |= once & free
        once |= free
    return twice


@kernel
def keep_only(search: Search, wavelength: int, candidates: int) -> int:
    """Leave out the links where a wavelength is taken. Return the candidates that are free on some of those.

    Any other candidate has at most the same links to choose from, so it needs no search of its own.
    """
    elsewhere = 0
    for link in range(len(search.weight)):
        free = has(search.channels.free, link, wavelength)
        search.weight[link] = search.price[link] if free else inf
        elsewhere |= 0 if free else search.channels.free[link, wavelength >> 6]
    constrained = len(search.graph.groups) > 0 or is_limited(search.constraints)
    return candidates & (candidates - 1) if constrained else candidates & elsewhere


@inlined
def scan_two_wavelengths(search: Search) -> int:
    """Take the shortest path on each wavelength in turn, and look for a disjoint one on another."""
    working, backup = search.answer.working, search.answer.backup
    trapped, some_route = False, False
    for wavelength in range(search.channels.wavelengths):
        if not cheapest_lightpath(search, wavelength, working):
            continue
        if cheapest_backup(search, search.constraints, working, inf, backup):
            if search.constraints.protection != SHARED:
                take_first_backup(search)
            return ROUTED
        some_route = some_route or has_backup_route(search, working)
        trapped = not some_route
    return SEARCH_FAILED if trapped else NO_WAVELENGTH


@inlined
def take_first_backup(search: Search) -> None:
    """The figure's inner loop takes the first wavelength that has a second path, not the best."""
    working, backup, tree = search.answer.working, search.answer.backup, search.labels
    weigh_backup(search, search.constraints, working)
    for wavelength in range(backup.wavelength):
        start_tree(tree, search.constraints.source, wavelength)
        if read_lightpath(tree, grow_tree(search, search.constraints, True, inf), backup):
            break
    if backup.cost < working.cost:
        swap_paths(working, backup)
