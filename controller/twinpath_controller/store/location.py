"""Which store a controller uses: SQLite in a state folder, or PostgreSQL."""

from pathlib import Path

from twinpath.sdk.errors import InputError
from twinpath_controller.store import STORE_NAME, Store
from twinpath_controller.store.database_url import Database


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
