"""The `Store` on SQLite. docs/failures.md says what it promises, and docs/formats.md what it holds."""

import asyncio
import contextlib
import fcntl
import os
import sqlite3
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from twinpath.sdk.errors import InputError, TwinpathError
from twinpath_controller.control.stored import StoredState, Transaction
from twinpath_controller.store import cannot_write, records
from twinpath_controller.store.records import TABLES, VERSION

APPLICATION_ID = int.from_bytes(b"TwPa")
ACCESS_ERRORS = tuple(f"SQLITE_{name}" for name in ("BUSY", "LOCKED", "CANTOPEN", "IOERR", "FULL", "READONLY", "PERM"))
"""Errors that say nothing of what the store holds."""
CHECKPOINT_ROWS = 300
SCHEMA = f"""
BEGIN;
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE connections (id TEXT PRIMARY KEY, record TEXT NOT NULL, checksum INTEGER NOT NULL);
CREATE TABLE histories (id TEXT PRIMARY KEY, record TEXT NOT NULL, checksum INTEGER NOT NULL);
CREATE TABLE requests (
    place INTEGER PRIMARY KEY,
    request_id TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    outcome TEXT NOT NULL,
    connection_id TEXT NOT NULL
);
INSERT INTO facts VALUES ('links', '[]'), ('counters', '[0, 0, 0]');
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""


class SqliteStore:
    """A store in one file. Its lock is a file lock, which is lost only when the process ends."""

    other_place = "choose another --state-dir"

    def __init__(self, path: Path, kept_requests: int) -> None:
        self.path, self._kept_requests = path.resolve(), kept_requests
        self.location, self.error = str(self.path), ""
        self._database: sqlite3.Connection | None = None
        self._logged, self._locked = 0, False
        self._checkpoint: Future[None] | None = None
        self._thread = ThreadPoolExecutor(1, "store")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._lock = os.fdopen(os.open(f"{self.path}.lock", os.O_RDWR | os.O_CREAT, 0o600), "rb")
        except OSError as error:
            raise InputError(
                f"cannot keep a store in {path.parent}: {error.strerror}; choose another --state-dir"
            ) from None

    async def lock(self) -> bool:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._locked = True
        return self._locked

    async def keep_lock(self, on_change: Callable[[bool], None]) -> None:
        await asyncio.Event().wait()

    async def confirm_lock(self) -> bool:
        return True

    async def read(self) -> StoredState:
        log = Path(f"{self.path}-wal")
        if not self.path.exists() or not self.path.stat().st_size:
            if log.exists() and log.stat().st_size:
                raise self._corrupt(f"it is empty or missing, and {log.name} is not")
            return StoredState()
        # With no log to replay, "immutable" keeps SQLite from even making its side files.
        mode = "mode=ro" if log.exists() or not self._locked else "immutable=1"
        try:
            with contextlib.closing(sqlite3.connect(f"{self.path.as_uri()}?{mode}", uri=True)) as database:
                return self._read(database)
        except (sqlite3.Error, ValueError, KeyError, TypeError) as error:
            if getattr(error, "sqlite_errorname", "").startswith(ACCESS_ERRORS):
                raise TwinpathError(f"cannot read the store {self.path} ({error}); it was left as it is") from None
            raise self._corrupt(str(error)) from None

    def _corrupt(self, why: str) -> InputError:
        return InputError(
            f"the store {self.path} is corrupt ({why}) and was left as it is; "
            f"move {self.path.name}, and its -wal and -shm files, away and put a backup in its place, "
            "or choose another --state-dir to start empty"
        )

    def _read(self, database: sqlite3.Connection) -> StoredState:
        database.execute("BEGIN")  # A leader may be writing meanwhile.
        application = database.execute("PRAGMA application_id").fetchone()[0]
        version = database.execute("PRAGMA user_version").fetchone()[0]
        if not application and not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            return StoredState()  # The controller that made it was stopped before it wrote the schema.
        if application != APPLICATION_ID:
            raise InputError(f"{self.path} is a database, but not a Twinpath store; it was left as it is")
        records.check_version(self.location, version)
        if (verdict := database.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise ValueError(" ".join(verdict.split()))
        connections, histories = (database.execute(f"SELECT id, record, checksum FROM {name}") for name in TABLES)
        columns = "request_id, fingerprint, outcome, connection_id"
        requests = database.execute(f"SELECT {columns} FROM requests ORDER BY place")
        return records.decode_all(connections, histories, requests, database.execute("SELECT name, value FROM facts"))

    async def open(self) -> None:
        try:
            os.close(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600))
            database = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False, timeout=0.05)
            database.execute("PRAGMA journal_mode = WAL")
            # In WAL mode the usual NORMAL survives a crash, but not a power loss. macOS needs fullfsync too.
            database.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")
            database.executescript("PRAGMA journal_size_limit = 16777216; PRAGMA wal_autocheckpoint = 0")
            if not (version := database.execute("PRAGMA user_version").fetchone()[0]):
                database.executescript(SCHEMA)
            elif version < VERSION:
                database.execute(f"PRAGMA user_version = {VERSION}")
        except (OSError, sqlite3.Error) as error:
            raise TwinpathError(f"cannot write the store {self.path}: {error}") from None
        self._database = database

    async def write(self, transaction: Transaction, *, urgent: bool) -> None:
        database = self._database
        assert database is not None
        if self._checkpoint and not self._checkpoint.done():
            await asyncio.wrap_future(self._checkpoint)
        rows = len(transaction.connections) + len(transaction.deleted)
        try:
            database.execute("BEGIN IMMEDIATE")
            self._apply(database, transaction)
            if urgent or rows == 1:
                database.commit()  # Nothing else is to be done, and a thread takes as long to wake as a quick disk.
            else:  # Only the wait for the disk goes to the thread: there, each row would queue for the GIL.
                await asyncio.get_running_loop().run_in_executor(self._thread, database.commit)
        except sqlite3.Error as error:
            with contextlib.suppress(sqlite3.Error):
                database.rollback()
                # If only the sync failed, the log holds the whole commit, and a restart would replay it. So it is
                # written over with one that changes nothing.
                database.execute(f"PRAGMA user_version = {VERSION}")
            self.error = str(error)
            raise cannot_write(self.error) from None
        self.error = ""
        self._logged += rows + 2
        if self._logged >= CHECKPOINT_ROWS and not urgent:
            self._logged, self._checkpoint = 0, self._thread.submit(_copy_log, database)

    def _apply(self, database: sqlite3.Connection, transaction: Transaction) -> None:
        for name, rows in zip(TABLES, records.encode(transaction), strict=True):
            database.executemany(f"DELETE FROM {name} WHERE id = ?", zip(transaction.deleted))
            database.executemany(f"REPLACE INTO {name} VALUES (?, ?, ?)", rows)
        if transaction.requests:
            database.executemany("INSERT INTO requests VALUES (NULL, ?, ?, ?, ?)", transaction.requests)
            trim = "DELETE FROM requests WHERE place <= (SELECT max(place) FROM requests) - ?"
            database.execute(trim, (self._kept_requests,))
        database.executemany("REPLACE INTO facts VALUES (?, ?)", records.encode_facts(transaction))

    async def close(self) -> None:
        self._thread.shutdown()
        if self._database:
            with contextlib.suppress(sqlite3.Error):
                self._database.close()
        self._lock.close()


def _copy_log(database: sqlite3.Connection) -> None:
    """Checkpoint the write-ahead log, which SQLite would do inside a commit. A failure loses nothing."""
    with contextlib.suppress(sqlite3.Error):
        database.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
