"""The `Store` on PostgreSQL. docs/standby.md says what it promises, and docs/formats.md what it holds.

The lock is an advisory lock, and every commit is made in the session that holds it. The server ends that session once
it has been silent for the lease. So the database alone decides who leads, and the hosts' clocks need not agree.
"""

import asyncio
import contextlib
import hashlib
import time
from collections.abc import Callable
from typing import Any, LiteralString

import msgspec
import psycopg
from psycopg import sql

from twinpath.sdk.errors import InputError, TwinpathError, UnavailableError
from twinpath_controller.control.stored import StoredState, Transaction
from twinpath_controller.store import DeposedError, InDoubtError, cannot_write, records
from twinpath_controller.store.location import Database
from twinpath_controller.store.postgres_session import Session, SessionLostError, cause_of, conninfo_of

RENEWALS = 10
"""How many times the lease is renewed within its duration."""
TRUSTED_SHARE = 0.9
"""The leader counts on a little less than the lease, in case its clock runs slow."""
READ_SECONDS = 60

SETTINGS = """
SET idle_session_timeout = {lease}; SET idle_in_transaction_session_timeout = {lease}; SET jit = off;
SET lock_timeout = {lock_timeout}; SET default_transaction_isolation = 'read committed';
SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'
"""
OBJECTS = "SELECT relname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace WHERE nspname = {name}"
CREATE = """
CREATE TABLE {schema}.twinpath (version integer NOT NULL, term bigint NOT NULL, commits bigint NOT NULL);
CREATE TABLE {schema}.facts (name text PRIMARY KEY, value text NOT NULL);
CREATE TABLE {schema}.connections (id text COLLATE "C" PRIMARY KEY, record text NOT NULL, checksum bigint NOT NULL);
CREATE TABLE {schema}.histories (LIKE {schema}.connections INCLUDING ALL);
CREATE TABLE {schema}.requests (
    place bigint PRIMARY KEY,
    request_id text NOT NULL,
    fingerprint text NOT NULL,
    outcome text NOT NULL,
    connection_id text NOT NULL
);
INSERT INTO {schema}.twinpath VALUES ({version}, 0, 0);
INSERT INTO {schema}.facts VALUES ('links', '[]'), ('counters', '[0, 0, 0]');
"""
READS: tuple[LiteralString, ...] = (
    "SELECT id, record, checksum FROM {schema}.connections",
    "SELECT id, record, checksum FROM {schema}.histories",
    "SELECT request_id, fingerprint, outcome, connection_id FROM {schema}.requests ORDER BY place",
    "SELECT name, value FROM {schema}.facts",
)
CLAIM = """
UPDATE {schema}.twinpath SET term = term + 1 RETURNING term, commits, (SELECT max(place) FROM {schema}.requests)
"""
# Rows travel as one JSON value for each statement, since to quote each cell in Python would cost more than the commit.
DELETE = "DELETE FROM {schema}.{table} WHERE id = ANY (ARRAY(SELECT jsonb_array_elements_text({rows})));"
REPLACE = """
INSERT INTO {schema}.{table} SELECT r->>0, r->>1, (r->2)::bigint FROM jsonb_array_elements({rows}) r
ON CONFLICT (id) DO UPDATE SET record = excluded.record, checksum = excluded.checksum;
"""
LOG_REQUESTS = """
INSERT INTO {schema}.requests
SELECT {last} + n, r->>0, r->>1, r->>2, r->>3 FROM jsonb_array_elements({rows}) WITH ORDINALITY AS t (r, n);
DELETE FROM {schema}.requests WHERE place > {last} - {kept} AND place <= {last} + {added} - {kept};
"""
SET_FACTS = """
INSERT INTO {schema}.facts SELECT r->>0, r->>1 FROM jsonb_array_elements({rows}) r
ON CONFLICT (name) DO UPDATE SET value = excluded.value WHERE facts.value <> excluded.value;
"""
COUNT_COMMIT = "UPDATE {schema}.twinpath SET commits = commits + 1 WHERE term = {term} RETURNING commits"
POSITION = "SELECT term, commits, (SELECT max(place) FROM {schema}.requests) FROM {schema}.twinpath"


class PostgresStore:
    other_place = "choose another --prefix, or add ?schema=NAME to the store's URL"

    def __init__(self, database: Database, kept_requests: int) -> None:
        conninfo_of(database)
        self._database, self._kept_requests = database, kept_requests
        self.location, self.error = f"{database.url} (schema {database.schema})", ""
        self._key = int.from_bytes(hashlib.sha256(f"twinpath {database.schema}".encode()).digest()[:8], signed=True)
        self._session: Session | None = None
        self._one_at_a_time = asyncio.Lock()
        self._locked, self._yield_until = False, 0.0
        self._on_change: Callable[[bool], None] = lambda locked: None
        self._term = self._commits = self._last_place = 0
        """The term counts the leaders that the store has had. It is 0 until `open`."""

    def _sql(self, text: LiteralString, **values: Any) -> sql.Composed:
        return sql.SQL(text).format(schema=sql.Identifier(self._database.schema), name=self._database.schema, **values)

    async def _run(self, statements: sql.Composed, seconds: float | None = None) -> list[Any]:
        """Run statements in the session that holds the lock. If the session is lost, so is the lock."""
        if not (session := self._session):
            raise SessionLostError(self.error)
        try:
            return await session.run(statements, seconds or 2 * self._database.lease)
        except SessionLostError as error:
            await self._hang_up(str(error))
            raise

    async def _hang_up(self, cause: str) -> None:
        session, was_locked = self._session, self._locked
        self._session, self._locked, self.error = None, False, cause
        if was_locked:
            self._on_change(False)
        if session:
            await session.close()

    # The lock.

    async def lock(self) -> bool:
        """Try the lock, but not for one lease after the database was away, so that the leader can regain it first."""
        if not self._session and self.error:
            await self._try_lock(take=False)
            self._yield_until, self.error = time.monotonic() + self._database.lease, ""
        self._locked = await self._try_lock(take=time.monotonic() > self._yield_until)
        return self._locked

    async def _try_lock(self, take: bool) -> bool:
        try:
            if not self._session:
                self._session = await Session.connect(self._database)
                # A session that waits for a table is not idle, and would keep the lock though we had hung up.
                lease = round(1000 * self._database.lease)
                await self._run(self._sql(SETTINGS, lease=lease, lock_timeout=lease // 4))
            question = self._sql("SELECT pg_try_advisory_lock({key})" if take else "SELECT false", key=self._key)
            return bool((await self._run(question))[0][0])
        except SessionLostError as error:
            self.error = str(error)
            raise
        except psycopg.Error as error:
            await self._hang_up(cause_of(error))
            raise SessionLostError(f"the database fails: {self.error}") from None

    async def confirm_lock(self) -> bool:
        if self._locked and self._idle_seconds() > TRUSTED_SHARE * self._database.lease:
            await self._renew()
        return self._locked

    def _idle_seconds(self) -> float:
        return time.monotonic() - (self._session.answered_since if self._session else 0)

    async def _renew(self) -> None:
        async with self._one_at_a_time:
            with contextlib.suppress(SessionLostError, psycopg.Error):
                await self._run(self._sql("SELECT"))

    async def keep_lock(self, on_change: Callable[[bool], None]) -> None:
        self._on_change, pause = on_change, self._database.lease / RENEWALS
        while True:
            await asyncio.sleep(pause)
            if not self._locked:
                await self._regain()
            elif self._idle_seconds() > pause:
                await self._renew()

    async def _regain(self) -> None:
        """Go on as the leader only if the store is as this controller left it, but for a commit that was in doubt."""
        if not self._term:
            raise DeposedError(f"the store's lock was lost during the start ({self.error})")
        try:
            locked = await self._try_lock(take=True)
            ((term, commits, last_place),) = await self._run(self._sql(POSITION))
        except (TwinpathError, psycopg.Error) as error:
            await self._hang_up(cause_of(error) if isinstance(error, psycopg.Error) else str(error))
            return
        if term > self._term:
            raise DeposedError(f"another controller has taken over {self.location}")
        if term < self._term or commits < self._commits:
            raise DeposedError(f"{self.location} has gone back to an earlier state, as after a restore from a backup")
        if locked:
            self._locked, self.error, self._commits, self._last_place = True, "", commits, last_place or 0
            self._on_change(True)

    # Reading and writing.

    async def read(self) -> StoredState:
        """Read everything in a separate session, so that the lease is renewed meanwhile."""
        session = await Session.connect(self._database)
        try:
            begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL statement_timeout = 0;"
            if not (names := await session.run(self._sql(begin) + self._sql(OBJECTS), READ_SECONDS)):
                return StoredState()
            if ("twinpath",) not in names:
                raise InputError(f"{self.location} has tables, but is not a Twinpath store; {self.other_place}")
            ((version,),) = await session.run(self._sql("SELECT version FROM {schema}.twinpath"), READ_SECONDS)
            records.check_version(self.location, version)
            tables = [await session.run(self._sql(each), READ_SECONDS) for each in READS]
            return await asyncio.to_thread(records.decode_all, *tables)
        except (
            ValueError,
            KeyError,
            TypeError,
            psycopg.errors.UndefinedTable,
            psycopg.errors.UndefinedColumn,
        ) as error:
            why = cause_of(error) if isinstance(error, psycopg.Error) else error
            raise InputError(
                f"the store {self.location} is corrupt ({why}) and was left as it is; "
                f"restore a backup, or {self.other_place} to start empty"
            ) from None
        except psycopg.Error as error:
            raise UnavailableError(f"cannot read the store {self.location} ({cause_of(error)})") from None
        finally:
            await session.close()

    async def open(self) -> None:
        try:
            async with self._one_at_a_time:
                claim = self._sql(CLAIM)
                if not await self._run(self._sql(OBJECTS)):
                    claim = self._sql(CREATE, version=records.VERSION) + claim
                    # CREATE SCHEMA IF NOT EXISTS needs the right to create one, even if it does exist.
                    if not await self._run(self._sql("SELECT 1 FROM pg_namespace WHERE nspname = {name}")):
                        claim = self._sql("CREATE SCHEMA {schema};") + claim
                ((self._term, self._commits, last_place),) = await self._run(claim, READ_SECONDS)
        except psycopg.Error as error:
            raise UnavailableError(f"cannot write the store {self.location}: {cause_of(error)}") from None
        self._last_place, self.error = last_place or 0, ""

    async def write(self, transaction: Transaction, *, urgent: bool) -> None:
        """COMMIT is sent apart from the statements, so that any failure before it certainly changes nothing."""
        async with self._one_at_a_time:
            if not self._locked:
                raise cannot_write(self.error)
            # A copy of a whole store takes longer than any commit of a controller.
            seconds, committing = 2 * self._database.lease + len(transaction.connections) / 1_000, False
            try:
                if not (counted := await self._run(self._statements(transaction), seconds)):
                    await self._hang_up("another controller has taken it over")
                    raise cannot_write(self.error)
                committing = True
                await self._run(self._sql("COMMIT"), seconds)
            except SessionLostError as error:
                raise InDoubtError(str(error)) if committing else cannot_write(str(error)) from None
            except psycopg.Error as error:
                with contextlib.suppress(SessionLostError, psycopg.Error):
                    await self._run(self._sql("ROLLBACK"))
                self.error = cause_of(error)
                raise cannot_write(self.error) from None
            self.error, self._commits = "", counted[0][0]
            self._last_place += len(transaction.requests)

    def _statements(self, transaction: Transaction) -> sql.Composed:
        def with_rows(text: LiteralString, rows: list[Any], **values: Any) -> list[sql.Composed]:
            return [self._sql(text, rows=msgspec.json.encode(rows).decode(), **values)] if rows else []

        statements = [self._sql("BEGIN;")]
        for name, rows in zip(records.TABLES, records.encode(transaction), strict=True):
            statements += with_rows(DELETE, transaction.deleted, table=sql.Identifier(name))
            statements += with_rows(REPLACE, rows, table=sql.Identifier(name))
        requests = transaction.requests
        statements += with_rows(
            LOG_REQUESTS, requests, last=self._last_place, added=len(requests), kept=self._kept_requests
        )
        statements += with_rows(SET_FACTS, records.encode_facts(transaction))
        return sql.Composed([*statements, self._sql(COUNT_COMMIT, term=self._term)])

    async def close(self) -> None:
        self._locked = False
        await self._hang_up(self.error)
