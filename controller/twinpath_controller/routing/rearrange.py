"""Makes room for a request by moving idle backups out of its way."""

from math import inf

from twinpath_controller.compiled import call, highest_bit, kernel
from twinpath_controller.network.allocation import check_backup, lift, undo_moves
from twinpath_controller.network.channels import (
    SHARED,
    UNPROTECTED,
    lay_backup,
    lay_working,
    read_chain,
    read_terms,
    release,
)
from twinpath_controller.network.graph import Path
from twinpath_controller.routing.displace import displacing_path, is_in_the_way
from twinpath_controller.routing.lightpaths import (
    ANY,
    cheapest_backup,
    cheapest_lightpath,
    weigh_backup,
)
from twinpath_controller.routing.search import (
    NO_WAVELENGTH,
    ROUTED,
    Search,
    first_fit,
    free_along,
    leave_out_full_links,
    obeys_terms,
    price_links,
    total_cost,
)
from twinpath_controller.routing.suurballe import suurballe


@kernel
def rearrange(search: Search) -> int:
    tuning = search.displacement.tuning
    answer = search.answer
    if search.channels.slots_used == 0:
        return call(search.exact, search)
    if tuning[2] == 1:
        if call(search.exact, search) == ROUTED:
            if tuning[3] and not search.sharing:
                last_fit(search, answer.backup)
            search.proven = False
            return ROUTED
    elif place_directly(search):
        return ROUTED
    for wavelength in range(search.channels.wavelengths):
        search.displacement.handicap[wavelength] = tuning[9] * wavelength / search.channels.wavelengths
    search.work = 0
    for attempt in range(int(tuning[4])):
        if search.work > tuning[10]:
            break
        if make_room(search, attempt):
            search.proven = False
            return ROUTED
    price_links(search, search.terms)
    search.work = 0
    if tuning[2] != 1 and call(search.exact, search) == ROUTED:
        search.proven = False
        return ROUTED
    search.proven = False
    return NO_WAVELENGTH


@kernel
def last_fit(search: Search, path: Path) -> bool:
    for index in range(search.channels.words):
        word = search.channels.words - 1 - index
        mask = free_along(search, path, word)
        if mask:
            path.wavelength = (word << 6) + highest_bit(mask)
            return True
    return False


@kernel
def place_directly(search: Search) -> bool:
    tuning = search.displacement.tuning
    answer, terms = search.answer, search.terms
    if terms.protection == UNPROTECTED:
        return cheapest_lightpath(search, ANY, answer.working)
    floor = inf
    if not search.sharing:
        leave_out_full_links(search)
        if not suurballe(search.finder, search.weight, terms, answer):
            return False
        floor = total_cost(answer)
        if obeys_terms(search, answer) and first_fit(search, answer.working, -1):
            if last_fit(search, answer.backup) if tuning[3] else first_fit(search, answer.backup, -1):
                return True
    if not cheapest_lightpath(search, ANY, answer.working):
        return False
    if (
        answer.working.hops * search.displacement.unit
        > search.finder.floor[terms.destination, terms.source] + tuning[12] * search.displacement.unit
    ):
        return False
    limit = floor + tuning[6] * search.displacement.unit - answer.working.cost
    if not cheapest_backup(search, terms, answer.working, limit, answer.backup):
        return False
    if tuning[3] and not search.sharing:
        last_fit(search, answer.backup)
    return True


@kernel
def make_room(search: Search, attempt: int) -> bool:
    channels, scratch, terms, answer = search.channels, search.displacement, search.terms, search.answer
    tuning = scratch.tuning
    price_links(search, terms)
    for link in range(len(search.weight)):
        noise = ((link * 2654435761 + attempt * 40503) * (attempt * 2 + 1) * 2246822519 >> 20) & 255
        search.weight[link] = search.price[link] * (tuning[11] + (tuning[7] * noise / 256 if attempt else 0.0))
    if not displacing_path(search, terms, False, answer.working):
        return False
    scratch.handicap[answer.working.wavelength] += tuning[8] * scratch.unit
    scratch.waiting_count = 0
    if not clear_the_way(search, answer.working, False):
        undo_moves(channels)
        return False
    slot = lay_working(channels, terms, answer.working)
    channels.slots[slot].pinned = False
    done = True
    if terms.protection != UNPROTECTED:
        done = displace(search, slot)
    done = done and place_waiting(search)
    if done:
        holding = channels.slots[slot]
        read_chain(channels, holding.backup, holding.backup_wavelength, answer.backup)
    forget(search, slot)
    release(channels, slot)
    if not done:
        undo_moves(channels)
    return done


@kernel
def forget(search: Search, slot: int) -> None:
    channels, kept = search.channels, 0
    for index in range(channels.lifted_count):
        if channels.lifted[index] != slot:
            channels.lifted[kept] = channels.lifted[index]
            kept += 1
    channels.lifted_count = kept
    channels.slots[slot].lifts = 0


@kernel
def displace(search: Search, slot: int) -> bool:
    scratch = search.displacement
    if not lift(search.channels, slot):
        return False
    scratch.waiting[scratch.waiting_count] = slot
    scratch.waiting_count += 1
    return True


@kernel
def clear_the_way(search: Search, path: Path, sharing: bool) -> bool:
    channels = search.channels
    for index in range(path.hops):
        hop = channels.holder[path.links[index], path.wavelength]
        while hop:
            slot, hop = channels.hops[hop].slot, channels.hops[hop].sharer
            if is_in_the_way(channels, channels.slots[slot], sharing) and not displace(search, slot):
                return False
    return True


@kernel
def place_waiting(search: Search) -> bool:
    channels, scratch = search.channels, search.displacement
    terms, working, backup = scratch.terms, scratch.working, search.path
    tuning = scratch.tuning
    for _ in range(int(tuning[5])):
        if not scratch.waiting_count or search.work > tuning[10]:
            break
        scratch.waiting_count -= 1
        slot = scratch.waiting[scratch.waiting_count]
        read_terms(channels, slot, terms)
        read_chain(channels, channels.slots[slot].working, 0, working)
        price_links(search, terms)
        if tuning[13] and cheapest_backup(search, terms, working, inf, backup):
            pass
        else:
            weigh_backup(search, terms, working)
            if not displacing_path(search, terms, True, backup):
                return False
            if not clear_the_way(search, backup, terms.protection == SHARED):
                return False
        if check_backup(channels, terms, working, backup, True):
            return False
        lay_backup(channels, slot, backup)
    return scratch.waiting_count == 0
