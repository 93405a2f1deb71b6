"""Secrets and the loopback rule, which every command treats alike."""

import ipaddress
import os
from pathlib import Path

from twinpath.errors import InputError


def read_file(path: str | Path, purpose: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the {purpose} {path}: {error.strerror}") from None


def read_secret(path: str | Path | None, variable: str, purpose: str) -> str | None:
    """A secret from a file if one is named, else from the environment. Never from an argument."""
    if path is None:
        return os.environ.get(variable) or None
    secret = read_file(path, f"{purpose} file").decode("utf-8-sig", "replace").strip()
    if not secret:
        raise InputError(f"the {purpose} file {path} is empty")
    return secret


def write_private(path: Path, text: str) -> None:
    """Write a file that only its owner can read, from its first moment."""
    path.unlink(missing_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="utf-8") as file:
        file.write(text)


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
