"""Connects to an optical plant."""

import asyncio
import ssl
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self, TypeVar

import msgspec
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from twinpath.sdk import errors
from twinpath.sdk.addresses import is_loopback, split_address
from twinpath.sdk.limits import MAX_MESSAGE_BYTES
from twinpath_common.plant import messages

T = TypeVar("T")
CALL_SECONDS = 5.0
_decode = msgspec.msgpack.Decoder(messages.Answer).decode


@dataclass(frozen=True)
class PlantAddress:
    address: str
    token: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        local = is_loopback(split_address(self.address)[0])
        if self.token and not (self.token.isascii() and self.token.isprintable()):
            raise errors.InputError("a token is one line of ASCII characters")
        if self.token and not (self.tls or local or self.insecure):
            raise errors.InputError(f"the token would travel to {self.address} in the clear; use TLS, or --insecure")

    async def open(self, path: str) -> ClientConnection:
        """Open a WebSocket to the plant. Raises `AccessError` or `UnavailableError`, with the cause."""
        try:
            return await connect(
                f"{'wss' if self.tls else 'ws'}://{self.address}{path}",
                ssl=self.tls,
                additional_headers={"Authorization": f"Bearer {self.token}"} if self.token else None,
                compression=None,
                proxy=None,
                open_timeout=CALL_SECONDS,
                close_timeout=0.2,
                max_size=4 * MAX_MESSAGE_BYTES,
            )
        except (OSError, EOFError, WebSocketException) as error:
            if isinstance(error, InvalidStatus) and error.response.status_code == 401:
                why = bytes(error.response.body).decode(errors="replace").strip()
                raise errors.AccessError(f"the plant at {self.address} refused: {why:.200}") from None
            cause = getattr(error, "strerror", None) or str(error) or "it does not answer"
            raise errors.UnavailableError(f"cannot reach a plant at {self.address} ({cause})") from None


class PlantClient:
    """A client that connects when a call needs it to. A call raises `UnavailableError` if the plant does not answer."""

    def __init__(self, plant: PlantAddress) -> None:
        self._plant, self.address = plant, plant.address
        self._socket: ClientConnection | None = None
        self._one_call = asyncio.Lock()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        if self._socket:
            await self._socket.close()

    async def set_cut(
        self, cut: bool, links: Collection[str] | None, nodes: Collection[str] = (), risks: Collection[str] = ()
    ) -> messages.Cuts:
        """Cut or repair fibres. If `links` is None, the call is for every link that is cut."""
        call = messages.SetCut(cut, list(links or ()), list(nodes), list(risks), all_cut=links is None)
        return await self._call(call, messages.Cuts)

    async def set_device_fault(self, call: messages.SetTransmitters | messages.SetForeign) -> messages.Cuts:
        return await self._call(call, messages.Cuts)

    async def light(self, numbers: list[int] | None = None) -> messages.Readings:
        return await self._call(messages.GetLight(numbers), messages.Readings)

    async def links(self, reload: bool = False) -> list[tuple[str, str, str]]:
        return (await self._call(messages.Reload() if reload else messages.GetLinks(), messages.Links)).links

    async def take_update(self, reader: str) -> messages.Update:
        return await self._call(messages.TakeUpdate(reader), messages.Update)

    async def _call(self, call: messages.Call, kind: type[T]) -> T:
        async with self._one_call:
            socket, self._socket = self._socket, None
            if socket is None or socket.close_code is not None:
                socket = await self._plant.open("/")
            try:
                async with asyncio.timeout(CALL_SECONDS):
                    await socket.send(msgspec.msgpack.encode(call))
                    answer = _decode(await socket.recv(decode=False))
                self._socket = socket
            except (OSError, WebSocketException, msgspec.DecodeError):
                raise errors.UnavailableError(f"the plant at {self.address} did not answer") from None
            finally:
                if self._socket is None:  # An answer that came late would be taken for the next call's.
                    socket.transport.abort()
        if isinstance(answer, messages.Refusal):
            raise getattr(errors, answer.error, errors.TwinpathError)(answer.message)
        assert isinstance(answer, kind)
        return answer
