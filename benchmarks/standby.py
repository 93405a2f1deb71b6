"""Takeovers, and what PostgreSQL costs beside SQLite."""

import asyncio
import random
import signal
import statistics
import time
from collections.abc import AsyncIterator

from benchmarks.figures import Figure
from benchmarks.labs import collected, lab, play
from benchmarks.postgres import Postgres
from twinpath import AsyncClient, Demand, State
from twinpath_controller.lab.testbed import Testbed

TAKEOVERS, STORED = 10, 10_000


@collected
async def measure() -> AsyncIterator[Figure]:
    with Postgres() as database:
        async with lab("nsfnet16") as sqlite, lab("nsfnet16", *database.flags("rate")) as postgres:
            rounds = [[await _set_up_rate(each) for each in (sqlite, postgres)] for _ in range(5)]
        yield Figure("Set-ups on SQLite", statistics.median(each[0] for each in rounds), "/s")
        yield Figure("Set-ups on PostgreSQL", statistics.median(each[1] for each in rounds), "/s")
        yield Figure("the same, as a multiple", statistics.median(b / a for a, b in rounds), "×", at_least=0.7)
        for store, flags, fault, must, goal in (
            ("SQLite", [], signal.SIGKILL, 1, 0.25),
            ("PostgreSQL", database.flags("kill"), signal.SIGKILL, 1, 0.25),
            ("PostgreSQL", database.flags("freeze"), signal.SIGSTOP, 5, 2),
        ):
            async with lab("nsfnet16", *flags, standby=True) as testbed:
                outages = await _outages(testbed, fault)
            name = f"{store}: shared outage, cut as the leader is {'killed' if fault == signal.SIGKILL else 'frozen'}"
            yield Figure(f"{name}, median of {len(outages)}", statistics.median(outages), "s")
            yield Figure("the longest", max(outages), "s", at_most=must, goal=goal)
        for store, flags in (("SQLite", []), ("PostgreSQL", database.flags("large"))):
            async with lab("sndlib/germany50", *flags, wavelengths=1024, nodes_per_process=10, standby=True) as testbed:
                seconds = await _large_takeovers(testbed)
            name = f"{store}: from a kill until all {STORED:,} connections read up, the longest of 3"
            yield Figure(name, seconds, "s", at_most=3)


async def _set_up_rate(testbed: Testbed) -> float:
    return float((await play(testbed, "--requests=12000"))["setups_per_second"])


async def _fill(client: AsyncClient, nodes: list[str], total: int) -> None:
    rng = random.Random(1)
    while (missing := total - (await client.status()).up_count) > 0:
        await client.connect_many(Demand(a, b) for a, b in (rng.sample(nodes, 2) for _ in range(min(missing, 1_000))))


async def _await_rest(testbed: Testbed, client: AsyncClient, total: int) -> None:
    while True:
        status = await client.status()
        if status.up_count == total and not status.displaced_count and testbed.has_ready_standby:
            return await asyncio.sleep(0.5)
        await asyncio.sleep(0.05)


async def _outages(testbed: Testbed, fault: signal.Signals) -> list[float]:
    """The seconds that each connection on the cut fibre was dark, as the plant measured them."""
    rng, outages, total = random.Random(1), [], 20
    async with testbed.client() as client, testbed.plant_client() as plant:
        await _fill(client, list(testbed.topology.node_index), total)
        for _ in range(TAKEOVERS):
            await _await_rest(testbed, client, total)
            working = {c.number: c.working.links for c in await client.connections(state=State.UP) if c.working}
            link, leader = rng.choice(rng.choice(list(working.values()))), testbed.controller
            hit = [number for number, links in working.items() if link in links]
            leader.expected_to_die = fault == signal.SIGKILL
            leader.send_signal(fault)
            await plant.set_cut(True, [link])
            await asyncio.sleep(0.02)
            while (readings := await plant.light(hit)).ongoing:
                await asyncio.sleep(0.05)
            outages += [readings.connections[number].last_seconds for number in hit]
            leader.send_signal(signal.SIGCONT)
            await client.repair(link)
    return outages


async def _large_takeovers(testbed: Testbed) -> float:
    times = []
    async with testbed.client() as client:
        await _fill(client, list(testbed.topology.node_index), STORED)
        for _ in range(3):
            await _await_rest(testbed, client, STORED)
            epoch, started = (await client.status()).epoch, time.perf_counter()
            testbed.controller.expected_to_die = True
            testbed.controller.send_signal(signal.SIGKILL)
            while (status := await client.status()).epoch == epoch or status.up_count < STORED:
                await asyncio.sleep(0.02)
            times.append(time.perf_counter() - started)
    return max(times)
