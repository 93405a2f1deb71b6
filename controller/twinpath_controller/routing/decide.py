"""One decision, from pricing the links to entering the answer in the map."""

from math import inf

from twinpath_controller.compiled import call, kernel
from twinpath_controller.network.allocation import LEFT_BARE, hold, is_held, keep_moves, lift, place_backup, undo_moves
from twinpath_controller.network.channels import read_chain, read_terms
from twinpath_controller.routing.lightpaths import cheapest_backup, weigh_backup
from twinpath_controller.routing.search import ROUTED, Search, price_links

LIFT, PLACE = range(2)


@kernel
def begin(search: Search) -> None:
    search.work, search.cut_short, search.proven = 0, False, False
    search.answer.backup.hops = 0
    price_links(search, search.terms)


@kernel
def decide(search: Search) -> int:
    """Run the algorithm. Any backups it has moved stay open to `commit` or `undo_moves`."""
    begin(search)
    outcome = call(search.algorithm, search)
    if outcome == ROUTED:
        return ROUTED
    obstacle = call(search.diagnosis, search)
    return obstacle if obstacle != ROUTED else outcome


@kernel
def explain(search: Search) -> int:
    """Return the reason that rules out the routes themselves, or `ROUTED` if none is found."""
    begin(search)
    return call(search.diagnosis, search)


@kernel
def commit(search: Search) -> int:
    """Enter the answer and return its slot, or undo any moves and return the map's refusal."""
    channels = search.channels
    slot = hold(channels, search.terms, search.answer.working, search.answer.backup, True)
    if slot < 0:
        undo_moves(channels)
    search.moved = keep_moves(channels)
    return slot


@kernel
def find_backup(search: Search) -> bool:
    """Find the cheapest backup for the working path in the answer."""
    begin(search)
    return cheapest_backup(search, search.terms, search.answer.working, inf, search.answer.backup)


@kernel
def move_backups(search: Search, slot: int, stage: int) -> int:
    """Replay one move of a decision made elsewhere: `LIFT` the backup, or `PLACE` it on `search.path`."""
    channels, working = search.channels, search.pair.working
    if stage == LIFT:
        held = is_held(channels, slot) and channels.slots[slot].backup != 0
        return 0 if held and lift(channels, slot) else LEFT_BARE
    read_terms(channels, slot, search.terms)
    read_chain(channels, channels.slots[slot].working, 0, working)
    return place_backup(channels, slot, search.terms, working, search.path)


@kernel
def weigh_for_answer(search: Search) -> None:
    """Find what the working path in the answer leaves to its backup."""
    weigh_backup(search, search.terms, search.answer.working)
