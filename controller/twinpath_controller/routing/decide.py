"""The steps of one routing decision, from pricing the links to reserving the lightpaths."""

from math import inf

from twinpath_controller.compiled import call, kernel
from twinpath_controller.network.allocation import (
    BACKUP_LOST,
    displace_backup,
    is_reserved,
    keep_moves,
    place_backup,
    reserve,
    undo_moves,
)
from twinpath_controller.network.channels import read_chain, read_constraints
from twinpath_controller.routing.lightpaths import cheapest_backup, weigh_backup
from twinpath_controller.routing.search import ROUTED, Search, price_links

DISPLACE, PLACE = range(2)


@kernel
def begin(search: Search) -> None:
    search.work, search.cut_short, search.proven = 0, False, False
    search.answer.backup.hops = 0
    price_links(search, search.constraints)


@kernel
def decide(search: Search) -> int:
    """Run the algorithm. Any moves of backups are provisional until `commit` or `undo_moves`."""
    begin(search)
    outcome = call(search.algorithm, search)
    if outcome == ROUTED:
        return ROUTED
    cause = call(search.diagnosis, search)
    return cause if cause != ROUTED else outcome


@kernel
def explain(search: Search) -> int:
    """Return the reason that rules out the routes themselves, or `ROUTED` if none is found."""
    begin(search)
    return call(search.diagnosis, search)


@kernel
def commit(search: Search) -> int:
    """Reserve the answer and return its slot, or undo any moves and return the map's refusal."""
    channels = search.channels
    slot = reserve(channels, search.constraints, search.answer.working, search.answer.backup, True)
    if slot < 0:
        undo_moves(channels)
    search.rerouted = channels.rerouted_count
    search.moved = keep_moves(channels)
    return slot


@kernel
def find_backup(search: Search) -> bool:
    """Find the cheapest backup for the working path in the answer."""
    begin(search)
    return cheapest_backup(search, search.constraints, search.answer.working, inf, search.answer.backup)


@kernel
def move_backups(search: Search, slot: int, stage: int) -> int:
    """Replay one move of a decision made elsewhere: `DISPLACE` the backup, or `PLACE` it on `search.path`."""
    channels, working = search.channels, search.pair.working
    if stage == DISPLACE:
        reserved = is_reserved(channels, slot) and channels.slots[slot].backup != 0
        return 0 if reserved and displace_backup(channels, slot) else BACKUP_LOST
    read_constraints(channels, slot, search.constraints)
    read_chain(channels, channels.slots[slot].working, 0, working)
    return place_backup(channels, slot, search.constraints, working, search.path)


@kernel
def weigh_for_answer(search: Search) -> None:
    """Find the links and shared channels that a backup for the answer's working path may use."""
    weigh_backup(search, search.constraints, search.answer.working)
