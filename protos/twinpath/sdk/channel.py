"""Opens a gRPC channel to a controller."""

import asyncio
from dataclasses import dataclass

import grpc

from twinpath.sdk import wire
from twinpath.sdk.addresses import is_loopback, read_file, split_address
from twinpath.sdk.errors import InputError, TwinpathError, UnavailableError

DEFAULT_CONTROLLER = "127.0.0.1:50051"
FIRST_PAUSE, LONGEST_PAUSE = 0.05, 1.0
UNREACHABLE = ("failed to connect", "resolving", "DNS")
BROKEN_STREAM = ("RST_STREAM", "Internal error from Core")
"""Phrases in gRPC's errors. grpc.aio gives the second for a write to a server that has died."""
OPTIONS = [
    ("grpc.max_receive_message_length", 2**28),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1_000),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
]


@dataclass(frozen=True)
class Tls:
    """Paths of PEM files: the CA certificate (None for the system's), and a client certificate and its key."""

    ca: str | None = None
    cert: str | None = None
    key: str | None = None


def loop_time() -> float:
    """The event loop's clock, which in a virtual lab is not the machine's."""
    return asyncio.get_running_loop().time()


def open_channel(address: str, tls: Tls | None, has_token: bool, insecure: bool) -> grpc.aio.Channel:
    local = is_loopback(split_address(address)[0])
    options = [*OPTIONS, ("grpc.enable_http_proxy", int(not local))]
    if tls is None:
        if has_token and not local and not insecure:
            raise InputError(f"the token would travel to {address} in the clear; use TLS (--tls-ca), or --insecure")
        return grpc.aio.insecure_channel(address, options)
    if bool(tls.cert) != bool(tls.key):
        raise InputError("a client certificate needs both --tls-client-cert and --tls-client-key")
    files = ((tls.ca, "TLS authority"), (tls.key, "TLS key"), (tls.cert, "TLS certificate"))
    credentials = grpc.ssl_channel_credentials(*(read_file(path, purpose) if path else None for path, purpose in files))
    return grpc.aio.secure_channel(address, credentials, options)


def translate(error: grpc.aio.AioRpcError, address: str) -> TwinpathError:
    code, details = error.code(), error.details() or ""
    if code == grpc.StatusCode.DEADLINE_EXCEEDED:
        return UnavailableError(f"the controller at {address} did not answer in time")
    # A connection's id could contain one of these phrases, so the status code must match too.
    if code == grpc.StatusCode.UNAVAILABLE and any(words in details for words in UNREACHABLE):
        cause = details.rpartition(": ")[2].strip()
        remedy = "check that one runs there, with the same TLS settings"
        if "refused" in cause:
            remedy = "start one with twinpath lab or twinpath serve, or check the address"
        return UnavailableError(f"cannot reach a controller at {address} ({cause}); {remedy}")
    broken = code in (grpc.StatusCode.CANCELLED, grpc.StatusCode.UNKNOWN)
    broken |= code in (grpc.StatusCode.INTERNAL, grpc.StatusCode.UNAVAILABLE) and any(
        words in details for words in BROKEN_STREAM
    )
    if broken and not details.startswith("Unexpected <class"):
        return UnavailableError(f"the call to {address} was cut off ({details})")
    return wire.error_of(code.value[0], details)
