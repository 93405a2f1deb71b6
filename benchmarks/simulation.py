"""Requests per CPU second on nsfnet16 at 10 Erlang, against flexnetsim and plain networkx."""

import statistics
from collections.abc import Iterator

from benchmarks import flexnetsim_peer
from benchmarks.figures import REPEATS, Figure, cpu_seconds, median_of
from benchmarks.plain_networkx import PlainSimulator
from twinpath import Demand, Protection
from twinpath_common.workload import Poisson
from twinpath_controller import Routing, load_topology, simulate

TOPOLOGY, LOAD = load_topology("nsfnet16"), 10
TARGETS = {"route-first": (30, 60), "wavelength-scan": (10, 30), "rearrange": (4, 30)}


def our_rate(algorithm: str, protection: Protection, requests: int = 500_000) -> float:
    """The whole of `simulate`: drawing the traffic, deciding, checking, entering, releasing and counting."""

    def run(count: int) -> None:
        simulate(TOPOLOGY, LOAD, count, routing=Routing(algorithm), template=Demand("", "", protection), warmup=0)

    run(1)
    return requests / cpu_seconds(lambda: run(requests))


def measure() -> Iterator[Figure]:
    yield from _against_flexnetsim()
    for algorithm in ("route-first", "wavelength-scan"):
        for protection in (Protection.DEDICATED, Protection.SHARED):
            yield from _against_networkx(algorithm, protection)


def _against_flexnetsim() -> Iterator[Figure]:
    """The two take turns, so that a slow moment of the machine falls on both."""
    rounds = []
    for _ in range(REPEATS):
        theirs = 20_000 / cpu_seconds(flexnetsim_peer.prepare(TOPOLOGY, LOAD, 20_000))
        rounds.append((theirs, {algorithm: our_rate(algorithm, Protection.DEDICATED) for algorithm in TARGETS}))
    yield Figure("flexnetsim, unprotected first-fit", statistics.median(theirs for theirs, _ in rounds), "/s")
    for algorithm, (must, goal) in TARGETS.items():
        yield Figure(f"`{algorithm}`, dedicated", statistics.median(ours[algorithm] for _, ours in rounds), "/s")
        ratio = statistics.median(ours[algorithm] / theirs for theirs, ours in rounds)
        yield Figure("the same, as a multiple of flexnetsim", ratio, "×", at_least=must, goal=goal)


def _against_networkx(algorithm: str, protection: Protection) -> Iterator[Figure]:
    requests = next(Poisson(len(TOPOLOGY.nodes), LOAD, 1).chunks()).part(0, 200)

    def ratio() -> float:
        plain = PlainSimulator(TOPOLOGY, algorithm, protection is Protection.SHARED)
        return our_rate(algorithm, protection, 100_000) / (200 / cpu_seconds(lambda: plain.play(requests)))

    if protection is Protection.SHARED:
        yield Figure(f"`{algorithm}`, shared", median_of(lambda: our_rate(algorithm, protection, 100_000), 3), "/s")
    yield Figure(f"`{algorithm}`, {protection}, as a multiple of plain networkx", median_of(ratio, 3), "×", at_least=20)
