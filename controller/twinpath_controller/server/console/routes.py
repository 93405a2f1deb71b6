"""The console's routes. They go through the same checks and the same loop as gRPC calls."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from aiohttp import web
from google.protobuf import json_format

from twinpath.sdk.errors import AccessError, InputError
from twinpath.sdk.model import Connection
from twinpath.v1 import controller_pb2, resources_pb2
from twinpath_common.clock import clock
from twinpath_controller.server.console.state import brief, detail, network_state, outage_summary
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
        """The counts of requests, second by second, so that a page opens with its chart already drawn."""
        self._network: asyncio.Future[dict[str, Any]] | None = None

    def routes(self) -> list[web.RouteDef]:
        return [
            *(web.get(route, _file(path)) for route, path in PAGES.items()),
            web.get("/console/api/network", self._get_network),
            web.get("/console/api/state", self._get_state),
            web.post("/console/api/connect", self._connect),
            web.post("/console/api/release", self._release),
            web.post("/console/api/{change:cut|repair}", self._change_fibres),
        ]

    async def keep_history(self) -> None:
        while True:
            total = self._loop.metrics.total
            self._history.append((round(clock(), 1), total("routed"), total("blocked")))
            await asyncio.sleep(1)

    async def _get_network(self, request: web.Request) -> web.Response:
        self._network = self._network or asyncio.ensure_future(asyncio.to_thread(self._describe_network))
        return web.json_response(await asyncio.shield(self._network))

    def _describe_network(self) -> dict[str, Any]:
        from twinpath_controller.server.console.layout import lay_out  # networkx is slow to load.

        topology, index = self._validator.topology, self._validator.topology.node_index
        return {
            "name": topology.name,
            "wavelengths": topology.wavelengths,
            "protection": self._validator.protection,
            "nodes": [{"id": node, "x": x, "y": y} for node, (x, y) in zip(index, lay_out(topology), strict=True)],
            "links": [
                {"id": link.id, "a": index[link.a], "b": index[link.b], "km": link.km} for link in topology.links
            ],
        }

    async def _get_state(self, request: web.Request) -> web.Response:
        query, queries, plant = request.query, self._loop.control.queries, self._operator.plant

        def read() -> tuple[dict[str, Any], Connection | None]:
            status = self._status()
            fields = {field.name: getattr(status, field.name) for field in status.DESCRIPTOR.fields}
            state = network_state(queries, query.get("search", ""), "all" in query) | {
                "status": {
                    name: value if isinstance(value, str | int) else list(value) for name, value in fields.items()
                },
                "cut": sorted(plant.cut_links),
                "history": list(self._history),
                "outages": outage_summary(self._loop.metrics),
                "may_operate": self._may_operate(request),
            }
            return state, queries.connection(query.get("selected", ""))

        state, selected = await self._loop.ask(read)
        if selected:
            await plant.add_outages(selected)
        return web.json_response(state | {"selected": selected and detail(selected)})

    def _may_operate(self, request: web.Request) -> bool:
        try:
            self._access.check(request.headers.get("Authorization"), operator=True)
        except AccessError:
            return False
        return True

    async def _connect(self, request: web.Request) -> web.Response:
        create = self._validator.create(await _body(request, controller_pb2.CreateConnectionRequest()))
        connection, reason, *_ = await self._loop.call(create)
        return web.json_response({"reason": reason, "connection": connection and brief(connection)})

    async def _release(self, request: web.Request) -> web.Response:
        await self._loop.call(self._validator.release(await _body(request, controller_pb2.ReleaseConnectionRequest())))
        return web.json_response({})

    async def _change_fibres(self, request: web.Request) -> web.Response:
        change = self._operator.cut if request.match_info["change"] == "cut" else self._operator.repair
        done = await change(self._validator.failure(await _body(request, resources_pb2.Failure())))
        return web.json_response({"reported": done.reported})


async def _body(request: web.Request, message: Any) -> Any:
    try:
        return json_format.Parse(await request.read(), message)
    except (json_format.ParseError, ValueError) as error:
        raise InputError(f"the request is not valid: {str(error)[:200]}") from None


def _file(path: Path) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def serve(request: web.Request) -> web.Response:
        return web.Response(body=path.read_bytes(), content_type=TYPES[path.suffix], charset="utf-8")

    return serve
