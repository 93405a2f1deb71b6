"""The controller's MQTT session: it sends commands, receives reports, and refuses to run beside another controller."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

from google.protobuf.message import DecodeError

from twinpath.sdk.errors import TwinpathError
from twinpath.v1.agent_pb2 import Command, Presence
from twinpath_common.mqtt.broker import Broker
from twinpath_common.mqtt.session import Message, Session
from twinpath_common.mqtt.topics import Topics
from twinpath_controller.server.loop import ControlLoop
from twinpath_controller.server.packet_limit import PacketLimit
from twinpath_controller.store import DeposedError

log = logging.getLogger(__name__)

PROBE_INTERVAL, PROBE_SECONDS = 0.1, 1.5
"""A starting controller probes once for another, and for this long if the broker remembers one as online."""
UNANSWERED_PROBES = 4
HIGHEST_EPOCH = 2**62
MAX_UNKNOWN_NODES = 100
"""Unknown nodes are logged once each, up to this many."""


class SecondControllerError(TwinpathError):
    """Another controller has this topic prefix."""


def _presence(message: Message) -> Presence | None:
    try:
        presence = Presence.FromString(message.payload)
    except DecodeError:
        return None
    return presence if 0 < presence.epoch < HIGHEST_EPOCH else None


class _Probe:
    """Asks whether a controller is running. It has no will, which would overwrite that controller's presence."""

    def __init__(self, broker: Broker, topics: Topics, predecessor: int) -> None:
        self._topics, self._predecessor = topics, predecessor
        self.session = Session(broker, [topics.presence], self)
        self._connected = asyncio.Event()
        self.epoch = 0
        self._suspected = self._answered = False

    async def run_once(self) -> None:
        task = asyncio.create_task(self.session.run())
        try:
            await self._connected.wait()
            for _ in range(round(PROBE_SECONDS / PROBE_INTERVAL)):
                self.session.publish(Message(self._topics.probe, b"?"))
                await asyncio.sleep(PROBE_INTERVAL)
                if self._answered:
                    raise SecondControllerError(
                        f"another controller is running under the topic prefix {self._topics.prefix!r}; "
                        "stop it, or choose another --prefix"
                    )
                if not self._suspected:
                    break
        finally:
            task.cancel()
            await asyncio.wait([task])

    def will(self) -> None:
        return None

    def connected(self) -> None:
        self._connected.set()

    def disconnected(self) -> None:
        pass

    def received(self, message: Message) -> None:
        if (presence := _presence(message)) and presence.epoch != self._predecessor:
            self.epoch = max(self.epoch, presence.epoch)
            self._suspected = presence.online
            self._answered |= presence.online and not message.retain


class MqttLink:
    def __init__(self, broker: Broker, topics: Topics, loop: ControlLoop) -> None:
        self._broker, self._topics, self._loop, self._control = broker, topics, loop, loop.control
        self._session = Session(broker, [topics.presence, topics.probe, topics.all_reports], self)
        self._command_topics = {node: topics.command(node) for node in self._control.topology.ports}
        self._reporters = {topics.report(node): node for node in self._control.topology.ports}
        self._other_epoch = self._unechoed = 0
        self._echoed, self._limit = False, PacketLimit()
        self._unknown_topics: set[str] = set()
        self._fenced = asyncio.Event()
        self.on_connected: Callable[[], None] = lambda: None
        loop.send = self._send

    @property
    def is_connected(self) -> bool:
        """Whether the broker has echoed the controller's presence. An ACL may allow a login and drop its messages."""
        return self._session.is_connected and self._echoed

    def publish(self, *messages: Message) -> None:
        """Send messages, or drop them if the controller does not hold the store's lock."""
        if self._loop.holds_lock:
            self._session.publish(*messages)

    def resume(self) -> None:
        self.on_connected()
        self._announce()

    async def run(self, is_takeover: bool, predecessor: int) -> None:
        """Serve until cancelled. Raises `SecondControllerError` if another controller is there first, or takes over.

        A standby that takes over does not probe: the controller that the broker remembers is the one that it replaces.
        One that found the lock free probes, but takes no notice of the epoch of its `predecessor` on the same store.
        """
        if not is_takeover:
            probe = _Probe(self._broker, self._topics, predecessor)
            await probe.run_once()
            if probe.epoch >= self._control.queries.epoch():
                await self._take_epoch(probe.epoch + 1)
        task = asyncio.create_task(self._session.run())
        try:
            await self._guard(task)
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _guard(self, session: asyncio.Task[None]) -> None:
        """If agents follow a higher epoch, probe for that controller. If it does not answer, take an epoch above it."""
        unanswered = 0
        while not session.done():
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._fenced.wait(), 1.25 * self._control.queries.heartbeat)
            higher = self._control.take_higher_epoch()
            unanswered = unanswered + 1 if self._control.queries.epoch() < higher < HIGHEST_EPOCH else 0
            if self._fenced.is_set() or (unanswered and not self._loop.holds_lock):
                error = SecondControllerError if await self._loop.store.confirm_lock() else DeposedError
                raise error(f"a newer controller has taken over the topic prefix {self._topics.prefix!r}")
            self._repeat_announcement()
            if unanswered > UNANSWERED_PROBES:
                log.warning("agents follow a controller that has gone; taking an epoch above its own")
                await self._take_epoch(higher + 1)
            elif unanswered:
                self.publish(Message(self._topics.probe, b"?"))
        session.result()

    def _repeat_announcement(self) -> None:
        if self._session.is_connected and self._loop.holds_lock and not self._echoed:
            self._announce()
            self._unechoed += 1
            if self._unechoed == UNANSWERED_PROBES:
                log.warning(
                    "the broker drops what is sent to %s; check that its ACL allows this user and this --prefix",
                    self._topics.presence,
                )

    async def _take_epoch(self, epoch: int) -> None:
        await self._loop.ask(lambda: self._control.set_epoch(epoch))
        self._announce()

    def _send(self, commands: list[tuple[str, Command]]) -> None:
        now = time.monotonic()
        for node, command in commands:
            payload = command.SerializeToString()
            if self._limit.allows(node, command, len(payload), now):
                self.publish(Message(self._command_topics[node], payload))

    def _presence(self, online: bool) -> Message:
        presence = Presence(epoch=self._control.queries.epoch(), online=online)
        return Message(self._topics.presence, presence.SerializeToString(), retain=True)

    def _announce(self) -> None:
        self.publish(self._presence(online=True))

    def will(self) -> Message:
        return self._presence(online=False)

    def connected(self) -> None:
        log.info("connected to the broker at %s", self._broker)
        self._echoed, self._unechoed = False, 0
        self._control.broker_changed(True)
        self.resume()

    def disconnected(self) -> None:
        self._limit.hung_up(time.monotonic())
        self._control.broker_changed(False)

    def received(self, message: Message) -> None:
        if message.topic == self._topics.probe:
            self._announce()
        elif message.topic == self._topics.presence:
            self._read_presence(message)
        elif not message.retain:  # A report is never retained, so this one would be from another time.
            node = self._reporters.get(message.topic, "")
            if not node and message.topic not in self._unknown_topics and len(self._unknown_topics) < MAX_UNKNOWN_NODES:
                self._unknown_topics.add(message.topic)
                log.warning("an agent reports on %.300r, and the topology has no such node", message.topic)
            self._control.receive_report(node, message.payload)
            self._loop.wake()

    def _read_presence(self, message: Message) -> None:
        presence, ours = _presence(message), self._control.queries.epoch()
        if presence is None:
            self._control.count_garbled()
        elif presence.epoch > ours and presence.online:
            # One message may be stale. The other controller is alive if it answers a probe too.
            if (presence.epoch == self._other_epoch or not self._loop.holds_lock) and not message.retain:
                self._fenced.set()
            self._other_epoch = presence.epoch
            if not self._fenced.is_set():  # Each answer would bring another probe, and make every agent report.
                self.publish(Message(self._topics.probe, b"?"))
        elif presence.epoch < ours or not presence.online:
            self._announce()
        else:
            self._echoed = True
