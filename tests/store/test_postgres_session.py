"""One connection to a real PostgreSQL."""

import asyncio
import gc

from psycopg import sql

from twinpath_controller.store.database_url import parse_database
from twinpath_controller.store.postgres_session import Session, conninfo_of


async def test_a_statement_that_fails_as_its_caller_is_cancelled_logs_no_traceback(postgres, monkeypatch, caplog):
    database = parse_database(postgres.url, "twinpath", postgres.password)
    session, run = await Session.connect(database, conninfo_of(database)), Session._run

    async def run_and_cancel(*arguments):
        try:
            return await run(*arguments)
        finally:
            caller.cancel()

    monkeypatch.setattr(Session, "_run", run_and_cancel)
    caller = asyncio.create_task(session.run(sql.SQL("SELECT 1 / 0"), 30))
    await asyncio.wait([caller])
    assert caller.cancelled()
    caller = None  # Its traceback holds the statement's task, which is reported only once it is collected.
    await session.close()
    gc.collect()
    assert "never retrieved" not in caplog.text
