"""From a cut to the last affected connection's acknowledgement, while traffic runs as fast as it is served."""

import asyncio
import itertools
import random
import statistics
import time
from collections.abc import AsyncIterator

from benchmarks.figures import GERMANY_LOADS, Figure, percentile
from benchmarks.labs import ENDLESS, collected, lab
from twinpath import AsyncClient, Demand, Event
from twinpath.sdk import wire
from twinpath.v1.controller_pb2 import CutFibresResponse
from twinpath_controller.lab.random_cuts import RECOVERED
from twinpath_controller.lab.testbed import Testbed

ROUNDS, CUTS, CUT_SECONDS = 3, 100, 0.3


@collected
async def measure() -> AsyncIterator[Figure]:
    async with lab("nsfnet16") as testbed, testbed.client() as client:
        # At full speed the traffic's own connections live for moments, so these are what a cut hits.
        rng, nodes = random.Random(1), list(testbed.topology.node_index)
        await client.connect_many(Demand(a, b) for a, b in (rng.sample(nodes, 2) for _ in range(12)))
        for figure in await _cut_under_traffic(testbed, client, "nsfnet16", 10, 50, 10):
            yield figure
    for protection, load in GERMANY_LOADS.items():
        async with (
            lab("sndlib/germany50", f"--protection={protection}", wavelengths=80) as testbed,
            testbed.client() as client,
        ):
            for figure in await _cut_under_traffic(
                testbed, client, f"germany50, 80 wavelengths, {protection}", load, 100, 50
            ):
                yield figure


async def _cut_under_traffic(
    testbed: Testbed, client: AsyncClient, name: str, load: int, must: int, goal: int
) -> list[Figure]:
    await testbed.start_traffic([ENDLESS, f"--load={load}"])
    while (await client.status()).routed_count < max(4 * load, 1_000):
        await asyncio.sleep(0.2)
    events: list[Event] = []

    async def watch() -> None:
        async for event in client.watch(kinds=RECOVERED):
            # A connection that finds no lightpath at once has no recovery time: it waits for a release or a repair.
            if event.recovery_seconds is not None:
                events.append(event)

    watcher, links = asyncio.create_task(watch()), list(testbed.topology.link_index)
    random.Random(1).shuffle(links)
    cuts: list[tuple[asyncio.Task[CutFibresResponse], float]] = []
    for link in itertools.cycle(links):
        # The answer to a cut waits for re-protection too, which under this load can take seconds.
        cut, before = asyncio.create_task(client.cut(link)), len(events)
        await asyncio.sleep(CUT_SECONDS)
        await client.repair(link)
        if len(events) > before:
            cuts.append((cut, time.time()))
        if len(cuts) == ROUNDS * CUTS or watcher.done():
            break
    if watcher.done():
        raise RuntimeError(f"the watch ended early: {watcher.exception()}")
    watcher.cancel()
    times, counts = [], []
    for cut, end_time in cuts:
        cut_time = wire.get_time((await cut).cut_time)
        if recovered := [event.time for event in events if cut_time < event.time < end_time]:
            times.append(1000 * (max(recovered) - cut_time))
            counts.append(len(recovered))
    tails = [percentile(times[start : start + CUTS], 0.99) for start in range(0, len(times), CUTS)]
    return [
        Figure(f"{name}: {statistics.mean(counts):.0f} connections a cut, median", statistics.median(times), "ms"),
        Figure(
            f"the same, p99 (rounds from {min(tails):.0f} to {max(tails):.0f})",
            statistics.median(tails),
            "ms",
            at_most=must,
            goal=goal,
        ),
    ]
