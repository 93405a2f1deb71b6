"""Finds the links and shared channels that a backup may not use, given the risks of its working path.

A path's risks are its links, their SRLGs and, for a node-disjoint connection, its transit nodes. Two
working paths that cross in a node share that risk if either connection is node-disjoint: a failure of the
node would send both to their backups, and one of them was promised to survive it.
"""

from twinpath_controller.compiled import kernel, lowest_bit
from twinpath_controller.network.channels import SHARED, Channels, Constraints, Reservation
from twinpath_controller.network.graph import Path, far_end


@kernel
def mark_risks(channels: Channels, constraints: Constraints, working: Path) -> None:
    """Mark a working path's transit nodes, its links, and every link that shares an SRLG with them."""
    graph = channels.graph
    channels.stamp += 1
    stamp, node = channels.stamp, constraints.source
    for hop in range(working.hops):
        link = working.links[hop]
        channels.links[link].exposed = stamp
        for index in range(graph.first_group[link], graph.first_group[link + 1]):
            group = graph.groups[index]
            for member in range(graph.first_member[group], graph.first_member[group + 1]):
                channels.links[graph.members[member]].exposed = stamp
        node = far_end(graph, link, node)
        if node != constraints.destination:
            channels.transit[node] = stamp


@kernel
def at_risk(channels: Channels, constraints: Constraints, link: int) -> bool:
    """Whether a backup on this link could fail together with the marked path."""
    if channels.links[link].exposed == channels.stamp:
        return True
    return constraints.node_disjoint and touches_transit(channels, link)


@kernel
def touches_transit(channels: Channels, link: int) -> bool:
    fibre = channels.graph.links[link]
    return channels.transit[fibre.a] == channels.stamp or channels.transit[fibre.b] == channels.stamp


@kernel
def fails_together(channels: Channels, constraints: Constraints, other: Reservation) -> bool:
    """Whether another connection's working path shares a risk with the marked one."""
    nodes_count = constraints.node_disjoint or other.node_disjoint
    hop, node = other.working, other.source
    while hop:
        link = channels.hops[hop].link
        if channels.links[link].exposed == channels.stamp:
            return True
        if nodes_count:
            node = far_end(channels.graph, link, node)
            if node != other.destination and channels.transit[node] == channels.stamp:
                return True
        hop = channels.hops[hop].next
    return False


@kernel
def find_shareable(channels: Channels, constraints: Constraints) -> None:
    """Fill `shareable` with the shared channels, except those of connections that can fail with the marked path.

    Those connections are found through the working channels of the links at risk, so no conflict table is kept.
    """
    for link in range(len(channels.links)):
        for word in range(channels.words):
            channels.shareable[link, word] = channels.shared[link, word]
    nodes_count = constraints.node_disjoint or channels.node_disjoint_count > 0
    for link in range(len(channels.links)):
        exposed = channels.links[link].exposed == channels.stamp
        if not exposed and not (nodes_count and touches_transit(channels, link)):
            continue
        for word in range(channels.words):
            lit = channels.working[link, word]
            while lit:
                hop = channels.holder[link, (word << 6) + lowest_bit(lit)]
                lit &= lit - 1
                other = channels.slots[channels.hops[hop].slot]
                if other.protection != SHARED or other.conflict == channels.stamp:
                    continue
                if exposed or fails_together(channels, constraints, other):
                    other.conflict = channels.stamp
                    exclude_backup(channels, other)


@kernel
def exclude_backup(channels: Channels, other: Reservation) -> None:
    word, others = other.backup_wavelength >> 6, ~(1 << (other.backup_wavelength & 63))
    hop = other.backup
    while hop:
        channels.shareable[channels.hops[hop].link, word] &= others
        hop = channels.hops[hop].next
