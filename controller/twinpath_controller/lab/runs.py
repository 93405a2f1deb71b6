"""What a lab does once it is ready: a counted run, or an endless one."""

import asyncio
import json
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from twinpath.sdk.errors import TwinpathError
from twinpath_controller.lab.cutter import Cutter
from twinpath_controller.lab.testbed import Testbed

log = logging.getLogger(__name__)
CUT_SECONDS = 5.0


@dataclass(frozen=True)
class Script:
    traffic_flags: Sequence[str] | None
    """None for no traffic."""
    cuts: int
    seed: int
    wait_to_restore: float


async def counted_run(
    testbed: Testbed, script: Script, requests: int, on_progress: Callable[[int, int, str], None]
) -> dict[str, Any]:
    """Play the requests, pausing at even intervals to cut and repair a fibre, and audit at each step."""
    cuts_at = Counter(max(1, requests * number // (script.cuts + 1)) for number in range(1, script.cuts + 1))
    pauses = sorted({*cuts_at, requests})
    flags = [*(script.traffic_flags or ()), f"--requests={requests}", f"--pause-at={' '.join(map(str, pauses))}"]
    async with testbed.client() as client:
        cutter = Cutter(client, list(testbed.topology.link_index), script.seed)
        held_before = {connection.id for connection in await client.connections()}
        traffic = await testbed.start_traffic(flags, talks=True)
        assert traffic.process and traffic.process.stdin and traffic.process.stdout
        tally: dict[str, Any] = {}
        async for line in traffic.process.stdout:
            tally = json.loads(line)
            on_progress(
                tally["offered"], requests, f"{tally['blocked']:,} blocked, {cutter.cuts} of {script.cuts} cuts"
            )
            if tally.pop("paused", False):
                for _ in range(cuts_at[pauses.pop(0)]):
                    async with cutter.cut():
                        await cutter.audit()
                    await cutter.await_reversion(script.wait_to_restore)
                await cutter.audit()
                traffic.process.stdin.write(b"\n")
        if await traffic.process.wait():
            raise traffic.failure()
        await cutter.audit()
        leaked = [each.id for each in await client.connections() if each.id not in held_before and each.stream_scoped]
        cutter.faults += [f"{each} was released, and is still there" for each in leaked]
        switchovers = (await client.status()).switchover_count
    for fault in cutter.faults:
        log.error("%s", fault)
    recovery = {"cuts": cutter.cuts, "switchovers": switchovers, "recovery_ms": cutter.recovery_summary()}
    return {**tally, **recovery, "audit_faults": len(cutter.faults)}


async def endless_run(testbed: Testbed, script: Script) -> None:
    if script.traffic_flags is not None:
        testbed.children.keep_alive(await testbed.start_traffic(script.traffic_flags))
    async with testbed.client() as client:
        cutter = Cutter(client, list(testbed.topology.link_index), script.seed)
        while cutter.cuts < script.cuts:
            await asyncio.sleep(CUT_SECONDS)
            try:
                async with cutter.cut():
                    await asyncio.sleep(CUT_SECONDS)
            except TwinpathError as error:
                log.warning("a cut could not be followed: %s", error)
    await asyncio.Event().wait()
