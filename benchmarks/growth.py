"""Time and memory at ten times the usual size. A live run's length is in `soak`."""

import asyncio
import functools
import multiprocessing
import random
import statistics
import time
from collections.abc import AsyncIterator
from concurrent.futures import ProcessPoolExecutor

import psutil

from benchmarks.figures import REPEATS, Figure, cpu_seconds, median_of
from benchmarks.labs import collected, lab, megabytes, play
from twinpath import Admission, AsyncClient, Demand, Protection
from twinpath_common.commands.output import count
from twinpath_common.workload import Poisson
from twinpath_controller import Routing, load_topology
from twinpath_controller.simulation.simulator import Simulator, default_warmup

# Network, wavelengths, load and requests. The load grows with capacity, and stays short of blocking.
CASES = (
    ("gabriel/50/0", 80, 100, 20_000),
    ("gabriel/500/0", 80, 300, 5_000),
    ("sndlib/germany50", 8, 15, 20_000),
    ("sndlib/germany50", 80, 250, 20_000),
    ("sndlib/germany50", 800, 2_500, 10_000),
    ("nsfnet16", 8, 10, 200_000),
    ("nsfnet16", 8, 10, 2_000_000),
)


def _simulate(name: str, wavelengths: int, load: int, requests: int) -> tuple[float, float, float]:
    """Microseconds a request, dedicated and shared, and the process's memory at the end."""
    topology, times = load_topology(name, wavelengths=wavelengths), []
    for protection in (Protection.DEDICATED, Protection.SHARED):
        simulator = Simulator(topology, Routing(), Demand("", "", protection), Poisson(len(topology.nodes), load, 1))
        simulator.advance(default_warmup(load) // 2)
        play_some = functools.partial(cpu_seconds, functools.partial(simulator.advance, requests))
        times.append(1e6 * median_of(play_some, 3) / requests)
    return times[0], times[1], psutil.Process().memory_info().rss / 2**20


@collected
async def measure() -> AsyncIterator[Figure]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        fresh.submit(_simulate, "nsfnet16", 8, 10, 1).result()  # Compiling would count towards the memory.
        for name, wavelengths, load, requests in CASES:
            dedicated, shared, memory = fresh.submit(_simulate, name, wavelengths, load, requests).result()
            case = f"{name}, {wavelengths} wavelengths, {load:,} Erlang, {requests:,} requests"
            yield Figure(f"{case}: {dedicated:.0f} µs a request dedicated, {shared:.0f} µs shared", memory, "MB")
    for part in (_connections, _clients, _large_lab):
        async for figure in part():
            yield figure


async def _connections() -> AsyncIterator[Figure]:
    """They are unprotected, so that the network stays far from full and the search is not what is measured."""
    async with lab("sndlib/germany50", wavelengths=1024, nodes_per_process=10) as testbed, testbed.client() as client:
        rng, nodes = random.Random(1), list(testbed.topology.node_index)

        def demands(number: int) -> list[Demand]:
            return [Demand(a, b, Protection.NONE) for a, b in (rng.sample(nodes, 2) for _ in range(number))]

        for total in (1_000, 10_000):
            await client.connect_many(demands(total - (await client.status()).up_count))
            rates = []
            for _ in range(REPEATS):
                more, started = demands(500), time.perf_counter()
                answers = await client.connect_many(more)
                rates.append(len(more) / (time.perf_counter() - started))
                made = [each.connection for each in answers if isinstance(each, Admission) and each.connection]
                if len(made) < len(more):
                    raise RuntimeError("some requests were not routed")
                await asyncio.gather(*(client.release(each.id) for each in made))
            held = f"{(await client.status()).up_count:,} connections held"
            yield Figure(
                f"{held}: {statistics.median(rates):,.0f} set-ups a second; the controller",
                megabytes(testbed.controller),
                "MB",
            )


async def _clients() -> AsyncIterator[Figure]:
    async with lab("nsfnet16") as testbed:
        for clients in (1, 10):
            flags = f"--requests={22_000 // clients}", f"--load={10 / clients}"
            async with testbed.client() as client:
                summaries = asyncio.gather(*(play(testbed, *flags, f"--seed={seed}") for seed in range(clients)))
                await _routing_rate(client, 4_000)  # The clients are still starting.
                rate = statistics.median([await _routing_rate(client, 4_000) for _ in range(3)])
                await summaries
            yield Figure(
                f"{count(clients, 'traffic client')}: {rate:,.0f} set-ups a second; the controller",
                megabytes(testbed.controller),
                "MB",
            )


async def _routing_rate(client: AsyncClient, requests: int) -> float:
    """Wait for so many more to be routed, and return how many that was a second."""
    before, started = (await client.status()).routed_count, time.perf_counter()
    while (routed := (await client.status()).routed_count - before) < requests:
        await asyncio.sleep(0.05)
    return routed / (time.perf_counter() - started)


async def _large_lab() -> AsyncIterator[Figure]:
    started = time.perf_counter()
    async with lab("gabriel/500/0", wavelengths=96, nodes_per_process=50) as testbed, testbed.client() as client:
        yield Figure(
            "A lab of 500 nodes and 96 wavelengths, in 10 agent processes: ready after",
            time.perf_counter() - started,
            "s",
        )
        summaries = [await play(testbed, "--load=300", "--requests=7000", f"--seed={seed}") for seed in range(3)]
        if (await client.audit()).faults or any(each["blocked_by"].get("node_offline") for each in summaries):
            raise RuntimeError("the large lab did not keep up with its agents")
        yield Figure("its set-ups", statistics.median(each["setups_per_second"] for each in summaries), "/s")
        yield Figure("its controller", megabytes(testbed.controller), "MB", at_most=1024)
