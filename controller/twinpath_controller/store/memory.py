"""A database in memory for a virtual lab, and each controller's `Store` on it.

It keeps the same records as the real stores, and no call ever waits. With a lease, its lock behaves as PostgreSQL's: a
controller that stays silent for that long loses the lock. Without a lease it behaves as SQLite's: the lock lasts until
the controller's process ends.
"""

import contextlib
from collections import deque
from collections.abc import Callable
from typing import Any

from twinpath.sdk.errors import UnavailableError
from twinpath_controller.control.stored import Lineage, LoggedRequest, Position, StoredState, Transaction
from twinpath_controller.store import NOT_AS_LEFT, DeposedError, cannot_write, records

AWAY = "the database is away"


class MemoryDatabase:
    def __init__(self, lease: float, kept_requests: int) -> None:
        self.lease, self.term = lease, 0
        self.tables: tuple[dict[str, Any], dict[str, Any]] = {}, {}
        self.requests = deque[LoggedRequest](maxlen=kept_requests)
        self.facts = StoredState()
        """Everything but the connections and the requests."""
        self.sessions: list[MemoryStore] = []
        self.holder: MemoryStore | None = None

    def write(self, change: Transaction) -> None:
        for table, rows in zip(self.tables, records.encode(change), strict=True):
            for connection_id in change.deleted:
                table.pop(connection_id, None)
            table.update((row[0], row) for row in rows)
        self.requests.extend(change.requests)
        links = self.facts.links if change.links is None else tuple(change.links)
        fibres = change.fibres or (self.facts.fibres, self.facts.absent)
        counters, reloaded = (change.last_number, change.last_sequence), change.reloaded or self.facts.reloaded
        self.facts = StoredState((), links, (), *counters, *fibres, change.lineage, change.connection_count, reloaded)

    def read(self) -> StoredState:
        connections = records.decode(*(table.values() for table in self.tables))
        return self.facts._replace(connections=connections, requests=tuple(self.requests))

    def end_session(self, store: "MemoryStore") -> None:
        self.sessions = [each for each in self.sessions if each is not store]
        self.holder = None if self.holder is store else self.holder


class MemoryStore:
    """As with PostgreSQL, a controller notices that it has lost the lock only at its next call."""

    location, other_place = "in memory", "choose another"

    def __init__(self, database: MemoryDatabase, now: Callable[[], float]) -> None:
        self.database, self._now, self.lease, self.error = database, now, database.lease, ""
        self.on_lost: Callable[[], None] = lambda: None
        self.offers = self.locked = self._has_session = False
        self.answered_at, self._term = now(), 0

    def _ask(self) -> None:
        database, now = self.database, self._now()
        for each in database.sessions if self.lease else ():
            if now - each.answered_at > self.lease:
                database.end_session(each)
        if not self._is_in_reach() or (self._has_session and self not in database.sessions):
            self._hang_up(AWAY)
            raise UnavailableError(AWAY)
        if self not in database.sessions:
            database.sessions.append(self)
        self._has_session, self.answered_at = True, now

    def _is_in_reach(self) -> bool:
        return True

    def _hang_up(self, cause: str) -> None:
        if self._is_in_reach():
            self.database.end_session(self)
        was_locked, self.error = self.locked, cause
        self.locked = self.offers = self._has_session = False
        if was_locked:
            self.on_lost()

    def renew(self) -> None:
        """Renew the lease. Call this several times within each lease."""
        if self.locked and self.lease:
            with contextlib.suppress(UnavailableError):
                self._ask()

    async def lock(self) -> bool:
        self._ask()
        self.database.holder = self.database.holder or self
        self.locked = self.database.holder is self
        return self.locked

    async def confirm_lock(self) -> bool:
        if self._now() - self.answered_at > 0.9 * self.lease:
            self.renew()
        return self.locked

    async def unlock(self) -> None:
        self.locked = False
        self._hang_up(self.error)

    async def offer(self, ready: bool) -> None:
        self._ask()
        self.offers = ready

    async def has_offer(self) -> bool:
        self._ask()
        return any(each.offers for each in self.database.sessions)

    async def read(self) -> StoredState:
        self._ask()
        return self.database.read()

    async def lineage(self) -> Lineage:
        self._ask()
        return self.database.facts.lineage

    async def open(self, loaded: Position) -> None:
        if (await self.lineage()).position != loaded:
            raise UnavailableError("the store has changed since it was loaded")
        self.database.term = self._term = self.database.term + 1
        self.error = ""

    async def reopen(self) -> None:
        self._ask()
        if self.lease and self.database.term != self._term:
            raise DeposedError("another controller has taken over")
        self.error = ""

    async def write(self, transaction: Transaction, *, urgent: bool) -> None:
        if not self.locked:
            raise cannot_write(self.error)
        try:
            last = (await self.lineage()).position
        except UnavailableError:
            raise cannot_write(AWAY) from None
        is_as_left = last == transaction.previous
        # A commit in doubt may have succeeded, so the store's number may be above the previous commit's.
        if self.lease:
            is_in_range = transaction.previous.commit <= last.commit < transaction.lineage.position.commit
            is_as_left = is_in_range and self.database.term == self._term
        if not is_as_left:
            self._hang_up(NOT_AS_LEFT)
            raise cannot_write(NOT_AS_LEFT)
        self._commit(transaction)
        self.error = ""

    def _commit(self, transaction: Transaction) -> None:
        self.database.write(transaction)

    async def close(self) -> None:
        self.database.end_session(self)
        await self.unlock()
