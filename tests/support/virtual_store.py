"""A database in memory that keeps the real records, and each controller's `Store` on it."""

import contextlib

from twinpath.sdk.errors import UnavailableError
from twinpath_controller.control.stored import Lineage, StoredState
from twinpath_controller.store import NOT_AS_LEFT, DeposedError, InDoubtError, cannot_write, records

AWAY = "the database is away"
CONTENTS = "tables", "requests", "links", "counters", "fibres", "lineage", "term", "commits", "count"


class Disk:
    """With a lease it behaves as PostgreSQL, and without one as SQLite."""

    def __init__(self, lease=0.0):
        self.tables, self.requests, self.links, self.counters = ({}, {}), [], (), (0, 0)
        self.fibres, self.lineage, self.term = ((), ()), Lineage(), 0
        self.count = None
        self.commits = frozenset()
        """The position of every commit that it holds."""
        self.lease, self.full, self.away = lease, False, False
        self.goes_at = None
        """Where the database goes away in the next write: `before commit`, `commit lost` or `answer lost`."""
        self.sessions, self.holder = set(), None
        self.on_write = lambda store, transaction: None

    @property
    def rows(self):
        return self.tables[0]

    def write(self, unsaved):
        for table, rows in zip(self.tables, records.encode(unsaved), strict=True):
            for connection_id in unsaved.deleted:
                table.pop(connection_id, None)
            table.update((row[0], row) for row in rows)
        self.requests += unsaved.requests
        self.fibres = unsaved.fibres or self.fibres
        self.links = self.links if unsaved.links is None else tuple(unsaved.links)
        self.counters, self.lineage = (unsaved.last_number, unsaved.last_sequence), unsaved.lineage
        self.count = unsaved.connection_count
        self.commits |= {unsaved.lineage.position}

    def read(self):
        connections = records.decode(*(table.values() for table in self.tables))
        return StoredState(
            connections, self.links, tuple(self.requests), *self.counters, *self.fibres, self.lineage, self.count
        )

    def backup(self):
        return {name: getattr(self, name) for name in CONTENTS} | {
            "tables": tuple(map(dict, self.tables)),
            "requests": list(self.requests),
        }

    def restore(self, backup):
        vars(self).update(backup, tables=tuple(map(dict, backup["tables"])), requests=list(backup["requests"]))

    def stop(self):
        self.away, self.goes_at, self.holder = True, None, None
        self.sessions.clear()

    def start(self):
        self.away, self.goes_at = False, None

    def end_session(self, store):
        self.sessions.discard(store)
        self.holder = None if self.holder is store else self.holder


class VirtualStore:
    """Each call returns at once. As with PostgreSQL, a lost session is noticed only at the next call."""

    location, other_place = "in memory", "choose another"

    def __init__(self, disk, now):
        self.disk, self._now, self.lease, self.error = disk, now, disk.lease, ""
        self.on_lost = lambda: None
        self.cut_off = self.offers = self.locked = self._has_session = False
        self.answered_at, self._term = now(), 0

    def _ask(self):
        disk = self.disk
        for each in [each for each in disk.sessions if self.lease and self._now() - each.answered_at > self.lease]:
            disk.end_session(each)
        if disk.away or self.cut_off or (self._has_session and self not in disk.sessions):
            self._hang_up(AWAY)
            raise UnavailableError(AWAY)
        disk.sessions.add(self)
        self._has_session, self.answered_at = True, self._now()

    def _hang_up(self, cause):
        if not self.cut_off:
            self.disk.end_session(self)
        was_locked, self.error = self.locked, cause
        self.locked = self.offers = self._has_session = False
        if was_locked:
            self.on_lost()

    def renew(self):
        with contextlib.suppress(UnavailableError):
            if self.locked and self.lease:
                self._ask()

    async def lock(self):
        self._ask()
        self.disk.holder = self.disk.holder or self
        self.locked = self.disk.holder is self
        return self.locked

    async def confirm_lock(self):
        if self._now() - self.answered_at > 0.9 * self.lease:
            self.renew()
        return self.locked

    async def unlock(self):
        self.locked = False
        self._hang_up(self.error)

    async def offer(self, ready):
        self._ask()
        self.offers = ready

    async def has_offer(self):
        self._ask()
        return any(each.offers for each in self.disk.sessions)

    async def read(self):
        self._ask()
        return self.disk.read()

    async def lineage(self):
        self._ask()
        return self.disk.lineage

    async def open(self, loaded):
        self._ask()
        if self.disk.lineage.position != loaded:
            raise UnavailableError("the store has changed since it was loaded")
        self.disk.term = self._term = self.disk.term + 1
        self.error = ""

    async def reopen(self):
        self._ask()
        if self.lease and self.disk.term != self._term:
            raise DeposedError("another controller has taken over")
        self.error = ""

    async def write(self, transaction, *, urgent):
        disk = self.disk
        if not self.locked:
            raise cannot_write(self.error)
        if disk.goes_at == "before commit":
            disk.stop()
        try:
            self._ask()
        except UnavailableError:
            raise cannot_write(AWAY) from None
        is_as_left = transaction.previous.commit <= disk.lineage.position.commit < transaction.lineage.position.commit
        if not (
            is_as_left and disk.term == self._term if self.lease else disk.lineage.position == transaction.previous
        ):
            self._hang_up(NOT_AS_LEFT)
            raise cannot_write(NOT_AS_LEFT)
        if disk.full:
            self.error = "the disk is full"
            raise cannot_write(self.error)
        if disk.goes_at != "commit lost":
            disk.on_write(self, transaction)
            disk.write(transaction)
        if disk.goes_at:
            disk.stop()
            self._hang_up(AWAY)
            raise InDoubtError(AWAY)
        self.error = ""

    async def close(self):
        self.cut_off = False
        await self.unlock()
