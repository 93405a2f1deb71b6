"""The cut-set lower bound on blocking, which no algorithm can beat.

A cut carries only so many connections, so the requests that cross it are lost at least as often as Erlang B says for
that many servers. Each pair of nodes counts in at most one cut, so the cuts' losses add up. Any choice of cuts gives a
true bound; the search only makes it tight.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from twinpath.sdk import arguments
from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Protection
from twinpath_common.topology.model import Topology
from twinpath_common.workload import Matrix
from twinpath_controller.simulation.traffic import Weights, matrix_of

Floats = NDArray[np.float64]
Sides = NDArray[np.bool_]
MOST_SEEDS, MOST_CUTS, MOST_PICKS = 48, 300, 24
NEGLIGIBLE = 1e-4
"""A further cut that adds less than this share of the loss so far is left out."""
HIGHEST_LOAD = 1e9


def erlang_b(servers: NDArray[np.int64], load: Floats) -> Floats:
    blocking, found = np.ones_like(load), np.ones_like(load)
    for count in range(1, int(servers.max()) + 1):
        blocking = load * blocking / (count + load * blocking)
        found = np.where(servers >= count, blocking, found)
    return found


class Floor:
    def __init__(self, topology: Topology, protection: Protection, matrix: Matrix | None) -> None:
        index, nodes = topology.node_index, len(topology.nodes)
        self._protection = protection
        self._a, self._b = np.array([(index[link.a], index[link.b]) for link in topology.links]).T
        every = range(topology.wavelengths)
        self._channels = np.array(
            [len(every if each.wavelengths is None else each.wavelengths) for each in topology.links]
        )
        self._traffic: Floats = np.zeros((nodes, nodes)) if matrix else 1 - np.eye(nodes)
        """Each pair's share of the load, as a symmetric matrix."""
        if matrix:
            np.add.at(self._traffic, (matrix.source, matrix.destination), matrix.weight)
        self._traffic = (self._traffic + self._traffic.T) / self._traffic.sum()
        sides = np.unique(np.array([side ^ side[0] for side in self._candidates()]), axis=0)
        servers = np.array(list(map(self._servers, sides)))
        tightest = np.argsort(-_crossing(sides, self._traffic) / (servers + 0.5), kind="stable")[:MOST_CUTS]
        self._sides, self._cut_servers = sides[tightest], servers[tightest]

    def _servers(self, side: Sides) -> int:
        """The most connections that the cut can carry. Protected ones must all fit when its largest link fails."""
        channels = self._channels[side[self._a] != side[self._b]]
        total = int(channels.sum())
        if self._protection is Protection.NONE or not total:
            return total
        return min(total - int(channels.max()), total // 2 if self._protection is Protection.DEDICATED else total)

    def _candidates(self) -> Iterator[Sides]:
        """Single nodes, and regions that are grown around seeds."""
        nodes = len(self._traffic)
        at_node = np.bincount(self._a, self._channels, nodes) + np.bincount(self._b, self._channels, nodes)
        busiest = np.argsort(-self._traffic.sum(axis=1) / (at_node + 0.5), kind="stable")
        yield from (np.arange(nodes) == node for node in busiest[:MOST_CUTS])
        for seed in busiest[:: math.ceil(nodes / MOST_SEEDS)]:
            yield from self._grow(int(seed))

    def _grow(self, seed: int) -> Iterator[Sides]:
        """Add the neighbour that leaves the tightest cut, again and again. Yield the best cut of each capacity."""
        nodes, best = len(self._traffic), dict[int, tuple[float, Sides]]()
        side, near = np.zeros(nodes, np.bool_), np.arange(nodes) == seed
        more_traffic, crossing, capacity = self._traffic.sum(axis=1), 0.0, 0
        more_channels = np.bincount(self._a, self._channels, nodes) + np.bincount(self._b, self._channels, nodes)
        while (options := np.flatnonzero(near & ~side)).size:
            node = options[np.argmax((crossing + more_traffic[options]) / (capacity + more_channels[options] + 0.5))]
            crossing, capacity, side[node] = crossing + more_traffic[node], capacity + int(more_channels[node]), True
            more_traffic -= 2 * self._traffic[node]
            at_node = (self._a == node) | (self._b == node)
            np.subtract.at(
                more_channels, far := self._a[at_node] + self._b[at_node] - node, 2 * self._channels[at_node]
            )
            near[far] = True
            if crossing > best.get(capacity, (1e-12,))[0]:
                best[capacity] = crossing, side.copy()
        tightest = sorted(best, key=lambda each: -best[each][0] / (each + 0.5))
        yield from (best[each][1] for each in itertools.islice(tightest, MOST_CUTS // 10))

    def blocking(self, load: float) -> float:
        """Return the higher bound of two orders of taking the cuts. One alone would dip where its first cut changes."""
        return max(self._sum_of_cuts(load, by_total) for by_total in (True, False))

    def _sum_of_cuts(self, load: float, by_total: bool) -> float:
        """Take the cut that loses most, in total or of its own traffic, give it its pairs, and go on with the rest."""
        traffic, lost = self._traffic.copy(), 0.0
        for _ in range(MOST_PICKS):
            shares = _crossing(self._sides, traffic)
            blocking = erlang_b(self._cut_servers, load * shares) * (shares > 0)
            best = (blocking * shares if by_total else blocking).argmax()
            side, loss = self._sides[best], float(blocking[best] * shares[best])
            if loss <= NEGLIGIBLE * lost:
                break
            lost += loss
            traffic *= side[:, None] == side
        return min(lost, 1.0)

    def load_at(self, target: float) -> float:
        """The load above which no algorithm can keep blocking to the target. It is 0 if none can at any load."""
        low, high = 0.0, 1.0
        while self.blocking(high) <= target:
            low, high = high, 2 * high
            if high > HIGHEST_LOAD:  # The floor levels off a little below 1.
                return math.inf
        while high > max(1.001 * low, 1e-3):
            middle = (low + high) / 2
            low, high = (middle, high) if self.blocking(middle) <= target else (low, middle)
        return high if low else 0.0


def _crossing(sides: Sides, traffic: Floats) -> Floats:
    shares: Floats = ((sides @ traffic) * ~sides).sum(axis=1)
    return shares


def blocking_floor(
    topology: Topology, load: float, protection: Protection | str = "shared", matrix: Weights | None = None
) -> float:
    """Return a blocking probability that no algorithm can beat, at `load` Erlang of Poisson traffic.

    Raises `InputError` for invalid settings.

    >>> from twinpath_controller import load_topology
    >>> blocking_floor(load_topology("nsfnet16"), 30, "dedicated") > 0.05
    True
    """
    if not 0 < load < math.inf:
        raise InputError(f"the load must be a positive number of Erlang, not {load:g}")
    return Floor(
        topology, arguments.member("protection", Protection, protection), matrix_of(topology, matrix)
    ).blocking(load)
