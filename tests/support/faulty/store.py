"""A database in memory that fills up, goes away and goes back."""

from collections import deque

from twinpath_controller.control.policy import Policy
from twinpath_controller.store import InDoubtError, cannot_write
from twinpath_controller.store.memory import AWAY, MemoryDatabase, MemoryStore


class Disk(MemoryDatabase):
    def __init__(self, lease=0.0):
        super().__init__(lease, Policy.kept_requests)
        self.commits = frozenset()
        """The position of every commit that it holds."""
        self.full = self.away = False
        self.goes_at = None
        """Where the database goes away in the next write: `before commit`, `commit lost` or `answer lost`."""
        self.on_write = lambda store, transaction: None

    rows = property(lambda self: self.tables[0])
    lineage = property(lambda self: self.facts.lineage)

    def write(self, change):
        super().write(change)
        self.commits |= {change.lineage.position}

    def backup(self):
        return tuple(map(dict, self.tables)), list(self.requests), self.facts, self.term, self.commits

    def restore(self, backup):
        tables, requests, self.facts, self.term, self.commits = backup
        self.tables, self.requests = tuple(map(dict, tables)), deque(requests, self.requests.maxlen)

    def stop(self):
        self.away, self.goes_at, self.holder, self.sessions = True, None, None, []

    def start(self):
        self.away, self.goes_at = False, None


class FaultyStore(MemoryStore):
    cut_off = False

    def _is_in_reach(self):
        return not (self.database.away or self.cut_off)

    async def write(self, transaction, *, urgent):
        if self.locked and self.database.goes_at == "before commit":
            self.database.stop()
        await super().write(transaction, urgent=urgent)

    def _commit(self, transaction):
        disk = self.database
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
