"""The wavelength map's compiled state, and the unchecked steps with which `allocation` changes it.

A channel is one wavelength on one link. Bit masks say what each channel is used for. Each lightpath is a chain
(a linked list) of hops, and each connection has a numbered slot. Slot 0 and hop 0 are never used: 0 means "none".
"""

from twinpath_controller.compiled import Grid, Record, Struct, Vector, kernel
from twinpath_controller.network.graph import Graph, Path

UNPROTECTED, DEDICATED, SHARED = range(3)
MAX_DISPLACED = 96
"""How many backups one change may move."""
MAX_REROUTED = 8
"""How many of those connections may get another working path too."""


class Constraints(Struct):
    """A demand's ends, protection and routing constraints, with nodes and links as indices."""

    source: int
    destination: int
    protection: int
    node_disjoint: bool
    pinned: bool
    reach: float
    max_noise: float
    """The least GSNR, as the most that the noise of a lightpath's links may add up to."""
    avoided: Vector[int]
    """The links to avoid, those at avoided nodes included."""
    avoided_count: int


class Hop(Record):
    link: int
    next: int
    """The next hop of the same chain."""
    slot: int
    sharer: int
    """The next hop that holds the same channel. Newer connections come first."""


class Reservation(Record):
    """A connection's constraints, and the first hop of its working path, backup and list of avoided links."""

    source: int
    destination: int
    protection: int
    node_disjoint: bool
    pinned: bool
    fixed: bool
    """Its working path may not be rerouted, though its backup may move unless it is pinned."""
    reach: float
    max_noise: float
    avoided: int
    working: int
    working_wavelength: int
    backup: int
    backup_wavelength: int
    moves: int
    """How often its backup has been displaced in the current change, which may yet be undone."""
    old_backup: int
    old_wavelength: int
    old_working: int
    """The working path that the current change has taken it off, or 0."""
    old_working_wavelength: int
    serial: int
    """Its place in the order of admission. Ties are broken by this, not by slot, so decisions can be replayed."""
    conflict: int
    """Equals `Channels.stamp` if its working path shares a risk with the one given to `mark_risks`."""
    next_spare: int


class LinkUse(Record):
    installed: int
    in_use: int
    closed: bool
    """Nothing new may be routed over it: it is cut, drained, or ends at an offline node."""
    offline: bool
    """It is closed only because of an offline node."""
    exposed: int
    """Equals `Channels.stamp` if it shares a risk with the working path given to `mark_risks`."""
    avoided: int


class Channels(Struct):
    graph: Graph
    wavelengths: int
    words: int
    links: Vector[LinkUse]
    free: Grid[int]
    """For each link, a mask of its channels that are not reserved."""
    working: Grid[int]
    shared: Grid[int]
    holder: Grid[int]
    """For each link and wavelength, the first hop that holds it."""

    hops: Vector[Hop]
    hops_made: int
    hops_used: int
    spare_hop: int
    slots: Vector[Reservation]
    slots_made: int
    slots_used: int
    spare_slot: int
    admitted: int
    node_disjoint_count: int
    shared_count: int

    displaced: Vector[int]
    displaced_count: int
    rerouted_count: int
    """How many of the displaced connections have an `old_working`."""
    evicted: Vector[int]
    """The slots that `evict` last took backups from. It is as long as `slots`."""

    stamp: int
    transit: Vector[int]
    """Equals `stamp` at the transit nodes of the marked working path."""
    visited: Vector[int]
    shareable: Grid[int]
    """For each link, the shared channels that the marked working path's backup may join."""


@kernel
def has(masks: Grid[int], link: int, wavelength: int) -> bool:
    return (masks[link, wavelength >> 6] >> (wavelength & 63)) & 1 != 0


@kernel
def add_hop(channels: Channels, slot: int, link: int, following: int) -> int:
    """Put a hop in front of a chain, and return the longer chain."""
    hop = channels.spare_hop
    if hop:
        channels.spare_hop = channels.hops[hop].next
    else:
        channels.hops_made += 1
        hop = channels.hops_made
    channels.hops_used += 1
    record = channels.hops[hop]
    record.link, record.slot, record.next = link, slot, following
    return hop


@kernel
def make_chain(channels: Channels, slot: int, links: Vector[int], count: int) -> int:
    chain = 0
    for index in range(count):
        chain = add_hop(channels, slot, links[count - 1 - index], chain)
    return chain


@kernel
def drop_chain(channels: Channels, hop: int) -> None:
    while hop:
        following = channels.hops[hop].next
        channels.hops[hop].next = channels.spare_hop
        channels.spare_hop = hop
        channels.hops_used -= 1
        hop = following


@kernel
def read_chain(channels: Channels, hop: int, wavelength: int, path: Path) -> None:
    count = 0
    while hop:
        path.links[count] = channels.hops[hop].link
        count += 1
        hop = channels.hops[hop].next
    path.hops, path.wavelength = count, wavelength


@kernel
def occupy(channels: Channels, hop: int, wavelength: int, working: bool, shared: bool) -> None:
    """Mark the channels of a chain of hops as reserved."""
    word, bit = wavelength >> 6, 1 << (wavelength & 63)
    while hop:
        link = channels.hops[hop].link
        if channels.holder[link, wavelength]:
            join_sharers(channels, hop, link, wavelength)
        else:
            channels.holder[link, wavelength] = hop
            channels.hops[hop].sharer = 0
            channels.links[link].in_use += 1
            channels.free[link, word] &= ~bit
            if working:
                channels.working[link, word] |= bit
            elif shared:
                channels.shared[link, word] |= bit
        hop = channels.hops[hop].next


@kernel
def join_sharers(channels: Channels, hop: int, link: int, wavelength: int) -> None:
    hops, slots = channels.hops, channels.slots
    serial = slots[hops[hop].slot].serial
    newer, older = 0, channels.holder[link, wavelength]
    while older and slots[hops[older].slot].serial > serial:
        newer, older = older, hops[older].sharer
    hops[hop].sharer = older
    if newer:
        hops[newer].sharer = hop
    else:
        channels.holder[link, wavelength] = hop


@kernel
def vacate(channels: Channels, hop: int, wavelength: int) -> None:
    """Release the channels of a chain of hops. A shared channel becomes free when its last user releases it."""
    hops = channels.hops
    word, bit = wavelength >> 6, 1 << (wavelength & 63)
    while hop:
        link = hops[hop].link
        newer = channels.holder[link, wavelength]
        if newer != hop:
            while hops[newer].sharer != hop:
                newer = hops[newer].sharer
            hops[newer].sharer = hops[hop].sharer
        elif hops[hop].sharer:
            channels.holder[link, wavelength] = hops[hop].sharer
        else:
            channels.holder[link, wavelength] = 0
            channels.links[link].in_use -= 1
            channels.free[link, word] |= bit
            channels.working[link, word] &= ~bit
            channels.shared[link, word] &= ~bit
        hop = hops[hop].next


@kernel
def add_working(channels: Channels, constraints: Constraints, working: Path) -> int:
    """Record a connection and reserve its working path, and return its slot."""
    slot = channels.spare_slot
    if slot:
        channels.spare_slot = channels.slots[slot].next_spare
    else:
        channels.slots_made += 1
        slot = channels.slots_made
    channels.slots_used += 1
    channels.admitted += 1
    channels.node_disjoint_count += constraints.node_disjoint
    channels.shared_count += constraints.protection == SHARED
    reservation = channels.slots[slot]
    reservation.source, reservation.destination = constraints.source, constraints.destination
    reservation.protection, reservation.node_disjoint = constraints.protection, constraints.node_disjoint
    reservation.pinned, reservation.reach, reservation.serial = constraints.pinned, constraints.reach, channels.admitted
    reservation.max_noise, reservation.fixed = constraints.max_noise, constraints.pinned
    reservation.avoided = make_chain(channels, slot, constraints.avoided, constraints.avoided_count)
    set_working(channels, slot, working)
    return slot


@kernel
def set_working(channels: Channels, slot: int, working: Path) -> None:
    reservation = channels.slots[slot]
    reservation.working = make_chain(channels, slot, working.links, working.hops)
    reservation.working_wavelength = working.wavelength
    occupy(channels, reservation.working, working.wavelength, True, False)


@kernel
def drop_working(channels: Channels, slot: int) -> None:
    reservation = channels.slots[slot]
    vacate(channels, reservation.working, reservation.working_wavelength)
    drop_chain(channels, reservation.working)
    reservation.working = 0


@kernel
def add_backup(channels: Channels, slot: int, backup: Path) -> None:
    reservation = channels.slots[slot]
    reservation.backup = make_chain(channels, slot, backup.links, backup.hops)
    reservation.backup_wavelength = backup.wavelength
    occupy(channels, reservation.backup, backup.wavelength, False, reservation.protection == SHARED)


@kernel
def drop_backup(channels: Channels, slot: int) -> None:
    reservation = channels.slots[slot]
    vacate(channels, reservation.backup, reservation.backup_wavelength)
    drop_chain(channels, reservation.backup)
    reservation.backup = 0


@kernel
def evict(channels: Channels, path: Path, spared: int) -> int:
    """Drop the shared backups that hold any channel of a path, except that of slot `spared`. Return how many."""
    count = 0
    for index in range(path.hops):
        link = path.links[index]
        hop = channels.holder[link, path.wavelength] if has(channels.shared, link, path.wavelength) else 0
        while hop:
            slot, hop = channels.hops[hop].slot, channels.hops[hop].sharer
            if slot != spared:
                drop_backup(channels, slot)
                channels.evicted[count] = slot
                count += 1
    return count


@kernel
def release(channels: Channels, slot: int) -> None:
    reservation = channels.slots[slot]
    drop_backup(channels, slot)
    drop_working(channels, slot)
    drop_chain(channels, reservation.avoided)
    reservation.next_spare = channels.spare_slot
    channels.spare_slot = slot
    channels.slots_used -= 1
    channels.node_disjoint_count -= reservation.node_disjoint
    channels.shared_count -= reservation.protection == SHARED


@kernel
def read_constraints(channels: Channels, slot: int, constraints: Constraints) -> None:
    reservation = channels.slots[slot]
    constraints.source, constraints.destination = reservation.source, reservation.destination
    constraints.protection, constraints.node_disjoint = reservation.protection, reservation.node_disjoint
    constraints.pinned, constraints.reach = reservation.pinned, reservation.reach
    constraints.max_noise = reservation.max_noise
    constraints.avoided_count = 0
    hop = reservation.avoided
    while hop:
        constraints.avoided[constraints.avoided_count] = channels.hops[hop].link
        constraints.avoided_count += 1
        hop = channels.hops[hop].next


@kernel
def has_room(channels: Channels) -> bool:
    """Whether the arrays are large enough for one more connection. Kernels can't grow them; `WavelengthMap` does."""
    most_hops = (MAX_DISPLACED + MAX_REROUTED + 2) * channels.graph.nodes + len(channels.links)
    return channels.hops_used + most_hops < len(channels.hops) and channels.slots_used + 2 < len(channels.slots)
