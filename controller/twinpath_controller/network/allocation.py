"""The rules of the wavelength map. Whatever an algorithm proposes passes through here, or is refused."""

from twinpath_controller.compiled import kernel
from twinpath_controller.network.channels import (
    MAX_LIFTED,
    SHARED,
    UNPROTECTED,
    Channels,
    Terms,
    drop_backup,
    drop_chain,
    has,
    lay_backup,
    lay_working,
    occupy,
    read_chain,
    release,
    vacate,
)
from twinpath_controller.network.graph import Path, far_end
from twinpath_controller.network.risks import at_risk, fails_together, mark_risks

# A refusal is negative, so that it can be told from a slot.
BROKEN, TAKEN, CLOSED, AVOIDED, TOO_LONG, SHARES_RISK, BAD_SHARING, WRONG_COUNT, LEFT_BARE = range(-1, -10, -1)
REFUSALS = {
    BROKEN: "a lightpath is not a loop-free walk from the source to the destination",
    TAKEN: "a channel is taken, or is not installed on its link",
    CLOSED: "a link is out of service",
    AVOIDED: "a lightpath uses a link or node that is to be avoided",
    TOO_LONG: "a lightpath is longer than the reach",
    SHARES_RISK: "the working and backup lightpaths share a risk",
    BAD_SHARING: "a channel is shared with a connection whose working lightpath shares a risk with this one",
    WRONG_COUNT: "a protected connection needs a backup, and an unprotected one has none",
    LEFT_BARE: "a moved backup was not placed again",
}
REACH_SLACK = 1 + 1e-12
"""Lengths are summed in floating point, and a path of exactly the reach is within it."""


@kernel
def check_route(channels: Channels, terms: Terms, path: Path, new: bool) -> int:
    """Check a path by itself. One that is not `new` is already in place, so its links may be closed."""
    graph = channels.graph
    channels.stamp += 1
    for index in range(terms.avoided_count):
        channels.links[terms.avoided[index]].avoided = channels.stamp
    node, km = terms.source, 0.0
    for hop in range(path.hops):
        channels.visited[node] = channels.stamp
        link = path.links[hop]
        if graph.links[link].a != node and graph.links[link].b != node:
            return BROKEN
        node = far_end(graph, link, node)
        if channels.visited[node] == channels.stamp:
            return BROKEN
        if new and channels.links[link].closed:
            return CLOSED
        if channels.links[link].avoided == channels.stamp:
            return AVOIDED
        km += graph.links[link].km
    if node != terms.destination:
        return BROKEN
    if path.wavelength < 0 or path.wavelength >= channels.wavelengths:
        return TAKEN
    return TOO_LONG if km > terms.reach * REACH_SLACK else 0


@kernel
def check_backup(channels: Channels, terms: Terms, working: Path, backup: Path, new: bool) -> int:
    refusal = check_route(channels, terms, backup, new)
    if refusal:
        return refusal
    mark_risks(channels, terms, working)
    for index in range(backup.hops):
        link = backup.links[index]
        if at_risk(channels, terms, link):
            return SHARES_RISK
        if has(channels.free, link, backup.wavelength):
            continue
        if terms.protection != SHARED or not has(channels.shared, link, backup.wavelength):
            return TAKEN
        hop = channels.holder[link, backup.wavelength]
        while hop:
            if fails_together(channels, terms, channels.slots[channels.hops[hop].slot]):
                return BAD_SHARING
            hop = channels.hops[hop].sharer
    return 0


@kernel
def hold(channels: Channels, terms: Terms, working: Path, backup: Path, new: bool) -> int:
    """Enter a connection and return its slot, or change nothing and return a refusal.

    A `new` connection must have all its protection, and every backup lifted for it must be placed again.
    """
    protected = terms.protection != UNPROTECTED
    if (backup.hops > 0 and not protected) or (new and protected and backup.hops == 0):
        return WRONG_COUNT
    for index in range(channels.lifted_count):
        if not channels.slots[channels.lifted[index]].backup:
            return LEFT_BARE
    refusal = check_route(channels, terms, working, new)
    if refusal:
        return refusal
    for hop in range(working.hops):
        if not has(channels.free, working.links[hop], working.wavelength):
            return TAKEN
    if backup.hops:
        refusal = check_backup(channels, terms, working, backup, new)
        if refusal:
            return refusal
    slot = lay_working(channels, terms, working)
    lay_backup(channels, slot, backup)
    return slot


@kernel
def is_held(channels: Channels, slot: int) -> bool:
    return 0 < slot <= channels.slots_made and channels.slots[slot].working != 0


@kernel
def let_go(channels: Channels, slot: int) -> bool:
    """Release a connection. Return False if the slot has none."""
    held = is_held(channels, slot)
    if held:
        release(channels, slot)
    return held


@kernel
def lift(channels: Channels, slot: int) -> bool:
    """Take up a backup so that it can be placed elsewhere, until `keep_moves` or `undo_moves`."""
    holding = channels.slots[slot]
    if holding.lifts:
        drop_backup(channels, slot)
        holding.lifts += 1
        return True
    if holding.pinned or channels.lifted_count == MAX_LIFTED:
        return False
    vacate(channels, holding.backup, holding.backup_wavelength)
    holding.former, holding.former_wavelength = holding.backup, holding.backup_wavelength
    holding.backup, holding.lifts = 0, 1
    channels.lifted[channels.lifted_count] = slot
    channels.lifted_count += 1
    return True


@kernel
def place_backup(channels: Channels, slot: int, terms: Terms, working: Path, backup: Path) -> int:
    """Give a lifted connection, with these terms and this working path, its new backup, or refuse it."""
    refusal = check_backup(channels, terms, working, backup, True)
    if not refusal:
        lay_backup(channels, slot, backup)
    return refusal


@kernel
def drop_from_moves(channels: Channels, slot: int) -> None:
    """Forget a connection that was entered only for the length of the change."""
    kept = 0
    for index in range(channels.lifted_count):
        if channels.lifted[index] != slot:
            channels.lifted[kept] = channels.lifted[index]
            kept += 1
    channels.lifted_count = kept
    channels.slots[slot].lifts = 0


@kernel
def undo_moves(channels: Channels) -> None:
    for index in range(channels.lifted_count):
        drop_backup(channels, channels.lifted[index])
    for index in range(channels.lifted_count):
        holding = channels.slots[channels.lifted[index]]
        holding.backup, holding.backup_wavelength = holding.former, holding.former_wavelength
        holding.lifts = 0
        occupy(channels, holding.backup, holding.backup_wavelength, False, holding.protection == SHARED)
    channels.lifted_count = 0


@kernel
def has_moved(channels: Channels, slot: int) -> bool:
    holding = channels.slots[slot]
    before, after = holding.former, holding.backup
    while before and after and channels.hops[before].link == channels.hops[after].link:
        before, after = channels.hops[before].next, channels.hops[after].next
    return before != 0 or after != 0 or holding.former_wavelength != holding.backup_wavelength


@kernel
def read_move(channels: Channels, slot: int, backup: Path) -> int:
    """Read where a lifted backup now lies, which is nowhere if it has not moved. Return its source."""
    holding = channels.slots[slot]
    read_chain(channels, holding.backup if has_moved(channels, slot) else 0, holding.backup_wavelength, backup)
    return holding.source


@kernel
def keep_moves(channels: Channels) -> int:
    """Make the moves final. Return how many backups changed place; their slots lead `lifted`."""
    moved = 0
    for index in range(channels.lifted_count):
        slot = channels.lifted[index]
        holding = channels.slots[slot]
        if has_moved(channels, slot):
            channels.lifted[moved] = slot
            moved += 1
        drop_chain(channels, holding.former)
        holding.lifts = 0
    channels.lifted_count = 0
    return moved
