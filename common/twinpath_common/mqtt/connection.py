"""One connection to a broker, from its login to its end."""

import asyncio
import secrets
from collections.abc import Callable, Iterable, Sequence
from typing import cast

from twinpath_common.mqtt import packets
from twinpath_common.mqtt.broker import Broker
from twinpath_common.mqtt.packets import Message

KEEPALIVE_SECONDS = 5
SILENT_PINGS = 3
"""Silence is counted in pings, not by the clock, so that a pause of our own is not held against the broker."""
OPEN_SECONDS, GOODBYE_SECONDS = 10.0, 0.5
MAX_UNSENT_BYTES = 64 * 2**20
SILENT = "it does not answer"


class Connection(asyncio.Protocol):
    def __init__(self, broker: Broker, topics: Sequence[str], on_message: Callable[[Message], None]) -> None:
        self._broker, self._topics, self._on_message = broker, topics, on_message
        self._loop = asyncio.get_running_loop()
        self._subscribed: asyncio.Future[str] = self._loop.create_future()
        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._transport: asyncio.Transport | None = None
        self._received = bytearray()
        self._pings = 0

    async def open(self, will: Message | None) -> None:
        """Log in and subscribe, or raise `OSError` or `ValueError` with the cause."""
        broker = self._broker
        # A fresh id each time, so that two processes never take over each other's connection.
        login = packets.connect(
            f"twinpath{secrets.token_hex(7)}", KEEPALIVE_SECONDS, will, broker.user, broker.password
        )
        try:
            async with asyncio.timeout(OPEN_SECONDS):
                # The event loop sets TCP_NODELAY, without which a round trip would take tens of milliseconds.
                await self._loop.create_connection(lambda: self, broker.host, broker.port, ssl=broker.tls)
                self._write(login)
                await asyncio.wait([self._subscribed, self._ended], return_when=asyncio.FIRST_COMPLETED)
        except TimeoutError:
            raise ConnectionError(SILENT) from None
        except ConnectionResetError as error:  # From a TLS handshake, it has no text.
            raise ConnectionError(_cause(error)) from None
        if self._ended.done():
            raise ConnectionError(self._ended.result())

    async def serve(self) -> str:
        """Keep the connection alive. Return why it ended."""
        while True:
            await asyncio.wait([self._ended], timeout=KEEPALIVE_SECONDS / 2)
            if self._pings == SILENT_PINGS:
                self.end(SILENT)
            if self._ended.done():
                return self._ended.result()
            self._pings += 1
            self._write(packets.PINGREQ)

    def publish(self, messages: Iterable[Message]) -> None:
        try:
            self._write(b"".join(map(packets.publish, messages)))
        except ValueError as error:
            self.end(str(error))

    async def leave(self) -> None:
        """Tell the broker not to send the will, and give it a moment to read what was sent and hang up."""
        self._on_message = lambda message: None
        self._write(packets.DISCONNECT)
        await asyncio.wait([self._ended], timeout=GOODBYE_SECONDS)

    def end(self, why: str) -> None:
        transport, self._transport = self._transport, None
        if not self._ended.done():
            self._ended.set_result(why)
        if transport:
            transport.abort()

    def _write(self, data: bytes) -> None:
        if self._transport and not self._transport.is_closing():
            if self._transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
                self.end("it has stopped reading")
            else:
                self._transport.write(data)

    # The event loop calls these.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._transport = None
        self.end(_cause(error))

    def data_received(self, data: bytes) -> None:
        self._pings = 0
        self._received += data
        try:
            for kind, body in packets.take_packets(self._received):
                if kind & 0xF0 == packets.PUBLISH:
                    self._on_message(packets.read_message(kind, body))
                elif kind != packets.PINGRESP:
                    self._acknowledged(kind, body)
        except ValueError as error:
            self.end(str(error))

    def _acknowledged(self, kind: int, body: bytes) -> None:
        if refusal := packets.refusal(kind, body):
            self.end(refusal)
        elif kind == packets.CONNACK:
            self._write(packets.subscribe(self._topics))
        elif not self._subscribed.done():
            self._subscribed.set_result("")


def _cause(error: Exception | None) -> str:
    return str(error or "") or "it hung up"
