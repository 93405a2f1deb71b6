"""Finds the cheapest lightpath when it may displace other lightpaths, at a cost for each."""

from math import inf

from twinpath_controller.compiled import Grid, kernel
from twinpath_controller.network.channels import SHARED, Channels, Constraints, Reservation, has
from twinpath_controller.network.graph import Path, far_end, reverse_path
from twinpath_controller.routing.dijkstra import explore
from twinpath_controller.routing.heap import pop, push
from twinpath_controller.routing.search import SHARED_PRICE, Penalties, Search, is_beyond


@kernel
def displacing_path(
    search: Search,
    constraints: Constraints,
    for_backup: bool,
    penalties: Penalties,
    barred: Grid[int],
    limit: float,
    path: Path,
) -> bool:
    """Find a path that keeps off the `barred` channels and costs at most `limit`, with `search.weight` as link weights.

    This is Dijkstra over (node, wavelength). A channel's cost depends on the lightpaths that reserve it, so each
    wavelength is searched separately.
    """
    graph, channels, scratch = search.graph, search.channels, search.displacement
    heap, steps, ahead = scratch.heap, scratch.steps, search.finder.distance
    sharing = for_backup and constraints.protection == SHARED
    discount = penalties.shared_guess if sharing else 1.0
    explore(search.finder, search.weight, constraints.destination, -1)
    if ahead[constraints.source] == inf:
        return False
    scratch.round += 1
    heap.size = 0
    for wavelength in range(channels.wavelengths):
        step = steps[wavelength * graph.nodes + constraints.source]
        step.round, step.cost, step.km, step.noise, step.via = scratch.round, 0.0, 0.0, 0.0, -1
        if not for_backup:
            step.cost = scratch.tried_wavelengths[wavelength]
        push(heap, step.cost + discount * ahead[constraints.source], wavelength << 16 | constraints.source)
    while heap.size and heap.keys[0] <= limit:
        key, state = heap.keys[0], pop(heap)
        wavelength, node = state >> 16, state & 0xFFFF
        layer = wavelength * graph.nodes
        step = steps[layer + node]
        if key > step.cost + discount * ahead[node]:
            continue
        if node == constraints.destination:
            read_steps(search, constraints, wavelength, path)
            return True
        search.work += 1
        for index in range(graph.first_arc[node], graph.first_arc[node + 1]):
            link, head = graph.arcs[index].link, graph.arcs[index].head
            if search.weight[link] == inf or link == step.via or has(barred, link, wavelength):
                continue
            km, noise, onward = (
                step.km + graph.links[link].km,
                step.noise + graph.links[link].noise,
                steps[layer + head],
            )
            cost = step.cost + channel_cost(search, penalties, link, wavelength, step.via, sharing)
            if cost == inf or is_beyond(constraints, km, noise) or heap.size == len(heap.keys):
                continue
            if onward.round != scratch.round or cost < onward.cost:
                onward.round, onward.cost, onward.km, onward.noise, onward.via = scratch.round, cost, km, noise, link
                push(heap, cost + discount * ahead[head], wavelength << 16 | head)
    return False


@kernel
def channel_cost(
    search: Search, penalties: Penalties, link: int, wavelength: int, previous_link: int, sharing: bool
) -> float:
    channels = search.channels
    hop = channels.holder[link, wavelength]
    if not hop:
        return search.weight[link] if has(channels.free, link, wavelength) else inf
    if sharing and has(channels.shareable, link, wavelength):
        return SHARED_PRICE * search.graph.links[link].cost
    cost, is_working = search.weight[link], has(channels.working, link, wavelength)
    penalty = penalties.working if is_working else penalties.backup
    while hop:
        slot = channels.hops[hop].slot
        reservation = channels.slots[slot]
        if is_working or conflicts(channels, reservation, sharing):
            if reservation.pinned:
                return inf
            # A lightpath that lies along several links of the path is moved, and paid for, only once.
            is_alike = previous_link >= 0 and has(channels.working, previous_link, wavelength) == is_working
            if not (is_alike and holds(channels, slot, previous_link, wavelength)):
                cost += search.displacement.unit * (penalty + penalties.each_earlier_move * reservation.moves)
        hop = channels.hops[hop].sharer
    return cost


@kernel
def conflicts(channels: Channels, reservation: Reservation, sharing: bool) -> bool:
    return not sharing or reservation.protection != SHARED or reservation.conflict == channels.stamp


@kernel
def holds(channels: Channels, slot: int, link: int, wavelength: int) -> bool:
    hop = channels.holder[link, wavelength]
    while hop and channels.hops[hop].slot != slot:
        hop = channels.hops[hop].sharer
    return hop != 0


@kernel
def read_steps(search: Search, constraints: Constraints, wavelength: int, path: Path) -> None:
    layer, node, hops = wavelength * search.graph.nodes, constraints.destination, 0
    path.cost, path.wavelength = search.displacement.steps[layer + node].cost, wavelength
    while node != constraints.source:
        path.links[hops] = search.displacement.steps[layer + node].via
        node = far_end(search.graph, path.links[hops], node)
        hops += 1
    path.hops = hops
    reverse_path(path)
