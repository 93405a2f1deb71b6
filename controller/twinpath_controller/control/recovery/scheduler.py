"""Decides which connection is recovered next, and which step it needs."""

import contextlib
import heapq
import itertools
import math
from collections.abc import Iterator

from twinpath.sdk.model import Lightpath, State
from twinpath_controller.control.connections.lockout import Lockouts
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.nodes.agent import PendingAck
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.recovery.moves import Moves
from twinpath_controller.control.recovery.protection import Reprotection
from twinpath_controller.control.recovery.restoration import Restoration
from twinpath_controller.control.recovery.step import LockoutPendingError
from twinpath_controller.control.recovery.switchover import Switchover
from twinpath_controller.routing.router import Router

ROUND = 24
"""How many connections get a search in one turn."""
RETRY_INTERVAL = 0.05
"""Under heavy traffic channels are freed all the time, so retries after releases are spaced out."""
SHORTEST_WAIT_TO_RESTORE = 0.25
"""If only an end node has seen a lightpath fail, a reversion to it is tried no more often than this."""


def precedence(record: ConnectionRecord) -> tuple[bool, int]:
    """Who wins a contested channel: one that was promised to survive a node's failure, then the older."""
    return not record.demand.node_disjoint, record.number


class RecoveryScheduler:
    def __init__(self, router: Router, states: ConnectionStates, lockouts: Lockouts, policy: Policy) -> None:
        self._states, self._connections, self._links = states, states.connections, states.links
        self._lockouts, self._policy = lockouts, policy
        parts = router, states, lockouts
        self._switchover, self._restoration = Switchover(*parts), Restoration(*parts)
        self._protection, self._moves = Reprotection(*parts), Moves(*parts)
        self.pending: dict[ConnectionRecord, None] = {}
        """The connections that are dark, unprotected, away from home or on a drained link."""
        self.dark: dict[ConnectionRecord, None] = {}
        """The dark connections that are queued for an attempt. They go before those in `ready`."""
        self.ready: dict[ConnectionRecord, None] = {}
        """The lit connections that are queued for an attempt."""
        self.changing: dict[ConnectionRecord, None] = {}
        """The connections that recovery has changed, until the nodes have acknowledged that."""
        self.has_priority = False
        """Switchovers are under way, and other work waits for them for up to `Policy.switchover_priority`."""
        self._timers: list[tuple[float, int, ConnectionRecord]] = []
        self._timer_of: dict[ConnectionRecord, float] = {}
        self._retried_at = self._priority_until = 0.0

    def switch_over(self, records: list[ConnectionRecord], now: float) -> None:
        """Act at once on the connections that a failure touches."""
        for record in sorted(records, key=precedence):
            self._connections.touched[record] = self.changing[record] = None
            if record.layout.active and self._states.is_dark(record):
                if record.dark_since is None and record.state is not State.DOWN:
                    record.dark_since = now
                self._switch_over(record, now)
            elif record.revert_after and record.layout.home and (link := self._links.first_down(record.layout.home)):
                record.notes.append(f"{link} failed")  # The end's report of its switchover came first.
                record.revert_after = 0.0
        self._priority_until = now + self._policy.switchover_priority
        self._update_priority(now)

    def _switch_over(self, record: ConnectionRecord, now: float) -> bool:
        if (
            record.layout.active
            and not self._links.first_down(record.layout.active)
            and self._states.end_on_other_path(record)
        ):
            record.revert_after = now + max(self._policy.wait_to_restore or 0, SHORTEST_WAIT_TO_RESTORE)
        return self._switchover.switch_over(record)

    def switchover_acks(self) -> set[PendingAck]:
        """The acknowledgements that dark connections need before they are lit again."""
        return {ack for record in self.changing if record.dark_since is not None for ack in record.pending_acks}

    def _update_priority(self, now: float) -> None:
        self.has_priority = now < self._priority_until and bool(self.dark or self.switchover_acks())

    def review(self, record: ConnectionRecord) -> None:
        """Queue a connection that has changed, if it needs recovery."""
        layout = record.layout
        if record.released or not record.pending_acks:
            self.changing.pop(record, None)
        if record.released or record.setting_up:
            self.pending.pop(record, None)
        elif self._states.is_dark(record):
            self.pending[record] = self.dark[record] = None
        elif (
            layout.home
            or layout.move_path
            or record.locked_out
            or self._must_leave(record)
            or self._protection.needs_standby(record)
        ):
            self.pending[record] = self.ready[record] = None
        else:
            self.pending.pop(record, None)

    def retry_all(self, now: float) -> None:
        self._retried_at, self._connections.freed = now, False
        for record in list(self.pending):
            self.review(record)

    def check_timers(self, now: float) -> None:
        """Queue the connections whose wait-to-restore time is up, and all pending ones if channels were freed."""
        while self._timers and self._timers[0][0] <= now:
            record = heapq.heappop(self._timers)[2]
            self._timer_of.pop(record, None)
            self.review(record)
        if self._connections.freed and not self.ready and now - self._retried_at >= RETRY_INTERVAL:
            self.retry_all(now)
        self._update_priority(now)

    def run_round(self, now: float) -> Iterator[ConnectionRecord]:
        """Recover a few queued connections, the dark ones first. The caller may stop after any of them."""
        if self.dark:
            queue, chosen = self.dark, heapq.nsmallest(ROUND, self.dark, key=precedence)
        else:
            queue, chosen = self.ready, list(itertools.islice(self.ready, ROUND))
        for record in chosen:
            del queue[record]
            if not record.released:
                with contextlib.suppress(LockoutPendingError):
                    self._recover(record, now)
                    self._lockouts.unlock(record)  # No step has used its lockout.
                if record.pending_acks:
                    self.changing[record] = None
                yield record

    def _must_leave(self, record: ConnectionRecord) -> bool:
        return self._links.is_drained(record.layout.active) and not record.demand.pinned

    def _recover(self, record: ConnectionRecord, now: float) -> None:
        layout = record.layout
        if self._states.is_dark(record):
            if not self._switch_over(record, now):
                self._restoration.restore(record)
            return
        if layout.move_path:
            if self._has_settled(record, layout.move_path, now):
                self._moves.advance(record, layout.move_path)
            return
        if record.state is not State.DOWN and self._states.ends_are_online(record) and record.is_confirmed(None):
            if layout.home and self._connections.map.is_open(layout.home) and self._has_waited(record, now):
                self._moves.revert(record, layout.home)
            elif self._must_leave(record):
                self._moves.leave_drained_link(record)
        if record.layout is not layout:
            return
        if self._protection.needs_standby(record):
            self._protection.protect(record)
        elif layout.home and self._policy.wait_to_restore is None:
            self._connections.change(record, layout._replace(home=None, home_reserved=False))

    def _has_waited(self, record: ConnectionRecord, now: float) -> bool:
        if self._policy.wait_to_restore is None or not record.layout.home:
            return False
        until = max(self._links.whole_since(record.layout.home) + self._policy.wait_to_restore, record.revert_after)
        return self._is_time(record, until, now)

    def _has_settled(self, record: ConnectionRecord, move_path: Lightpath, now: float) -> bool:
        """The ends would take the last light of an old lightpath for the first of the new one, and switch too early."""
        if not (record.layout.move_reuses_channels and record.is_confirmed(move_path)):
            return True
        if not record.settling or record.settling[0] is not record.layout:
            record.settling = record.layout, now + self._policy.light_travel
        return self._is_time(record, record.settling[1], now) or bool(self._states.failure(record, move_path))

    def _is_time(self, record: ConnectionRecord, until: float, now: float) -> bool:
        """If it is not, the connection is looked at again when it is."""
        if now < until < self._timer_of.get(record, math.inf):
            self._timer_of[record] = until
            heapq.heappush(self._timers, (until, record.number, record))
        return until <= now
