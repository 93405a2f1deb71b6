"""Makes room for a request by moving backups and rerouting working paths. It is a min-conflicts search.

The search takes a random connection that lacks a lightpath. The first is the request. That connection gets its cheapest
pair of lightpaths, which may displace others at a cost for each. The displaced connections then wait for their turn.
The search ends when no connection waits, or else gives up and changes nothing.

No rerouted connection is given a working channel that carried traffic before the search. So the result can be carried
out in two steps. First all the rerouted traffic moves, at once and make-before-break. Then the request, and any backups
that need them, take the channels that the traffic has left.

Each reroute interrupts traffic. So a reroute costs more than moving several backups, and the search allows only one
reroute at first, and one more whenever it has gone on for a while without success.
"""

from math import inf

from twinpath_controller.compiled import inlined, kernel
from twinpath_controller.network.allocation import check_working, restore_working, undo_moves
from twinpath_controller.network.channels import (
    MAX_REROUTED,
    UNPROTECTED,
    Channels,
    Reservation,
    add_backup,
    add_working,
    drop_backup,
    drop_working,
    read_chain,
    read_constraints,
    release,
    set_working,
)
from twinpath_controller.routing.lightpaths import cheapest_backup
from twinpath_controller.routing.placement import displace, place
from twinpath_controller.routing.search import NO_WAVELENGTH, ROUTED, Search, price_links

BUDGET_SHARE = 0.5
"""The fraction of the search budget that this search gets, on top of what `rearrange` has used."""
MAX_PLACEMENTS = 2_000
PLACEMENTS_PER_REROUTE = 60
"""One more connection may be rerouted after this many placements, or after each equal part of the budget if sooner."""
NEWEST = 2**62


@kernel
def reroute(search: Search) -> int:
    channels, state, scratch = search.channels, search.rerouting, search.displacement
    for wavelength in range(channels.wavelengths):
        scratch.tried_wavelengths[wavelength] = 0.0
    search.work, search.proven, state.random = 0, False, 1
    add_request(search)
    mark_traffic(search)
    for placements in range(MAX_PLACEMENTS):
        spent = search.work / (BUDGET_SHARE * search.budget)
        state.most_rerouted = min(
            1 + max(placements // PLACEMENTS_PER_REROUTE, int(spent * MAX_REROUTED)), MAX_REROUTED
        )
        if not scratch.waiting_count and channels.rerouted_count > state.most_rerouted:
            unsettle(search)
        if not scratch.waiting_count or spent > 1:
            break
        if not place(search, take_waiting(search)):
            remove_request(search)  # A limit has been reached. Start again, in another random order.
            undo_moves(channels)
            add_request(search)
            if not placements:
                break
    for index in range(0 if scratch.waiting_count else channels.displaced_count):
        if channels.slots[channels.displaced[index]].old_working:
            put_back_if_free(search, channels.displaced[index])
    remove_request(search)
    price_links(search, search.constraints)
    if not scratch.waiting_count:
        return ROUTED
    undo_moves(channels)
    return NO_WAVELENGTH


@kernel
def add_request(search: Search) -> None:
    """Give the request a slot for the length of the search, so that it can be displaced like any other connection."""
    channels, state, scratch = search.channels, search.rerouting, search.displacement
    if not state.keeps_working:
        search.answer.working.hops = 0
    state.request = add_working(channels, search.constraints, search.answer.working)
    channels.admitted -= 1
    request = channels.slots[state.request]
    request.serial, request.pinned, request.fixed = NEWEST, False, state.keeps_working
    scratch.waiting[0], scratch.waiting_count = state.request, 1


@kernel
def remove_request(search: Search) -> None:
    """Move the request's lightpaths from the map to the answer."""
    channels, answer = search.channels, search.answer
    request = channels.slots[search.rerouting.request]
    read_chain(channels, request.working, request.working_wavelength, answer.working)
    read_chain(channels, request.backup, request.backup_wavelength, answer.backup)
    request.moves = 0
    release(channels, search.rerouting.request)


@inlined
def unsettle(search: Search) -> None:
    """One path can displace several connections, and so pass the limit. Have them and the request choose again."""
    channels = search.channels
    displace(search, search.rerouting.request)
    if not search.rerouting.keeps_working:
        drop_working(channels, search.rerouting.request)
    for index in range(channels.displaced_count):
        if channels.slots[channels.displaced[index]].old_working:
            displace(search, channels.displaced[index])


@inlined
def put_back_if_free(search: Search, slot: int) -> None:
    """Spare a connection its reroute, if its old working path and a backup for that have turned out to be free."""
    channels, constraints, old, new = (
        search.channels,
        search.displacement.constraints,
        search.pair,
        search.rerouting.best,
    )
    reservation = channels.slots[slot]
    read_constraints(channels, slot, constraints)
    read_chain(channels, reservation.old_working, reservation.old_working_wavelength, old.working)
    read_chain(channels, reservation.working, reservation.working_wavelength, new.working)
    read_chain(channels, reservation.backup, reservation.backup_wavelength, new.backup)
    drop_backup(channels, slot)
    drop_working(channels, slot)
    price_links(search, constraints)
    old.backup.hops = 0
    if not check_working(channels, constraints, old.working, True) and (
        constraints.protection == UNPROTECTED or cheapest_backup(search, constraints, old.working, inf, old.backup)
    ):
        restore_working(channels, slot)
        add_backup(channels, slot, old.backup)
    else:
        set_working(channels, slot, new.working)
        add_backup(channels, slot, new.backup)


@inlined
def mark_traffic(search: Search) -> None:
    channels, state = search.channels, search.rerouting
    for link in range(len(channels.links)):
        for word in range(channels.words):
            state.lit_before[link, word], state.immovable[link, word] = channels.working[link, word], 0
    for slot in range(1, channels.slots_made + 1):
        reservation = channels.slots[slot]
        hop, wavelength = 0 if may_move(channels, reservation) else reservation.working, reservation.working_wavelength
        while hop:
            state.immovable[channels.hops[hop].link, wavelength >> 6] |= 1 << (wavelength & 63)
            hop = channels.hops[hop].next


@kernel
def may_move(channels: Channels, reservation: Reservation) -> bool:
    """A connection that lacks its backup, or is on a link that is out of service, is left to recovery."""
    hop = reservation.working
    while hop and not channels.links[channels.hops[hop].link].closed:
        hop = channels.hops[hop].next
    return not (hop or reservation.fixed) and (reservation.backup != 0 or reservation.protection == UNPROTECTED)


@inlined
def take_waiting(search: Search) -> int:
    """The random numbers are Park and Miller's. Every search draws the same, so that decisions can be replayed."""
    state, scratch = search.rerouting, search.displacement
    state.random = state.random * 48_271 % 2_147_483_647
    index = state.random % scratch.waiting_count
    slot = scratch.waiting[index]
    scratch.waiting_count -= 1
    scratch.waiting[index] = scratch.waiting[scratch.waiting_count]
    return slot
