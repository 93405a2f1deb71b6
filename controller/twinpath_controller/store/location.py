"""Which store a controller uses: SQLite in a state folder, or PostgreSQL."""

import hashlib
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from twinpath.sdk.errors import InputError
from twinpath_common.mqtt.topics import DEFAULT_PREFIX
from twinpath_controller.store import STORE_NAME, Store

SCHEMES = ("postgresql://", "postgres://")
DEFAULT_LEASE = 1.5
MAX_SCHEMA_BYTES = 63
PASSWORD_PLACES = "use --store-password-file, or PGPASSWORD"


@dataclass(frozen=True)
class Database:
    url: str
    """What libpq is given. It has no password."""
    schema: str
    password: str | None = field(default=None, repr=False)
    lease: float = DEFAULT_LEASE


def parse_database(url: str, prefix: str, password: str | None = None, lease: float | None = None) -> Database:
    """Read a store's URL. Raises `InputError`, which never quotes a URL that might hold a password."""
    if not url.startswith(SCHEMES):
        raise InputError("a store is postgresql://[USER@]HOST[:PORT]/DATABASE; for SQLite, give --state-dir instead")
    address, _, query = url.partition("?")
    options = [(unquote(each.partition("=")[0]), each) for each in query.split("&") if each]
    if re.match(r"\w+://[^/?@]*:[^/?@]*@", url) or any("password" in name.lower() for name, _ in options):
        raise InputError(f"a password does not belong in the store's URL; {PASSWORD_PLACES}")
    if "@" in re.sub(r"^\w+://[^/?@]*@", "", url):  # As after a password with a / or a ?, which libpq would print.
        raise InputError(f"in the store's URL, write an @ in a name as %40; for a password, {PASSWORD_PLACES}")
    schemas = [unquote(option.partition("=")[2]) for name, option in options if name == "schema"]
    schema = schemas[-1] if schemas else _schema_for(prefix)
    if not (0 < len(schema.encode(errors="replace")) <= MAX_SCHEMA_BYTES and schema.isprintable()):
        raise InputError(f"a schema's name is 1 to {MAX_SCHEMA_BYTES} bytes of printable text, not {schema[:80]!r}")
    query = "&".join(option for name, option in options if name != "schema")
    return Database(f"{address}?{query}" if query else address, schema, password, lease or DEFAULT_LEASE)


def _schema_for(prefix: str) -> str:
    """Networks that share a broker differ in their topic prefixes, so that is what tells them apart here too."""
    name = "twinpath" if prefix == DEFAULT_PREFIX else f"twinpath_{prefix}"
    fits = len(name.encode()) <= MAX_SCHEMA_BYTES
    return name if fits else f"twinpath_{hashlib.sha256(prefix.encode()).hexdigest()[:16]}"


def store_at(place: Path | Database, kept_requests: int) -> Store:
    """Return the store. Raises `InputError` if PostgreSQL's driver is not installed, or cannot read the URL."""
    if isinstance(place, Path):
        from twinpath_controller.store.sqlite import SqliteStore

        return SqliteStore(place / STORE_NAME, kept_requests)
    try:
        from twinpath_controller.store.postgres import PostgresStore
    except ImportError:
        raise InputError("PostgreSQL needs the extra postgres: pip install 'twinpath[postgres]'") from None
    return PostgresStore(place, kept_requests)
