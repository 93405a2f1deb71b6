"""Decides which connection is recovered next, and which step it needs."""

import contextlib
import heapq
import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from twinpath.sdk.model import Lightpath, State
from twinpath_controller.control.connections.lockout import Lockouts
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.searches import Searches
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.nodes.agent import PendingAck
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.recovery.moves import Moves
from twinpath_controller.control.recovery.protection import Reprotection
from twinpath_controller.control.recovery.restoration import Restoration
from twinpath_controller.control.recovery.step import LockoutPendingError, OldLightError
from twinpath_controller.control.recovery.switchover import Switchover
from twinpath_controller.network.optics import broken_constraint

ROUND = 24
"""How many connections get a search in one turn."""
RETRY_INTERVAL = 0.05
"""Under heavy traffic channels are freed all the time, so the retries of lit connections are spaced out."""
SHORTEST_WAIT_TO_RESTORE = 0.25
"""If only an end node has seen a lightpath fail, a reversion to it is tried no more often than this."""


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
            self.not_before = now + max(self.interval, now - self.started)
            self.started = None
        if due := self.wanted and not busy and now >= self.not_before:
            self.wanted, self.started = False, now
        return due


class RecoveryScheduler:
    def __init__(self, searches: Searches, states: ConnectionStates, lockouts: Lockouts, policy: Policy) -> None:
        self._states, self._connections, self._links = states, states.connections, states.links
        self._lockouts, self._policy = lockouts, policy
        parts = searches, states, lockouts
        self._switchover, self._restoration = Switchover(*parts), Restoration(*parts)
        self._protection, self._moves = Reprotection(*parts), Moves(*parts)
        self.pending: dict[ConnectionRecord, None] = {}
        """The connections that are dark, unprotected, away from home or on a drained link."""
        self.dark: dict[ConnectionRecord, bool] = {}
        """The dark connections that are queued for an attempt. They go before those in `ready`.

        In each queue, True means that something has happened to the connection, and False that it is only retried.
        """
        self.ready: dict[ConnectionRecord, bool] = {}
        """The lit connections that are queued for a quick attempt, on free channels."""
        self.thorough: dict[ConnectionRecord, bool] = {}
        """The lit connections whose quick attempt failed. A thorough one moves backups, and takes 100 times as long."""
        self.thorough_after, self.thorough_left = 0.0, policy.thorough_attempts
        self.changing: dict[ConnectionRecord, None] = {}
        """The connections that recovery has changed, until the nodes have acknowledged that."""
        self.awaiting_clear: dict[ConnectionRecord, Lightpath] = {}
        """The connections that wait for old light to leave a lightpath, before their selectors are moved to it."""
        self.has_priority = False
        """Switchovers are under way, and other work waits for them for up to `Policy.switchover_priority`."""
        self._timers: list[tuple[float, int, ConnectionRecord]] = []
        self._timer_of: dict[ConnectionRecord, float] = {}
        self._priority_until = 0.0
        self._retries = {True: _Retries(0.0), False: _Retries(RETRY_INTERVAL)}
        """The pacing of retries for dark connections (True), and for lit ones (False)."""
        self._short_of_channels: dict[ConnectionRecord, None] = {}
        """The dark connections that only a release can help."""

    def switch_over(self, records: list[ConnectionRecord], now: float) -> None:
        """Act at once on the connections that a failure touches."""
        for record in sorted(records, key=precedence):
            self._connections.touched[record] = self.changing[record] = None
            record.notable = True
            if record.layout.active and self._states.is_dark(record):
                if record.dark_since is None and record.state is not State.DOWN:
                    record.dark_since = now
                with self._waiting_for_old_light(record):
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
        return self._switchover.switch_over(record, now)

    @contextlib.contextmanager
    def _waiting_for_old_light(self, record: ConnectionRecord) -> Iterator[None]:
        self.awaiting_clear.pop(record, None)
        try:
            yield
        except OldLightError as error:
            self.awaiting_clear[record] = error.path

    def is_changing(self, record: ConnectionRecord) -> bool:
        """Whether something is being done to a connection, or is about to be."""
        queues = self.dark, self.ready, self.thorough
        queued = any(queue.get(record) for queue in (*queues, self._lockouts.for_recovery, self.awaiting_clear))
        return bool(queued or record.layout.move_path or record.pending_acks or record in self._connections.touched)

    def awaits_acks(self) -> bool:
        """Whether a node that is online has yet to confirm something that recovery has changed."""
        offline = self._connections.nodes.offline
        return not all(ack.nodes <= offline for record in self.changing for ack in record.pending_acks)

    def switchover_acks(self) -> set[PendingAck]:
        """The acknowledgements that dark connections need before they are lit again."""
        return {ack for record in self.changing if record.dark_since is not None for ack in record.pending_acks}

    def waits_in_the_dark(self) -> bool:
        return any(map(self._states.is_dark, self.awaiting_clear))

    def _update_priority(self, now: float) -> None:
        self.has_priority = now < self._priority_until and bool(
            self.dark or self.waits_in_the_dark() or self.switchover_acks()
        )

    def review(self, record: ConnectionRecord) -> None:
        """Queue a connection that has changed, if it needs recovery."""
        self._queue(record, has_changed=True)
        if self._lockouts.for_recovery:
            for waiting in self._lockouts.waiting_for(record):
                self._queue(waiting)

    def _queue(self, record: ConnectionRecord, has_changed: bool = False) -> None:
        layout, exists = record.layout, not (record.released or record.setting_up)
        if record.released or not record.pending_acks:
            self.changing.pop(record, None)
        self._short_of_channels.pop(record, None)
        if exists and self._states.is_dark(record):
            self.pending[record], self.dark[record] = None, True
        elif exists and (
            layout.home
            or layout.move_path
            or record.locked_out
            or self._must_leave(record)
            or self._protection.needs_standby(record)
        ):
            self.pending[record], self.ready[record] = None, has_changed or self.ready.get(record, False)
        else:
            self.pending.pop(record, None)
            self.thorough.pop(record, None)
            if record in self._lockouts.for_recovery:
                self._lockouts.recovery_is_done(record)

    def retry_all(self) -> None:
        self._connections.freed = self._retries[True].wanted = self._retries[False].wanted = False
        for record in list(self.pending):
            self.review(record)

    def is_waiting(self) -> bool:
        """Whether the passing of time alone would let it do more."""
        retries = self._connections.freed or any(
            each.wanted or each.started is not None for each in self._retries.values()
        )
        return retries or self.has_priority or bool(self._timers)

    def next_timer(self) -> float:
        return self._timers[0][0] if self._timers else math.inf

    def goes_first(self, now: float) -> bool:
        """Whether a dark connection is to be offered the channels that have just been freed, before any request is."""
        return self._connections.freed and bool(self._short_of_channels) and now >= self._retries[True].not_before

    def check_timers(self, now: float) -> None:
        """Queue the connections whose wait-to-restore time is up, and all pending ones if channels were freed."""
        while self._timers and self._timers[0][0] <= now:
            record = heapq.heappop(self._timers)[2]
            self._timer_of.pop(record, None)
            self.review(record)
        for record, path in list(self.awaiting_clear.items()):
            if record.released or self._is_time(record, self._connections.nodes.clear_at(path), now):
                del self.awaiting_clear[record]
                self.review(record)
        if self._connections.freed:
            self._connections.freed, self._retries[True].wanted, self._retries[False].wanted = False, True, True
        if self._retries[True].start_if_due(now, bool(self.dark)):
            for record in list(self._short_of_channels):
                self._queue(record)
        busy = self.ready or self._lockouts.for_recovery or (self.thorough and now >= self.thorough_after)
        if self._retries[False].start_if_due(now, bool(busy)):
            for record in list(filter(self._could_use_free_channels, self.pending)):
                self._queue(record)
        self._update_priority(now)

    def _could_use_free_channels(self, record: ConnectionRecord) -> bool:
        """A protected connection that only waits to go home has no use for them."""
        if record.lacks_routes or record in self._short_of_channels:
            return False
        layout = record.layout
        only_waits = layout.home and layout.active and not (layout.move_path or record.locked_out)
        return not only_waits or self._protection.needs_standby(record) or bool(self._must_leave(record))

    def has_work(self, now: float) -> bool:
        return bool(self._candidates(now)[1])

    def _candidates(self, now: float) -> tuple[dict[ConnectionRecord, bool], Collection[ConnectionRecord]]:
        """Return the queue to serve next, and the connections in it that may be recovered now."""
        if self.dark:
            return self.dark, self.dark
        if self.has_priority or self._connections.evicted_unreported or self._connections.leaving.pending_acks:
            return self.ready, ()
        if waiting := self._lockouts.for_recovery:  # The others wait too, or they would take the channels first.
            return self.ready, [record for record in waiting if record in self.ready]
        if self.ready or not self.thorough or now < self.thorough_after or self.awaits_acks():
            return self.ready, self.ready
        changed = [record for record, has_changed in self.thorough.items() if has_changed]
        return self.thorough, [min(changed, key=precedence)] if changed else list(itertools.islice(self.thorough, 1))

    def run_round(self, now: float) -> Iterator[bool]:
        """Recover a few queued connections, and say of each whether that was thorough. The caller may stop early."""
        queue, candidates = self._candidates(now)
        for record in heapq.nsmallest(ROUND, candidates, key=precedence):
            has_changed = queue.pop(record)
            if record.released:
                continue
            thorough = queue is self.thorough or bool(record.locked_out) or record in self._lockouts.for_recovery
            thorough, layout = thorough and self.thorough_left > 0, record.layout
            self.thorough_left -= thorough
            record.lacks_routes = False
            with contextlib.suppress(LockoutPendingError), self._waiting_for_old_light(record):
                self._recover(record, now, thorough)
                self._lockouts.recovery_is_done(record)
                if queue is self.ready and record.layout is layout and not thorough and self._could_do_better(record):
                    self.thorough[record] = has_changed or self.thorough.get(record, False)
            if record.pending_acks:
                self.changing[record] = None
            yield queue is self.thorough
            if queue is self.ready and self._lockouts.for_recovery:
                return

    def _could_do_better(self, record: ConnectionRecord) -> bool:
        if record.lacks_routes or record.layout.move_path or self.thorough_left <= 0:
            return False
        return bool(self._must_leave(record)) or self._protection.needs_standby(record)

    def _must_leave(self, record: ConnectionRecord) -> str:
        """What its traffic must be moved off, if anything."""
        if broken_constraint(self._connections.map.topology, record.demand, record.layout.active):
            return "a lightpath that breaks its constraints"
        return "a drained link" if self._links.is_drained(record.layout.active) and not record.demand.pinned else ""

    def _recover(self, record: ConnectionRecord, now: float, thorough: bool) -> None:
        layout = record.layout
        if self._states.is_dark(record):
            if not self._switch_over(record, now):
                self._restoration.restore(record, now)
            if self._states.is_dark(record) and not record.lacks_routes:
                self._short_of_channels[record] = None
            return
        if layout.move_path:
            if self._has_settled(record, layout.move_path, now):
                self._moves.advance(record, layout.move_path)
            return
        may_move = record.state is not State.DOWN and self._states.ends_are_online(record) and record.is_confirmed(None)
        if may_move:
            if layout.home and self._connections.map.is_open(layout.home) and self._has_waited(record, now):
                self._moves.revert(record, layout.home)
            elif why := self._must_leave(record):
                self._moves.leave(record, why, thorough)
        if record.layout is not layout:
            return
        if self._protection.needs_standby(record):
            self._protection.protect(record, may_move and not record.demand.pinned, thorough)
            record.lacks_routes &= not self._must_leave(record)
        elif layout.home and self._policy.wait_to_restore is None and record.state is not State.DOWN:
            self._moves.give_up_home(record)

    def _has_waited(self, record: ConnectionRecord, now: float) -> bool:
        if self._policy.wait_to_restore is None or not record.layout.home:
            return False
        until = max(self._links.whole_since(record.layout.home) + self._policy.wait_to_restore, record.revert_after)
        return self._is_time(record, until, now)

    def _has_settled(self, record: ConnectionRecord, move_path: Lightpath, now: float) -> bool:
        """Whether old light has left the channels of a move, and the new lightpath's own has arrived.

        An end that senses light waits for its own light by itself.
        """
        nodes = self._connections.nodes
        if record.layout.moved or not record.is_confirmed(move_path) or self._states.failure(record, move_path):
            return True
        if nodes.clear_at(move_path) > now:
            raise OldLightError(move_path)
        if all(nodes.agents[end].can_switch for end in record.demand[:2]):
            return True
        if not record.settling or record.settling[0] is not record.layout:
            record.settling = record.layout, now + nodes.travel_time(move_path)
        return self._is_time(record, record.settling[1], now)

    def _is_time(self, record: ConnectionRecord, until: float, now: float) -> bool:
        """Whether `until` has come. If not, set a timer to review the connection then."""
        if now < until < self._timer_of.get(record, math.inf):
            self._timer_of[record] = until
            heapq.heappush(self._timers, (until, record.number, record))
        return until <= now
