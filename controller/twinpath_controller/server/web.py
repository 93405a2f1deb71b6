"""The controller's HTTP side."""

from collections.abc import Awaitable, Callable

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from twinpath.errors import AccessError
from twinpath_controller.server.access import Access
from twinpath_controller.server.loop import ControlLoop

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def build_site(loop: ControlLoop, access: Access) -> web.Application:
    async def metrics(request: web.Request) -> web.Response:
        try:
            access.check(request.headers.get("Authorization"), operator=False)
        except AccessError as error:
            raise web.HTTPUnauthorized(text=str(error), headers={"WWW-Authenticate": "Bearer"}) from None
        page = await loop.ask(lambda now: generate_latest(loop.metrics.registry))
        return web.Response(body=page, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    site = web.Application()
    site.router.add_get("/metrics", metrics)
    return site
