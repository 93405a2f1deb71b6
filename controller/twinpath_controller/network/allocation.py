"""Checked changes to the wavelength map. Every lightpath that an algorithm proposes is validated here."""

from math import inf

from twinpath_common.topology.model import REACH_SLACK
from twinpath_controller.compiled import kernel
from twinpath_controller.network.channels import (
    MAX_DISPLACED,
    SHARED,
    UNPROTECTED,
    Channels,
    Constraints,
    add_backup,
    add_working,
    drop_backup,
    drop_chain,
    has,
    occupy,
    read_chain,
    release,
    vacate,
)
from twinpath_controller.network.graph import Path, far_end, noise_along
from twinpath_controller.network.risks import at_risk, fails_together, mark_risks

# A refusal is negative, to distinguish it from a slot number.
BROKEN, TAKEN, CLOSED, AVOIDED, TOO_LONG, SHARES_RISK, BAD_SHARING, WRONG_COUNT, BACKUP_LOST = range(-1, -10, -1)
TOO_NOISY = -10
REFUSALS = {
    BROKEN: "a lightpath is not a loop-free walk from the source to the destination",
    TAKEN: "a channel is taken, or is not installed on its link",
    CLOSED: "a link is out of service",
    AVOIDED: "a lightpath uses a link or node that is to be avoided",
    TOO_LONG: "a lightpath is longer than the reach",
    TOO_NOISY: "a lightpath has less than the least GSNR",
    SHARES_RISK: "the working and backup lightpaths share a risk",
    BAD_SHARING: "a channel is shared with a connection whose working lightpath shares a risk with this one",
    WRONG_COUNT: "a protected connection needs a backup, and an unprotected one has none",
    BACKUP_LOST: "a moved backup was not placed again",
}


@kernel
def check_route(channels: Channels, constraints: Constraints, path: Path, new: bool) -> int:
    """Return 0 or a refusal for one path. A path that is not `new` is already set up, and may use closed links."""
    graph = channels.graph
    channels.stamp += 1
    for index in range(constraints.avoided_count):
        channels.links[constraints.avoided[index]].avoided = channels.stamp
    node, km = constraints.source, 0.0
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
    if node != constraints.destination:
        return BROKEN
    if path.wavelength < 0 or path.wavelength >= channels.wavelengths:
        return TAKEN
    if constraints.max_noise < inf and noise_along(graph, path) > constraints.max_noise:
        return TOO_NOISY
    return TOO_LONG if km > constraints.reach * REACH_SLACK else 0


@kernel
def check_backup(channels: Channels, constraints: Constraints, working: Path, backup: Path, new: bool) -> int:
    refusal = check_route(channels, constraints, backup, new)
    if refusal:
        return refusal
    mark_risks(channels, constraints, working)
    for index in range(backup.hops):
        link = backup.links[index]
        if at_risk(channels, constraints, link):
            return SHARES_RISK
        if has(channels.free, link, backup.wavelength):
            continue
        if constraints.protection != SHARED or not has(channels.shared, link, backup.wavelength):
            return TAKEN
        hop = channels.holder[link, backup.wavelength]
        while hop:
            if fails_together(channels, constraints, channels.slots[channels.hops[hop].slot]):
                return BAD_SHARING
            hop = channels.hops[hop].sharer
    return 0


@kernel
def reserve(channels: Channels, constraints: Constraints, working: Path, backup: Path, new: bool) -> int:
    """Reserve a connection's channels and return its slot, or change nothing and return a refusal.

    A `new` connection must have all its protection, and every backup displaced for it must be placed again.
    """
    protected = constraints.protection != UNPROTECTED
    if (backup.hops > 0 and not protected) or (new and protected and backup.hops == 0):
        return WRONG_COUNT
    for index in range(channels.displaced_count):
        if not channels.slots[channels.displaced[index]].backup:
            return BACKUP_LOST
    refusal = check_route(channels, constraints, working, new)
    if refusal:
        return refusal
    for hop in range(working.hops):
        if not has(channels.free, working.links[hop], working.wavelength):
            return TAKEN
    if backup.hops:
        refusal = check_backup(channels, constraints, working, backup, new)
        if refusal:
            return refusal
    slot = add_working(channels, constraints, working)
    add_backup(channels, slot, backup)
    return slot


@kernel
def is_reserved(channels: Channels, slot: int) -> bool:
    return 0 < slot <= channels.slots_made and channels.slots[slot].working != 0


@kernel
def try_release(channels: Channels, slot: int) -> bool:
    """Release a connection. Return False if the slot has none."""
    reserved = is_reserved(channels, slot)
    if reserved:
        release(channels, slot)
    return reserved


@kernel
def displace_backup(channels: Channels, slot: int) -> bool:
    """Free a backup's channels, pending `keep_moves` or `undo_moves`. Return False if it may not move."""
    reservation = channels.slots[slot]
    if reservation.moves:
        drop_backup(channels, slot)
        reservation.moves += 1
        return True
    if reservation.pinned or channels.displaced_count == MAX_DISPLACED:
        return False
    vacate(channels, reservation.backup, reservation.backup_wavelength)
    reservation.old_backup, reservation.old_wavelength = reservation.backup, reservation.backup_wavelength
    reservation.backup, reservation.moves = 0, 1
    channels.displaced[channels.displaced_count] = slot
    channels.displaced_count += 1
    return True


@kernel
def place_backup(channels: Channels, slot: int, constraints: Constraints, working: Path, backup: Path) -> int:
    """Give a connection a new backup in place of its displaced one. Return 0 or a refusal."""
    refusal = check_backup(channels, constraints, working, backup, True)
    if not refusal:
        add_backup(channels, slot, backup)
    return refusal


@kernel
def drop_from_moves(channels: Channels, slot: int) -> None:
    """Remove from the displaced backups a connection that was reserved only temporarily."""
    kept = 0
    for index in range(channels.displaced_count):
        if channels.displaced[index] != slot:
            channels.displaced[kept] = channels.displaced[index]
            kept += 1
    channels.displaced_count = kept
    channels.slots[slot].moves = 0


@kernel
def undo_moves(channels: Channels) -> None:
    for index in range(channels.displaced_count):
        drop_backup(channels, channels.displaced[index])
    for index in range(channels.displaced_count):
        reservation = channels.slots[channels.displaced[index]]
        reservation.backup, reservation.backup_wavelength = reservation.old_backup, reservation.old_wavelength
        reservation.moves = 0
        occupy(channels, reservation.backup, reservation.backup_wavelength, False, reservation.protection == SHARED)
    channels.displaced_count = 0


@kernel
def has_moved(channels: Channels, slot: int) -> bool:
    reservation = channels.slots[slot]
    before, after = reservation.old_backup, reservation.backup
    while before and after and channels.hops[before].link == channels.hops[after].link:
        before, after = channels.hops[before].next, channels.hops[after].next
    return before != 0 or after != 0 or reservation.old_wavelength != reservation.backup_wavelength


@kernel
def read_move(channels: Channels, slot: int, backup: Path) -> int:
    """Read a displaced backup's new path, or an empty one if it has not moved. Return its source node."""
    reservation = channels.slots[slot]
    read_chain(channels, reservation.backup if has_moved(channels, slot) else 0, reservation.backup_wavelength, backup)
    return reservation.source


@kernel
def keep_moves(channels: Channels) -> int:
    """Make the moves final. Return how many backups changed place; their slots come first in `displaced`."""
    moved = 0
    for index in range(channels.displaced_count):
        slot = channels.displaced[index]
        reservation = channels.slots[slot]
        if has_moved(channels, slot):
            channels.displaced[moved] = slot
            moved += 1
        drop_chain(channels, reservation.old_backup)
        reservation.moves = 0
    channels.displaced_count = 0
    return moved
