"""The console's routes. They go through the same checks and the same loop as gRPC calls."""

import asyncio
import zlib
from collections import deque
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from aiohttp import web
from google.protobuf import json_format

from twinpath.sdk.errors import AccessError, InputError
from twinpath.sdk.model import Connection, Lightpath
from twinpath.v1 import controller_pb2, resources_pb2
from twinpath_common.clock import clock
from twinpath_controller.server.console.state import (
    blocking_by_place,
    brief,
    channel_letters,
    describe_network,
    detail,
    find_connections,
    on_link,
    outage_summary,
    recent_events,
)
from twinpath_controller.server.grpc.service import Service
from twinpath_controller.server.loop import ControlLoop

HISTORY_SECONDS = 600
STATIC = Path(__file__).with_name("static")
TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
PAGES = {
    "/" if path.name == "index.html" else f"/console/{path.name}": path
    for path in STATIC.iterdir()
    if path.suffix in TYPES
}


class Console:
    def __init__(self, loop: ControlLoop, service: Service) -> None:
        self._loop, self._validator, self._operator = loop, service.validator, service.operator
        self._access, self._status = service.access, service.status
        self._history: deque[tuple[float, int, int]] = deque(maxlen=HISTORY_SECONDS)
        """The counts of requests for each recent second, so that a new page can draw its chart at once."""
        self._network = b"", ""
        """A pickled topology, and its description."""

    async def keep_history(self) -> None:
        while True:
            total = self._loop.metrics.total
            self._history.append((round(clock(), 1), total("routed"), total("blocked")))
            await asyncio.sleep(1)

    async def get_network(self, request: web.Request) -> web.Response:
        if (topology := self._loop.pickled_topology) != self._network[0]:
            self._network = (
                topology,
                await self._loop.helper.call(describe_network, topology, self._validator.protection),
            )
        return web.json_response(text=self._network[1])

    async def get_state(self, request: web.Request) -> web.Response:
        query, queries, plant = request.query, self._loop.control.queries, self._operator.plant

        def read() -> tuple[dict[str, Any], Connection | None, dict[Lightpath, str]]:
            status, link = self._status(), query.get("link", "")
            fields = {field.name: getattr(status, field.name) for field in status.DESCRIPTOR.fields}
            state = {
                "status": {
                    name: value if isinstance(value, str | int) else list(value) for name, value in fields.items()
                },
                "events": recent_events(queries, self._loop.metrics, "all" in query),
                "marks": [mark._asdict() for mark in self._loop.metrics.marks],
                "topology": zlib.crc32(self._loop.pickled_topology),
                "link": on_link(queries, link) if link in self._validator.topology.link_index else None,
                "cut": sorted(plant.cut_links),
                "history": list(self._history),
                "outages": outage_summary(self._loop.metrics),
                "blocked": blocking_by_place(self._loop.metrics),
                "may_operate": self._may_operate(request),
            }
            selected = queries.connection(query.get("selected", ""))
            return state, selected, queries.roles(selected.id) if selected else {}

        state, selected, roles = await self._loop.ask(read)
        state["channels"] = await channel_letters(self._loop)
        state |= await find_connections(self._loop, query.get("search", ""))
        if selected:
            await plant.add_outages(selected)
        return web.json_response(state | {"selected": selected and detail(self._validator.topology, selected, roles)})

    def _may_operate(self, request: web.Request) -> bool:
        try:
            self._access.check(request.headers.get("Authorization"), operator=True)
        except AccessError:
            return False
        return True

    async def connect(self, request: web.Request) -> web.Response:
        create = self._validator.create(await _body(request, controller_pb2.CreateConnectionRequest()))
        answer = await self._loop.call(create)
        connection = answer.connection and brief(answer.connection)
        return web.json_response({"reason": answer.reason, "description": answer.description, "connection": connection})

    async def release(self, request: web.Request) -> web.Response:
        await self._loop.call(self._validator.release(await _body(request, controller_pb2.ReleaseConnectionRequest())))
        return web.json_response({})

    async def change_fibres(self, request: web.Request) -> web.Response:
        change = self._operator.cut if request.match_info["change"] == "cut" else self._operator.repair
        done = await change(self._validator.failure(await _body(request, resources_pb2.Failure())))
        return web.json_response({"reported": done.reported})

    async def change_drain(self, request: web.Request) -> web.Response:
        drain = self._validator.drained(await _body(request, controller_pb2.DrainLinkRequest()))
        if request.match_info["change"] == "undrain":
            await self._operator.undrain(drain)
            return web.json_response({})
        done = await self._operator.drain(drain)
        return web.json_response({"moved": len(done.moved_connection_ids), "stuck": len(done.stuck)})


API = (
    ("GET", "network", Console.get_network),
    ("GET", "state", Console.get_state),
    ("POST", "connect", Console.connect),
    ("POST", "release", Console.release),
    ("POST", "{change:cut|repair}", Console.change_fibres),
    ("POST", "{change:drain|undrain}", Console.change_drain),
)


def page_routes() -> list[web.RouteDef]:
    return [web.get(route, _file(path)) for route, path in PAGES.items()]


async def _body(request: web.Request, message: Any) -> Any:
    try:
        return json_format.Parse(await request.read(), message)
    except (json_format.ParseError, ValueError) as error:
        raise InputError(f"the request is not valid: {str(error)[:200]}") from None


def _file(path: Path) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def serve(request: web.Request) -> web.Response:
        return web.Response(body=path.read_bytes(), content_type=TYPES[path.suffix], charset="utf-8")

    return serve
