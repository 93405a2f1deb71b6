"""The wavelength map's compiled state, and the unchecked steps that change it.

A channel is one wavelength on one link. Masks say what each channel is used for, and chains of hops say by
whom. Slot 0 and hop 0 are never used, so 0 means "none". Changes from outside go through `allocation`.
"""

from twinpath_controller.compiled import Grid, Record, Struct, Vector, kernel
from twinpath_controller.network.graph import Graph, Path

UNPROTECTED, DEDICATED, SHARED = range(3)
MAX_LIFTED = 96
"""How many backups one change may move."""


class Terms(Struct):
    """A demand, by number."""

    source: int
    destination: int
    protection: int
    node_disjoint: bool
    pinned: bool
    reach: float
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


class Holding(Record):
    """A connection's terms and chains."""

    source: int
    destination: int
    protection: int
    node_disjoint: bool
    pinned: bool
    reach: float
    avoided: int
    working: int
    working_wavelength: int
    backup: int
    backup_wavelength: int
    lifts: int
    """How often its backup has been taken up, in a change that may yet be undone."""
    former: int
    former_wavelength: int
    serial: int
    """Its place in the order of admission. Ties go by this, never by slot, so decisions can be replayed."""
    rival: int
    """Equals `Channels.stamp` if `find_shareable` found that it may not share with the marked path."""
    next_spare: int


class LinkUse(Record):
    installed: int
    in_use: int
    closed: bool
    """Nothing new may be routed over it: it is cut, drained, or ends at an offline node."""
    offline: bool
    """It is closed only because of an offline node."""
    exposed: int
    """Equals `Channels.stamp` if it shares a risk with the marked working path."""
    avoided: int


class Channels(Struct):
    graph: Graph
    wavelengths: int
    words: int
    links: Vector[LinkUse]
    free: Grid[int]
    """For each link, a mask of its channels that nothing holds."""
    working: Grid[int]
    shared: Grid[int]
    holder: Grid[int]
    """For each link and wavelength, the first hop that holds it."""

    hops: Vector[Hop]
    hops_made: int
    hops_used: int
    spare_hop: int
    slots: Vector[Holding]
    slots_made: int
    slots_used: int
    spare_slot: int
    admitted: int
    node_disjoint_count: int
    shared_count: int

    lifted: Vector[int]
    lifted_count: int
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
    """Make a chain hold its channels."""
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
    """Make a chain let go of its channels. A shared one is free when its last holder leaves."""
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
def lay_working(channels: Channels, terms: Terms, working: Path) -> int:
    """Enter a connection with its working path, and return its slot."""
    slot = channels.spare_slot
    if slot:
        channels.spare_slot = channels.slots[slot].next_spare
    else:
        channels.slots_made += 1
        slot = channels.slots_made
    channels.slots_used += 1
    channels.admitted += 1
    channels.node_disjoint_count += terms.node_disjoint
    channels.shared_count += terms.protection == SHARED
    holding = channels.slots[slot]
    holding.source, holding.destination = terms.source, terms.destination
    holding.protection, holding.node_disjoint = terms.protection, terms.node_disjoint
    holding.pinned, holding.reach, holding.serial = terms.pinned, terms.reach, channels.admitted
    holding.avoided = make_chain(channels, slot, terms.avoided, terms.avoided_count)
    holding.working = make_chain(channels, slot, working.links, working.hops)
    holding.working_wavelength = working.wavelength
    occupy(channels, holding.working, working.wavelength, True, False)
    return slot


@kernel
def lay_backup(channels: Channels, slot: int, backup: Path) -> None:
    holding = channels.slots[slot]
    holding.backup = make_chain(channels, slot, backup.links, backup.hops)
    holding.backup_wavelength = backup.wavelength
    occupy(channels, holding.backup, backup.wavelength, False, holding.protection == SHARED)


@kernel
def drop_backup(channels: Channels, slot: int) -> None:
    holding = channels.slots[slot]
    vacate(channels, holding.backup, holding.backup_wavelength)
    drop_chain(channels, holding.backup)
    holding.backup = 0


@kernel
def evict(channels: Channels, path: Path, spared: int) -> int:
    """Drop the shared backups that hold any channel of a path, but for one slot's. Return how many."""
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
    holding = channels.slots[slot]
    drop_backup(channels, slot)
    vacate(channels, holding.working, holding.working_wavelength)
    drop_chain(channels, holding.working)
    drop_chain(channels, holding.avoided)
    holding.working = 0
    holding.next_spare = channels.spare_slot
    channels.spare_slot = slot
    channels.slots_used -= 1
    channels.node_disjoint_count -= holding.node_disjoint
    channels.shared_count -= holding.protection == SHARED


@kernel
def read_terms(channels: Channels, slot: int, terms: Terms) -> None:
    holding = channels.slots[slot]
    terms.source, terms.destination = holding.source, holding.destination
    terms.protection, terms.node_disjoint = holding.protection, holding.node_disjoint
    terms.pinned, terms.reach = holding.pinned, holding.reach
    terms.avoided_count = 0
    hop = holding.avoided
    while hop:
        terms.avoided[terms.avoided_count] = channels.hops[hop].link
        terms.avoided_count += 1
        hop = channels.hops[hop].next


@kernel
def has_room(channels: Channels) -> bool:
    """Whether the arrays can take any one admission. Kernels can't grow them; `WavelengthMap` does."""
    most_hops = (MAX_LIFTED + 2) * channels.graph.nodes + len(channels.links)
    return channels.hops_used + most_hops < len(channels.hops) and channels.slots_used + 2 < len(channels.slots)
