"""Turns an error into a `google.rpc.Status`, with the details that a program can act on."""

# ruff: noqa: SLF001

import re
from datetime import timedelta
from typing import Any

import grpc
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from twinpath.sdk import wire
from twinpath.sdk.errors import InputError, NotFoundError, TwinpathError, UnavailableError

DOMAIN = "twinpath"
RETRY_AFTER = timedelta(milliseconds=100)
MAX_MESSAGE_BYTES = 1_000
"""The longest error message. It goes into the trailers three times, and gRPC refuses trailers of over 8 kB."""


def status_message(error: TwinpathError) -> Any:
    message = str(error).encode(errors="replace")[:MAX_MESSAGE_BYTES].decode(errors="ignore")
    reason = re.sub(r"(?<=.)(?=[A-Z])", "_", type(error).__name__.removesuffix("Error")).upper()
    details: list[Any] = [
        error_details_pb2.ErrorInfo(reason="INTERNAL" if reason == "TWINPATH" else reason, domain=DOMAIN)
    ]
    if isinstance(error, NotFoundError):
        details.append(error_details_pb2.ResourceInfo(resource_type=error._kind, resource_name=error._name))
    elif isinstance(error, InputError):
        details.append(error_details_pb2.BadRequest(field_violations=[{"field": error._field, "description": message}]))
    elif isinstance(error, UnavailableError):
        details.append(error_details_pb2.RetryInfo(retry_delay=RETRY_AFTER))
    status = status_pb2.Status(code=wire.status_of(error).value[0], message=message)
    for each in details:
        status.details.add().Pack(each)
    return status


async def abort(context: grpc.aio.ServicerContext[Any, Any], error: TwinpathError) -> None:
    status = rpc_status.to_status(status_message(error))
    await context.abort(status.code, status.details, status.trailing_metadata)
