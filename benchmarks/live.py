"""Set-ups on a live nsfnet16 with 16 agent processes: how many a second, and how long one takes."""

import asyncio
import random
import statistics
import sys
import time
from collections.abc import AsyncIterator

from benchmarks.echo import echo_rate
from benchmarks.figures import Figure
from benchmarks.labs import collected, lab, megabytes, play
from twinpath import Demand
from twinpath_controller.lab.testbed import Testbed


@collected
async def measure() -> AsyncIterator[Figure]:
    async with lab("nsfnet16") as testbed:
        yield Figure("One set-up on an idle lab, median", await _idle_set_up(testbed), "ms", at_most=10, goal=3)
        rounds = [(await echo_rate(), (await play(testbed, "--requests=12000"))["setups_per_second"]) for _ in range(3)]
        yield Figure("A bare `grpc.aio` echo", statistics.median(echo for echo, _ in rounds), "/s")
        yield Figure(
            "Set-ups through the plant, each also released",
            statistics.median(ours for _, ours in rounds),
            "/s",
            at_least=2000,
        )
        ratio = statistics.median(ours / echo for echo, ours in rounds)
        yield Figure("the same, as a multiple of the echo", ratio, "×", at_least=0.6, goal=1.5)
        yield Figure(
            "The largest agent process, after that", max(map(megabytes, testbed.agents.values())), "MB", at_most=60
        )
        where = f"--controller={testbed.addresses['controller']}"
        for name, arguments in (
            ("--help", ["--help"]),
            ("status", ["status", where]),
            ("connect", ["connect", "AB", "XY", where]),
        ):
            seconds = statistics.median([await _command(*arguments) for _ in range(5)])
            yield Figure(f"`twinpath {name}`", seconds, "s", at_most=0.5)


async def _idle_set_up(testbed: Testbed) -> float:
    rng, nodes, times = random.Random(1), list(testbed.topology.node_index), []
    async with testbed.client() as client:
        for _ in range(200):
            source, destination = rng.sample(nodes, 2)
            started = time.perf_counter()
            async with client.hold(Demand(source, destination)):
                times.append(1000 * (time.perf_counter() - started))
            await asyncio.sleep(0.005)
    return statistics.median(times)


async def _command(*arguments: str) -> float:
    started = time.perf_counter()
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "twinpath_controller", *arguments, stdout=asyncio.subprocess.DEVNULL
    )
    if await process.wait():
        raise RuntimeError(f"twinpath {arguments[0]} failed")
    return time.perf_counter() - started
