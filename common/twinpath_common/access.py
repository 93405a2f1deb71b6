"""Who may do what on a listener of the controller or the plant: TLS, client certificates and bearer tokens."""

import contextlib
import hmac
import socket
import ssl
from dataclasses import dataclass, field

from twinpath.sdk.addresses import is_loopback, split_address
from twinpath.sdk.errors import AccessError, InputError, ReadOnlyError, TwinpathError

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
        self.tls_context()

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
            raise AccessError("the token is wrong" if given else "this call needs a token")
        if operator and not is_operator:
            raise ReadOnlyError("this token may only read; use an operator's token")

    def tls_context(self) -> ssl.SSLContext | None:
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


def bind(address: str, flag: str, any_port: bool) -> socket.socket:
    """Return a listening socket. With `any_port`, a free port is taken if the one asked for is in use."""
    host, port = split_address(address)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        if any_port:
            with contextlib.suppress(OSError):
                return socket.create_server((host, 0), family=family)
        cause = str(error.strerror).partition(" (while")[0]
        raise TwinpathError(f"cannot listen on {address}: {cause}; choose another {flag}") from None


def client_tls(server: str, ca: str | None, cert: str | None, key: str | None) -> ssl.SSLContext:
    """Return the TLS settings for connecting to the broker or the plant."""
    if key and not cert:
        raise InputError(f"--{server}-key needs --{server}-cert")
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert:
            context.load_cert_chain(cert, key)
    except OSError as error:
        files = ", ".join(filter(None, (ca, cert, key)))
        raise InputError(f"cannot load the {server}'s TLS files ({files}): {error.strerror or error}") from None
    return context
