"""What a lab does once it is ready: a batch run, or an endless one."""

import asyncio
import json
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from twinpath.sdk.errors import TwinpathError
from twinpath_controller.lab.random_cuts import RandomCuts
from twinpath_controller.lab.testbed import Testbed

log = logging.getLogger(__name__)
CUT_SECONDS = 5.0


@dataclass(frozen=True)
class RunSettings:
    traffic_flags: Sequence[str] | None
    """None for no traffic."""
    cuts: int
    seed: int
    wait_to_restore: float


async def batch_run(
    testbed: Testbed, run: RunSettings, requests: int, on_progress: Callable[[int, int, str], None]
) -> dict[str, Any]:
    """Play the requests, pausing at even intervals to cut and repair a fibre, and audit at each step."""
    cuts_at = Counter(max(1, requests * number // (run.cuts + 1)) for number in range(1, run.cuts + 1))
    pauses = sorted({*cuts_at, requests})
    flags = [*(run.traffic_flags or ()), f"--requests={requests}", f"--pause-at={' '.join(map(str, pauses))}"]
    async with testbed.client() as client:
        cuts = RandomCuts(client, list(testbed.topology.link_index), run.seed)
        held_before = {connection.id for connection in await client.connections()}
        traffic = await testbed.start_traffic(flags, piped=True)
        assert traffic.process and traffic.process.stdin and traffic.process.stdout
        tally: dict[str, Any] = {}
        async for line in traffic.process.stdout:
            tally = json.loads(line)
            on_progress(tally["offered"], requests, f"{tally['blocked']:,} blocked, {cuts.count} of {run.cuts} cuts")
            if tally.pop("paused", False):
                for _ in range(cuts_at[pauses.pop(0)]):
                    async with cuts.cut():
                        await cuts.audit()
                    await cuts.await_reversion(run.wait_to_restore)
                await cuts.audit()
                traffic.process.stdin.write(b"\n")
        if await traffic.process.wait():
            raise traffic.failure()
        await cuts.audit()
        leaked = [each.id for each in await client.connections() if each.id not in held_before and each.stream_scoped]
        cuts.faults += [f"{each} was released, and is still there" for each in leaked]
        switchovers = (await client.status()).switchover_count
    for fault in cuts.faults:
        log.error("%s", fault)
    recovery = {"cuts": cuts.count, "switchovers": switchovers, "recovery_ms": cuts.recovery_summary()}
    return {**tally, **recovery, "audit_faults": len(cuts.faults)}


async def endless_run(testbed: Testbed, run: RunSettings) -> None:
    if run.traffic_flags is not None:
        testbed.children.keep_alive(await testbed.start_traffic(run.traffic_flags))
    async with testbed.client() as client:
        cuts = RandomCuts(client, list(testbed.topology.link_index), run.seed)
        while cuts.count < run.cuts:
            await asyncio.sleep(CUT_SECONDS)
            try:
                async with cuts.cut():
                    await asyncio.sleep(CUT_SECONDS)
            except TwinpathError as error:
                log.warning("a cut could not be followed: %s", error)
    await asyncio.Event().wait()
