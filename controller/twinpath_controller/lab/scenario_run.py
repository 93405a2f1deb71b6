"""Plays a scenario on a real or a virtual lab."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Awaitable, Callable
from typing import Any

from twinpath.sdk.client import AsyncClient
from twinpath.sdk.errors import TwinpathError
from twinpath_controller.lab.recording import Recording
from twinpath_controller.lab.scenario import Step, pair_resumes
from twinpath_controller.lab.stage import LabProcess, Stage, StopTraffic

log = logging.getLogger(__name__)
SETTLE_SECONDS = 60
TRAFFIC_COUNTS = ("offered", "blocked", "blocking", "blocked_by", "by_protection", "failed")


class ScenarioRun:
    def __init__(self, stage: Stage, client: AsyncClient, recording: Recording, steps: list[Step]) -> None:
        self._stage, self._client, self._recording, self._steps = stage, client, recording, steps
        self._resumes, self._failed_steps = pair_resumes(steps), 0
        self._stopped: dict[int | None, LabProcess] = {}
        """Each process that has been stopped, by the line of the step that is to resume it."""
        self._ever_stopped: list[LabProcess] = []
        recording.named = {name for step in steps if (name := getattr(step.command, "id", None))}

    async def play(
        self,
        run_step: Callable[[Step], Awaitable[int | None]],
        start_traffic: Callable[[], Awaitable[StopTraffic]] | None,
        on_progress: Callable[[int, int, str], None],
    ) -> dict[str, Any]:
        """Play the steps, and return the summary. Each starts at its time, even if an earlier step has not finished.

        `run_step` is called for every step, and carries out the steps that are commands.
        """
        recording, tasks = self._recording, list[asyncio.Task[None]]()
        async with recording.following(self._client, needs_events=True):
            progress = asyncio.create_task(self._show_progress(on_progress))
            try:
                stop_traffic = await start_traffic() if start_traffic else None
                recording.start = start = self._stage.now()
                for step in self._steps:
                    await asyncio.sleep(start + step.time - self._stage.now())
                    resume = self._resumes.get(step.line)
                    until = start + resume.time if resume else math.inf if step.words[0] == "pause" else None
                    recording.mark(step.text, start + step.time, until)
                    tasks.append(asyncio.create_task(self._run(run_step, step)))
                    if step.target:
                        await self._signal(step)
                faults = await self._finish(tasks)
                counts = await stop_traffic() if stop_traffic else {}
            finally:
                for each in (progress, *tasks):
                    each.cancel()
        return {
            **{name: counts[name] for name in TRAFFIC_COUNTS if name in counts},
            "steps": len(self._steps),
            "failed_steps": self._failed_steps,
            "cuts": sum(step.words[0] == "cut" and "--dry-run" not in step.words for step in self._steps),
            "plant_restarts": sum(step.words == ("kill", "plant") for step in self._steps),
            **recording.summary(),
            "audit_faults": faults,
        }

    async def _show_progress(self, on_progress: Callable[[int, int, str], None]) -> None:
        total = math.ceil(self._steps[-1].time)
        for second in range(1, total + 1):
            await asyncio.sleep(1)
            on_progress(second, total, f"{len(self._recording.log.outages):,} outages")

    async def _run(self, run_step: Callable[[Step], Awaitable[int | None]], step: Step) -> None:
        try:
            status = await run_step(step)
        except TwinpathError as error:
            log.error("line %d, %s: %s", step.line, step.text, error)
            status = 1
        self._failed_steps += bool(status)

    async def _signal(self, step: Step) -> None:
        """Kill, pause or resume a process.

        A killed process is started again at once, unless a later step resumes it.
        """
        verb, resume = step.words[0], self._resumes.get(step.line)
        if verb == "resume":
            self._stopped.pop(step.line).resume()
            return
        self._stopped[resume.line if resume else None] = process = self._stage.process(step.target)
        self._ever_stopped.append(process)
        if not process.is_running:
            log.error("line %d, %s: it is not running at that time", step.line, step.text)
            self._failed_steps += 1
        if step.words == ("kill", "plant"):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._recording.take_ongoing(), 0.05)
        process.pause() if verb == "pause" else process.kill(until_resumed=bool(resume))

    async def _finish(self, commands: list[asyncio.Task[None]]) -> int:
        """Take the outages as they are at the end. Then bring every process back, and count an audit's faults."""
        self._stage.process(("plant",)).resume()
        await self._recording.stop()
        for process in self._ever_stopped:
            process.resume()
        faults = []
        try:
            async with asyncio.timeout(SETTLE_SECONDS):
                await asyncio.gather(*commands)
                while (status := await self._client.status()).offline_nodes or not status.plant_connected:
                    await asyncio.sleep(0.1)
                faults = [fault.description for fault in (await self._client.audit()).faults]
                while self._recording.last_sequence < status.last_sequence:
                    await asyncio.sleep(0.02)
        except TimeoutError:
            faults.append(f"the lab did not settle within {SETTLE_SECONDS} s of the end")
        for fault in faults:
            log.error("%s", fault)
        return len(faults)
