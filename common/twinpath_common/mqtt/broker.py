"""Where an MQTT broker is, and how to log in to it."""

import asyncio
import dataclasses
import socket
import ssl
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

from twinpath.sdk.addresses import join_address
from twinpath.sdk.errors import InputError
from twinpath_common.access import client_tls

PORTS = {"mqtt": 1883, "mqtts": 8883}
DEFAULT_USER = "twinpath"
PASSWORD_VARIABLE = "TWINPATH_BROKER_PASSWORD"


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{join_address(self.host, self.port)}"

    async def addresses(self) -> list["Broker"]:
        """Return the broker at each address of its host, since paho tries none after the first that accepts TCP."""
        found = await asyncio.get_running_loop().getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        hosts = list(dict.fromkeys(str(address[0]) for *_, address in found))
        if len(hosts) == 1:
            return [self]
        tls = None
        if self.tls:
            tls = _VerifiesName(ssl.PROTOCOL_TLS_CLIENT)
            tls.settings, tls.name = self.tls, self.host
        return [dataclasses.replace(self, host=host, tls=tls) for host in hosts]


class _VerifiesName(ssl.SSLContext):
    """Checks the certificate against the broker's name, although the library is given an address."""

    settings: ssl.SSLContext
    name: str

    def wrap_socket(self, *args: Any, **options: Any) -> ssl.SSLSocket:
        options["server_hostname"] = self.name
        return self.settings.wrap_socket(*args, **options)


def parse_broker(
    url: str, password: str | None = None, ca: str | None = None, cert: str | None = None, key: str | None = None
) -> Broker:
    """Read mqtt://[USER@]HOST[:PORT], or mqtts:// for TLS. The URL is never printed: it might hold a secret."""
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = parts.port
    except ValueError:
        raise InputError("the broker's URL has a bad host or port; write it as mqtt://HOST:PORT") from None
    if parts.password is not None:
        raise InputError(
            "a password in the broker's URL would show in process lists; "
            f"use --broker-password-file or {PASSWORD_VARIABLE}"
        )
    if parts.scheme not in PORTS or not parts.hostname or parts.path.strip("/") or parts.query:
        raise InputError("the broker's URL is mqtt://[USER@]HOST[:PORT], or mqtts://... for TLS")
    if parts.scheme == "mqtt" and (ca or cert or key):
        raise InputError("certificates for the broker need an mqtts:// URL")
    tls = client_tls("broker", ca, cert, key) if parts.scheme == "mqtts" else None
    user = unquote(parts.username) if parts.username else DEFAULT_USER if password else None
    if any(len(text.encode()) > 0xFFFF for text in (user, password) if text):
        raise InputError("the broker's user name or password is longer than MQTT's 65,535 bytes")
    return Broker(parts.hostname, port or PORTS[parts.scheme], user, password, tls)
