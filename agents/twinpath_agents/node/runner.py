"""Connects a node agent to the broker and to its device."""

import asyncio
import logging
import random
import time
from collections.abc import Callable

from twinpath_agents.node.device import Device
from twinpath_agents.node.memory_device import MemoryDevice
from twinpath_agents.node.protocol import NodeAgent
from twinpath_agents.node.sync import Call
from twinpath_agents.plant.device import PlantDevice
from twinpath_common.mqtt.broker import Broker
from twinpath_common.mqtt.session import Message, Session
from twinpath_common.mqtt.topics import Topics

log = logging.getLogger(__name__)
NO_TABLE_SECONDS = 30
BUSY_SECONDS = 0.1
"""If a command takes longer than this, the agent reports that it has it, so that it is not sent again."""
FIRST_PAUSE, LONGEST_PAUSE = 0.05, 1.0
DEVICE_TIMEOUT = 10.0


def time_limit(device: Device, timeout: float | None) -> float:
    """How long a call may take before the device counts as failed."""
    return timeout or DEVICE_TIMEOUT + 2 * device.switch_seconds


class NodeRunner:
    """One node. It has its own connection to the broker, so that the broker sends a last will for each node."""

    def __init__(self, device: Device, broker: Broker, topics: Topics, timeout: float | None = None) -> None:
        self.name, self.device, self._timeout = device.node, device, timeout
        self.agent = NodeAgent(time.time_ns(), device.senses_receivers, not isinstance(device, MemoryDevice))
        self._report_topic = topics.report(self.name)
        self._handlers: dict[str, Callable[[bytes], None]] = {}
        if isinstance(device, MemoryDevice):  # This topic is first, so that cuts are known before any table.
            self._handlers[topics.plant(self.name)] = self._on_fibres
        if isinstance(device, PlantDevice):
            device.last_table = self.agent.sync.table
        self._handlers |= {topics.command(self.name): self.agent.on_command, topics.presence: self.agent.on_presence}
        self._session = Session(broker, list(self._handlers), self)
        self._calls: dict[asyncio.Task[None], float] = {}
        """The device calls under way, and when each started."""
        self._last_report, self._reported, self._slowest = 0.0, (0, 0), 0.0
        self._busy_timer: asyncio.TimerHandle | None = None
        self._fault: asyncio.Future[str] = asyncio.Future()

    async def run(self) -> None:
        """Serve until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._session.run())
            tasks.create_task(self._run_device())
            tasks.create_task(self._warn_if_no_table())
            await asyncio.sleep(random.random() * self.agent.heartbeat_seconds / 2)  # So that nodes report in turn.
            while True:
                await asyncio.sleep(self.agent.heartbeat_seconds / 2)
                now = time.monotonic()
                limit = time_limit(self.device, self._timeout)
                if self._calls and now - min(self._calls.values()) > limit:
                    self._fail(f"it did not answer within {limit:g} s")
                self.agent.switch.tick()
                self.agent.report_due |= now - self._last_report > self.agent.heartbeat_seconds / 2
                self._act()

    async def _warn_if_no_table(self) -> None:
        await asyncio.sleep(NO_TABLE_SECONDS)
        if self._session.is_connected and not self.agent.received[0] and not self._fault.done():
            log.warning("%s has had no table yet: is a controller running, with this node and prefix?", self.name)

    def _act(self) -> None:
        """Start the device calls that the agent wants, and send its report if one is due."""
        while True:
            for call in self.agent.take_calls():
                self._calls[asyncio.create_task(self._call(call))] = time.monotonic()
            if not self.agent.report_due:
                break
            self._send_report()
        if self.agent.accepted > self._reported and not self._busy_timer:
            self._busy_timer = asyncio.get_running_loop().call_later(BUSY_SECONDS, self._report_if_busy)

    def _report_if_busy(self) -> None:
        self._busy_timer = None
        self.agent.report_due |= self.agent.accepted > self._reported
        self._act()

    # The device.

    async def _run_device(self) -> None:
        pause, logged = FIRST_PAUSE, ""
        while True:
            self._fault, started = asyncio.Future(), time.monotonic()
            watcher = asyncio.create_task(self._watch_light())
            self._calls[watcher] = started  # Until its first answer.
            try:
                cause = await asyncio.shield(self._fault)
            finally:
                tasks, self._calls = {watcher, *self._calls}, {}
                for task in tasks:
                    task.cancel()
            await asyncio.wait(tasks, timeout=LONGEST_PAUSE)
            if time.monotonic() - started > time_limit(self.device, self._timeout) + LONGEST_PAUSE * 2:
                pause, logged = FIRST_PAUSE, ""
            if cause != logged:
                log.warning("the device of %s has failed (%s); retrying", self.name, logged := cause)
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

    def _fail(self, cause: str) -> None:
        if not self._fault.done():
            self._fault.set_result(cause)
            self.agent.on_fault(cause[:500])
            self._act()

    async def _watch_light(self) -> None:
        fault, task = self._fault, asyncio.current_task()
        try:
            async for light in self.device.light():
                if fault.done():
                    return
                self._calls.pop(task, None)  # type: ignore[arg-type]
                self.agent.on_light(light)
                self._act()
            cause = "it stopped reporting light"
        except Exception as error:
            cause = str(error) or type(error).__name__
        if not fault.done():
            self._fail(cause)

    async def _call(self, call: Call) -> None:
        fault, table, self.device.grid = self._fault, None, self.agent.grid
        try:
            if call.changes:
                await self.device.apply(call.changes)
            elif (table := await self.device.read()) is None:
                raise TypeError("read() returned no table")
            if not fault.done():
                started = self._calls.pop(asyncio.current_task())  # type: ignore[arg-type]
                self._slowest = max(0.9 * self._slowest, time.monotonic() - started)
                self.agent.on_return(call, table)
                self._act()
        except Exception as error:
            if not fault.done():
                self._fail(str(error) or type(error).__name__)

    def _on_fibres(self, payload: bytes) -> None:
        assert isinstance(self.device, MemoryDevice)
        self.agent.dropped += not self.device.take_fibres(payload)

    # The broker.

    def will(self) -> Message:
        return Message(self._report_topic, self.agent.begin_session().SerializeToString())

    def connected(self) -> None:
        log.info("%s is connected to the broker", self.name)
        self._send_report()

    def disconnected(self) -> None:
        """The table stays as it is, and protection switching goes on."""

    def received(self, message: Message) -> None:
        self._after_control_delay(self._handle, message)

    def _handle(self, message: Message) -> None:
        if handler := self._handlers.get(message.topic):
            handler(message.payload)
            self._act()

    def _send_report(self) -> None:
        self._last_report, self._reported = time.monotonic(), self.agent.accepted
        if self._busy_timer:
            self._busy_timer.cancel()
            self._busy_timer = None
        self.agent.delay_seconds = 2 * self._control_delay() + max(self.device.switch_seconds, self._slowest)
        self._after_control_delay(
            self._session.publish, Message(self._report_topic, self.agent.report().SerializeToString())
        )

    def _control_delay(self) -> float:
        return self.device.control_delay if isinstance(self.device, PlantDevice) else 0.0

    def _after_control_delay(self, deliver: Callable[[Message], None], message: Message) -> None:
        if delay := self._control_delay():
            asyncio.get_running_loop().call_later(delay, deliver, message)
        else:
            deliver(message)
