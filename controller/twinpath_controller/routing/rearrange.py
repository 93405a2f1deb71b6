"""Makes room for a request by moving idle backups out of its way.

Choosing the best pair for one request barely lowers blocking: most of it is caused by idle backups. So
a request that would block is given a working path across channels that only backups hold. Those backups are
removed and placed again, and each may displace others in turn. Either every connection ends up protected, or
nothing has changed. Working paths, backups that carry traffic and pinned connections never move.
"""

from math import inf

from twinpath_controller.compiled import call, inlined, kernel
from twinpath_controller.network.allocation import displace_backup, drop_from_moves, place_backup, undo_moves
from twinpath_controller.network.channels import SHARED, UNPROTECTED, add_working, read_chain, read_constraints, release
from twinpath_controller.network.graph import Path
from twinpath_controller.routing.decide import begin
from twinpath_controller.routing.displace import conflicts, displacing_path
from twinpath_controller.routing.lightpaths import ANY, cheapest_backup, cheapest_lightpath
from twinpath_controller.routing.search import (
    NO_WAVELENGTH,
    ROUTED,
    Search,
    cheapest_routes,
    first_fit,
    has_disjoint_routes,
    is_valid_pair,
    price_links,
)

TRIES = 4
"""How many working paths are tried."""
MAX_PLACEMENTS = 100
"""The most placements of backups for each working path."""
DISPLACING_SHARE, LAST_RESORT_SHARE = 0.2, 0.1
"""Fractions of the search budget. Longer searches were measured to admit almost no more requests."""


@kernel
def rearrange(search: Search) -> int:
    if not search.channels.slots_used:
        return call(search.exact, search)
    if place_directly(search):
        return ROUTED
    if not has_disjoint_routes(search):
        return NO_WAVELENGTH
    scratch = search.displacement
    for wavelength in range(len(scratch.tried_wavelengths)):
        scratch.tried_wavelengths[wavelength] = 0.0
    for link in range(len(scratch.tried_links)):
        scratch.tried_links[link] = 0.0
    search.work = 0
    for _ in range(TRIES):
        if has_budget(search) and try_displacing(search):
            return ROUTED
    # The last resort finds whatever the paper's heuristics would, so this never blocks where they would not.
    price_links(search, search.constraints)
    search.work, search.cut_short = int((1 - LAST_RESORT_SHARE) * search.budget), False
    if call(search.exact, search) == ROUTED:
        return ROUTED
    search.proven = False
    return NO_WAVELENGTH


@kernel
def has_budget(search: Search) -> bool:
    return search.work < DISPLACING_SHARE * search.budget


@inlined
def place_directly(search: Search) -> bool:
    """Take the cheapest routes if they have free wavelengths, or else the cheapest lightpath and a backup."""
    constraints, working, backup = search.constraints, search.answer.working, search.answer.backup
    if constraints.protection != UNPROTECTED and not search.sharing:
        if not cheapest_routes(search):
            return False
        if first_fit(search, working, -1) and first_fit(search, backup, -1) and is_valid_pair(search, search.answer):
            search.proven = True
            return True
    if not cheapest_lightpath(search, ANY, working):
        return False
    search.proven = constraints.protection == UNPROTECTED
    return search.proven or cheapest_backup(search, constraints, working, inf, backup)


@inlined
def try_displacing(search: Search) -> bool:
    """Try one working path."""
    search.displacement.waiting_count = 0
    if not (choose_working_path(search) and displace_conflicts(search, search.answer.working, False)):
        undo_moves(search.channels)
        return False
    return place_backups(search)


@kernel
def make_room_for_backup(search: Search) -> bool:
    """Find a backup for the answer's working path, whose channels are free, by moving others out of its way."""
    begin(search)
    search.displacement.waiting_count = 0
    return place_backups(search)


@kernel
def place_backups(search: Search) -> bool:
    """The working path is reserved temporarily, so that its own backup can be displaced like any other."""
    channels, answer = search.channels, search.answer
    slot = add_working(channels, search.constraints, answer.working)
    channels.admitted -= 1  # It takes no place in the order of admission.
    reservation = channels.slots[slot]
    reservation.pinned = False
    placed = (reservation.protection == UNPROTECTED or displace(search, slot)) and place_waiting(search)
    read_chain(channels, reservation.backup, reservation.backup_wavelength, answer.backup)
    drop_from_moves(channels, slot)
    release(channels, slot)
    if not placed:
        undo_moves(channels)
    return placed


@inlined
def choose_working_path(search: Search) -> bool:
    """Find the next working path to try. Links and wavelengths that were tried before cost more."""
    scratch, working = search.displacement, search.answer.working
    price_links(search, search.constraints)
    for link in range(len(search.weight)):
        search.weight[link] = search.price[link] + scratch.tried_links[link]
    if not displacing_path(search, search.constraints, False, scratch.penalties, search.channels.working, inf, working):
        return False
    scratch.tried_wavelengths[working.wavelength] += 2 * scratch.unit
    for hop in range(working.hops):
        scratch.tried_links[working.links[hop]] += scratch.unit / 4
    return True


@kernel
def displace_conflicts(search: Search, path: Path, sharing: bool) -> bool:
    channels = search.channels
    for index in range(path.hops):
        hop = channels.holder[path.links[index], path.wavelength]
        while hop:
            slot, hop = channels.hops[hop].slot, channels.hops[hop].sharer
            if conflicts(channels, channels.slots[slot], sharing) and not displace(search, slot):
                return False
    return True


@kernel
def displace(search: Search, slot: int) -> bool:
    scratch = search.displacement
    if not displace_backup(search.channels, slot):
        return False
    scratch.waiting[scratch.waiting_count] = slot
    scratch.waiting_count += 1
    return True


@inlined
def place_waiting(search: Search) -> bool:
    """Place the displaced backups again, the last first: on free channels if possible, else over other backups."""
    channels, scratch = search.channels, search.displacement
    constraints, working, backup = scratch.constraints, scratch.working, search.path
    for _ in range(MAX_PLACEMENTS):
        if not (scratch.waiting_count and has_budget(search)):
            break
        scratch.waiting_count -= 1
        slot = scratch.waiting[scratch.waiting_count]
        read_constraints(channels, slot, constraints)
        read_chain(channels, channels.slots[slot].working, 0, working)
        price_links(search, constraints)
        if not cheapest_backup(search, constraints, working, inf, backup):
            found = displacing_path(search, constraints, True, scratch.penalties, channels.working, inf, backup)
            if not (found and displace_conflicts(search, backup, constraints.protection == SHARED)):
                return False
        if place_backup(channels, slot, constraints, working, backup):
            return False
    return scratch.waiting_count == 0
