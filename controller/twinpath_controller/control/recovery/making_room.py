"""Recovery's last resort, if the algorithm reroutes: other connections' traffic moves to make room for a connection.

So recovery can do whatever admission could. This is tried only in a thorough attempt, once the nodes have
confirmed every switchover, and while no other dark connection is about to be given a lightpath.
"""

from collections.abc import Iterator

from twinpath.sdk.model import Protection
from twinpath_controller.control.connections.record import Change, ConnectionRecord
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.plans.executor import Executor, Plan
from twinpath_controller.control.plans.rerouting import Rerouting, Reroutings
from twinpath_controller.control.plans.searches import Searches
from twinpath_controller.control.recovery import restoration
from twinpath_controller.routing.router import Decision


class MakingRoom:
    def __init__(self, searches: Searches, executor: Executor, reroutings: Reroutings) -> None:
        self._executor = executor
        self._searches, self._states, self.reroutings = searches, searches.states, reroutings
        self.may_begin = False
        """The scheduler sets this before an attempt. It is False while a switchover is unconfirmed or still to come."""
        self._proposed: Rerouting | None = None
        self._waiting: dict[ConnectionRecord, None] = {}

    def is_waiting(self, record: ConnectionRecord) -> bool:
        """Return whether a connection's recovery waits for a rerouting, or for a move of its own."""
        return record in self._waiting or record is self.reroutings.owner or self.reroutings.is_changing(record, False)

    def pop_waiting(self) -> dict[ConnectionRecord, None]:
        """Return the connections that could not begin a rerouting, once nothing else is being rerouted."""
        if not self._waiting or self.reroutings.is_busy:
            return {}
        waiting, self._waiting = self._waiting, {}
        return waiting

    def first_plans(self, record: ConnectionRecord, may_stay: bool, may_move: bool) -> Iterator[Plan]:
        """Yield plans that begin a rerouting. `may_stay` and `may_move` are about a lit connection's own traffic."""
        reroutings, layout, is_dark = self.reroutings, record.layout, self._states.is_dark(record)
        if not self._searches.router.reroutes:
            return
        if reroutings.is_busy or not self.may_begin:
            self._waiting[record] = None
            return
        for found in self._search(record, is_dark, may_stay, may_move):
            if not (rerouting := reroutings.prepare(found, record.id)):
                continue
            if is_dark and (layout.active or layout.channels() & rerouting.channels()):
                # The search has counted on those channels. Give them up first, since the receivers may be on them.
                yield Plan([record.change(Layout(home=layout.home or layout.active))])
            elif not rerouting.traffic:
                plans = list(self._second_plans(record, rerouting))
                yield from (
                    restoration.with_first_steps(self._states, self._executor, record, plans) if is_dark else plans
                )
            elif reroutings.await_changes(rerouting.backups):
                self._waiting[record] = None
                return
            elif plan := reroutings.first_plan(rerouting, record.change(self._without_idle(layout))):
                self._proposed = rerouting
                yield plan

    def _without_idle(self, layout: Layout) -> Layout:
        return layout.without_backup()._replace(home_reserved=False)

    def _search(self, record: ConnectionRecord, is_dark: bool, may_stay: bool, may_move: bool) -> Iterator[Decision]:
        """Try first what needs the least room: a backup alone, or for a dark connection a lightpath alone."""
        demand, active = record.demand, None if is_dark else record.layout.active
        wishes = [(demand, active, Layout())] if may_stay else []
        wishes += [(demand._replace(protection=Protection.NONE), None, Layout())] if is_dark else []
        wishes += [(demand, None, Layout(active))] if may_move else []
        # The search is a heuristic, and can fail with more channels free. So try the map as a request would see it too.
        if may_move and record.layout.home_reserved:
            wishes.append((demand, None, Layout(active, home=record.layout.home, home_reserved=True)))
        for wanted, working, kept in dict.fromkeys(wishes):
            with self._states.connections.reservations.only(record, kept):
                found = self._searches.router.rerouting(wanted, working)
            yield found

    def second_plans(self, record: ConnectionRecord) -> Iterator[Plan]:
        """Yield the plans that end a connection's own rerouting, if its moves have ended."""
        reroutings = self.reroutings
        if record is reroutings.owner and reroutings.current and not reroutings.is_moving:
            yield from self._second_plans(record, reroutings.current)

    def _second_plans(self, record: ConnectionRecord, rerouting: Rerouting) -> Iterator[Plan]:
        for own in self._own_changes(record, rerouting):
            if plan := self.reroutings.second_plan(rerouting, own):
                yield plan

    def _own_changes(self, record: ConnectionRecord, rerouting: Rerouting) -> list[Change]:
        working, backup, layout = rerouting.working, rerouting.backup, self._without_idle(record.layout)
        if self._states.broken_constraint(record, working):
            return []
        if self._states.is_dark(record):
            return restoration.changes_onto(self._states, record, working, backup)
        if working == layout.active:
            return [record.change(layout._replace(backup=backup), "it has a new backup")]
        return [record.change(layout.moving_to(working, backup), "other connections have made room for it to move")]

    def attempted(self, record: ConnectionRecord, must_wait: bool) -> None:
        """Call this after each of recovery's attempts, to begin or end a rerouting."""
        proposed, self._proposed, reroutings = self._proposed, None, self.reroutings
        if proposed and all(each.layout.move for each in proposed.traffic):
            reroutings.begin(proposed, record)
        elif record is reroutings.owner and not (must_wait or reroutings.is_moving):
            reroutings.end()
