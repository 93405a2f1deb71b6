"""The controller's connections to the broker. `twinpath_controller.leadership` decides what is sent on them."""

import asyncio
from collections.abc import Coroutine
from typing import Any

from twinpath_common.mqtt.broker import Broker
from twinpath_common.mqtt.session import Message, Peer, Session, publish_once
from twinpath_common.mqtt.topics import Topics


class BrokerLink:
    def __init__(self, broker: Broker, topics: Topics) -> None:
        self._broker, self._topics = broker, [topics.presence, topics.probe, topics.all_reports]
        self._session: Session | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._apart: dict[str, asyncio.Task[None]] = {}

    def join(self, peer: Peer) -> None:
        """Start a new session. The previous session closes in the background, and passes on no more messages."""
        self._leave()
        self._session = Session(self._broker, self._topics, peer)
        self._spawn(self._session.run())

    def _leave(self) -> None:
        if self._session:
            self._session.detach()
        for task in self._tasks:
            if not task.cancelling():
                task.cancel()

    def _spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(job))
        task.add_done_callback(self._tasks.discard)
        return task

    def publish(self, *messages: Message) -> None:
        if self._session:
            self._session.publish(*messages)

    def publish_apart(self, message: Message) -> None:
        """Send a message over a separate MQTT connection.

        Drop it if its topic already has a message on its way there.
        """
        if (last := self._apart.get(message.topic)) is None or last.done():
            self._apart[message.topic] = self._spawn(publish_once(self._broker, message))

    async def close(self) -> None:
        self._leave()
        if self._tasks:
            await asyncio.wait(self._tasks)
