"""Who may do what: TLS, client certificates and bearer tokens, for gRPC and HTTP alike."""

import hmac
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

import grpc

from twinpath.sdk.addresses import is_loopback, read_file, split_address
from twinpath.sdk.errors import AccessError, InputError, ReadOnlyError
from twinpath.sdk.wire import status_of

OPEN_SERVICE = "/grpc.health.v1.Health/"
READS = {
    "GetConnection",
    "ListConnections",
    "ComputeRoute",
    "GetTopology",
    "ListLinkChannels",
    "GetStatus",
    "WatchEvents",
    "AuditNetwork",
    "PredictFailure",
    "ServerReflectionInfo",
}
"""Every other method needs an operator, so one that is added later is closed until it is listed here."""
MIN_TOKEN_LENGTH = 8


@dataclass(frozen=True)
class Access:
    tls_cert: str | None = None
    tls_key: str | None = None
    client_ca: str | None = None
    operator_token: str | None = field(default=None, repr=False)
    reader_token: str | None = field(default=None, repr=False)
    insecure: bool = False

    def __post_init__(self) -> None:
        if bool(self.tls_cert) != bool(self.tls_key) or (self.client_ca and not self.tls_cert):
            raise InputError("TLS needs both --tls-cert and --tls-key, and --tls-client-ca needs those two")
        for token in filter(None, (self.operator_token, self.reader_token)):
            if len(token) < MIN_TOKEN_LENGTH or not all("!" <= character <= "~" for character in token):
                raise InputError(f"a token is at least {MIN_TOKEN_LENGTH} printable ASCII characters, with no spaces")
        if self.operator_token and self.operator_token == self.reader_token:
            raise InputError("the operator's token and the read-only token are the same")
        self.http_context()

    @property
    def has_tokens(self) -> bool:
        return bool(self.operator_token or self.reader_token)

    def check_address(self, address: str) -> None:
        guarded = self.tls_cert and (self.has_tokens or self.client_ca)
        if not (is_loopback(split_address(address)[0]) or guarded or self.insecure):
            raise InputError(
                f"{address} is beyond loopback, so it needs TLS (--tls-cert, --tls-key) with a token or "
                "--tls-client-ca; or pass --insecure to let anyone who can reach it take control"
            )

    def check(self, authorization: str | None, *, operator: bool) -> None:
        """Raise `AccessError` unless an Authorization header allows reading or, if asked, operating."""
        if not self.has_tokens:
            return
        scheme, _, token = (authorization or "").partition(" ")
        given = token.strip().encode(errors="replace") if scheme.lower() == "bearer" else b""
        is_operator, is_reader = (
            bool(known) and hmac.compare_digest(given, (known or "").encode())
            for known in (self.operator_token, self.reader_token)
        )
        if not (is_operator or is_reader):
            raise AccessError("the token is wrong" if given else "this controller needs a token")
        if operator and not is_operator:
            raise ReadOnlyError("this token may only read; use an operator's token")

    def grpc_credentials(self) -> grpc.ServerCredentials | None:
        if not (self.tls_cert and self.tls_key):
            return None
        pair = read_file(self.tls_key, "TLS key"), read_file(self.tls_cert, "TLS certificate")
        authority = read_file(self.client_ca, "client CA") if self.client_ca else None
        return grpc.ssl_server_credentials([pair], authority, require_client_auth=authority is not None)

    def http_context(self) -> ssl.SSLContext | None:
        if not self.tls_cert:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self.tls_cert, self.tls_key, password="")
            if self.client_ca:
                context.load_verify_locations(self.client_ca)
                context.verify_mode = ssl.CERT_REQUIRED
        except OSError as error:
            files = ", ".join(filter(None, (self.tls_cert, self.tls_key, self.client_ca)))
            raise InputError(f"cannot load the TLS files ({files}): {error.strerror or error}") from None
        return context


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
            code, message = status_of(error), str(error)

            async def refuse(requests: Any, context: Any) -> None:
                await context.abort(code, message)

            return grpc.stream_stream_rpc_method_handler(refuse)
        return await continuation(details)
