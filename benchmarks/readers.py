"""How long each kind of reader holds the controller's event loop, on 500 nodes that are full of connections."""

import asyncio
import os
import random
import signal
import statistics
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from unittest import mock

import aiohttp

from benchmarks.figures import REPEATS, Figure
from benchmarks.labs import collected, lab
from twinpath import Demand
from twinpath_controller.lab.testbed import Testbed

REQUESTS = 6_000
_serve_command = Testbed._serve_command


def _probed_command(testbed: Testbed, place: int) -> list[str]:
    words = _serve_command(testbed, place)
    return [
        words[0],
        "-m",
        "benchmarks.probed_controller",
        str(testbed.state_dir / "probe"),
        *words[words.index("serve") :],
    ]


@collected
async def measure() -> AsyncIterator[Figure]:
    with (
        mock.patch.object(Testbed, "_serve_command", _probed_command),
        mock.patch.dict(os.environ, PYTHONPATH=str(Path(__file__).parents[1])),
    ):
        async with lab("gabriel/500/0", wavelengths=96, nodes_per_process=125) as testbed:
            async for figure in _measure_readers(testbed):
                yield figure


async def _measure_readers(testbed: Testbed) -> AsyncIterator[Figure]:
    async with testbed.client() as client, aiohttp.ClientSession(testbed.addresses["console"]) as http:
        rng, nodes = random.Random(1), list(testbed.topology.node_index)
        await client.connect_many(Demand(a, b) for a, b in (rng.sample(nodes, 2) for _ in range(REQUESTS)))
        busiest = max(await client.links(), key=lambda link: link.channels["working"]).id
        yield Figure("500 nodes, 96 wavelengths: connections", (await client.status()).up_count)
        await asyncio.sleep(5)  # For the deferred writes.

        async def get(path: str) -> None:
            async with http.get(path, raise_for_status=True) as response:
                await response.read()

        readers: dict[str, Callable[[], Awaitable[object]]] = {
            "no reader, for a second": lambda: asyncio.sleep(1),
            "a scrape": lambda: get("/metrics"),
            "the console, with a search and a fibre": lambda: get(f"/console/api/state?search=up+1&link={busiest}"),
            "the console's network": lambda: get("/console/api/network"),
            "list": client.connections,
            "list, with a filter": lambda: client.connections(link=busiest),
            "links": client.links,
            "topology and status": lambda: asyncio.gather(client.topology(), client.status()),
            "light": client.light,
            "audit": client.audit,
            "a what-if on the busiest link": lambda: client.predict(busiest),
        }
        for name, read in readers.items():
            longest = [await _longest_pass(testbed, read) for _ in range(REPEATS)]
            title = f"the longest pass of the loop, {name} (at worst {max(longest):.1f})"
            yield Figure(title, statistics.median(longest), "ms", at_most=5)


async def _longest_pass(testbed: Testbed, read: Callable[[], Awaitable[object]]) -> float:
    output = testbed.state_dir / "probe"
    output.write_text("")
    testbed.controller.send_signal(signal.SIGUSR1)
    await asyncio.sleep(0.02)
    await read()
    testbed.controller.send_signal(signal.SIGUSR1)
    while not (text := output.read_text()):
        await asyncio.sleep(0.01)
    return 1000 * float(text)
