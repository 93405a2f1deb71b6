"""Reversion and drains: moves lit traffic, make-before-break, back home after a repair or off a drained link.

The new lightpath is cross-connected beside the old one; when every node has confirmed it, the two ends flip
their selectors; when both have confirmed that, the old one is taken down, or stays as the standby.
"""

from collections.abc import Iterator

from twinpath.sdk.model import EventKind, Lightpath, Protection
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.recovery.step import RecoveryStep


class Moves(RecoveryStep):
    def revert(self, record: ConnectionRecord, home: Lightpath) -> None:
        if not self._begin(record, home, "returning to its working lightpath"):
            stay = record.layout._replace(home=None, home_reserved=False, on_backup=False)
            self._change(record, stay, "its old channels are taken, so it stays where it is")

    def leave_drained_link(self, record: ConnectionRecord) -> None:
        for target in self._detours(record):
            if self._begin(record, target, "moving off a drained link"):
                return

    def _detours(self, record: ConnectionRecord) -> Iterator[Lightpath]:
        """Best first: one that keeps the standby, a new pair's, the standby itself, any at all."""
        layout, demand, router = record.layout, record.demand, self._router
        standby = layout.standby if layout.standby and self._connections.map.is_open(layout.standby) else None
        if standby and (found := router.backup_for(demand._replace(protection=Protection.DEDICATED), standby)):
            yield found
        with self._connections.holding_only(record, layout._replace(standby=None)):
            found = router.cheapest(demand).working
        if found:
            yield found
        if standby:
            yield standby
        with self._connections.holding_only(record, layout._replace(standby=None)):
            found = router.cheapest(demand._replace(protection=Protection.NONE)).working
        if found:
            yield found

    def _begin(self, record: ConnectionRecord, target: Lightpath, note: str) -> bool:
        layout = record.layout
        moving = layout._replace(move_path=target, moved=False)
        if target == layout.standby:
            self._connections.evict(target, record)
            return self._change(record, moving._replace(standby=None), note)
        return self._change(record, moving, note) or self._change(record, moving.without_standby(), note)

    def advance(self, record: ConnectionRecord, move_path: Lightpath) -> None:
        """Take the next step of a move, if the last has been confirmed."""
        layout = record.layout
        if layout.moved:
            if record.is_confirmed(None) and self._states.ends_are_online(record):
                self._finish(record, move_path)
        elif self._states.failure(record, move_path):
            self._change(record, layout._replace(move_path=None), "the move was cancelled")
        elif record.is_confirmed(move_path) and self._states.ends_are_online(record):
            flipped = Layout(move_path, layout.standby, move_path=layout.active, moved=True)
            if not self._change(record, flipped):
                self._change(record, flipped._replace(standby=None))
            if move_path == layout.home:
                record.pending_event = EventKind.CONNECTION_REVERTED
            else:
                record.notes.append("its traffic moved off a drained link")

    def _finish(self, record: ConnectionRecord, old: Lightpath) -> None:
        """After a reversion the old lightpath is the backup again, if it still can be."""
        done = record.layout._replace(move_path=None, moved=False)
        usable = record.demand.protection is not Protection.NONE and self._connections.map.is_open(old)
        if not (usable and self._change(record, done._replace(standby=old))):
            self._change(record, done._replace(previous_standby=old))
