"""The `Store` on SQLite. docs/failures.md says what it promises, and docs/formats.md what it holds.

An operator can put an older copy in the store's place while a controller has it open, and SQLite would not notice. So
each write first checks that the files are the ones that were opened, and that the last commit is still there.
"""

import asyncio
import contextlib
import json
import os
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from twinpath.sdk.errors import InputError, TwinpathError, UnavailableError
from twinpath_controller.control.stored import Lineage, Position, StoredState, Transaction
from twinpath_controller.store import NOT_AS_LEFT, cannot_write, records
from twinpath_controller.store.file_lock import FileLock, identity
from twinpath_controller.store.records import TABLES, VERSION

APPLICATION_ID = int.from_bytes(b"TwPa")
ACCESS_ERRORS = tuple(f"SQLITE_{name}" for name in ("BUSY", "LOCKED", "CANTOPEN", "IOERR", "FULL", "READONLY", "PERM"))
"""Errors that say nothing of what the store holds."""
CHECKPOINT_ROWS = 300
NO_LOG_VERSIONS = b"\x01\x01"
"""Bytes 18 and 19 of a database that has never used a log, as a copy made by VACUUM INTO."""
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
        self._log, self._lock, self._offer = (
            Path(f"{self.path}-wal"),
            FileLock(Path(f"{self.path}.lock")),
            FileLock(Path(f"{self.path}.standby")),
        )
        self._database: sqlite3.Connection | None = None
        self._opened_files: tuple[object, ...] = ()
        self._modified = self._logged = 0
        """When the main file was last changed by this process, and how many rows have been logged since."""
        self._checkpoint: Future[None] | None = None
        self._checkpointed: Position | None = None
        """The commit that a checkpoint has copied into the main file, until that is noted in the store."""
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
        self._disconnect()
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
        if self._lock.is_held and not self._database:
            self._check_log_belongs()
        with self._reader() as database:
            return self._read(database) if database else StoredState()

    async def lineage(self) -> Lineage:
        async with self._one_at_a_time:
            if not self._database:
                with self._reader() as database:
                    return _lineage(database) if database else Lineage()
            await self._await_checkpoint()
            with self._reading_errors():
                return _lineage(self._writer())

    @contextlib.contextmanager
    def _reader(self) -> Iterator[sqlite3.Connection | None]:
        """Give a connection that only reads, or None if there is no store yet."""
        if not _size(self.path):
            if _size(self._log):
                raise self._corrupt(f"it is empty or missing, and {self._log.name} is not")
            yield None
            return
        # With no log to replay, "immutable" keeps SQLite from even making its side files.
        mode = "mode=ro" if self._log.exists() or not self._lock.is_held else "immutable=1"
        with self._reading_errors(), self._connect_to_read(mode) as database:
            yield database

    def _connect_to_read(self, mode: str) -> contextlib.closing[sqlite3.Connection]:
        return contextlib.closing(sqlite3.connect(f"{self.path.as_uri()}?{mode}", uri=True))

    @contextlib.contextmanager
    def _reading_errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, ValueError, KeyError, TypeError) as error:
            if getattr(error, "sqlite_errorname", "").startswith(ACCESS_ERRORS):
                raise TwinpathError(f"cannot read the store {self.path} ({error}); it was left as it is") from None
            raise self._corrupt(str(error)) from None

    def _check_log_belongs(self) -> None:
        """Raise `InputError` if a copy has been written over the main file, and the old file's log is still there.

        SQLite would lay that log over the copy. The result could lack commits, and still show the latest as its last.
        This must not run while the store is open: to close a second descriptor would drop SQLite's own locks.
        """
        if not (_size(self._log) and _size(self.path)):
            return
        with contextlib.suppress(OSError, sqlite3.Error, ValueError, KeyError, TypeError):  # `_read` names these.
            with self.path.open("rb") as file:
                is_copy = file.read(20)[18:] == NO_LOG_VERSIONS
            if not is_copy:
                with self._connect_to_read("mode=ro") as database:
                    noted = database.execute("SELECT value FROM facts WHERE name = 'checkpoint'").fetchone()
                with self._connect_to_read("immutable=1") as main_file:
                    is_copy = noted and _lineage(main_file).position < Position(*json.loads(noted[0]))
            if is_copy:
                raise InputError(
                    f"a copy has been written over the store {self.path}, and {self._log.name} belongs to the old "
                    "file; to go back to the copy, stop the controllers and move the -wal and -shm files away"
                )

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
        _check_integrity(database)
        connections, histories = (database.execute(f"SELECT id, record, checksum FROM {name}") for name in TABLES)
        columns = "request_id, fingerprint, outcome, connection_id"
        requests = database.execute(f"SELECT {columns} FROM requests ORDER BY place")
        return records.decode_all(connections, histories, requests, database.execute("SELECT name, value FROM facts"))

    # Writing.

    async def open(self, loaded: Position) -> None:
        async with self._one_at_a_time:
            self._connect()
            assert self._database
            with self._reading_errors():
                if _lineage(self._database).position != loaded:
                    raise UnavailableError(f"the store {self.path} has changed since it was loaded")

    async def reopen(self) -> None:
        async with self._one_at_a_time:
            self._reconnect()

    def _reconnect(self) -> None:
        """Open files that another program has changed, once they are found to be sound."""
        self._check_log_belongs()
        with self._reader() as database:
            if not database:
                raise UnavailableError(NOT_AS_LEFT)
            _check_integrity(database)
        self._connect()

    def _connect(self) -> None:
        try:
            os.close(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600))
            database = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False, timeout=1)
            database.execute("PRAGMA journal_mode = WAL")
            # In WAL mode the usual NORMAL survives a crash, but not a power loss. macOS needs fullfsync too.
            database.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")
            database.executescript("PRAGMA journal_size_limit = 16777216; PRAGMA wal_autocheckpoint = 0")
            if not (version := database.execute("PRAGMA user_version").fetchone()[0]):
                database.executescript(SCHEMA)
            elif version < VERSION:
                database.execute(f"PRAGMA user_version = {VERSION}")
            database.execute("PRAGMA busy_timeout = 50")  # A standby may be reading while the log is being made.
            self._opened_files, self._modified = self._files(), self.path.stat().st_mtime_ns
        except (OSError, sqlite3.Error) as error:
            raise TwinpathError(f"cannot write the store {self.path}: {error}") from None
        self._database, self._checkpointed, self.error = database, None, ""

    def _files(self) -> tuple[object, ...]:
        return identity(self.path), identity(self._log), identity(self._lock.path)

    def _was_overwritten(self) -> bool:
        """Whether another program has written to the main file. It may have made a checkpoint, or copied over it."""
        with contextlib.suppress(OSError):
            return identity(self.path) == self._opened_files[0] and self.path.stat().st_mtime_ns != self._modified
        return False

    def _writer(self) -> sqlite3.Connection:
        """Return the open store. If its files have been replaced, lose the lock and raise `UnavailableError`."""
        if self._database and self._files() != self._opened_files:
            raise self._lose("its files have been moved or replaced")
        if self._database and self._was_overwritten():
            self._disconnect()
            try:
                self._reconnect()
            except TwinpathError as error:
                raise self._lose(str(error)) from None
        if not self._database:
            raise cannot_write(self.error)
        return self._database

    def _disconnect(self) -> None:
        database, self._database = self._database, None
        if not database:
            return
        with contextlib.suppress(sqlite3.Error), contextlib.ExitStack() as stack:
            stack.callback(database.close)
            if self._was_overwritten():
                # The last connection to close copies the log into the main file, unless it is one that only reads.
                with self._connect_to_read("mode=ro") as last:
                    last.execute("PRAGMA user_version")
                    database.close()
            elif self._files() != self._opened_files:
                # This completes the file that was moved away, and leaves no log to be laid over the one in its place.
                database.execute("PRAGMA wal_checkpoint(TRUNCATE)")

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
            self.error, self._checkpointed = "", None
            self._logged += rows + 2
            if self._logged >= CHECKPOINT_ROWS and not urgent:
                self._logged = 0
                self._checkpoint = self._thread.submit(self._copy_log, database, transaction.lineage.position)

    def _apply(self, database: sqlite3.Connection, transaction: Transaction) -> None:
        for name, rows in zip(TABLES, records.encode(transaction), strict=True):
            database.executemany(f"DELETE FROM {name} WHERE id = ?", zip(transaction.deleted))
            database.executemany(f"REPLACE INTO {name} VALUES (?, ?, ?)", rows)
        if transaction.requests:
            database.executemany("INSERT INTO requests VALUES (NULL, ?, ?, ?, ?)", transaction.requests)
            trim = "DELETE FROM requests WHERE place <= (SELECT max(place) FROM requests) - ?"
            database.execute(trim, (self._kept_requests,))
        noted = [("checkpoint", json.dumps(self._checkpointed))] if self._checkpointed else []
        database.executemany("REPLACE INTO facts VALUES (?, ?)", records.encode_facts(transaction) + noted)

    def _copy_log(self, database: sqlite3.Connection, position: Position) -> None:
        """Checkpoint the write-ahead log, which SQLite would do inside a commit. A failure loses nothing."""
        with contextlib.suppress(sqlite3.Error):
            ((_, logged, copied),) = database.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            self._checkpointed = position if copied == logged > 0 else None
        with contextlib.suppress(OSError):
            self._modified = self.path.stat().st_mtime_ns

    async def close(self) -> None:
        self._thread.shutdown()
        self._let_go()


def _size(path: Path) -> int:
    with contextlib.suppress(FileNotFoundError):
        return path.stat().st_size
    return 0


def _check_integrity(database: sqlite3.Connection) -> None:
    if (verdict := database.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
        raise ValueError(" ".join(verdict.split()))


def _lineage(database: sqlite3.Connection) -> Lineage:
    if not database.execute("PRAGMA user_version").fetchone()[0]:  # The schema has not been written yet.
        return Lineage()
    return records.decode_lineage(database.execute(f"SELECT name, value FROM facts WHERE {records.LINEAGE_FACTS}"))


def _is_as_left(database: sqlite3.Connection, transaction: Transaction) -> bool:
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return _lineage(database).position == transaction.previous
    return False
