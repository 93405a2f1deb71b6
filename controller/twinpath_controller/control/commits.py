"""Decides what goes into each commit.

Layouts and the outcomes of requests are stored before any command is sent. Histories, and the fact that a change was
confirmed, are deferred writes: nothing waits for them, and they go with a later commit.
"""

import itertools
from typing import Self

from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.network_state import SEQUENCE_GAP, NetworkState
from twinpath_controller.control.requests.log import FORGOTTEN
from twinpath_controller.control.steps import Commit
from twinpath_controller.control.stored import GIVEN_UP, Position, Reloaded, Transaction

RETRY_AFTER = 1.0
DEFER_FOR = 1.0
DEFERRED_ROWS, DEFERRED_PAUSE = 64, 0.01
"""Deferred writes go this many at a time, so that no commit takes long."""


class Commits:
    def __init__(self, state: NetworkState, now: float) -> None:
        self._connections, self._links, self._nodes = state.connections, state.links, state.nodes
        self._log, self._events, self._admissions = state.answers.log, state.events, state.admissions
        self._unsaved_fibres = state.edited_fibres
        self.unsaved_reload: Reloaded | None = None
        self._deferred: dict[str, None] = {}
        """The ids of the connections that have a deferred write."""
        self._deferred_until, self._flushing = now + DEFER_FOR, False
        self._retry_at, self.has_failed = 0.0, False
        self._saved_sequence, self._last_commit = state.events.last_sequence, state.nodes.lineage.position.commit
        self.giving_up: set[int] = set()
        """The epochs whose lost commits have been given up, until the store records that too."""

    def inherit(self, old: Self) -> None:
        self._last_commit, self.giving_up, self._saved_sequence = old._last_commit, old.giving_up, old._saved_sequence

    def defer(self, record: ConnectionRecord) -> None:
        if record.is_visible:
            self._deferred[record.id] = None
        elif record.id not in self._connections.by_id:
            self._deferred.pop(record.id, None)

    def flush(self) -> None:
        """Let the next commit include what would otherwise wait."""
        self._flushing, self._retry_at = True, 0.0

    def due(self, now: float, only_urgent: bool, has_requests: bool) -> Transaction | None:
        """Return the transaction to commit now, if there is one."""
        connections, links, nodes = self._connections, self._links, self._nodes
        if not only_urgent:
            connections.persist_preempted_backups()
        if now < self._retry_at and not has_requests:
            return None
        deferred: list[str] = []
        if self._flushing or (not only_urgent and now >= self._deferred_until):
            deferred = list(itertools.islice(self._deferred, None if self._flushing else DEFERRED_ROWS))
        counters_due = self._events.last_sequence - self._saved_sequence > SEQUENCE_GAP // 2
        counters_due |= bool(self.giving_up) or nodes.epoch != nodes.lineage.position.epoch
        links_due = links.unsaved and not (only_urgent and links.may_wait)
        # After a failure, only another write can show that the store works again.
        if not (connections.unsaved or deferred or links_due or self._log.unsaved or counters_due or self.has_failed):
            return None
        ids = connections.unsaved | dict.fromkeys(deferred)
        self._last_commit += 1
        return Transaction(
            [connections.by_id[each].stored() for each in ids if each in connections.by_id],
            deferred,
            [each for each in connections.unsaved if each not in connections.by_id],
            links.stored() if links.unsaved else None,
            list(self._log.unsaved),
            self._admissions.last_number,
            self._events.last_sequence + len(self._events.unpublished),
            nodes.lineage.followed_by(Position(nodes.epoch, self._last_commit), self.giving_up),
            nodes.lineage.position,
            self._unsaved_fibres,
            len(connections.by_id),
            self.unsaved_reload,
        )

    def succeeded(self, transaction: Transaction, now: float) -> None:
        for each in transaction.with_history:
            self._deferred.pop(each, None)
        if transaction.with_history:
            self._deferred_until = now + (DEFERRED_PAUSE if self._deferred else DEFER_FOR)
        self._connections.unsaved, self._links.unsaved, self._log.unsaved = {}, False, []
        self._flushing, self.has_failed, self._retry_at, self._unsaved_fibres = False, False, 0.0, None
        self.unsaved_reload = None
        self._saved_sequence, self._nodes.lineage = self._events.last_sequence, transaction.lineage
        self.giving_up = {each for each in self.giving_up if not transaction.lineage.holds(Position(each, GIVEN_UP))}

    def failed(self, commit: Commit, now: float) -> None:
        """Call this after the batch has been undone. Everything else is written when the store works again."""
        self.has_failed, self._retry_at, transaction = True, now + RETRY_AFTER, commit.transaction
        if commit.in_doubt:  # The next commit must overwrite all that this one may have written.
            ids = [*(each.id for each in transaction.connections), *transaction.deleted]
            self._connections.unsaved.update(dict.fromkeys(ids))
            self._deferred.update((each, None) for each in transaction.deleted if each in self._connections.by_id)
            for entry in transaction.requests[len(self._log.unsaved) :]:
                self._log.add(entry._replace(outcome=FORGOTTEN))
