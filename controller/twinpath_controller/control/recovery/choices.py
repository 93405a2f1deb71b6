"""What recovery tries for one connection, and in which order."""

from collections.abc import Iterator

from twinpath.sdk.model import Lightpath, Protection, State
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.plans.executor import Executor, Plan
from twinpath_controller.control.plans.searches import Searches
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.recovery import moves, protection, restoration, switchover
from twinpath_controller.control.recovery.making_room import MakingRoom

SHORTEST_WAIT_TO_RESTORE = 0.25
"""If only an end node has seen a lightpath fail, a reversion to that lightpath is tried no more often than this."""


class Choices:
    def __init__(self, searches: Searches, executor: Executor, room: MakingRoom, policy: Policy) -> None:
        self._room = room
        self._searches, self._states, self._links = searches, searches.states, searches.states.links
        self._executor, self._wait_to_restore = executor, policy.wait_to_restore
        self.lacking_routes: set[ConnectionRecord] = set()
        """The connections that have too few routes in service. Freed channels would not help them."""
        self._revert_after: dict[ConnectionRecord, float] = {}
        """The earliest time to revert, for a connection whose end switched while no link was known to have failed."""

    def are_needed(self, record: ConnectionRecord) -> bool:
        """Return whether there is anything to do for a lit connection, now or later."""
        is_displaced = record.layout.home or record.layout.move or record.given_backup
        return bool(is_displaced or record.locked_out or self.needs_channels(record))

    def needs_channels(self, record: ConnectionRecord) -> bool:
        return bool(self._must_leave(record)) or protection.needs_backup(self._states, record)

    def forget(self, record: ConnectionRecord) -> None:
        self.lacking_routes.discard(record)
        self._revert_after.pop(record, None)
        if record.status.state is State.UP:
            self._states.setbacks.stop_showing(record)

    def plans(self, record: ConnectionRecord, now: float, thorough: bool) -> Iterator[Plan]:
        """Return a connection's plans, best first. For a lit one, only `thorough` plans move other connections."""
        self.lacking_routes.discard(record)
        home = record.layout.home if record.layout.home_reserved else None
        if self._states.why_unusable(record, home) and home not in record.cross_connected():
            return iter([Plan([record.change(record.layout._replace(home_reserved=False))])])
        if self._states.is_dark(record):
            return self._when_dark(record, now, thorough)
        if record.layout.move:
            return self._executor.next_stage(record, record.layout.move, now)
        return self._when_lit(record, now, thorough)

    def switchovers(self, record: ConnectionRecord, now: float) -> Iterator[Plan]:
        """Return the plans for a dark connection that need no search."""
        active = record.layout.active
        if active and not self._links.first_down(active) and self._states.end_that_switched(record):
            self._revert_after[record] = now + max(self._wait_to_restore or 0, SHORTEST_WAIT_TO_RESTORE)
        return switchover.plans(self._states, record)

    def explain_switchover(self, record: ConnectionRecord) -> None:
        """An end's report of its switchover may come before the report of the cut. Add the cut to the history."""
        if record in self._revert_after and record.layout.home and (link := self._links.first_down(record.layout.home)):
            record.status.note(f"{link} failed")
            del self._revert_after[record]

    def _when_dark(self, record: ConnectionRecord, now: float, thorough: bool) -> Iterator[Plan]:
        yield from self.switchovers(record, now)
        if self._executor.lockouts.must_drop_backup(record):
            yield Plan([record.change(record.layout.without_backup(), "its failed backup was taken down")])
        if not restoration.may_begin(self._states, record):
            return
        yield from self._room.second_plans(record)
        yield from restoration.to_earlier_lightpaths(self._searches, record)
        if self._searches.lacks_routes(record.demand._replace(protection=Protection.NONE)):
            self.lacking_routes.add(record)
        else:
            yield from restoration.to_new_lightpaths(self._searches, self._executor, record)
            if thorough:
                yield from self._room.first_plans(record, may_stay=False, may_move=True)
        record.status.stop_timing()  # The wait for a repair is no measure of how fast recovery is.
        yield from restoration.wait_for_repair(self._states, record)

    def _when_lit(self, record: ConnectionRecord, now: float, thorough: bool) -> Iterator[Plan]:
        searches, states, home, reroutings = self._searches, self._states, record.layout.home, self._room.reroutings
        if reroutings.includes(record) or (record is reroutings.owner and reroutings.is_moving):
            return
        is_confirmed, has_ends = record.status.state is not State.DOWN, states.ends_are_online(record)
        may_move, must_leave = is_confirmed and has_ends and record.is_confirmed(None), self._must_leave(record)
        if has_ends and (why := states.why_unusable(record, record.layout.backup)):
            yield Plan([record.change(record.layout.without_backup(), f"it lost its backup: {why}")])
        if may_move:
            yield from self._room.second_plans(record)
        if may_move and home and self._may_revert(record, home) and self._has_waited_to_restore(record, now):
            yield from moves.reversions(states, record, home)
        elif may_move and must_leave:
            yield from moves.detours(searches, record, must_leave, thorough)
            if thorough:
                yield from self._room.first_plans(record, may_stay=False, may_move=True)
        if (given := record.given_backup) and may_move and not home:
            back_at = self._links.whole_since(given) + (self._wait_to_restore or 0)
            if protection.needs_backup(states, record) or states.connections.is_due_or_schedule(record, back_at, now):
                yield from protection.to_given_backup(searches, record)
        if not protection.needs_backup(states, record):
            if home and is_confirmed and self._wait_to_restore is None:
                yield Plan([record.change(record.layout.without_home())])
        elif has_ends:
            yield from protection.on_free_channels(searches, record)
            if not searches.lacks_routes(record.demand):
                yield from protection.last_resorts(searches, record, may_move, thorough)
                if thorough and may_move and not must_leave:
                    yield from self._room.first_plans(record, may_stay=True, may_move=not record.demand.pinned)
            elif not must_leave:
                self.lacking_routes.add(record)

    def _may_revert(self, record: ConnectionRecord, home: Lightpath) -> bool:
        states = self._states
        must_wait = states.setbacks.refusal_at_an_end(record) or states.receivers.dark_end(record, home)
        return self._searches.router.map.is_open(home) and not must_wait

    def _must_leave(self, record: ConnectionRecord) -> str:
        """Return what the connection's traffic must be moved off, or ""."""
        if self._states.broken_constraint(record, record.layout.active):
            return "a lightpath that breaks its constraints"
        return "a drained link" if self._links.is_drained(record.layout.active) and not record.demand.pinned else ""

    def _has_waited_to_restore(self, record: ConnectionRecord, now: float) -> bool:
        if self._wait_to_restore is None or not record.layout.home:
            return False
        until = self._links.whole_since(record.layout.home) + self._wait_to_restore
        return self._states.connections.is_due_or_schedule(record, max(until, self._revert_after.get(record, 0)), now)
