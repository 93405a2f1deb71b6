"""A connection to the broker that comes back by itself.

Nothing is kept for a peer that is away, and nothing is sent twice: the protocol above heals every loss.
"""

import asyncio
import contextlib
import logging
import random
import secrets
import socket
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import aiomqtt

from twinpath.broker import Broker

log = logging.getLogger(__name__)
# aiomqtt warns whenever more than ten publishes are unacknowledged, which is normal here.
_QUIET = logging.getLogger(f"{__name__}.client")
_QUIET.setLevel(logging.CRITICAL)

QOS = 1
KEEPALIVE_SECONDS = 5
BACKOFF_SECONDS = (0.05, 2.0)
MAX_UNACKNOWLEDGED = 20_000


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Peer(Protocol):
    """What uses a `Session`. Its methods run on the event loop, and must not block."""

    def last_word(self) -> Message | None:
        """The will of the connection about to be made. It is also sent on a clean stop."""

    def connected(self) -> None: ...

    def disconnected(self) -> None: ...

    def received(self, message: Message) -> None: ...


class Session:
    def __init__(self, broker: Broker, topics: Sequence[str], peer: Peer) -> None:
        self._broker, self._topics, self._peer = broker, topics, peer
        self._client: aiomqtt.Client | None = None
        self._publishing: set[asyncio.Task[None]] = set()
        self.error = "not tried yet"
        """Why the last attempt to connect failed, or the last connection ended."""

    @property
    def is_connected(self) -> bool:
        return self._client is not None

    def publish(self, message: Message) -> None:
        """Send a message, in order, or drop it if the broker is away or far behind."""
        if self._client and len(self._publishing) < MAX_UNACKNOWLEDGED:
            task = asyncio.create_task(_publish(self._client, message))
            self._publishing.add(task)
            task.add_done_callback(self._publishing.discard)

    async def run(self) -> None:
        """Stay connected until cancelled."""
        pause = BACKOFF_SECONDS[0]
        while True:
            started = asyncio.get_running_loop().time()
            try:
                await self._connect_and_serve()
            except aiomqtt.MqttError as error:
                if (cause := str(error.__cause__ or error)) != self.error:
                    log.warning("no connection to the broker at %s (%s); retrying", self._broker, cause)
                self.error = cause
            if asyncio.get_running_loop().time() - started > BACKOFF_SECONDS[1]:
                pause = BACKOFF_SECONDS[0]
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, BACKOFF_SECONDS[1])

    async def _connect_and_serve(self) -> None:
        will = self._peer.last_word()
        async with self._new_client(will) as client:
            try:
                for topic in self._topics:
                    if any(getattr(code, "is_failure", False) for code in await client.subscribe(topic, QOS)):
                        raise aiomqtt.MqttError(f"it refused a subscription to {topic}")
                self._client, self.error = client, ""
                self._peer.connected()
                async for _ in client.messages:
                    pass  # Messages go straight to the peer; this only waits for the connection to end.
            except asyncio.CancelledError:
                if will:
                    await _publish(client, will, timeout=1)
                raise
            finally:
                was_connected, self._client = self.is_connected, None
                for task in self._publishing:
                    task.cancel()
                if was_connected:
                    self._peer.disconnected()

    def _new_client(self, will: Message | None) -> aiomqtt.Client:
        peer, broker = self._peer, self._broker

        class Direct(asyncio.Queue[aiomqtt.Message]):
            """aiomqtt's own queue costs two tasks a message, and either grows or drops."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                peer.received(Message(item.topic.value, item.payload, item.retain))

        return aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.user,
            password=broker.password,
            tls_context=broker.tls,
            # A fresh id each time, so that two processes never take over each other's connection.
            identifier=f"twinpath{secrets.token_hex(7)}",
            clean_session=True,
            will=aiomqtt.Will(will.topic, will.payload, QOS, will.retain) if will else None,
            keepalive=KEEPALIVE_SECONDS,
            timeout=2 * KEEPALIVE_SECONDS,
            max_inflight_messages=MAX_UNACKNOWLEDGED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            queue_type=Direct,
            logger=_QUIET,
        )


async def _publish(client: aiomqtt.Client, message: Message, timeout: float = float("inf")) -> None:
    with contextlib.suppress(aiomqtt.MqttError):
        await client.publish(message.topic, message.payload, QOS, message.retain, timeout=timeout)
