"""Checked changes to the wavelength map. Every lightpath that an algorithm proposes is validated here."""

from math import inf

from twinpath_common.topology.model import REACH_SLACK
from twinpath_controller.compiled import kernel
from twinpath_controller.network.channels import (
    MAX_DISPLACED,
    MAX_REROUTED,
    SHARED,
    UNPROTECTED,
    Channels,
    Constraints,
    add_backup,
    add_working,
    drop_backup,
    drop_chain,
    drop_working,
    has,
    occupy,
    read_chain,
    release,
    set_working,
    vacate,
)
from twinpath_controller.network.graph import Path, far_end, noise_along
from twinpath_controller.network.risks import at_risk, fails_together, mark_risks

# A refusal is negative, to distinguish it from a slot number.
BROKEN, TAKEN, CLOSED, AVOIDED, TOO_LONG, SHARES_RISK, BAD_SHARING, WRONG_COUNT, BACKUP_LOST = range(-1, -10, -1)
TOO_NOISY, STILL_LIT = -10, -11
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
    BACKUP_LOST: "a moved lightpath was not placed again",
    STILL_LIT: "a rerouted connection needs a channel that carries traffic until the moves are over",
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
def check_working(channels: Channels, constraints: Constraints, working: Path, new: bool) -> int:
    refusal = check_route(channels, constraints, working, new)
    for hop in range(0 if refusal else working.hops):
        if not has(channels.free, working.links[hop], working.wavelength):
            return TAKEN
    return refusal


@kernel
def check_moves(channels: Channels) -> int:
    """Each displaced connection must be whole again, and no traffic may move to channels that other traffic leaves."""
    for index in range(channels.displaced_count):
        moved = channels.slots[channels.displaced[index]]
        if not moved.working or (moved.protection != UNPROTECTED and not moved.backup):
            return BACKUP_LOST
        hop = moved.old_working
        while hop:
            if has(channels.working, channels.hops[hop].link, moved.old_working_wavelength):
                return STILL_LIT
            hop = channels.hops[hop].next
    return 0


@kernel
def reserve(channels: Channels, constraints: Constraints, working: Path, backup: Path, new: bool) -> int:
    """Reserve a connection's channels and return its slot, or change nothing and return a refusal.

    A `new` connection must have all its protection, and everything displaced for it must be placed again.
    """
    protected = constraints.protection != UNPROTECTED
    if (backup.hops > 0 and not protected) or (new and protected and backup.hops == 0):
        return WRONG_COUNT
    refusal = check_moves(channels) or check_working(channels, constraints, working, new)
    if refusal:
        return refusal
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
def displace_working(channels: Channels, slot: int) -> bool:
    """Free the working path of a connection whose backup has been displaced. Return False if it may not move."""
    reservation = channels.slots[slot]
    if reservation.old_working:
        drop_working(channels, slot)
        return True
    if reservation.fixed or channels.rerouted_count == MAX_REROUTED:
        return False
    vacate(channels, reservation.working, reservation.working_wavelength)
    reservation.old_working, reservation.old_working_wavelength = reservation.working, reservation.working_wavelength
    reservation.working = 0
    channels.rerouted_count += 1
    return True


@kernel
def place_working(channels: Channels, slot: int, constraints: Constraints, working: Path) -> int:
    """Give a connection a new working path in place of its displaced one. Return 0 or a refusal."""
    refusal = check_working(channels, constraints, working, True)
    if not refusal:
        set_working(channels, slot, working)
    return refusal


@kernel
def restore_working(channels: Channels, slot: int) -> None:
    """Give a connection its displaced working path back. The channels must be free."""
    reservation = channels.slots[slot]
    reservation.working, reservation.working_wavelength = reservation.old_working, reservation.old_working_wavelength
    reservation.old_working = 0
    channels.rerouted_count -= 1
    occupy(channels, reservation.working, reservation.working_wavelength, True, False)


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
        if channels.slots[channels.displaced[index]].old_working:
            drop_working(channels, channels.displaced[index])
    for index in range(channels.displaced_count):
        reservation = channels.slots[channels.displaced[index]]
        if reservation.old_working:
            restore_working(channels, channels.displaced[index])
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
def read_move(channels: Channels, slot: int, working: Path, backup: Path) -> int:
    """Read a displaced connection's new paths, and return its source node.

    The working path is left empty unless it was rerouted, and the backup too if neither has changed.
    """
    reservation = channels.slots[slot]
    has_changed = reservation.old_working != 0 or has_moved(channels, slot)
    read_chain(channels, reservation.working if reservation.old_working else 0, reservation.working_wavelength, working)
    read_chain(channels, reservation.backup if has_changed else 0, reservation.backup_wavelength, backup)
    return reservation.source


@kernel
def keep_moves(channels: Channels) -> int:
    """Make the moves final. Return how many connections have another backup, and the same working path."""
    moved = 0
    for index in range(channels.displaced_count):
        slot = channels.displaced[index]
        reservation = channels.slots[slot]
        moved += not reservation.old_working and has_moved(channels, slot)
        drop_chain(channels, reservation.old_backup)
        drop_chain(channels, reservation.old_working)
        reservation.moves = reservation.old_working = 0
    channels.displaced_count = channels.rerouted_count = 0
    return moved
