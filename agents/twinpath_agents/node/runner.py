"""Puts a node agent on the broker."""

import asyncio
import logging
import time

from twinpath.v1.agent_pb2 import Report
from twinpath_agents.node.protocol import NodeAgent
from twinpath_common.mqtt.broker import Broker
from twinpath_common.mqtt.session import Message, Session
from twinpath_common.mqtt.topics import Topics

log = logging.getLogger(__name__)
LONELY_SECONDS = 30


class NodeRunner:
    """One node, with a connection of its own, so that it has a will of its own."""

    def __init__(self, name: str, broker: Broker, topics: Topics) -> None:
        self.name = name
        self.agent = NodeAgent(boot=time.time_ns())
        self._report_topic = topics.report(name)
        # The plant comes first, so that cuts are known before any table is acknowledged.
        self._handlers = {
            topics.plant(name): self.agent.on_fibres,
            topics.command(name): self.agent.on_command,
            topics.presence: self.agent.on_presence,
        }
        self._session = Session(broker, list(self._handlers), self)
        self._last_report = 0.0

    async def run(self) -> None:
        """Serve until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._session.run())
            tasks.create_task(self._warn_if_lonely())
            while True:
                await asyncio.sleep(self.agent.heartbeat_seconds / 2)
                if time.monotonic() - self._last_report > self.agent.heartbeat_seconds / 2:
                    self._send(self.agent.report())

    async def _warn_if_lonely(self) -> None:
        await asyncio.sleep(LONELY_SECONDS)
        if self._session.is_connected and not self.agent.epoch:
            log.warning("%s has had no table yet: is a controller running, with this node and prefix?", self.name)

    def will(self) -> Message:
        return Message(self._report_topic, self.agent.begin_session().SerializeToString())

    def connected(self) -> None:
        log.info("%s is connected to the broker", self.name)
        self._send(self.agent.report())

    def disconnected(self) -> None:
        """The table stays as it is: light keeps flowing without a controller."""

    def received(self, message: Message) -> None:
        handler = self._handlers.get(message.topic)
        if handler and (report := handler(message.payload)):
            self._send(report)

    def _send(self, report: Report) -> None:
        self._last_report = time.monotonic()
        self._session.publish(Message(self._report_topic, report.SerializeToString()))
