"""Decides which connection recovery attends to next.

A connection that needs anything is pending. When something happens that could help it, it is put in one of three
queues, which are served in this order:

1. `dark`, for connections that carry no traffic.
2. `ready`, for a quick attempt on a lit connection, which uses only free channels.
3. `thorough`, for a lit connection whose quick attempt failed. A thorough attempt moves other backups, and takes about
   a hundred times as long. If the algorithm reroutes, it may move other traffic too, and is then also for a dark
   connection that has found no lightpath.

In each queue, True means that something has happened to the connection itself, and False that it is only being retried
because channels have been freed.
"""

import heapq
import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from twinpath_controller.control.connections.phases import RECOVERING
from twinpath_controller.control.connections.record import LOCKOUT, ConnectionRecord
from twinpath_controller.control.nodes.agent import PendingAck
from twinpath_controller.control.plans.executor import Executor, Plan
from twinpath_controller.control.plans.rerouting import Reroutings, lacks_protection
from twinpath_controller.control.plans.searches import Searches
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.recovery.choices import Choices
from twinpath_controller.control.recovery.keeping_away import keeping_away
from twinpath_controller.control.recovery.making_room import MakingRoom

ROUND = 24
"""How many connections get an attempt in one turn."""
RETRY_INTERVAL = 0.05
"""Under heavy traffic channels are freed all the time, so the retries of lit connections are this far apart."""
LONGEST_RETRY_PAUSE = 1.0
"""A round of retries seems very long if the controller could not work meanwhile, as when it has lost the broker."""
Queue = dict[ConnectionRecord, bool]


def precedence(record: ConnectionRecord) -> tuple[bool, int]:
    """The sort key for connections that compete for a channel: node-disjoint ones first, then the oldest."""
    return not record.demand.node_disjoint, record.number


@dataclass
class _Retries:
    """Paces the attempts that follow releases, so that they take at most half of the controller's time."""

    interval: float
    wanted: bool = False
    started: float | None = None
    not_before: float = 0.0

    def start_if_due(self, now: float, busy: bool) -> bool:
        if self.started is not None and not busy:
            self.not_before = now + max(self.interval, min(now - self.started, LONGEST_RETRY_PAUSE))
            self.started = None
        if due := self.wanted and not busy and now >= self.not_before:
            self.wanted, self.started = False, now
        return due


class RecoveryScheduler:
    def __init__(self, searches: Searches, executor: Executor, reroutings: Reroutings, policy: Policy) -> None:
        self._states, self._connections = searches.states, searches.states.connections
        self._executor, self._lockouts, self._reroutes = executor, executor.lockouts, searches.router.reroutes
        self._room = MakingRoom(searches, executor, reroutings)
        self._choices = Choices(searches, executor, self._room, policy)
        self.pending: dict[ConnectionRecord, None] = {}
        """The connections that are dark, unprotected, moving, away from home or on a drained link."""
        self.dark, self.ready, self.thorough = Queue(), Queue(), Queue()
        self.thorough_after, self._thorough_left = 0.0, policy.thorough_attempts
        self._unconfirmed: dict[ConnectionRecord, None] = {}
        """The connections that recovery has changed, until the nodes have acknowledged that."""
        self._dark_retries, self._lit_retries = _Retries(0.0), _Retries(RETRY_INTERVAL)
        self._short_of_channels: dict[ConnectionRecord, None] = {}
        """The dark connections that only a release can help."""

    def switch_over(self, records: list[ConnectionRecord], now: float) -> None:
        """Act at once on the connections that a failure touches. The review then queues any that are still dark."""
        for record in sorted(records, key=precedence):
            self._connections.mark_for_review([record])
            self._unconfirmed[record] = None
            record.status.note("", notable=True)
            if record.layout.active and self._states.is_dark(record):
                record.status.start_timing(now, self._states.receivers.is_awaiting_light(record))
                self.pending[record] = None
                if self._states.links.first_down(record.layout.active):  # After a new cut, anything is worth a try.
                    self._states.setbacks.end_pause(record)
                self._attempt(record, self._choices.switchovers(record, now), now)
            else:
                self._choices.explain_switchover(record)

    def _attempt(self, record: ConnectionRecord, plans: Iterator[Plan], now: float) -> bool:
        if record not in self._states.setbacks.pauses and not self._states.links.foreign:
            return self._executor.attempt(record, plans, now)
        with keeping_away(self._states, record) as is_allowed:
            return self._executor.attempt(record, filter(is_allowed, plans), now)

    def is_changing(self, record: ConnectionRecord) -> bool:
        """Return whether something is being done to a connection, or is about to be."""
        queues = self.dark, self.ready, self.thorough, self._lockouts.held, self._executor.awaiting_clear
        is_queued = any(queue.get(record) for queue in queues)
        waits = record.pending_acks or record.withheld
        return bool(is_queued or record.layout.move or waits or record in self._connections.unreviewed)

    def owes_backups(self) -> bool:
        """Return whether recovery has yet to do all it can for a connection that a rerouting has left unprotected.

        A connection with an end offline is not waited for, since nothing can be done for it until that end is back.
        """
        reroutings, unreviewed = self._room.reroutings, self._connections.unreviewed
        if reroutings.left_unprotected:
            lines = unreviewed, self.dark, self.ready, self.thorough, self._lockouts.held, self._executor.awaiting_clear
            reroutings.left_unprotected = [
                record
                for record in filter(
                    self._states.ends_are_online, filter(lacks_protection, reroutings.left_unprotected)
                )
                if self._room.is_waiting(record) or (record.is_visible and any(record in line for line in lines))
            ]
        return bool(reroutings.left_unprotected)

    def awaits_acks(self) -> bool:
        """Return whether an online node has yet to confirm a change that recovery has made."""
        offline = self._connections.nodes.offline
        return not all(ack.nodes <= offline for record in self._unconfirmed for ack in record.pending_acks)

    def switchover_acks(self) -> set[PendingAck]:
        """Return the acknowledgements that dark connections need before they are lit again."""
        return {ack for each in self._unconfirmed if each.status.failed_at is not None for ack in each.pending_acks}

    def has_dark_connections_to_light(self) -> bool:
        return bool(self.dark) or any(map(self._states.is_dark, self._executor.awaiting_clear))

    def is_switching_over(self) -> bool:
        return self.has_dark_connections_to_light() or bool(self.switchover_acks())

    def review(self, record: ConnectionRecord) -> None:
        """Queue a connection that has changed, and any connection that waits for the change."""
        self._queue(record, has_changed=True)
        for waiting in self._lockouts.recoveries_waiting_for(record) if self._lockouts.recoveries else ():
            self._queue(waiting)

    def _queue(self, record: ConnectionRecord, has_changed: bool = False) -> None:
        if not record.pending_acks or record.released:
            self._unconfirmed.pop(record, None)
        self._short_of_channels.pop(record, None)
        if (is_visible := record.is_visible) and self._states.is_dark(record):
            self.pending[record], self.dark[record] = None, True
        elif is_visible and self._choices.are_needed(record):
            self.pending[record], self.ready[record] = None, has_changed or self.ready.get(record, False)
        elif record in self.pending:
            del self.pending[record]
            self.thorough.pop(record, None)
            self._choices.forget(record)
            self._executor.forget(record)
        if record is (reroutings := self._room.reroutings).owner and not (
            record in self.pending or reroutings.is_moving
        ):
            reroutings.end()  # It needs nothing more, so there will be no second plan.

    def retry_all(self) -> None:
        self._connections.has_freed_channels = self._dark_retries.wanted = self._lit_retries.wanted = False
        for record in list(self.pending):
            self.review(record)

    def has_retries_to_make(self) -> bool:
        retries = (each.wanted or each.started is not None for each in (self._dark_retries, self._lit_retries))
        return self._connections.has_freed_channels or any(retries)

    def wants_freed_channels(self, now: float) -> bool:
        """Return whether a dark connection must be offered the channels just freed, before any request gets them."""
        is_waiting = self._connections.has_freed_channels and bool(self._short_of_channels)
        return is_waiting and now >= self._dark_retries.not_before

    def queue_retries(self, now: float) -> None:
        """Queue the connections whose wait is over, and those that the channels freed lately could help."""
        for record in (*self._executor.resume(now), *self._room.reroutings.resume(now)):
            self.review(record)
        if self._reroutes and not self.has_dark_connections_to_light():
            for record in filter(self.pending.__contains__, self._room.pop_waiting()):
                self.thorough.setdefault(record, False)
        if self._connections.has_freed_channels:
            self._connections.has_freed_channels = False
            self._dark_retries.wanted = self._lit_retries.wanted = True
        if self._dark_retries.start_if_due(now, bool(self.dark)):
            for record in list(self._short_of_channels):
                self._queue(record)
        busy = self.ready or self._lockouts.recoveries or (self.thorough and now >= self.thorough_after)
        if self._lit_retries.start_if_due(now, bool(busy)):
            for record in list(filter(self._could_use_free_channels, self.pending)):
                self._queue(record)

    def _could_use_free_channels(self, record: ConnectionRecord) -> bool:
        """A protected connection that only waits to revert has no use for free channels."""
        if record in self._choices.lacking_routes or record in self._short_of_channels:
            return False
        layout = record.layout
        only_waits = layout.home and layout.active and not (layout.move or record.locked_out)
        return not only_waits or self._choices.needs_channels(record)

    def next_round(self, now: float, only_dark: bool) -> tuple[Queue, Collection[ConnectionRecord]]:
        """Return the queue to serve next, and the connections in it that may have an attempt now."""
        if self.dark or only_dark:
            return self.dark, self.dark
        if waiting := self._lockouts.recoveries:  # The others wait too, or they would take the channels first.
            return self.ready, [record for record in waiting if record in self.ready]
        if self.ready or not self.thorough or now < self.thorough_after or self.awaits_acks():
            return self.ready, self.ready
        changed = [record for record, has_changed in self.thorough.items() if has_changed]
        return self.thorough, [min(changed, key=precedence)] if changed else list(itertools.islice(self.thorough, 1))

    def run_round(self, now: float, only_dark: bool) -> Iterator[bool]:
        """Give a few connections an attempt, and yield whether each was thorough. The caller may stop early."""
        queue, candidates = self.next_round(now, only_dark)
        # A dark connection may reroute only after the others' attempts, and would otherwise lose its lockout.
        last = self._lockouts.recoveries if self._reroutes and queue is self.dark else {}
        for record in heapq.nsmallest(ROUND, candidates, key=lambda each: (each in last, precedence(each))):
            has_changed, layout = queue.pop(record), record.layout
            if record.released:
                continue
            # After a lockout, the attempt must be able to find the plan that asked for the lockout again.
            resumes = bool(record.locked_out) or record in self._lockouts.recoveries
            thorough = (resumes or queue is self.thorough) and self._thorough_left > 0
            self._thorough_left -= thorough
            self._room.may_begin = self._reroutes and thorough and not (only_dark or self._others_come_first(record))
            must_wait = self._attempt(record, self._choices.plans(record, now, thorough), now)
            self._room.attempted(record, must_wait)
            if not must_wait and record not in self._choices.lacking_routes:
                if self._states.is_dark(record):
                    self._short_of_channels[record] = None
                    if self._reroutes and queue is self.dark and self._thorough_left > 0:
                        self.thorough.setdefault(record, False)
                elif queue is self.ready and record.layout is layout and not thorough and self._may_be_thorough(record):
                    self.thorough[record] = has_changed or self.thorough.get(record, False)
            if record.pending_acks:
                self._unconfirmed[record] = None
            yield queue is self.thorough
            if queue is self.ready and self._lockouts.recoveries:
                return

    def _others_come_first(self, record: ConnectionRecord) -> bool:
        """Return whether a switchover is unconfirmed or still to come. The record's own lockouts are none."""
        offline, held = self._connections.nodes.offline, self._lockouts.held.get(record, {})
        acks = ((each, ack) for each in self._unconfirmed if each.phase is RECOVERING for ack in each.pending_acks)
        is_owed = any(ack.nodes - offline and not (ack.path == LOCKOUT and each in held) for each, ack in acks)
        return is_owed or self.has_dark_connections_to_light()

    def _may_be_thorough(self, record: ConnectionRecord) -> bool:
        return self._thorough_left > 0 and not record.layout.move and self._choices.needs_channels(record)
