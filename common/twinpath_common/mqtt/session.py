"""A connection to the broker that comes back by itself.

Nothing is kept for a peer that is away, and nothing is sent twice: the protocol above heals every loss.
"""

import asyncio
import logging
import random
import time
from collections.abc import Sequence
from typing import Protocol

from twinpath_common.mqtt.broker import Broker
from twinpath_common.mqtt.connection import Connection
from twinpath_common.mqtt.packets import Message

log = logging.getLogger(__name__)
FIRST_PAUSE, LONGEST_PAUSE = 0.05, 2.0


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
        self._connection: Connection | None = None

    @property
    def is_connected(self) -> bool:
        return self._connection is not None

    def publish(self, *messages: Message) -> None:
        """Send messages at once, in one write, or drop them if the broker is away."""
        if self._connection and messages:
            self._connection.publish(messages)

    async def run(self) -> None:
        """Stay connected until cancelled."""
        pause, told = FIRST_PAUSE, ""
        while True:
            started = time.monotonic()
            cause = await self._connect_and_serve()
            if time.monotonic() - started > LONGEST_PAUSE:
                pause, told = FIRST_PAUSE, ""
            if cause != told:
                log.warning("no connection to the broker at %s (%s); retrying", self._broker, told := cause)
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, LONGEST_PAUSE)

    async def _connect_and_serve(self) -> str:
        will = self._peer.last_word()
        connection = Connection(self._broker, self._topics, self._deliver)
        try:
            await connection.open(will)
            self._connection = connection
            self._peer.connected()
            return await connection.serve()
        except (OSError, ValueError) as error:
            return str(error)
        except asyncio.CancelledError:
            if self._connection:
                connection.publish([will] if will else [])
                await connection.leave()
            raise
        finally:
            connection.end("closed")
            if self._connection:
                self._connection = None
                self._peer.disconnected()

    def _deliver(self, message: Message) -> None:
        try:
            self._peer.received(message)
        except Exception:  # To hang up would send the will, and a retained message would come again at each return.
            log.exception("a message on %r could not be handled", message.topic)
