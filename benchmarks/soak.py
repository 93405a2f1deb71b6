"""Ten minutes of traffic at full speed with a cut every five seconds, and on until a million requests are done."""

import asyncio
import itertools
import statistics
import time
from collections.abc import AsyncIterator

from benchmarks.figures import Figure
from benchmarks.labs import ENDLESS, collected, lab, megabytes, store_megabytes

SECONDS, REQUESTS = 600, 1_000_000
FILLED = 200_000
"""By this many requests the memory of request ids, which is bounded, has filled and turned over."""


@collected
async def measure() -> AsyncIterator[Figure]:
    async with lab("nsfnet16") as testbed, testbed.client() as client:
        await testbed.start_traffic([ENDLESS, "--load=15"])
        started, samples, done = time.monotonic(), [], 0
        for link in itertools.cycle(testbed.topology.link_index):
            for change in (client.cut, client.repair):
                await change(link)
                await asyncio.sleep(2.5)
            status = await client.status()
            if (done := status.routed_count + status.blocked_count) > FILLED:
                agents = max(map(megabytes, testbed.agents.values()))
                samples.append((megabytes(testbed.controller), agents, store_megabytes(testbed.state_dir)))
            if time.monotonic() - started > SECONDS and done > REQUESTS:
                break
        yield Figure(
            f"Audit faults after {done:,} requests in {(time.monotonic() - started) / 60:.0f} minutes",
            len((await client.audit()).faults),
            at_most=0,
        )
    for name, series in zip(
        ("The controller's memory", "The largest agent's", "The store"), zip(*samples, strict=True), strict=True
    ):
        early, late = statistics.median(series[: len(series) // 4]), statistics.median(series[-len(series) // 4 :])
        yield Figure(
            f"{name}: {early:.0f} MB in the first quarter, {late:.0f} MB in the last", late / early, "×", at_most=1.05
        )
