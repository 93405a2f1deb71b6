"""Connects a node agent to the broker and to its device."""

import asyncio
import functools
import logging
import random
import time
from collections.abc import Callable, Mapping

from twinpath_agents.node.device import Changes, Device, SimulatedDevice
from twinpath_agents.node.driver import Driver
from twinpath_agents.node.loop import FIRST_PAUSE, LONGEST_PAUSE, NodeLoop
from twinpath_agents.node.protocol import NodeAgent
from twinpath_agents.node.sync import Call
from twinpath_common.mqtt.broker import Broker
from twinpath_common.mqtt.session import Message, Session
from twinpath_common.mqtt.topics import Topics

log = logging.getLogger(__name__)
NO_TABLE_SECONDS = 30
Inputs = Mapping[str, Callable[[bytes], bool]]
"""For each topic, a function that takes a message, and returns False if it drops the message."""


class NodeRunner:
    """Runs one node. Each node has its own connection to the broker, so that each has its own last will."""

    def __init__(
        self, device: Device, broker: Broker, topics: Topics, timeout: float | None = None, inputs: Inputs | None = None
    ) -> None:
        """`inputs` are more topics to subscribe to. They come first, so their retained messages precede any table."""
        self.name, self.device, self._driver = device.node, device, Driver(device)
        self._simulated = device if isinstance(device, SimulatedDevice) else SimulatedDevice
        self.agent = NodeAgent(time.time_ns(), device.senses_receivers, self._simulated.keeps_table)
        self._loop, self._report_topic = NodeLoop(self.agent, self, timeout), topics.report(self.name)
        self._handlers: dict[str, Callable[[bytes], None]] = {
            **{topic: functools.partial(self._take_input, take) for topic, take in (inputs or {}).items()},
            topics.command(self.name): self.agent.on_command,
            topics.presence: self.agent.on_presence,
        }
        self._session = Session(broker, list(self._handlers), self)
        self._calls: set[asyncio.Task[None]] = set()
        self._fault: asyncio.Future[str] = asyncio.Future()
        self._is_running, self._may_open = False, asyncio.Event()

    async def run(self) -> None:
        """Serve until cancelled."""
        self._is_running = True
        self._loop.keep_ticking(random.random())
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._session.run())
                tasks.create_task(self._run_device())
                tasks.create_task(self._warn_if_no_table())
        finally:
            self._is_running = False
            if problem := await self._driver.close(self._loop.time_limit):
                self.warn(f"the device was not closed: {problem}")

    async def _warn_if_no_table(self) -> None:
        await asyncio.sleep(NO_TABLE_SECONDS)
        if self._session.is_connected and not self.agent.received[0] and not self._fault.done():
            log.warning("%s has had no table yet: is a controller running, with this node and prefix?", self.name)

    # The host of the `NodeLoop`.

    @property
    def switch_seconds(self) -> float:
        return self.device.switch_seconds

    @property
    def control_delay(self) -> float:
        return self._simulated.simulated_delay

    @property
    def poll_seconds(self) -> float | None:
        return self.device.poll_seconds

    def now(self) -> float:
        return time.monotonic()

    def later(self, seconds: float, action: Callable[[], object]) -> None:
        asyncio.get_running_loop().call_later(seconds, lambda: self._is_running and action())

    def open_device(self) -> None:
        self._may_open.set()

    def start_call(self, call: Call, changes: Changes | None) -> None:
        self._calls.add(task := asyncio.create_task(self._call(call, changes)))
        task.add_done_callback(self._calls.discard)

    def warn(self, text: str) -> None:
        log.warning("%s: %s", self.name, text)

    def publish(self, report: bytes) -> None:
        self._session.publish(Message(self._report_topic, report))

    def fail(self, cause: str) -> None:
        if not self._fault.done():
            self._fault.set_result(cause)
            self._loop.failed(cause)

    # The device.

    async def _run_device(self) -> None:
        pause, logged = FIRST_PAUSE, ""
        await self._may_open.wait()
        while True:
            self._fault, started = asyncio.Future(), time.monotonic()
            watcher = asyncio.create_task(self._watch_light())
            self._loop.await_light()
            try:
                cause = await asyncio.shield(self._fault)
            finally:
                for task in (tasks := {watcher, *self._calls}):
                    task.cancel()
                await asyncio.wait(tasks, timeout=LONGEST_PAUSE)
            if time.monotonic() - started > self._loop.time_limit + LONGEST_PAUSE * 2:
                pause, logged = FIRST_PAUSE, ""
            if cause != logged:
                log.warning("the device of %s has failed (%s); retrying", self.name, logged := cause)
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

    async def _watch_light(self) -> None:
        fault = self._fault
        try:
            self._driver.tell_network(self.agent.grid, self.agent.links)
            async for light in self.device.light():
                if fault.done():
                    return
                self.agent.sync.may_overlap = self.device.overlaps_changes
                self.agent.light_is_instant = self._simulated.light_is_instant
                self._loop.light(light)
            cause = "it stopped reporting light"
        except Exception as error:
            cause = str(error) or type(error).__name__
        if not fault.done():
            self.fail(cause)

    async def _call(self, call: Call, changes: Changes | None) -> None:
        fault, table, refusal = self._fault, None, ""
        try:
            if changes:
                refusal = await self._driver.apply(changes)
            else:
                self._driver.tell_network(self.agent.grid, self.agent.links)  # A read follows each whole table.
                table = await self._driver.read()
            if not fault.done():
                self._loop.refused(call, refusal) if refusal else self._loop.returned(call, table)
        except Exception as error:
            if not fault.done():
                self.fail(str(error) or type(error).__name__)

    def _take_input(self, take: Callable[[bytes], bool], payload: bytes) -> None:
        self.agent.dropped += not take(payload)

    # The broker.

    def will(self) -> Message:
        return Message(self._report_topic, self.agent.begin_session().SerializeToString())

    def connected(self) -> None:
        log.info("%s is connected to the broker", self.name)
        self._loop.send_report()

    def disconnected(self) -> None:
        """The table stays as it is, and protection switching goes on."""

    def received(self, message: Message) -> None:
        if handler := self._handlers.get(message.topic):
            self._loop.received(handler, message.payload)
