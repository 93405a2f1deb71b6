"""Parses HOST:PORT addresses, and reads certificate and secret files."""

import ipaddress
from pathlib import Path

from twinpath.sdk.errors import InputError


def read_file(path: str | Path, purpose: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the {purpose} {path}: {error.strerror}") from None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def split_address(address: str) -> tuple[str, int]:
    """Read HOST:PORT, where an IPv6 host is in brackets."""
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not (port.isascii() and port.isdigit()) or int(port) > 65535:
        raise InputError(f"an address is HOST:PORT, such as 127.0.0.1:50051; not {address!r}")
    return host.strip("[]"), int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
