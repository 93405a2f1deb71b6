"""The controller's HTTP server, for /metrics and the console. One guard checks every request."""

from collections.abc import Awaitable, Callable, Collection

from aiohttp import web

from twinpath.sdk import errors
from twinpath.sdk.addresses import is_loopback
from twinpath_common.access import Access
from twinpath_controller.server.console.routes import API, PAGES, Console, page_routes
from twinpath_controller.server.role import Role

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
STATUSES = {
    errors.NotFoundError: 404,
    errors.ConflictError: 409,
    errors.InputError: 400,
    errors.ReadOnlyError: 403,
    errors.AccessError: 401,
    errors.NotAllowedError: 403,
    errors.UnavailableError: 503,
    errors.TwinpathError: 500,
}


def build_site(role: Role, access: Access, hosts: Collection[str]) -> web.Application:
    async def metrics(request: web.Request) -> web.Response:
        return web.Response(body=await role.scrape(), headers={"Content-Type": METRICS_TYPE})

    def on_leader(method: Callable[[Console, web.Request], Awaitable[web.Response]]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            async with role.call() as term:
                return await method(term.console, request)

        return handle

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            _check_host(request, hosts)
            if request.path != "/":  # Any site may link to the console's front page.
                _check_origin(request)
            # The page's own files need no token: they hold nothing about the network, and they ask the user for the
            # token.
            if request.path not in PAGES:
                access.check(request.headers.get("Authorization"), operator=request.method not in ("GET", "HEAD"))
            response = await handler(request)
        except errors.TwinpathError as error:
            status = next(code for kind, code in STATUSES.items() if isinstance(error, kind))
            challenge = {"WWW-Authenticate": "Bearer"} if status == 401 else {}
            body = {"error": str(error)} | ({"standby": True} if isinstance(error, errors.StandbyError) else {})
            response = web.json_response(body, status=status, headers=challenge)
        response.headers.update(HEADERS)
        return response

    site = web.Application(middlewares=[guard], client_max_size=2**16)
    site.add_routes([web.get("/metrics", metrics), *page_routes()])
    site.add_routes(web.route(verb, f"/console/api/{path}", on_leader(method)) for verb, path, method in API)
    return site


def _check_host(request: web.Request, hosts: Collection[str]) -> None:
    """Refuse unknown host names. Another site can point its name at this machine, but cannot forge this header."""
    given = request.headers.get("Host", "").lower()
    name = given[1:].partition("]")[0] if given.startswith("[") else given.partition(":")[0]
    own = (request.get_extra_info("sockname") or [""])[0]
    if not (is_loopback(name) or name == own or name in map(str.lower, hosts)):
        raise errors.NotAllowedError(
            "this controller is not known by that host name; if it should be, add it with --http-host"
        )


def _check_origin(request: web.Request) -> None:
    origin, site = request.headers.get("Origin"), request.headers.get("Sec-Fetch-Site", "none")
    foreign = origin is not None and origin.partition("://")[2].lower() != request.headers.get("Host", "").lower()
    # A form on another site cannot send JSON. A script there would need a CORS preflight, which is never answered.
    if (
        foreign
        or site not in ("same-origin", "none")
        or (request.method == "POST" and request.content_type != "application/json")
    ):
        raise errors.NotAllowedError("requests from other sites are refused")
