"""The Route-First algorithm: Fig. 3 of Yuan and Jue."""

from math import inf

from twinpath_controller.compiled import inlined, kernel, lowest_bit
from twinpath_controller.network.channels import UNPROTECTED
from twinpath_controller.network.graph import Path, copy_path
from twinpath_controller.network.risks import find_shareable, mark_risks
from twinpath_controller.routing.lightpaths import ANY, cheapest_backup, cheapest_lightpath
from twinpath_controller.routing.search import (
    NO_WAVELENGTH,
    ROUTED,
    SEARCH_FAILED,
    Search,
    cheapest_routes,
    copy_pair,
    first_fit,
    free_along,
    is_valid_pair,
    leave_out_full_links,
    within_reach,
)
from twinpath_controller.routing.suurballe import swap_paths


@kernel
def route_first(search: Search) -> int:
    """Choose the two routes on the whole topology, and only then look for a wavelength on each."""
    answer = search.answer
    # The figure's first step, raising link costs with their load, is `price_links`, which has been done.
    if search.constraints.protection == UNPROTECTED:
        return route_one(search)
    if not cheapest_routes(search):
        return NO_WAVELENGTH
    cheapest = is_valid_pair(search, answer)
    if not cheapest and not repair_routes(search):
        return SEARCH_FAILED
    if search.sharing:
        mark_risks(search.channels, search.constraints, answer.working)
        find_shareable(search.channels, search.constraints)
    for word in range(search.channels.words):
        candidates = free_along(search, answer.working, word)
        while candidates:
            answer.working.wavelength = (word << 6) + lowest_bit(candidates)
            candidates &= candidates - 1
            if fit_backup(search, answer.backup, -1 if search.same_wavelength else answer.working.wavelength):
                search.proven = cheapest and not search.sharing
                return ROUTED
    return NO_WAVELENGTH


@kernel
def fit_backup(search: Search, backup: Path, other_than: int) -> bool:
    """Assign a backup its wavelength first-fit, counting channels that it may share as free."""
    if not search.sharing:
        return first_fit(search, backup, other_than)
    channels = search.channels
    for word in range(channels.words):
        mask = ~(1 << (other_than & 63)) if word == other_than >> 6 else -1
        for hop in range(backup.hops):
            mask &= channels.free[backup.links[hop], word] | channels.shareable[backup.links[hop], word]
        if mask:
            backup.wavelength = (word << 6) + lowest_bit(mask)
            return True
    return False


@inlined
def route_one(search: Search) -> int:
    leave_out_full_links(search)
    ignore_continuity(search)
    found = cheapest_lightpath(search, ANY, search.answer.working)
    search.routes_only = False
    search.proven = found and first_fit(search, search.answer.working, -1)
    return ROUTED if search.proven else NO_WAVELENGTH


@inlined
def repair_routes(search: Search) -> bool:
    """Not in the paper: when the routes share an SRLG or break a limit, keep one and find another.

    Try the first route, then the second, then the cheapest within reach.
    """
    working, backup = search.answer.working, search.answer.backup
    copy_pair(search.answer, search.pair)
    ignore_continuity(search)
    found = False
    for attempt in range(3):
        if attempt < 2:
            copy_path(search.pair.backup if attempt else search.pair.working, working)
        elif not cheapest_lightpath(search, ANY, working):
            break
        found = within_reach(search, working) and cheapest_backup(search, search.constraints, working, inf, backup)
        if found:
            break
    search.routes_only = False
    if found and backup.cost < working.cost:
        swap_paths(working, backup)
    return found


@kernel
def ignore_continuity(search: Search) -> None:
    """Make searches ignore wavelength continuity, while they still leave out full links."""
    search.routes_only = True
    for link in range(len(search.price)):
        search.price[link] = search.weight[link]
