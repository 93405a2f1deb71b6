"""Decides what goes into each commit.

Layouts and the outcomes of requests are stored before any command is sent. Histories, and the fact that a change
was confirmed, are deferred writes: nothing waits for them.
"""

import itertools

from twinpath_controller.control.connections.request_log import FORGOTTEN
from twinpath_controller.control.connections.requests import Ticket
from twinpath_controller.control.network_state import SEQUENCE_GAP, NetworkState
from twinpath_controller.control.steps import Commit
from twinpath_controller.control.stored import GIVEN_UP, Position, Transaction

RETRY_AFTER = 1.0
DEFER_FOR = 1.0
DEFERRED_ROWS, DEFERRED_PAUSE = 64, 0.01
"""Deferred writes go this many at a time, so that no commit takes long."""


class Commits:
    def __init__(self, state: NetworkState, now: float) -> None:
        self._state = state
        self.deferred: dict[str, None] = {}
        """The ids of the connections that have a deferred write."""
        self._deferred_until, self._flushing = now + DEFER_FOR, False
        self._retry_at, self._failed = 0.0, False
        self._saved_sequence, self._last_number = state.events.last_sequence, state.nodes.lineage.position.commit
        self.giving_up: set[int] = set()
        """The epochs whose lost commits have been given up, until the store says so too."""

    def flush(self) -> None:
        """Let the next commit include what would otherwise wait."""
        self._flushing, self._retry_at = True, 0.0

    def due(self, now: float) -> Transaction | None:
        state, connections, links = self._state, self._state.connections, self._state.links
        urgent = state.scheduler.has_priority
        if not urgent:
            connections.save_evictions()
        if not state.admissions.batch.tickets and now < self._retry_at:
            return None
        deferred: list[str] = []
        if self._flushing or (not urgent and now >= self._deferred_until):
            deferred = list(itertools.islice(self.deferred, None if self._flushing else DEFERRED_ROWS))
        counters_due = state.events.last_sequence - self._saved_sequence > SEQUENCE_GAP // 2
        counters_due |= bool(self.giving_up) or state.nodes.epoch != state.nodes.lineage.position.epoch
        links_due = links.unsaved and not (urgent and links.may_wait)
        # Only a write can show that a store that failed works again.
        if not (
            connections.unsaved or deferred or links_due or state.request_log.unsaved or counters_due or self._failed
        ):
            return None
        ids = connections.unsaved | dict.fromkeys(deferred)
        self._last_number += 1
        position, lineage = Position(state.nodes.epoch, self._last_number), state.nodes.lineage
        return Transaction(
            [connections.by_id[each].stored() for each in ids if each in connections.by_id],
            deferred,
            [each for each in connections.unsaved if each not in connections.by_id],
            links.stored() if links.unsaved else None,
            state.request_log.unsaved,
            state.admissions.last_number,
            state.events.last_sequence + len(state.events.unpublished),
            lineage.followed_by(position, self.giving_up),
            lineage.position,
            state.unsaved_fibres,
            len(connections.by_id),
        )

    def succeeded(self, transaction: Transaction, now: float) -> None:
        state = self._state
        for each in transaction.with_history:
            self.deferred.pop(each, None)
        if transaction.with_history:
            self._deferred_until = now + (DEFERRED_PAUSE if self.deferred else DEFER_FOR)
        state.connections.unsaved, state.links.unsaved, state.request_log.unsaved = {}, False, []
        self._flushing, self._failed, self._retry_at, state.unsaved_fibres = False, False, 0.0, None
        self._saved_sequence, state.nodes.lineage = state.events.last_sequence, transaction.lineage
        self.giving_up = {each for each in self.giving_up if not transaction.lineage.holds(Position(each, GIVEN_UP))}

    def failed(self, commit: Commit, now: float) -> list[Ticket]:
        """Undo the batch, and return its requests. Everything else is written when the store works again."""
        state, transaction = self._state, commit.transaction
        self._failed, self._retry_at, logged = True, now + RETRY_AFTER, list(transaction.requests)
        tickets = state.admissions.batch.undo() if state.admissions.batch.tickets else []
        if commit.in_doubt:  # The next commit writes over all that this one may have written.
            ids = [*(each.id for each in transaction.connections), *transaction.deleted]
            state.connections.unsaved.update(dict.fromkeys(ids))
            self.deferred.update((each, None) for each in transaction.deleted if each in state.connections.by_id)
            for entry in logged[len(state.request_log.unsaved) :]:
                state.request_log.add(entry._replace(outcome=FORGOTTEN))
            state.queue.put_in_doubt(tickets)
        return tickets
