"""One connection to PostgreSQL, with a time limit on every statement."""

import asyncio
import contextlib
import os
import re
import socket
import time
from typing import Any

import psycopg
from psycopg import sql
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from twinpath.sdk.errors import InputError, UnavailableError
from twinpath_controller.store.database_url import Database

DEFAULTS = {"connect_timeout": "2", "target_session_attrs": "read-write"}
LOGIN_ERRORS = re.compile(
    "authentication failed|no password|does not exist|pg_hba.conf|permission denied for|not permitted to log in"
)
"""Login failures that waiting will not cure. They are matched by their text: libpq gives no code for them, and its ping
holds the GIL while it waits."""
LOGIN_SECONDS = 2
OLDEST_SERVER = 14
"""The first version of PostgreSQL that has idle_session_timeout."""


class SessionLostError(UnavailableError):
    """The connection has ended, or could not be made."""


def cause_of(error: psycopg.Error) -> str:
    """Return the cause as one line, without the driver's preamble. If several hosts failed, prefer a refused login."""
    lines = str(error).strip().split("\n")
    text = error.diag.message_primary or next(filter(LOGIN_ERRORS.search, lines), lines[0])
    return text.rpartition("failed: ")[2].removeprefix("FATAL:").strip()


def conninfo_of(database: Database) -> str:
    """Return libpq's connection string. Raises `InputError` if the URL cannot be read."""
    try:
        given = conninfo_to_dict(database.url)
    except psycopg.Error as error:
        raise InputError(f"the store's URL cannot be read: {cause_of(error)}") from None
    except UnicodeError:
        raise InputError("the store's URL cannot be read: it is not UTF-8") from None
    own = {"fallback_application_name": f"twinpath {os.getpid()}", "client_encoding": "UTF8"}
    return make_conninfo("", **(DEFAULTS | given | own))


def with_next_host_first(conninfo: str) -> str:
    """Move the first of several hosts to the end of the list. libpq uses the first host that it can write to."""
    options = conninfo_to_dict(conninfo)
    lists = {name: str(options[name]).split(",") for name in ("host", "hostaddr", "port") if name in options}
    return make_conninfo(conninfo, **{name: ",".join([*each[1:], each[0]]) for name, each in lists.items()})


class Session:
    def __init__(self, connection: psycopg.AsyncConnection[Any], conninfo: str) -> None:
        self._connection, info = connection, connection.info
        self.pid = info.backend_pid
        self.same_server = make_conninfo(conninfo, host=info.host, hostaddr=info.hostaddr, port=info.port)
        """A connection string that leads to the same server as this session."""
        self.answered_since = 0.0
        """When the last answered statement was sent. The server has certainly heard from this session since then."""

    @classmethod
    async def connect(cls, database: Database, conninfo: str) -> "Session":
        """Log in. Raises `SessionLostError` if the server does not answer, or `InputError` if it cannot be used."""
        try:
            # Use only the simple query protocol, in which each call is one message. A server that has received part of
            # an extended-protocol exchange does not count the session as idle, and would keep its lock for ever.
            connection = await psycopg.AsyncConnection.connect(
                conninfo,
                autocommit=True,
                prepare_threshold=None,
                cursor_factory=psycopg.AsyncClientCursor,
                password=database.password,
            )
        except UnicodeError:  # psycopg passes this error on from the resolver.
            raise InputError("the store's URL has a host name that is not valid") from None
        except psycopg.Error as error:
            if LOGIN_ERRORS.search(cause := cause_of(error)):
                raise InputError(f"the database at {database.url} refuses this controller: {cause}") from None
            raise SessionLostError(f"the database does not answer: {cause}") from None
        version, encoding = (
            connection.info.server_version // 10_000,
            connection.info.parameter_status("server_encoding"),
        )
        if version < OLDEST_SERVER or encoding != "UTF8":
            await connection.close()
            raise InputError(
                f"the store needs PostgreSQL {OLDEST_SERVER} or newer, and a database in UTF8; "
                f"{database.url} is version {version}, in {encoding}"
            )
        session = cls(connection, conninfo)
        try:
            # Detect a connection pooler. At the login it gives its client a process id that is not the server's.
            if await session.run(sql.SQL("SELECT pg_backend_pid()"), LOGIN_SECONDS) != [(session.pid,)]:
                raise InputError(
                    f"{database.url} leads to a connection pooler, such as PgBouncer, behind which two controllers "
                    "could hold the store's lock at once; connect to PostgreSQL directly"
                )
        except BaseException as error:
            await session.close()
            if isinstance(error, psycopg.Error):
                raise SessionLostError(f"the database fails: {cause_of(error)}") from None
            raise
        return session

    async def run(self, statements: sql.SQL | sql.Composed, seconds: float) -> list[Any]:
        """Return the last statement's rows.

        Raises `SessionLostError`, or `psycopg.Error` if the session is still open.
        """
        sent, task = time.monotonic(), asyncio.create_task(self._run(statements))
        try:
            await asyncio.wait([task], timeout=seconds)
        finally:
            if late := not task.done():  # Don't cancel the task: psycopg would then wait for the server.
                self._hang_up()
                await asyncio.gather(task, return_exceptions=True)
            else:
                task.exception()  # If the caller has been cancelled, asyncio would log the unread error.
        if late:
            raise SessionLostError(f"the database did not answer within {seconds:g} s")
        try:
            rows = task.result()
        except psycopg.Error as error:
            if self._connection.closed:
                raise SessionLostError(f"the database has gone away: {cause_of(error)}") from None
            self.answered_since = sent
            raise
        self.answered_since = sent
        return rows

    async def _run(self, statements: sql.SQL | sql.Composed) -> list[Any]:
        cursor = await self._connection.execute(statements)
        while cursor.nextset():
            pass
        return await cursor.fetchall() if cursor.description else []

    def _hang_up(self) -> None:
        with (
            contextlib.suppress(OSError, psycopg.Error),
            socket.socket(fileno=os.dup(self._connection.fileno())) as own,
        ):
            own.shutdown(socket.SHUT_RDWR)

    async def close(self) -> None:
        await self._connection.close()
