"""The plant's listener: a WebSocket for each node's device, and calls from the controller and from operators."""

import asyncio
import contextlib
import logging
import math
from collections import defaultdict
from http import HTTPStatus

import msgspec
from websockets.asyncio.server import ServerConnection, broadcast
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request as Handshake
from websockets.http11 import Response

from twinpath.sdk.errors import AccessError, TwinpathError, unknown
from twinpath_agents.node import plant_device as device
from twinpath_agents.node.device import RefusedError
from twinpath_agents.plant.plant import Plant
from twinpath_common.access import Access
from twinpath_common.clock import clock
from twinpath_common.plant import messages

log = logging.getLogger(__name__)
HOLD_SECONDS = 0.03
"""The longest that other notices wait for nodes that are about to switch."""
_encode = msgspec.msgpack.Encoder().encode
_decode_request, _decode_call = (
    msgspec.msgpack.Decoder(device.Request).decode,
    msgspec.msgpack.Decoder(messages.Call).decode,
)


class PlantServer:
    def __init__(self, plant: Plant, access: Access) -> None:
        self._plant, self._optics, self._access = plant, plant.optics, access
        self._devices: dict[str, ServerConnection] = {}
        self._results: defaultdict[ServerConnection, list[device.Result]] = defaultdict(list)
        self._switching: set[str] = set()
        self._hold_until = 0.0
        self._timer: tuple[float, asyncio.TimerHandle] | None = None

    def check_token(self, socket: ServerConnection, handshake: Handshake) -> Response | None:
        try:
            self._access.check(_authorization(handshake), operator=handshake.path == device.PATH)
        except AccessError as error:
            return socket.respond(HTTPStatus.UNAUTHORIZED, str(error))
        return None

    async def handle(self, socket: ServerConnection) -> None:
        assert socket.request
        try:
            with contextlib.suppress(ConnectionClosed):
                await (self._serve_device if socket.request.path == device.PATH else self._serve_calls)(socket)
        except msgspec.DecodeError as error:
            log.warning("a client sent a message that is not the plant's (%.200r)", str(error))

    def _send_notices(self) -> None:
        """Tell the devices what has changed.

        Simulated agents share a few cores, which real nodes do not. So the nodes that are about to switch are told
        first, and the others are told once those have switched.
        """
        optics, switching = self._optics, self._switching
        for node in [node for node, urgent in optics.unreported.items() if urgent]:
            if self._notify(node):
                self._hold_until = self._hold_until if switching else optics.now + HOLD_SECONDS
                switching.add(node)
        due = optics.next_event()
        if switching and optics.now < self._hold_until:
            due = min(due or math.inf, self._hold_until)
        else:
            switching.clear()
            for node in list(optics.unreported):
                self._notify(node)
            while self._results:
                socket, results = self._results.popitem()
                broadcast([socket], _encode(device.Notice(None, results)))
        if due is not None and not (self._timer and self._timer[0] <= due):
            if self._timer:
                self._timer[1].cancel()
            self._timer = due, asyncio.get_running_loop().call_later(due - clock(), self._on_timer)

    def _notify(self, node: str) -> bool:
        light = self._optics.take_light(node)
        if socket := self._devices.get(node):
            broadcast([socket], _encode(device.Notice(light, self._results.pop(socket, []))))
        return socket is not None

    def _on_timer(self) -> None:
        self._timer = None
        self._optics.advance(clock())
        self._send_notices()

    async def _serve_device(self, socket: ServerConnection) -> None:
        optics, attach = self._optics, msgspec.msgpack.decode(await socket.recv(decode=False), type=device.Attach)
        if (node := attach.node) not in (nodes := self._plant.layout.control_delays):
            await socket.send(_encode(device.Attached(f"the plant has an {unknown('node', node, nodes)}")))
            return
        if earlier := self._devices.get(node):
            earlier.transport.abort()
        self._devices[node] = socket
        try:
            seconds, layout = optics.switch_time + optics.select_time, self._plant.layout
            attached = device.Attached("", seconds, layout.control_delays[node], layout.light_is_instant)
            broadcast([socket], _encode(attached))
            optics.advance(clock())
            optics.attach(node, attach.last_table)
            while self._devices.get(node) is socket:
                self._send_notices()
                self._start(socket, node, _decode_request(await socket.recv(decode=False)))
        finally:
            if self._devices.get(node) is socket:
                del self._devices[node]

    def _start(self, socket: ServerConnection, node: str, request: device.Request) -> None:
        def done(error: Exception | None) -> None:
            self._results[socket].append(device.Result(number, str(error or ""), None, isinstance(error, RefusedError)))

        optics, number = self._optics, request.number
        optics.advance(clock())
        if request.changes:
            if request.changes.select:
                self._switching.discard(node)
            optics.apply(node, request.changes, done)
        else:
            optics.read(node, lambda table: self._results[socket].append(device.Result(number, "", table)))

    async def _serve_calls(self, socket: ServerConnection) -> None:
        assert socket.request
        while True:
            call = _decode_call(await socket.recv(decode=False))
            try:
                self._access.check(_authorization(socket.request), operator=isinstance(call, messages.Change))
                answer = self._plant.answer(call, clock)
            except TwinpathError as error:
                answer = messages.Refusal(type(error).__name__, str(error))
            self._send_notices()
            if isinstance(call, messages.SetCut) and isinstance(answer, messages.Cuts):
                log.info("%s %s", "cut" if call.cut else "repaired", ", ".join(answer.links))
            await socket.send(_encode(answer))


def _authorization(handshake: Handshake) -> str | None:
    return next(iter(handshake.headers.get_all("Authorization")), None)
