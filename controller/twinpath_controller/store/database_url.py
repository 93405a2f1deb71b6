"""Reads the URL of a PostgreSQL store. It does not need the driver."""

import hashlib
import re
from dataclasses import dataclass, field
from urllib.parse import unquote

from twinpath.sdk.errors import InputError
from twinpath_common.mqtt.topics import DEFAULT_PREFIX

SCHEMES = ("postgresql://", "postgres://")
DEFAULT_LEASE = 1.5
MAX_SCHEMA_BYTES = 63
PASSWORD_PLACES = "use --store-password-file, or PGPASSWORD"


@dataclass(frozen=True)
class Database:
    url: str
    """The URL for libpq. It has no password."""
    schema: str
    password: str | None = field(default=None, repr=False)
    lease: float = DEFAULT_LEASE


def parse_database(url: str, prefix: str, password: str | None = None, lease: float | None = None) -> Database:
    """Read a store's URL. Raises `InputError`, which never quotes a URL that might hold a password."""
    if not url.startswith(SCHEMES):
        raise InputError(
            "a store's URL is postgresql://[USER@]HOST[:PORT]/DATABASE; for SQLite, give --state-dir instead"
        )
    address, _, query = url.partition("?")
    options = [(unquote(each.partition("=")[0]), each) for each in query.split("&") if each]
    if re.match(r"\w+://[^/?@]*:[^/?@]*@", url) or any("password" in name.lower() for name, _ in options):
        raise InputError(f"a password does not belong in the store's URL; {PASSWORD_PLACES}")
    # A password that has a / or a ? puts its @ here, and libpq would print that password in an error.
    if "@" in re.sub(r"^\w+://[^/?@]*@", "", url):
        raise InputError(f"in the store's URL, write an @ in a name as %40; for a password, {PASSWORD_PLACES}")
    schemas = [unquote(option.partition("=")[2]) for name, option in options if name == "schema"]
    schema = schemas[-1] if schemas else _schema_for(prefix)
    if not (0 < len(schema.encode(errors="replace")) <= MAX_SCHEMA_BYTES and schema.isprintable()):
        raise InputError(f"a schema's name is 1 to {MAX_SCHEMA_BYTES} bytes of printable text, not {schema[:80]!r}")
    query = "&".join(option for name, option in options if name != "schema")
    return Database(f"{address}?{query}" if query else address, schema, password, lease or DEFAULT_LEASE)


def _schema_for(prefix: str) -> str:
    """Name the schema after the topic prefix, which already tells networks apart on a shared broker."""
    name = "twinpath" if prefix == DEFAULT_PREFIX else f"twinpath_{prefix}"
    fits = len(name.encode()) <= MAX_SCHEMA_BYTES
    return name if fits else f"twinpath_{hashlib.sha256(prefix.encode()).hexdigest()[:16]}"
