"""Moves lit traffic, make-before-break: back home after a repair, off a drained link, or to a new pair of lightpaths.

The new lightpath is cross-connected beside the old one; when every node has confirmed it, the two ends flip
their selectors; when both have confirmed that, the old one is taken down, or stays as the standby.
"""

from collections.abc import Iterator

from twinpath.sdk.model import EventKind, Lightpath, Protection
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.table import Plan
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.recovery.step import RecoveryStep
from twinpath_controller.network.optics import broken_constraint


class Moves(RecoveryStep):
    def revert(self, record: ConnectionRecord, home: Lightpath) -> None:
        plans = () if broken_constraint(self._map.topology, record.demand, home) else self._plans_for(record, home)
        if not self._change_to_first(record, plans, "returning to its working lightpath"):
            stay = record.layout.without_home()._replace(on_backup=False)
            self._change(record, stay, "it cannot have its old lightpath back, so it stays where it is")

    def give_up_home(self, record: ConnectionRecord) -> None:
        self._change(record, record.layout.without_home())

    def leave(self, record: ConnectionRecord, why: str, thorough: bool) -> None:
        self._change_to_first(record, self._detours(record, thorough), f"moving off {why}")

    def _detours(self, record: ConnectionRecord, thorough: bool) -> Iterator[Plan | Layout]:
        """Yield moves, best first: one that keeps the standby, to a new pair, to the standby, to any lightpath."""
        layout, demand = record.layout, record.demand
        standby = layout.standby if layout.standby and self._map.is_open(layout.standby) else None
        if standby and (found := self._router.backup_for(demand._replace(protection=Protection.DEDICATED), standby)):
            yield from self._plans_for(record, found)
        yield from self._searches.moves(record, demand, layout, thorough)
        if standby:
            yield from self._plans_for(record, standby)
        if demand.protection is not Protection.NONE:
            yield from self._searches.moves(record, demand._replace(protection=Protection.NONE), layout, thorough)

    def _plans_for(self, record: ConnectionRecord, target: Lightpath) -> Iterator[Layout]:
        moving = record.layout._replace(move_path=target)
        if target == moving.standby:
            self._connections.evict(target, record)
            yield moving._replace(standby=None)
        else:
            yield from (moving, moving.without_standby())

    def advance(self, record: ConnectionRecord, move_path: Lightpath) -> None:
        """Take the next step of a move, if the last has been confirmed."""
        layout = record.layout
        if layout.moved:
            if record.is_confirmed(None) and self._states.ends_are_online(record):
                self._finish(record, move_path)
        elif failure := self._states.failure(record, move_path):
            self._change(record, layout.without_move(), f"{failure}, so the move was cancelled")
        elif record.is_confirmed(move_path) and self._states.ends_are_online(record):
            self._flip(record, move_path)

    def _flip(self, record: ConnectionRecord, target: Lightpath) -> None:
        layout = record.layout
        home = None if target == layout.home else layout.home
        reserved = layout.home_reserved and home is not None
        flipped = Layout(target, None, layout.move_to_backup, home, reserved, move_path=layout.active, moved=True)
        planned = [layout.move_standby] if layout.move_standby and self._map.is_open(layout.move_standby) else []
        self._change_to_first(record, (flipped._replace(standby=each) for each in (*planned, layout.standby, None)))
        if target == layout.home:
            record.pending_event = EventKind.CONNECTION_REVERTED
        else:
            record.notes.append("its traffic has moved")

    def _finish(self, record: ConnectionRecord, old: Lightpath) -> None:
        """End a move. The old lightpath becomes the standby if it is fit to be, and is otherwise taken down."""
        done = record.layout.without_move()
        usable = record.demand.protection is not Protection.NONE and self._map.is_open(old)
        usable = usable and not broken_constraint(self._map.topology, record.demand, old)
        if not (usable and self._change(record, done._replace(standby=old))):
            self._change(record, done._replace(previous_standby=old))
