"""The time that single decisions take, called from Python as the live controller calls them."""

import heapq
import itertools
import random
import statistics
import time
from collections.abc import Iterator

from benchmarks.figures import GERMANY_LOADS, Figure, percentile
from twinpath import Demand, Protection
from twinpath_common.workload import Poisson
from twinpath_controller import Routing, load_topology, simulate
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.options import with_generous_budget
from twinpath_controller.routing.router import Router
from twinpath_controller.simulation.simulator import Simulator

GERMANY = load_topology("sndlib/germany50", wavelengths=80)
EXACT_LOAD = 367
"""Where `exact` blocks about 1% on it, with dedicated protection."""


def measure() -> Iterator[Figure]:
    for protection, load in ((Protection.DEDICATED, 10), (Protection.SHARED, 15)):
        yield _exact_against_ilp(protection, load)
    result = simulate(
        GERMANY, EXACT_LOAD, 50_000, routing=Routing("exact"), template=Demand("", "", Protection.DEDICATED)
    )
    name = f"`exact` on germany50, dedicated, {result.blocking:.1%} blocking: decisions proven"
    yield Figure(name, 100 * result.proven / result.offered, "%", at_least=99)
    for kind, load in GERMANY_LOADS.items():
        runs = [time_decisions(Routing(), Protection(kind), load, seed) for seed in range(3)]
        blocking, mean, p99 = (statistics.median(column) for column in zip(*runs, strict=True))
        yield Figure(
            f"`rearrange` on germany50, {kind}, {blocking:.1%} blocking: mean", mean, "ms", at_most=0.5, goal=0.1
        )
        yield Figure("the same, p99", p99, "ms", at_most=10)


def _exact_against_ilp(protection: Protection, load: float) -> Figure:
    topology, rng = load_topology("nsfnet16"), random.Random(1)
    loader = Simulator(topology, Routing("exact"), Demand("", "", protection), Poisson(16, load, 1))
    routers = (
        Router(loader.router.map, with_generous_budget(Routing("exact"))),
        Router(loader.router.map, Routing("ilp")),
    )
    ratios = []
    for _ in range(3):
        seconds = [0.0, 0.0]
        for _ in range(25):
            loader.advance(100)
            source, destination = rng.sample(list(topology.node_index), 2)
            for index, router in enumerate(routers):
                started = time.process_time()
                router.route(Demand(source, destination, protection))
                seconds[index] += time.process_time() - started
        ratios.append(seconds[1] / seconds[0])
    name = f"`exact` against `ilp` on nsfnet16, {protection}, {load} Erlang"
    return Figure(name, statistics.median(ratios), "×", at_least=100, goal=1000)


def time_decisions(
    routing: Routing, protection: Protection, load: int, seed: int, requests: int = 15_000
) -> tuple[float, float, float]:
    """Return the blocking, and the mean and p99 in ms."""
    router, nodes, warmup = Router(WavelengthMap(GERMANY), routing), list(GERMANY.node_index), 6 * load
    arrivals = (
        request for chunk in Poisson(len(nodes), load, seed).chunks() for request in zip(*chunk[:4], strict=True)
    )
    leaving: list[tuple[float, int]] = []
    times, blocks = [], []
    for arrival, departure, source, destination in itertools.islice(arrivals, warmup + requests):
        while leaving and leaving[0][0] <= arrival:
            router.map.release(heapq.heappop(leaving)[1])
        started = time.perf_counter()
        _, slot = router.admit(Demand(nodes[source], nodes[destination], protection))
        times.append(1000 * (time.perf_counter() - started))
        blocks.append(not slot)
        if slot:
            heapq.heappush(leaving, (departure, slot))
    return statistics.mean(blocks[warmup:]), statistics.mean(times[warmup:]), percentile(times[warmup:], 0.99)
