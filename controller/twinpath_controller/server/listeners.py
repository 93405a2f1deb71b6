"""Opens the gRPC and HTTP ports."""

from typing import Any

import grpc
from aiohttp import web
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from twinpath.sdk.addresses import join_address, split_address
from twinpath.sdk.errors import TwinpathError
from twinpath.sdk.limits import MAX_MESSAGE_BYTES
from twinpath.v1 import controller_pb2_grpc
from twinpath_common.access import bind
from twinpath_controller.server.front import Front
from twinpath_controller.server.grpc import access
from twinpath_controller.server.role import SERVICES
from twinpath_controller.server.settings import Settings

GRPC_OPTIONS = [
    ("grpc.so_reuseport", 0),  # Otherwise a second controller would silently share the port.
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    # Keepalives show when a client's host has vanished, so that its stream-scoped connections are released.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
]


class _AlreadyEncoded(grpc.aio.ServerInterceptor):
    """Passes on a what-if's response, which the helper's process has encoded.

    Encoding it here would hold up the loop.
    """

    async def intercept_service(self, continuation: Any, handler_call_details: Any) -> Any:
        handler = await continuation(handler_call_details)
        if handler and handler_call_details.method.endswith("/PredictFailure"):
            return grpc.unary_unary_rpc_method_handler(handler.unary_unary, handler.request_deserializer)
        return handler


async def open_grpc(settings: Settings, front: Front, checks: Any) -> tuple[grpc.aio.Server, str]:
    interceptors = [access.TokenCheck(settings.access)] if settings.access.has_tokens else []
    server = grpc.aio.server(interceptors=[*interceptors, _AlreadyEncoded()], options=GRPC_OPTIONS)
    servicer: Any = front
    controller_pb2_grpc.add_ControllerServiceServicer_to_server(servicer, server)
    controller_pb2_grpc.add_PlantServiceServicer_to_server(servicer, server)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    reflection.enable_server_reflection([*SERVICES, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
    host, credentials = split_address(settings.listen)[0], access.credentials(settings.access)
    # Try the port first. If it is taken, gRPC would log a report of its own that gives no cause.
    with bind(settings.listen, "--listen", settings.any_port) as trial:
        address = join_address(host, trial.getsockname()[1])
    try:
        server.add_secure_port(address, credentials) if credentials else server.add_insecure_port(address)
    except RuntimeError:
        raise TwinpathError(f"cannot listen on {address}; choose another --listen") from None
    await server.start()
    return server, address


async def open_http(settings: Settings, site: web.Application) -> tuple[web.AppRunner, str]:
    listener, context = bind(settings.http, "--http", settings.any_port), settings.access.tls_context()
    runner = web.AppRunner(site, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    await web.SockSite(runner, listener, ssl_context=context).start()
    address = join_address(split_address(settings.http)[0], listener.getsockname()[1])
    return runner, f"{'https' if context else 'http'}://{address}"
