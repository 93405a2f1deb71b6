"""Records which connection has reserved which channel, for both the simulator and the live controller."""

import contextlib
import functools
import math
import operator
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twinpath.sdk.errors import TwinpathError
from twinpath.sdk.model import Demand, Lightpath, Protection
from twinpath_common.topology.model import Topology
from twinpath_controller.compiled import Grid, compiled, grid, grown, vector
from twinpath_controller.network import allocation
from twinpath_controller.network import channels as steps
from twinpath_controller.network.channels import MAX_DISPLACED, Channels, Constraints, Hop, LinkUse, Reservation
from twinpath_controller.network.graph import Path, build_graph, new_path
from twinpath_controller.network.optics import max_noise

CACHED_ROUTES = 8_192
"""The same routes come up again and again, on different wavelengths."""
FIRST_SLOTS = 256
PROTECTION_CODES = {
    Protection.NONE: steps.UNPROTECTED,
    Protection.DEDICATED: steps.DEDICATED,
    Protection.SHARED: steps.SHARED,
}
MovedBackups = tuple[tuple[int, Lightpath], ...]
"""Slots, each with its new backup."""
Rerouted = tuple[tuple[int, Lightpath, Lightpath | None], ...]
"""Slots, each with its new working lightpath and its backup."""


class RefusedError(TwinpathError):
    """An allocation would break the map's rules. The map is unchanged."""


def new_constraints(links: int) -> Constraints:
    return Constraints(avoided=vector(int, links))


class WavelengthMap:
    """The channel reservations of a network. Each connection in the map is identified by a number, its slot."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        graph = build_graph(topology)
        links, words = len(topology.links), (topology.wavelengths + 63) // 64
        self._installed, self._foreign = _installed_masks(topology, words), grid(int, links, words)
        self.channels = Channels(
            graph=graph,
            wavelengths=topology.wavelengths,
            words=words,
            links=vector(LinkUse, links),
            free=self._installed.copy(),
            working=grid(int, links, words),
            shared=grid(int, links, words),
            holder=grid(int, links, topology.wavelengths),
            hops=vector(Hop, 2 * ((MAX_DISPLACED + 2) * graph.nodes + links)),
            slots=vector(Reservation, FIRST_SLOTS),
            displaced=vector(int, MAX_DISPLACED),
            evicted=vector(int, FIRST_SLOTS),
            transit=vector(int, graph.nodes),
            visited=vector(int, graph.nodes),
            shareable=grid(int, links, words),
        )
        self.channels.links["installed"] = np.bitwise_count(self._installed.view(np.uint64)).sum(axis=1)
        self._constraints, self._working, self._backup = new_constraints(links), new_path(graph), new_path(graph)
        self._kept_closed: Collection[str] = ()
        self._fibres = [(link.id, link.a, link.b) for link in topology.links]
        self._name_route = functools.lru_cache(CACHED_ROUTES)(self._decode_route)
        self._name = functools.lru_cache(CACHED_ROUTES)(self._decode_lightpath)

    def __len__(self) -> int:
        return self.channels.slots_used

    def hold(self, demand: Demand, working: Lightpath, backup: Lightpath | None, *, new: bool = True) -> int:
        """Reserve a connection's channels and return its slot, or raise `RefusedError`.

        A connection that is not `new` may lie on closed links and may lack its backup.
        """
        self.make_room()
        self.encode_demand(demand, self._constraints)
        self.encode_path(working, self._working)
        self.encode_path(backup, self._backup)
        slot = compiled(allocation.reserve)(self.channels, self._constraints, self._working, self._backup, new)
        if slot < 0:
            raise RefusedError(allocation.REFUSALS[slot])
        return slot

    def number_next(self, number: int) -> None:
        """Set the next reservation's place in the order that breaks ties. Otherwise it comes after the last."""
        self.channels.admitted = number - 1

    def release(self, slot: int) -> None:
        if not compiled(allocation.try_release)(self.channels, slot):
            raise RefusedError(f"slot {slot} holds no connection")

    def evict(self, path: Lightpath, spared: int) -> list[int]:
        """Drop the shared backups on a lightpath's channels, except that of `spared`, and return their slots."""
        self.encode_path(path, self._backup)
        count = compiled(steps.evict)(self.channels, self._backup, spared)
        return self.channels.evicted.data[:count].tolist()

    def moves(self) -> tuple[MovedBackups, Rerouted]:
        """Return the backups that the uncommitted change has moved, and the connections that it has rerouted."""
        if not self.channels.displaced_count:
            return (), ()
        moved, rerouted = [], []
        for slot in self.channels.displaced[: self.channels.displaced_count].tolist():
            source = self.topology.nodes[
                compiled(allocation.read_move)(self.channels, slot, self._working, self._backup)
            ]
            working, backup = self.decode_path(source.id, self._working), self.decode_path(source.id, self._backup)
            if working:
                rerouted.append((slot, working, backup))
            elif backup:
                moved.append((slot, backup))
        return tuple(moved), tuple(rerouted)

    def fix(self, slot: int) -> None:
        """Keep algorithms from rerouting a slot's working path."""
        self.channels.slots["fixed"][slot] = True

    def lightpaths(self, slot: int) -> tuple[Lightpath | None, Lightpath | None]:
        return self._read(slot, "working"), self._read(slot, "backup")

    def is_node_disjoint(self, slot: int) -> bool:
        return bool(self.channels.slots["node_disjoint"][slot])

    def _read(self, slot: int, chain: str) -> Lightpath | None:
        reservation: Any = self.channels.slots[slot]
        links = self.channels.hops["link"][list(self._chain(reservation[chain]))].tobytes()
        return self._name(self.topology.nodes[reservation["source"]].id, links, int(reservation[f"{chain}_wavelength"]))

    def holders_along(self, links: Iterable[str], wavelength: int) -> set[int]:
        """Return the slots that reserve a wavelength on any of these links."""
        holder, index = self.channels.holder, self.topology.link_index
        slot_of, sharer_of = self.channels.hops["slot"].item, self.channels.hops["sharer"].item
        slots = set()
        for link in links:
            hop = holder.item(index[link], wavelength)
            while hop:
                slots.add(slot_of(hop))
                hop = sharer_of(hop)
        return slots

    def holders(self, link: str) -> list[int]:
        """Return the slots that reserve any channel of a link."""
        row = self.channels.holder[self.topology.link_index[link]]
        slots, sharers = self.channels.hops["slot"], self.channels.hops["sharer"]
        found, hops = [], row
        while (hops := hops[hops != 0]).size:
            found += slots[hops].tolist()
            hops = sharers[hops]
        return found

    def _chain(self, hop: int) -> Iterator[int]:
        following = self.channels.hops["next"]
        while hop:
            yield hop
            hop = following[hop]

    def set_service(self, link: str, *, closed: bool, offline: bool = False) -> None:
        """Close a link to new lightpaths, or open it. `offline` says that only an offline node closes it."""
        index = self.topology.link_index[link]
        self.channels.links["closed"][index] = closed
        self.channels.links["offline"][index] = offline

    def set_foreign(self, link: str, wavelength: int, is_foreign: bool) -> bool:
        """Take a channel out of use, as if it were not installed, or put it back. Return False while it is reserved."""
        index, (word, place) = self.topology.link_index[link], divmod(wavelength, 64)
        bit, channels = (np.uint64(1) << np.uint64(place)).view(np.int64), self.channels
        source, target = (self._installed, self._foreign) if is_foreign else (self._foreign, self._installed)
        if source[index, word] & bit:
            if channels.holder[index, wavelength]:
                return False
            for masks in (source, target, channels.free):
                masks[index, word] ^= bit
            channels.links["installed"][index] += -1 if is_foreign else 1
        return True

    def opening(self, links: Iterable[str]) -> contextlib.AbstractContextManager[None]:
        """For the length of a search, let it use these closed links, unless `closing` has closed them."""
        return self._with_closed([link for link in links if link not in self._kept_closed], False)

    @contextlib.contextmanager
    def closing(self, links: Collection[str]) -> Iterator[None]:
        """For the length of a search, keep it off these links."""
        self._kept_closed = links
        try:
            with self._with_closed(links, True):
                yield
        finally:
            self._kept_closed = ()

    @contextlib.contextmanager
    def _with_closed(self, links: Iterable[str], is_closed: bool) -> Iterator[None]:
        closed, indices = self.channels.links["closed"], [self.topology.link_index[link] for link in links]
        before, closed[indices] = closed[indices], is_closed
        try:
            yield
        finally:
            closed[indices] = before

    @contextlib.contextmanager
    def only_wavelength(self, wavelength: int | None) -> Iterator[None]:
        """For the length of a search that reserves nothing, hide every other wavelength. None hides nothing."""
        tables = () if wavelength is None else (self.channels.free, self.channels.shared)
        saved = [table.copy() for table in tables]
        mask = np.packbits(np.arange(64 * self.channels.words) == wavelength, bitorder="little").view(np.int64)
        for table in tables:
            table[:] = table & mask
        try:
            yield
        finally:
            for table, before in zip(tables, saved, strict=True):
                table[:] = before

    def is_open(self, path: Lightpath) -> bool:
        closed, index = self.channels.links["closed"], self.topology.link_index
        return not any(closed[index[link]] for link in path.links)

    @property
    def channels_in_use(self) -> int:
        return int(self.channels.links["in_use"].sum())

    def uses(self, links: slice = slice(None)) -> dict[str, NDArray[np.bool_]]:
        """Return a links × wavelengths table for each of `free`, `working`, `dedicated`, `shared` and `foreign`."""
        return {use: self.unpack(mask) for use, mask in self._masks(links).items()}

    def count_uses(self) -> dict[str, list[int]]:
        """For each use, how many channels of each link have it."""
        masks = self._masks(slice(None))
        return {use: np.bitwise_count(mask.view(np.uint64)).sum(axis=1).tolist() for use, mask in masks.items()}

    def _masks(self, links: slice) -> dict[str, NDArray[Any]]:
        free, working, shared = (self.channels.free[links], self.channels.working[links], self.channels.shared[links])
        dedicated = self._installed[links] & ~(free | working | shared)
        return {
            "free": free,
            "working": working,
            "dedicated": dedicated,
            "shared": shared,
            "foreign": self._foreign[links],
        }

    def unpack(self, masks: NDArray[Any]) -> NDArray[np.bool_]:
        """Expand a bit mask for each link into a links × wavelengths table."""
        bits = np.unpackbits(masks.view(np.uint8), axis=1, count=self.topology.wavelengths, bitorder="little")
        return bits.astype(np.bool_)

    def make_room(self) -> None:
        """Grow the arrays until they are large enough for one more connection."""
        channels = self.channels
        while not compiled(steps.has_room)(channels):
            if channels.slots_used + 2 >= len(channels.slots):
                channels.slots = grown(channels.slots, 2 * len(channels.slots))
                channels.evicted = vector(int, len(channels.slots))
            else:
                channels.hops = grown(channels.hops, 2 * len(channels.hops))

    def encode_demand(self, demand: Demand, constraints: Constraints) -> None:
        topology = self.topology
        constraints.source = topology.node_index[demand.source]
        constraints.destination = topology.node_index[demand.destination]
        constraints.protection = PROTECTION_CODES[demand.protection or Protection.SHARED]
        constraints.node_disjoint, constraints.pinned = bool(demand.node_disjoint), demand.pinned
        constraints.reach = demand.reach_km or math.inf
        constraints.max_noise = max_noise(topology, demand.min_gsnr_db)
        constraints.avoided_count = 0
        if demand.avoid_links or demand.avoid_nodes:
            at_nodes = (link for node in demand.avoid_nodes for link in topology.ports.get(node, ()))
            avoided = topology.link_index.keys() & {*demand.avoid_links, *at_nodes}  # Some may have been removed.
            constraints.avoided[: len(avoided)] = sorted(topology.link_index[link] for link in avoided)
            constraints.avoided_count = len(avoided)

    def encode_path(self, lightpath: Lightpath | None, path: Path) -> None:
        if lightpath is None:
            path.hops = 0
            return
        if not 0 < len(lightpath.links) < len(self.topology.nodes):
            raise RefusedError(allocation.REFUSALS[allocation.BROKEN])
        if not 0 <= lightpath.wavelength < self.topology.wavelengths:
            raise RefusedError(allocation.REFUSALS[allocation.TAKEN])
        path.hops = hops = len(lightpath.links)
        path.links[:hops] = operator.itemgetter(*lightpath.links)(self.topology.link_index)
        path.wavelength = lightpath.wavelength

    def decode_path(self, source: str, path: Path) -> Lightpath | None:
        return self._name(source, path.links.data[: path.hops].tobytes(), path.wavelength)

    def _decode_lightpath(self, source: str, indices: bytes, wavelength: int) -> Lightpath | None:
        return Lightpath(*self._name_route(source, indices), wavelength) if indices else None

    def _decode_route(self, node: str, indices: bytes) -> tuple[tuple[str, ...], tuple[str, ...]]:
        nodes, links, fibres = [node], [], self._fibres
        for index in memoryview(indices).cast("q"):
            link, a, b = fibres[index]
            nodes.append(node := b if node == a else a)
            links.append(link)
        return tuple(nodes), tuple(links)


def _installed_masks(topology: Topology, words: int) -> Grid[int]:
    installed = np.zeros((len(topology.links), 64 * words), np.bool_)
    for row, link in zip(installed, topology.links, strict=True):
        row[slice(topology.wavelengths) if link.wavelengths is None else list(link.wavelengths)] = True
    masks = grid(int, len(topology.links), words)
    masks[:] = np.packbits(installed, axis=1, bitorder="little").view(np.int64)
    return masks
