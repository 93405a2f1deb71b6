"""Applies the controller's `Access` to gRPC."""

from collections.abc import Awaitable, Callable
from typing import Any

import grpc

from twinpath.sdk.addresses import read_file
from twinpath.sdk.errors import AccessError
from twinpath_common.access import Access
from twinpath_controller.server.grpc.statuses import abort

OPEN_SERVICE = "/grpc.health.v1.Health/"
READS = {
    "GetConnection",
    "ListConnections",
    "ComputeRoute",
    "GetTopology",
    "ListLinkChannels",
    "GetStatus",
    "WatchRole",
    "WatchEvents",
    "AuditNetwork",
    "PredictFailure",
    "GetLight",
    "ServerReflectionInfo",
}
"""The methods that only read. All others need the operator's token, and so does any new method until it is listed."""


def credentials(access: Access) -> grpc.ServerCredentials | None:
    if not (access.tls_cert and access.tls_key):
        return None
    pair = read_file(access.tls_key, "TLS key"), read_file(access.tls_cert, "TLS certificate")
    authority = read_file(access.client_ca, "client CA") if access.client_ca else None
    return grpc.ssl_server_credentials([pair], authority, require_client_auth=authority is not None)


def authorization_of(metadata: Any) -> str | None:
    return next((str(value) for key, value in metadata or () if key == "authorization"), None)


class TokenCheck(grpc.aio.ServerInterceptor):
    def __init__(self, access: Access) -> None:
        self._access = access

    async def intercept_service(
        self, continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]], details: grpc.HandlerCallDetails
    ) -> Any:
        try:
            if not details.method.startswith(OPEN_SERVICE):
                operator = details.method.rpartition("/")[2] not in READS
                self._access.check(authorization_of(details.invocation_metadata), operator=operator)
        except AccessError as error:
            refusal = error

            async def refuse(requests: Any, context: Any) -> None:
                await abort(context, refusal)

            return grpc.stream_stream_rpc_method_handler(refuse)
        return await continuation(details)
