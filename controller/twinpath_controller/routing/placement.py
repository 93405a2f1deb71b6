"""One step of the search in `reroute`: gives a connection its cheapest pair, and displaces what is in the way.

A few working paths are tried, each with its cheapest backup. Both may use channels that other connections hold, at a
penalty for each lightpath that they displace. Those connections then wait for a step of their own.
"""

from math import inf

from twinpath_controller.compiled import Grid, inlined, kernel
from twinpath_controller.network.allocation import (
    displace_backup,
    displace_working,
    place_backup,
    place_working,
    restore_working,
)
from twinpath_controller.network.channels import (
    SHARED,
    UNPROTECTED,
    drop_backup,
    drop_working,
    has,
    read_chain,
    read_constraints,
)
from twinpath_controller.network.graph import Path, copy_path
from twinpath_controller.routing.displace import channel_cost, conflicts, displacing_path
from twinpath_controller.routing.lightpaths import weigh_backup
from twinpath_controller.routing.search import Search, copy_pair, price_links, total_cost

REROUTE_COST = 12.0
"""What an existing connection pays for a new working path, in average links."""
PRESENT, OLD, NEW = range(3)
"""The working paths that a connection can be placed on: the one that it has, the one that it had before the search, or
any other."""


@inlined
def place(search: Search, slot: int) -> bool:
    """Give a connection its cheapest pair, and displace what is in the way. Return False if that cannot be done."""
    channels, state, scratch = search.channels, search.rerouting, search.displacement
    reservation, constraints, best = channels.slots[slot], scratch.constraints, state.best
    read_constraints(channels, slot, constraints)
    price_links(search, constraints)
    read_chain(channels, reservation.working, reservation.working_wavelength, scratch.working)
    barred = state.immovable if channels.rerouted_count < state.most_rerouted else channels.working
    first, last = PRESENT, PRESENT
    if may_reroute(search, slot):
        first, last = PRESENT if slot == state.request or reservation.old_working else OLD, NEW
        give_up_working(search, slot)
    choice = choose_pair(search, slot, first, last, barred)
    if choice < 0 or (last == NEW and not displace_all_on(search, best.working, False)):
        return False
    if choice == OLD:
        restore_working(channels, slot)
    elif last == NEW and place_working(channels, slot, constraints, best.working):
        return False
    if constraints.protection == UNPROTECTED:
        return True
    weigh_backup(search, constraints, best.working)  # This marks the backups that it cannot share with.
    is_clear = displace_all_on(search, best.backup, constraints.protection == SHARED)
    return is_clear and not place_backup(channels, slot, constraints, best.working, best.backup)


@inlined
def choose_pair(search: Search, slot: int, first: int, last: int, barred: Grid[int]) -> int:
    """Put a connection's cheapest pair in `best`. Return which working path that has, or -1 if there is no pair."""
    constraints, pair, choice, best = search.displacement.constraints, search.pair, -1, inf
    for option in range(first, last + 1):
        if not find_working(search, slot, option, barred, best):
            continue
        pair.backup.hops, pair.backup.cost = 0, 0.0
        if constraints.protection != UNPROTECTED:
            weigh_backup(search, constraints, pair.working)
            if not find_path(search, True, barred, best - pair.working.cost, pair.backup):
                continue
        if total_cost(pair) < best:
            choice, best = option, total_cost(pair)
            copy_pair(pair, search.rerouting.best)
    return choice


@inlined
def find_working(search: Search, slot: int, option: int, barred: Grid[int], limit: float) -> bool:
    """Put one of a connection's possible working paths in `search.pair`, with its cost, if that is below `limit`."""
    channels, state, working = search.channels, search.rerouting, search.pair.working
    reservation, is_request = channels.slots[slot], slot == state.request
    surcharge = 0.0 if is_request or option == OLD else REROUTE_COST * search.displacement.unit
    for link in range(len(search.weight)):
        search.weight[link] = search.price[link]
    if option == NEW:
        if not find_path(search, False, barred if is_request else state.lit_before, limit - surcharge, working):
            return False
    elif option == OLD:
        read_chain(channels, reservation.old_working, reservation.old_working_wavelength, working)
    else:
        copy_path(search.displacement.working, working)
    working.cost, previous = surcharge, -1
    for hop in range(0 if reservation.working else working.hops):  # A path that it must keep needs no price.
        working.cost += channel_cost(search, state.penalties, working.links[hop], working.wavelength, previous, False)
        previous = working.links[hop]
    return working.hops > 0 and working.cost < limit


@kernel
def may_reroute(search: Search, slot: int) -> bool:
    channels, state, reservation = search.channels, search.rerouting, search.channels.slots[slot]
    if slot == state.request or reservation.old_working:
        return not reservation.fixed
    is_immovable = has(state.immovable, channels.hops[reservation.working].link, reservation.working_wavelength)
    return not is_immovable and channels.rerouted_count < state.most_rerouted


@kernel
def find_path(search: Search, for_backup: bool, barred: Grid[int], limit: float, path: Path) -> bool:
    search.work += search.graph.nodes >> 1  # For the search that gives the A* estimates.
    constraints, penalties = search.displacement.constraints, search.rerouting.penalties
    return displacing_path(search, constraints, for_backup, penalties, barred, limit, path)


@kernel
def displace_all_on(search: Search, path: Path, sharing: bool) -> bool:
    channels = search.channels
    for index in range(path.hops):
        link = path.links[index]
        hop, is_working = channels.holder[link, path.wavelength], has(channels.working, link, path.wavelength)
        while hop:
            slot, hop = channels.hops[hop].slot, channels.hops[hop].sharer
            if (is_working or conflicts(channels, channels.slots[slot], sharing)) and not displace(search, slot):
                return False
            if is_working and not give_up_working(search, slot):
                return False
    return True


@kernel
def displace(search: Search, slot: int) -> bool:
    """Take a connection's backup away, and have the connection wait for its turn."""
    channels, scratch = search.channels, search.displacement
    if slot == search.rerouting.request:
        drop_backup(channels, slot)
        channels.slots[slot].moves += 1
    elif not displace_backup(channels, slot):
        return False
    for index in range(scratch.waiting_count):
        if scratch.waiting[index] == slot:
            return True
    scratch.waiting[scratch.waiting_count] = slot
    scratch.waiting_count += 1
    return True


@kernel
def give_up_working(search: Search, slot: int) -> bool:
    if slot != search.rerouting.request:
        return displace_working(search.channels, slot)
    drop_working(search.channels, slot)
    return True
