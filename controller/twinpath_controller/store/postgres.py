"""The `Store` on PostgreSQL. docs/standby.md says what it promises, and docs/formats.md what it holds.

The lock is an advisory lock, and every commit is made in the session that holds it. The server ends that session once
it has been silent for the lease. So the database alone decides who leads, and the hosts' clocks need not agree.
A standby that could serve in the leader's place shows that by sharing a second advisory lock.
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

from twinpath.sdk.errors import InputError, UnavailableError
from twinpath_controller.control.stored import Lineage, Position, StoredState, Transaction
from twinpath_controller.store import NOT_AS_LEFT, DeposedError, InDoubtError, cannot_write, records
from twinpath_controller.store.database_url import Database
from twinpath_controller.store.postgres_session import (
    Session,
    SessionLostError,
    cause_of,
    conninfo_of,
    with_next_host_first,
)

RENEWALS = 10
"""How many times the lease is renewed within its duration."""
TRUSTED_SHARE = 0.9
"""The leader counts on a little less than the lease, in case its clock runs slow."""
READ_SECONDS = 60

SETTINGS = """
SET idle_session_timeout = {lease}; SET idle_in_transaction_session_timeout = {lease}; SET jit = off;
SET lock_timeout = {lock_timeout}; SET default_transaction_isolation = 'read committed';
SELECT set_config('synchronous_commit', CASE found WHEN 'remote_apply' THEN found ELSE 'on' END, false)
FROM current_setting('synchronous_commit') AS found
"""
"""Set for each session. A session's own synchronous_commit survives a reload of the server's configuration."""
HOLDERS = """
SELECT pid FROM pg_locks JOIN pg_database d ON d.oid = database AND datname = current_database()
WHERE locktype = 'advisory' AND granted AND objsubid = 1 AND (classid::bigint << 32 | objid::bigint) = {key}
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
UPDATE {schema}.twinpath SET term = term + 1, version = {version} WHERE commits = {loaded}
RETURNING term, (SELECT max(place) FROM {schema}.requests)
"""
# Each statement gets its rows as one JSON value. Quoting each cell in Python would cost more than the commit.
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
COUNT_COMMIT = """
UPDATE {schema}.twinpath SET commits = {commit}
WHERE term = {term} AND commits BETWEEN {previous} AND {commit} RETURNING 1
"""
"""Advances the commit number, if the stored number is as expected. A commit in doubt makes that a range."""
TERM = "SELECT term, (SELECT max(place) FROM {schema}.requests) FROM {schema}.twinpath"
LINEAGE = "SELECT name, value, commits FROM {schema}.facts, {schema}.twinpath WHERE " + records.LINEAGE_FACTS


class PostgresStore:
    other_place = "choose another --prefix, or add ?schema=NAME to the store's URL"

    def __init__(self, database: Database, kept_requests: int) -> None:
        self._conninfo = conninfo_of(database)
        self._database, self._kept_requests, self.lease = database, kept_requests, database.lease
        self.location, self.error = f"{database.url} (schema {database.schema})", ""
        self.on_lost: Callable[[], None] = lambda: None
        self._key, self._offer_key = (_lock_key(f"{name} {database.schema}") for name in ("twinpath", "standby"))
        self._session: Session | None = None
        self._one_at_a_time = asyncio.Lock()
        self._locked = self._offers = False
        self._renewer: asyncio.Task[None] | None = None
        self._term = self._last_place = 0
        """The number of this controller's term, among all the leaders that the store has had. It is 0 until `open`."""

    def _sql(self, text: LiteralString, **values: Any) -> sql.Composed:
        return sql.SQL(text).format(schema=sql.Identifier(self._database.schema), name=self._database.schema, **values)

    async def _run(self, statements: sql.Composed, seconds: float | None = None) -> list[Any]:
        """Run statements in the session that holds the lock. If the session is lost, so is the lock."""
        if not (session := self._session):
            raise SessionLostError(self.error)
        try:
            return await session.run(statements, seconds or 2 * self.lease)
        except SessionLostError as error:
            await self._hang_up(str(error))
            raise

    async def _ask(self, statements: sql.Composed) -> list[Any]:
        """Do as `_run` does, but log in first if there is no session. Raises `TwinpathError` or `psycopg.Error`."""
        async with self._one_at_a_time:
            if not self._session:
                self._session = await Session.connect(self._database, self._conninfo)
                # Limit statements too. A session that waits for a table is not idle, so it would keep the lock after we
                # hung up.
                lease = round(1000 * self.lease)
                try:
                    await self._run(self._sql(SETTINGS, lease=lease, lock_timeout=lease // 4))
                except psycopg.Error as error:
                    await self._hang_up(cause_of(error))
                    raise
            return await self._run(statements)

    async def _ask_about_lock(self, question: LiteralString, key: int) -> list[Any]:
        try:
            return await self._ask(self._sql(question, key=key))
        except psycopg.Error as error:
            raise UnavailableError(f"the database fails: {cause_of(error)}") from None

    async def _hang_up(self, cause: str) -> None:
        session, was_locked = self._session, self._locked
        self._session, self._locked, self._offers, self.error = None, False, False, cause
        if was_locked:
            self.on_lost()
        if session:
            await session.close()

    # The lock.

    async def lock(self) -> bool:
        self._locked = await self._ask_about_lock("SELECT pg_try_advisory_lock({key})", self._key) == [(True,)]
        if self._locked and not self._renewer:
            self._renewer = asyncio.create_task(self._keep_renewing())
        return self._locked

    async def unlock(self) -> None:
        async with self._one_at_a_time:
            self._locked, self._conninfo = False, with_next_host_first(self._conninfo)
            await self._hang_up(self.error)

    async def offer(self, ready: bool) -> None:
        if ready and not self._offers:
            await self._ask_about_lock("SELECT pg_advisory_lock_shared({key})", self._offer_key)
        elif self._offers and not ready:
            await self._ask_about_lock("SELECT pg_advisory_unlock_shared({key})", self._offer_key)
        self._offers = ready

    async def has_offer(self) -> bool:
        return bool(await self._ask_about_lock(HOLDERS, self._offer_key))

    async def confirm_lock(self) -> bool:
        if self._locked and self._idle_seconds() > TRUSTED_SHARE * self.lease:
            await self._renew()
        return self._locked

    def _idle_seconds(self) -> float:
        return time.monotonic() - (self._session.answered_since if self._session else 0)

    async def _renew(self) -> None:
        async with self._one_at_a_time:
            with contextlib.suppress(SessionLostError, psycopg.Error):
                await self._run(self._sql("SELECT"))

    async def _keep_renewing(self) -> None:
        while True:
            await asyncio.sleep(pause := self.lease / RENEWALS)
            if self._locked and self._idle_seconds() > pause:
                await self._renew()

    # Reading and writing.

    async def lineage(self) -> Lineage:
        try:
            rows = await self._ask(self._sql(LINEAGE))
            return _counted(records.decode_lineage(row[:2] for row in rows), rows[0][2]) if rows else Lineage()
        except psycopg.errors.UndefinedTable:
            return Lineage()
        except (ValueError, KeyError, TypeError) as error:
            raise self._corrupt(str(error)) from None
        except psycopg.Error as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: psycopg.Error) -> UnavailableError:
        return UnavailableError(f"cannot read the store {self.location} ({cause_of(error)})")

    def _corrupt(self, why: str) -> InputError:
        return InputError(
            f"the store {self.location} is corrupt ({why}) and was left as it is; "
            f"restore a backup, or {self.other_place} to start empty"
        )

    async def read(self) -> StoredState:
        """Read everything in a separate session, so that the lease is renewed meanwhile."""
        main, locked = self._session, self._locked
        session = await Session.connect(self._database, main.same_server if main else self._conninfo)
        try:
            # Check that this is the server that granted the lock. Behind a load balancer, it may be another.
            if main and locked and await session.run(self._sql(HOLDERS, key=self._key), READ_SECONDS) != [(main.pid,)]:
                raise UnavailableError(
                    f"the server that answers for {self.location} has not given this controller its lock"
                )
            begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL statement_timeout = 0;"
            if not (names := await session.run(self._sql(begin) + self._sql(OBJECTS), READ_SECONDS)):
                return StoredState()
            if ("twinpath",) not in names:
                raise InputError(f"{self.location} has tables, but is not a Twinpath store; {self.other_place}")
            ((version,),) = await session.run(self._sql("SELECT version FROM {schema}.twinpath"), READ_SECONDS)
            records.check_version(self.location, version)
            ((commits,),) = await session.run(self._sql("SELECT commits FROM {schema}.twinpath"), READ_SECONDS)
            tables = [await session.run(self._sql(each), READ_SECONDS) for each in READS]
            state = await asyncio.to_thread(records.decode_all, *tables)
            return state._replace(lineage=_counted(state.lineage, commits))
        except (
            ValueError,
            KeyError,
            TypeError,
            psycopg.errors.UndefinedTable,
            psycopg.errors.UndefinedColumn,
        ) as error:
            raise self._corrupt(cause_of(error) if isinstance(error, psycopg.Error) else str(error)) from None
        except psycopg.Error as error:
            raise self._unreadable(error) from None
        finally:
            await session.close()

    async def open(self, loaded: Position) -> None:
        try:
            async with self._one_at_a_time:
                claim = self._sql(CLAIM, loaded=loaded.commit, version=records.VERSION)
                if not await self._run(self._sql(OBJECTS)):
                    claim = self._sql(CREATE, version=records.VERSION) + claim
                    # Look first: CREATE SCHEMA IF NOT EXISTS needs the right to create a schema, even if it exists.
                    if not await self._run(self._sql("SELECT 1 FROM pg_namespace WHERE nspname = {name}")):
                        claim = self._sql("CREATE SCHEMA {schema};") + claim
                claimed = await self._run(claim, READ_SECONDS)
        except psycopg.Error as error:
            raise UnavailableError(f"cannot write the store {self.location}: {cause_of(error)}") from None
        if not claimed:
            raise UnavailableError(f"the store {self.location} has changed since it was loaded")
        ((self._term, last_place),) = claimed
        self._last_place, self.error = last_place or 0, ""

    async def reopen(self) -> None:
        try:
            ((term, last_place),) = await self._ask(self._sql(TERM))
        except psycopg.Error as error:
            raise self._unreadable(error) from None
        if term != self._term:
            raise DeposedError(f"another controller has taken over {self.location}")
        self._last_place, self.error = last_place or 0, ""

    async def write(self, transaction: Transaction, *, urgent: bool) -> None:
        """COMMIT is sent separately, so that a failure before it is certain to have changed nothing."""
        async with self._one_at_a_time:
            if not self._locked:
                raise cannot_write(self.error)
            # The time limit grows with the rows, because a copy of a whole store is one large commit.
            seconds, committing = 2 * self.lease + len(transaction.connections) / 1_000, False
            try:
                if not await self._run(self._statements(transaction), seconds):
                    await self._hang_up(NOT_AS_LEFT)
                    raise cannot_write(self.error)
                committing = True
                await self._run(self._sql("COMMIT"), seconds)
            except SessionLostError as error:
                raise InDoubtError(str(error)) if committing else cannot_write(str(error)) from None
            except psycopg.errors.UndefinedTable:  # The schema has been dropped, as at the start of a restore.
                await self._hang_up(NOT_AS_LEFT)
                raise cannot_write(self.error) from None
            except psycopg.Error as error:
                with contextlib.suppress(SessionLostError, psycopg.Error):
                    await self._run(self._sql("ROLLBACK"))
                self.error = cause_of(error)
                raise cannot_write(self.error) from None
            self.error = ""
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
        commit, previous = transaction.lineage.position.commit, transaction.previous.commit
        return sql.Composed([*statements, self._sql(COUNT_COMMIT, term=self._term, commit=commit, previous=previous)])

    async def close(self) -> None:
        if self._renewer:
            self._renewer.cancel()
            await asyncio.wait([self._renewer])
        self._locked = False
        await self._hang_up(self.error)


def _lock_key(name: str) -> int:
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], signed=True)


def _counted(lineage: Lineage, commits: int) -> Lineage:
    """Read the commit number from `commits`. Earlier releases update that column, but not the lineage."""
    return lineage.followed_by(Position(lineage.position.epoch, commits))
