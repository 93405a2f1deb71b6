"""The `Store` on SQLite. docs/failures.md says what it promises, and docs/formats.md what it holds.

Each write first checks that the files have not been replaced, and that their last commit is this controller's.
"""

import asyncio
import contextlib
import json
import sqlite3
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from twinpath.sdk.errors import InputError, TwinpathError, UnavailableError
from twinpath_controller.control.stored import Lineage, Position, StoredState, Transaction
from twinpath_controller.store import NOT_AS_LEFT, cannot_write, records
from twinpath_controller.store.file_lock import FileLock
from twinpath_controller.store.records import TABLES, VERSION
from twinpath_controller.store.sqlite_file import CHECKPOINT_FACT, DAMAGE, SqliteFile, check_integrity, lineage_in

APPLICATION_ID = int.from_bytes(b"TwPa")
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
    """A store in one file. Its lock is a file lock, which a process keeps even while it is frozen."""

    other_place = "choose another --state-dir"
    lease = 0.0

    def __init__(self, path: Path, kept_requests: int) -> None:
        self.path, self._kept_requests = path.resolve(), kept_requests
        self.location, self.error = str(self.path), ""
        self.on_lost: Callable[[], None] = lambda: None
        self._file = SqliteFile(self.path)
        self._lock, self._offer = FileLock(self._file.lock_path), FileLock(Path(f"{self.path}.standby"))
        self._logged = 0
        self._checkpoint: Future[None] | None = None
        self._checkpointed: Position | None = None
        """The last commit that a checkpoint has copied into the main file. The next write records it in the store."""
        self._thread, self._one_at_a_time = ThreadPoolExecutor(1, "store"), asyncio.Lock()
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._lock.path.touch(0o600)
        except OSError as error:
            raise InputError(
                f"cannot keep a store in {path.parent}: {error.strerror}; choose another --state-dir"
            ) from None

    # The lock.

    async def lock(self) -> bool:
        return self._lock.take()

    async def confirm_lock(self) -> bool:
        return self._lock.is_held

    async def unlock(self) -> None:
        async with self._one_at_a_time:
            await self._await_checkpoint()
            self._let_go()

    def _let_go(self) -> None:
        self._file.disconnect()
        self._lock.release()
        self._offer.release()

    def _lose(self, cause: str) -> UnavailableError:
        self._let_go()
        self.error = cause
        self.on_lost()
        return cannot_write(cause)

    async def offer(self, ready: bool) -> None:
        if ready:
            self._offer.take(shared=True)
        else:
            self._offer.release()

    async def has_offer(self) -> bool:
        is_free = self._offer.take()
        self._offer.release()
        return not is_free

    # Reading.

    async def read(self) -> StoredState:
        if self._lock.is_held:
            self._file.check_log_belongs()
        with self._file.reader(self._lock.is_held) as database:
            return self._read(database) if database else StoredState()

    async def lineage(self) -> Lineage:
        async with self._one_at_a_time:
            if not self._file.writer:
                with self._file.reader(self._lock.is_held) as database:
                    return lineage_in(database) if database else Lineage()
            await self._await_checkpoint()
            with self._file.reading():
                return lineage_in(self._writer())

    def _read(self, database: sqlite3.Connection) -> StoredState:
        database.execute("BEGIN")  # A leader may be writing meanwhile.
        application = database.execute("PRAGMA application_id").fetchone()[0]
        version = database.execute("PRAGMA user_version").fetchone()[0]
        if not application and not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            return StoredState()  # The controller that created the file was stopped before it wrote the schema.
        if application != APPLICATION_ID:
            raise InputError(f"{self.path} is a database, but not a Twinpath store; it was left as it is")
        records.check_version(self.location, version)
        check_integrity(database)
        connections, histories = (database.execute(f"SELECT id, record, checksum FROM {name}") for name in TABLES)
        columns = "request_id, fingerprint, outcome, connection_id"
        requests = database.execute(f"SELECT {columns} FROM requests ORDER BY place")
        return records.decode_all(connections, histories, requests, database.execute("SELECT name, value FROM facts"))

    # Writing.

    async def open(self, loaded: Position) -> None:
        async with self._one_at_a_time:
            with self._file.reading():
                if lineage_in(self._connect()).position != loaded:
                    raise UnavailableError(f"the store {self.path} has changed since it was loaded")

    async def reopen(self) -> None:
        async with self._one_at_a_time:
            self._reconnect()

    def _connect(self) -> sqlite3.Connection:
        database = self._file.connect(SCHEMA)
        self._checkpointed, self.error = None, ""
        return database

    def _reconnect(self) -> sqlite3.Connection:
        """Open the files again after another program has changed them, if they are sound."""
        self._file.check_log_belongs()
        with self._file.reader(is_locked=True) as database:
            if not database:
                raise UnavailableError(NOT_AS_LEFT)
            check_integrity(database)
        return self._connect()

    def _writer(self) -> sqlite3.Connection:
        """Return the open database. If its files have been replaced, lose the lock and raise `UnavailableError`."""
        if not self._file.writer:
            raise cannot_write(self.error)
        if self._file.was_replaced():
            raise self._lose("the store's files have been moved or replaced")
        if not self._file.was_overwritten():
            return self._file.writer
        self._file.disconnect()
        try:
            return self._reconnect()
        except TwinpathError as error:
            raise self._lose(str(error)) from None

    async def _await_checkpoint(self) -> None:
        if self._checkpoint and not self._checkpoint.done():
            await asyncio.wrap_future(self._checkpoint)

    async def write(self, transaction: Transaction, *, urgent: bool) -> None:
        async with self._one_at_a_time:
            await self._await_checkpoint()
            database, rows = self._writer(), len(transaction.connections) + len(transaction.deleted)
            try:
                database.execute("BEGIN IMMEDIATE")
                if not _is_as_left(database, transaction):
                    database.rollback()
                    raise self._lose(NOT_AS_LEFT)
                self._apply(database, transaction)
                if urgent or rows == 1:
                    # Commit on this thread. The commit is small or urgent, and a hand-off costs as much as a fast disk.
                    database.commit()
                else:  # Only the commit goes to a thread. Writing the rows there would queue for the GIL at each row.
                    await asyncio.get_running_loop().run_in_executor(self._thread, database.commit)
            except sqlite3.Error as error:
                with contextlib.suppress(sqlite3.Error):
                    database.rollback()
                    # If only the sync failed, the log holds the whole commit, and a restart would replay it. So
                    # overwrite it with a commit that changes nothing.
                    database.execute(f"PRAGMA user_version = {VERSION}")
                self.error = str(error)
                raise cannot_write(self.error) from None
            self.error, self._checkpointed = "", None
            self._logged += rows + 2
            if self._logged >= CHECKPOINT_ROWS and not urgent:
                self._logged = 0
                self._checkpoint = self._thread.submit(self._copy_log, transaction.lineage.position)

    def _apply(self, database: sqlite3.Connection, transaction: Transaction) -> None:
        for name, rows in zip(TABLES, records.encode(transaction), strict=True):
            database.executemany(f"DELETE FROM {name} WHERE id = ?", zip(transaction.deleted))
            database.executemany(f"REPLACE INTO {name} VALUES (?, ?, ?)", rows)
        if transaction.requests:
            database.executemany("INSERT INTO requests VALUES (NULL, ?, ?, ?, ?)", transaction.requests)
            trim = "DELETE FROM requests WHERE place <= (SELECT max(place) FROM requests) - ?"
            database.execute(trim, (self._kept_requests,))
        noted = [(CHECKPOINT_FACT, json.dumps(self._checkpointed))] if self._checkpointed else []
        database.executemany("REPLACE INTO facts VALUES (?, ?)", records.encode_facts(transaction) + noted)

    def _copy_log(self, position: Position) -> None:
        self._checkpointed = position if self._file.checkpoint() else None

    async def close(self) -> None:
        self._thread.shutdown()
        self._let_go()


def _is_as_left(database: sqlite3.Connection, transaction: Transaction) -> bool:
    with contextlib.suppress(*DAMAGE):
        return lineage_in(database).position == transaction.previous
    return False
