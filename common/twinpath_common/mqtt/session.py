"""An MQTT session on aiomqtt that reconnects by itself.

Messages go at QoS 0 on clean sessions, so none is stored or sent twice: the agent protocol recovers from every loss.
"""

import asyncio
import contextlib
import logging
import math
import random
import secrets
import socket
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import aiomqtt

from twinpath_common.mqtt.broker import Broker
from twinpath_common.mqtt.workarounds import install_hooks, socket_error_logger

log = logging.getLogger(__name__)
FIRST_PAUSE, LONGEST_PAUSE = 0.05, 2.0
KEEPALIVE_SECONDS = 5
ANSWER_SECONDS = 4.0
CLOSING_STEP_SECONDS = 0.3
"""The limit on each step of closing: sending what is queued, sending the will, and disconnecting."""
CONCURRENT_PUBLISHES = 64
"""Each publish that waits for a full socket costs aiomqtt time in proportion to their number, so the rest queue."""
MAX_UNSENT_BYTES, TASK_BYTES = 64 * 2**20, 2_048
"""The memory that unsent messages may take, and what each takes beside its payload."""
SLOWEST_BYTES_PER_SECOND = 100_000
SUBSCRIPTION_REFUSED = 0x80
CAUSES = {
    "Operation timed out": "it does not answer",
    "Keep alive timeout": "it does not answer",
    "Unspecified error": "it hung up",
}
"""What is logged in place of aiomqtt's error messages."""


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Peer(Protocol):
    """The user of a `Session`. Its methods run on the event loop, and must not block."""

    def will(self) -> Message | None:
        """Return the will of the connection about to be made. It is also published on a clean stop."""

    def connected(self) -> None: ...

    def disconnected(self) -> None: ...

    def received(self, message: Message) -> None: ...


class _NoPeer:
    def will(self) -> None: ...

    def connected(self) -> None: ...

    def disconnected(self) -> None: ...

    def received(self, message: Message) -> None: ...


class Session:
    def __init__(self, broker: Broker, topics: Sequence[str], peer: Peer) -> None:
        self._broker, self._topics, self._peer = broker, topics, peer
        self._connection: _Connection | None = None
        self._last_address = ""
        self._serving: set[asyncio.Task[None]] = set()

    @property
    def is_connected(self) -> bool:
        return self._connection is not None

    def detach(self) -> None:
        """Tell the peer nothing more. Call it before cancelling `run`, if the peer goes on with another session."""
        self._peer = _NoPeer()

    def publish(self, *messages: Message) -> None:
        """Queue messages to be sent in order, or drop them if the broker is not connected."""
        if self._connection:
            for message in messages:
                self._connection.publish(message)

    async def run(self) -> None:
        """Stay connected until cancelled. Then publish the will and disconnect, within a second."""
        install_hooks(asyncio.get_running_loop())
        pause, logged = FIRST_PAUSE, ""
        try:
            while True:
                started = time.monotonic()
                cause = await self._connect_once()
                if time.monotonic() - started > LONGEST_PAUSE:
                    pause, logged = FIRST_PAUSE, ""
                if cause != logged:
                    log.warning("no connection to the broker at %s (%s); retrying", self._broker, logged := cause)
                await asyncio.sleep(pause * random.uniform(0.5, 1))
                pause = min(2 * pause, LONGEST_PAUSE)
        finally:
            if self._serving:
                await asyncio.wait(self._serving, timeout=3 * CLOSING_STEP_SECONDS)

    async def _connect_once(self) -> str:
        """Try each of the broker's addresses until one lets us in. Return why that ended, or why none did."""
        try:
            addresses = await self._broker.addresses()
        except (OSError, UnicodeError) as error:
            return _cause(error)
        causes = []
        for broker in sorted(addresses, key=lambda each: each.host != self._last_address):
            self._last_address = ""
            causes.append(await self._use(broker))
            if self._last_address:
                return causes[-1]
        return "; ".join(dict.fromkeys(causes))

    async def _use(self, broker: Broker) -> str:
        """Use one connection until it ends, and return the cause. It finishes closing in the background."""
        connection = _Connection(broker, self._peer.will(), lambda message: self._peer.received(message))
        task = asyncio.create_task(connection.serve(self._topics))
        self._serving.add(task)
        task.add_done_callback(self._serving.discard)
        try:
            if await connection.await_login():
                self._connection, self._last_address = connection, broker.host
                self._peer.connected()
            return await asyncio.shield(connection.ended)
        finally:
            connection.end("stopped")
            if self._connection:
                self._connection = None
                self._peer.disconnected()


async def publish_once(broker: Broker, message: Message) -> None:
    """Send one message on a connection of its own. A failure is not reported."""
    with contextlib.suppress(OSError, UnicodeError):
        for address in await broker.addresses():
            connection = _Connection(address, None, lambda received: None)
            task = asyncio.create_task(connection.serve(()))
            try:
                if has_connected := await connection.await_login():
                    await connection.send(message, ANSWER_SECONDS + len(message.payload) / SLOWEST_BYTES_PER_SECOND)
            finally:
                connection.end("done")
                await asyncio.wait([task])
            if has_connected:
                return


class _Connection:
    """One aiomqtt client, from login to close. Stop it with `end`: aiomqtt leaks a socket if a login is cancelled."""

    def __init__(self, broker: Broker, will: Message | None, on_message: Callable[[Message], None]) -> None:
        self._will, self._on_message = will, on_message
        self.subscribed: asyncio.Future[None] = asyncio.Future()
        self.ended: asyncio.Future[str] = asyncio.Future()
        self._sending: dict[asyncio.Task[None], int] = {}
        self._unsent_bytes = 0
        deliver = self._deliver

        class Inbox(asyncio.Queue[aiomqtt.Message]):
            """Delivers each message as it is read. Iterating over `Client.messages` would cost a task for each."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                deliver(Message(item.topic.value, item.payload, item.retain))

        self._client = aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.user,
            password=broker.password,
            tls_context=broker.tls,
            identifier=f"twinpath{secrets.token_hex(7)}",  # Fresh, so that no process takes over another's connection.
            will=aiomqtt.Will(will.topic, will.payload, retain=will.retain) if will else None,
            keepalive=KEEPALIVE_SECONDS,
            timeout=ANSWER_SECONDS,
            max_concurrent_outgoing_calls=CONCURRENT_PUBLISHES,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],  # Or a round trip takes tens of milliseconds.
            queue_type=Inbox,
            logger=socket_error_logger(lambda error: self.end(_cause(error))),
        )

    async def await_login(self) -> bool:
        """Wait until it has logged in and subscribed, or has ended. Return whether it can be used."""
        outcomes: list[asyncio.Future[Any]] = [self.subscribed, self.ended]
        await asyncio.wait(outcomes, return_when=asyncio.FIRST_COMPLETED)
        return not self.ended.done()

    def end(self, cause: str) -> None:
        if not self.ended.done():
            self.ended.set_result(cause)

    def publish(self, message: Message) -> None:
        if self._unsent_bytes > MAX_UNSENT_BYTES:
            self.end("it has stopped reading")
        elif not self.ended.done():
            task, size = asyncio.create_task(self.send(message, math.inf)), len(message.payload) + TASK_BYTES
            self._sending[task] = size
            self._unsent_bytes += size
            task.add_done_callback(self._sent)

    async def serve(self, topics: Sequence[str]) -> None:
        """Log in, subscribe, and close once `ended` is set. Every failure sets it."""
        try:
            await self._client.__aenter__()
        except Exception as error:
            self.end(_cause(error))
            await self._disconnect()  # After a timeout the socket is open, and the broker may yet accept the login.
            return
        watcher, subscriber = asyncio.create_task(self._watch()), asyncio.create_task(self._subscribe(topics))
        await asyncio.shield(self.ended)
        if self._sending:
            await asyncio.wait(self._sending, timeout=CLOSING_STEP_SECONDS)
        for task in self._sending:
            task.cancel()
        if self._will:  # The broker discards the will of a client that disconnects in good order.
            await self.send(self._will, CLOSING_STEP_SECONDS)
        await self._disconnect()
        subscriber.cancel()
        await asyncio.wait([watcher, subscriber])

    async def _subscribe(self, topics: Sequence[str]) -> None:
        try:
            codes = await self._client.subscribe([(topic, 0) for topic in topics]) if topics else ()
        except (aiomqtt.MqttError, ValueError) as error:
            self.end(_cause(error))
            return
        if any(code == SUBSCRIPTION_REFUSED for code in codes):
            self.end("it refused a subscription")
        self.subscribed.set_result(None)

    async def _watch(self) -> None:
        """Notice a disconnection. The queue stays empty, so waiting for a message can only raise."""
        try:
            await anext(self._client.messages)
        except aiomqtt.MqttError as error:
            self.end(_cause(error.__cause__ or error))

    async def send(self, message: Message, timeout: float) -> None:
        try:
            await self._client.publish(message.topic, message.payload, retain=message.retain, timeout=timeout)
        except (aiomqtt.MqttError, ValueError) as error:
            self.end(_cause(error))

    def _sent(self, task: asyncio.Task[None]) -> None:
        self._unsent_bytes -= self._sending.pop(task)

    async def _disconnect(self) -> None:
        """If the broker is not reading, this gives up, and the keepalive closes the socket later."""
        self._client.timeout = CLOSING_STEP_SECONDS
        with contextlib.suppress(aiomqtt.MqttError):
            await self._client.__aexit__(None, None, None)

    def _deliver(self, message: Message) -> None:
        try:
            if not self.ended.done():
                self._on_message(message)
        except Exception:  # Reconnecting would send the will, and fetch the same retained message again.
            log.exception("a message on %r could not be handled", message.topic)


def _cause(error: BaseException) -> str:
    text = str(error).rpartition("] ")[2] if isinstance(error, aiomqtt.MqttCodeError) else str(error)
    return CAUSES.get(text, text)
