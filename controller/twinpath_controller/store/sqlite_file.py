"""The files of an SQLite store: opening them, and noticing when another program has replaced them.

An operator can put an older copy in the store's place while a controller has it open, and SQLite would not notice. If
the copy was moved into place, the file has another inode. If it was copied over the file, the file has another time of
change.
"""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from twinpath.sdk.errors import InputError, TwinpathError
from twinpath_controller.control.stored import Lineage, Position
from twinpath_controller.store import records

ACCESS_ERRORS = tuple(f"SQLITE_{name}" for name in ("BUSY", "LOCKED", "CANTOPEN", "IOERR", "FULL", "READONLY", "PERM"))
"""Errors of access, which do not mean that the store is corrupt."""
DAMAGE = ValueError, KeyError, TypeError
NO_LOG_VERSIONS = b"\x01\x01"
"""Bytes 18 and 19 of a database that has never used a log, such as a copy made by VACUUM INTO."""
CHECKPOINT_FACT = "checkpoint"
"""The name of the fact that holds the last commit known to be in the main file."""


def lineage_in(database: sqlite3.Connection) -> Lineage:
    if not database.execute("PRAGMA user_version").fetchone()[0]:  # The schema has not been written yet.
        return Lineage()
    return records.decode_lineage(database.execute(f"SELECT name, value FROM facts WHERE {records.LINEAGE_FACTS}"))


def check_integrity(database: sqlite3.Connection) -> None:
    if (verdict := database.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
        raise ValueError(" ".join(verdict.split()))


class SqliteFile:
    def __init__(self, path: Path) -> None:
        self.path, self._log, self.lock_path = path, Path(f"{path}-wal"), Path(f"{path}.lock")
        self.writer: sqlite3.Connection | None = None
        self._opened: list[tuple[int, int] | None] = []
        self._changed_at = 0
        """When this process last changed the main file."""

    @contextlib.contextmanager
    def reader(self, is_locked: bool) -> Iterator[sqlite3.Connection | None]:
        """Yield a read-only connection, or None if there is no store yet. Raises as `reading` does."""
        if not _size(self.path):
            if _size(self._log):
                raise self._corrupt(f"it is empty or missing, and {self._log.name} is not")
            yield None
            return
        # With no log to replay, "immutable" keeps SQLite from even making its side files.
        mode = "mode=ro" if self._log.exists() or not is_locked else "immutable=1"
        with self.reading(), self._connect_to_read(mode) as database:
            yield database

    def _connect_to_read(self, mode: str) -> contextlib.closing[sqlite3.Connection]:
        return contextlib.closing(sqlite3.connect(f"{self.path.as_uri()}?{mode}", uri=True))

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Raise a failure as `InputError` if the store is corrupt, and otherwise as `TwinpathError`."""
        try:
            yield
        except (sqlite3.Error, *DAMAGE) as error:
            if getattr(error, "sqlite_errorname", "").startswith(ACCESS_ERRORS):
                raise TwinpathError(f"cannot read the store {self.path} ({error}); it was left as it is") from None
            raise self._corrupt(str(error)) from None

    def _corrupt(self, why: str) -> InputError:
        return InputError(
            f"the store {self.path} is corrupt ({why}) and was left as it is; "
            f"move {self.path.name}, and its -wal and -shm files, away and put a backup in its place, "
            "or choose another --state-dir to start empty"
        )

    def check_log_belongs(self) -> None:
        """Raise `InputError` if a copy has been written over the main file, and the old file's log is still there.

        SQLite would apply that log to the copy. The result could lack commits, and still show the latest commit as its
        last. Nothing is checked while the store is open, because closing a second descriptor would drop SQLite's own
        locks.
        """
        if self.writer or not (_size(self._log) and _size(self.path)):
            return
        # The full read that follows will report these errors.
        with contextlib.suppress(OSError, sqlite3.Error, *DAMAGE):
            with self.path.open("rb") as file:
                is_copy = file.read(20)[18:] == NO_LOG_VERSIONS
            if not is_copy:
                with self._connect_to_read("mode=ro") as database:
                    noted = database.execute("SELECT value FROM facts WHERE name = ?", [CHECKPOINT_FACT]).fetchone()
                with self._connect_to_read("immutable=1") as main_file:
                    is_copy = noted and lineage_in(main_file).position < Position(*json.loads(noted[0]))
            if is_copy:
                raise InputError(
                    f"a copy has been written over the store {self.path}, and {self._log.name} belongs to the old "
                    "file; to go back to the copy, stop the controllers and move the -wal and -shm files away"
                )

    def connect(self, schema: str) -> sqlite3.Connection:
        """Open the store for writing. An empty one is given the schema, and one of an older version is upgraded."""
        try:
            os.close(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600))
            database = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False, timeout=1)
            database.execute("PRAGMA journal_mode = WAL")  # This may have to wait for a standby that is reading.
            database.execute("PRAGMA busy_timeout = 50")
            # In WAL mode the usual NORMAL survives a crash, but not a power loss. macOS needs fullfsync too.
            database.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")
            database.executescript("PRAGMA journal_size_limit = 16777216; PRAGMA wal_autocheckpoint = 0")
            if not (version := database.execute("PRAGMA user_version").fetchone()[0]):
                database.executescript(schema)
            elif version < records.VERSION:
                database.execute(f"PRAGMA user_version = {records.VERSION}")
            self._opened, self._changed_at = self._identities(), self.path.stat().st_mtime_ns
        except (OSError, sqlite3.Error) as error:
            raise TwinpathError(f"cannot write the store {self.path}: {error}") from None
        self.writer = database
        return database

    def _identities(self) -> list[tuple[int, int] | None]:
        return [
            (found.st_dev, found.st_ino) if (found := _stat(each)) else None
            for each in (self.path, self._log, self.lock_path)
        ]

    def was_replaced(self) -> bool:
        return self._identities() != self._opened

    def was_overwritten(self) -> bool:
        """Return whether another program has written to the main file, by a checkpoint or by copying over it."""
        found = _stat(self.path)
        return bool(found and (found.st_dev, found.st_ino) == self._opened[0] and found.st_mtime_ns != self._changed_at)

    def checkpoint(self) -> bool:
        """Copy the log into the main file, and return whether all was copied. SQLite would do this during a commit."""
        logged, copied = 0, 0
        with contextlib.suppress(sqlite3.Error):  # A failed checkpoint loses nothing.
            if self.writer:
                ((_, logged, copied),) = self.writer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        if found := _stat(self.path):
            self._changed_at = found.st_mtime_ns
        return copied == logged > 0

    def disconnect(self) -> None:
        database, self.writer = self.writer, None
        if not database:
            return
        with contextlib.suppress(sqlite3.Error), contextlib.closing(database):
            if self.was_overwritten():
                # The last connection to close copies the log into the main file, unless that connection is read-only.
                with self._connect_to_read("mode=ro") as last:
                    last.execute("PRAGMA user_version")
                    database.close()
            elif self.was_replaced():
                # Checkpoint into the old, moved file, so that SQLite does not replay its log into the replacement.
                database.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def _stat(path: Path) -> os.stat_result | None:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        return path.stat()
    return None


def _size(path: Path) -> int:
    return found.st_size if (found := _stat(path)) else 0
