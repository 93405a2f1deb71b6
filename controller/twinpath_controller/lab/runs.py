"""What a lab does once it is ready: a batch run, or an endless one."""

import asyncio
import contextlib
import json
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from twinpath.sdk.errors import TwinpathError
from twinpath_controller.lab.children import Child
from twinpath_controller.lab.outage_log import percentiles
from twinpath_controller.lab.random_cuts import RandomCuts
from twinpath_controller.lab.recording import Recording
from twinpath_controller.lab.testbed import Testbed

log = logging.getLogger(__name__)
CUT_SECONDS = 5.0


@dataclass(frozen=True)
class RunSettings:
    traffic_flags: Sequence[str] | None
    """The flags for the traffic client, or None for no traffic."""
    cuts: int
    seed: int
    wait_to_restore: float
    is_trace: bool = False


async def batch_run(
    testbed: Testbed,
    recording: Recording,
    run: RunSettings,
    requests: int,
    on_progress: Callable[[int, int, str], None],
) -> dict[str, Any]:
    """Play the requests, pausing at even intervals to cut and repair a fibre, and audit at each step."""
    cuts_at = Counter(max(1, requests * number // (run.cuts + 1)) for number in range(1, run.cuts + 1))
    pauses = sorted({*cuts_at, requests})
    flags = [*(run.traffic_flags or ()), f"--requests={requests}", f"--pause-at={' '.join(map(str, pauses))}"]
    async with testbed.client() as client, recording.following(client, needs_events=False):
        cuts = RandomCuts(client, list(testbed.topology.link_index), run.seed, recording)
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
        await recording.stop()
    for fault in cuts.faults:
        log.error("%s", fault)
    recovery = {"cuts": cuts.count, "switchovers": switchovers, "recovery_ms": percentiles(cuts.recovery_ms)}
    return {**tally, **recovery, **recording.summary(), "audit_faults": len(cuts.faults)}


async def endless_run(testbed: Testbed, recording: Recording, run: RunSettings, keeps_results: bool) -> None:
    """Run until cancelled."""
    async with testbed.client() as client, contextlib.AsyncExitStack() as stack:
        if keeps_results:
            await stack.enter_async_context(recording.following(client, needs_events=True))
            stack.push_async_callback(recording.stop)
        tasks = await stack.enter_async_context(asyncio.TaskGroup())
        if run.traffic_flags is not None:
            traffic = await testbed.start_traffic(run.traffic_flags, piped=run.is_trace)
            tasks.create_task(_await_trace(traffic)) if run.is_trace else testbed.children.keep_alive(traffic)
        await _cut_now_and_then(RandomCuts(client, list(testbed.topology.link_index), run.seed, recording), run.cuts)
        await asyncio.Event().wait()


async def _await_trace(traffic: Child) -> None:
    """Wait for the end of a trace. A trace plays once, so its client is not started again."""
    assert traffic.process and traffic.process.stdout
    if line := await traffic.process.stdout.readline():
        tally = json.loads(line)
        log.info("the trace has ended: %s offered, %s blocked", f"{tally['offered']:,}", f"{tally['blocked']:,}")
    else:
        await traffic.process.wait()
        log.error("%s", traffic.failure())


async def _cut_now_and_then(cuts: RandomCuts, count: int) -> None:
    while cuts.count < count:
        await asyncio.sleep(CUT_SECONDS)
        try:
            async with cuts.cut():
                await asyncio.sleep(CUT_SECONDS)
        except TwinpathError as error:
            log.warning("the recovery from a cut could not be measured: %s", error)
