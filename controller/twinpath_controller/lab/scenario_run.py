"""Plays a scenario on a testbed, and records its events and outages."""

import asyncio
import contextlib
import json
import logging
import signal
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from twinpath.sdk.client import AsyncClient
from twinpath.sdk.errors import EventsMissedError, TwinpathError, UnavailableError
from twinpath.sdk.model import Event
from twinpath_common.clock import clock
from twinpath_common.plant.messages import Outage
from twinpath_controller.lab.children import Child
from twinpath_controller.lab.outage_log import OutageLog
from twinpath_controller.lab.scenario import Step, resumed_at
from twinpath_controller.lab.testbed import Testbed

log = logging.getLogger(__name__)
SETTLE_SECONDS = 60


class ScenarioRun:
    def __init__(self, testbed: Testbed, client: AsyncClient, outage_log: OutageLog, steps: list[Step]) -> None:
        self.testbed, self.client, self.outage_log, self.steps = testbed, client, outage_log, steps
        self.start = clock()
        self.events: list[Event] = []
        self.outages: list[Outage] = []
        self.failed_steps = 0
        self._last_sequence: int | None = None
        self._stopped: dict[tuple[str, ...], Child] = {}

    async def play(
        self, run_command: Callable[[Step], Awaitable[int | None]], traffic_flags: Sequence[str] | None
    ) -> dict[str, Any]:
        """Each step starts at its time, whether or not the one before has finished. Returns the summary."""
        self.outage_log.learn(await self.client.connections())
        self._last_sequence = (await self.client.status()).last_sequence
        followers = [asyncio.create_task(self._follow_events()), asyncio.create_task(self.outage_log.follow())]
        commands: list[asyncio.Task[None]] = []
        try:
            traffic = (
                await self.testbed.start_traffic([*traffic_flags, "--durable"], piped=True) if traffic_flags else None
            )
            self.start = clock()
            for step in self.steps:
                await asyncio.sleep(self.start + step.time - clock())
                print(f"{step.time:g} s  {step.text}", flush=True)
                if step.command:
                    commands.append(asyncio.create_task(self._command(run_command, step)))
                elif step.target:
                    self._signal(step)
            return await self._finish(commands, traffic)
        finally:
            for task in (*followers, *commands):
                task.cancel()

    async def _command(self, run_command: Callable[[Step], Awaitable[int | None]], step: Step) -> None:
        try:
            status = await run_command(step)
        except TwinpathError as error:
            log.error("line %d, %s: %s", step.line, step.text, error)
            status = 1
        self.failed_steps += bool(status)

    def _child(self, step: Step) -> Child:
        """The controller is the leader of the moment; but `resume` is for the process that was stopped."""
        testbed, kind = self.testbed, step.target[0]
        if step.words[0] != "resume":
            self._stopped[step.target] = testbed.agents[step.target[1]] if kind == "node" else getattr(testbed, kind)
        return self._stopped[step.target]

    def _signal(self, step: Step) -> None:
        """The lab starts a killed process again at once, unless a later step is to resume it."""
        child, verb = self._child(step), step.words[0]
        if verb == "kill":
            child.expected_to_die = True
            if resumed_at(self.steps, step) is not None:
                child.may_restart.clear()
        elif verb == "resume":
            child.may_restart.set()
        if verb != "resume" and not child.pid:
            log.error("line %d, %s: it is not running at that time", step.line, step.text)
            self.failed_steps += 1
        child.send_signal({"kill": signal.SIGKILL, "pause": signal.SIGSTOP, "resume": signal.SIGCONT}[verb])

    async def _finish(self, commands: list[asyncio.Task[None]], traffic: Child | None) -> dict[str, Any]:
        """Take the outages as they are at the end. Then bring every process back, to audit the network."""
        end, faults = clock(), []
        self.testbed.plant.send_signal(signal.SIGCONT)
        try:
            self.outages = (await self.outage_log.read())[0]
        except UnavailableError:
            self.outages = list(self.outage_log.outages)
        for child in (*self._stopped.values(), *self.testbed.controllers):
            child.send_signal(signal.SIGCONT)
        try:
            async with asyncio.timeout(SETTLE_SECONDS):
                await asyncio.gather(*commands)
                while (status := await self.client.status()).offline_nodes or not status.plant_connected:
                    await asyncio.sleep(0.1)
                faults = [fault.description for fault in (await self.client.audit()).faults]
                while (self._last_sequence or 0) < status.last_sequence:
                    await asyncio.sleep(0.02)
        except TimeoutError:
            faults.append(f"the lab did not settle within {SETTLE_SECONDS} s of the end")
        for fault in faults:
            log.error("%s", fault)
        self.outages = sorted((each for each in self.outages if each.start <= end), key=lambda each: each.start)
        return {
            **await _stop_traffic(traffic),
            "steps": len(self.steps),
            "failed_steps": self.failed_steps,
            "outage_ms": self.outage_log.summary(self.outages),
            "misconnections": self.outage_log.misconnections,
            "audit_faults": len(faults),
        }

    async def _follow_events(self) -> None:
        """A controller that restarts has lost its events, so take the new one's from its first."""
        while True:
            with contextlib.suppress(UnavailableError):
                try:
                    async for event in self.client.watch(after=self._last_sequence):
                        self._last_sequence = event.sequence
                        self.events.append(event)
                        self.outage_log.learn(filter(None, [event.connection]))
                except EventsMissedError:
                    self._last_sequence = (await self.client.status()).oldest_sequence
                    self.outage_log.learn(await self.client.connections())


async def _stop_traffic(traffic: Child | None) -> dict[str, Any]:
    if not (traffic and traffic.process and traffic.process.stdout):
        return {}
    traffic.send_signal(signal.SIGTERM)
    line = await traffic.process.stdout.readline()
    tally = json.loads(line) if line else {}
    return {name: tally[name] for name in ("offered", "blocked", "blocking", "blocked_by", "failed") if name in tally}
