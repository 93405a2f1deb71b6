"""Outages at the receivers, as the plant measures them: under paced traffic at 1% blocking, and on a timed ring."""

import asyncio
import itertools
import json
import random
import statistics
import subprocess
import sys
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

from benchmarks.figures import GERMANY_LOADS, NSFNET_LOADS, Figure, percentile
from benchmarks.labs import collected, lab
from twinpath import State
from twinpath_controller.lab.outage_log import OutageLog
from twinpath_controller.lab.testbed import Testbed

CUTS, CUT_SECONDS, REVERSION_SECONDS, HOLDING_SECONDS = 100, 0.3, 0.6, 10
CASES = (
    ("nsfnet16", 8, NSFNET_LOADS, {"dedicated": (10, 2), "shared": (50, None)}),
    ("sndlib/germany50", 80, GERMANY_LOADS, {"dedicated": (25, 5), "shared": (100, None)}),
)
RING = Path(__file__).parents[1] / "examples" / "scenarios" / "ring.txt"
RING_TIMING = ("--fibre-delay", "--select-time=0.03", "--switch-time=0.1", "--controller-site=D")
BY_HAND_MS = {"dedicated": 40, "shared": 170, "none": 170}
"""The scenario's own comment works these out."""


def measure() -> Iterator[Figure]:
    command = "lab", RING.with_suffix(".csv"), f"--scenario={RING}", *RING_TIMING, "--json"
    done = subprocess.run([sys.executable, "-m", "twinpath_controller", *command], capture_output=True, check=True)
    for protection, measured in json.loads(done.stdout)["outage_ms"].items():
        name = f"a ring, {protection}: a median of {measured['p50']:.1f} ms is off {BY_HAND_MS[protection]} by"
        yield Figure(name, abs(measured["p50"] - BY_HAND_MS[protection]), "ms", at_most=10)
    yield from _under_traffic()


@collected
async def _under_traffic() -> AsyncIterator[Figure]:
    for name, wavelengths, loads, targets in CASES:
        for protection, (must, goal) in targets.items():
            async with lab(name, f"--protection={protection}", wavelengths=wavelengths) as testbed:
                times = await _cut_under_traffic(testbed, loads[protection])
            case = f"{name}, {wavelengths} wavelengths, {protection}: {len(times):,} outages in {CUTS} cuts"
            yield Figure(f"{case}, median", statistics.median(times), "ms")
            yield Figure(
                f"the same, p99 (the longest is {max(times):.1f})",
                percentile(times, 0.99),
                "ms",
                at_most=must,
                goal=goal,
            )


async def _cut_under_traffic(testbed: Testbed, load: int) -> list[float]:
    """The outages in ms of the connections that were `up` just before a cut. Others may have to wait for the repair."""
    await testbed.start_traffic([f"--load={load}", f"--holding={HOLDING_SECONDS}"])
    await asyncio.sleep(3 * HOLDING_SECONDS)
    links, times = list(testbed.topology.link_index), []
    random.Random(1).shuffle(links)
    async with testbed.client() as client, testbed.plant_client() as plant:
        log = OutageLog(plant)
        for link in itertools.islice(itertools.cycle(links), CUTS):
            log.learn(listed := await client.connections())
            protected = {each.number for each in listed if each.state is State.UP}
            for cut in (True, False):
                await plant.set_cut(cut, [link])
                await asyncio.sleep(CUT_SECONDS if cut else REVERSION_SECONDS)
            await log.collect()
            times += [1000 * each.seconds for each in log.outages if each.number in protected and each.kind == "cut"]
            log.outages.clear()
    return times
