"""Decides a switchover: moves a dark connection to the lightpath that was reserved for it."""

from twinpath.sdk.model import EventKind
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.recovery.step import RecoveryStep


class Switchover(RecoveryStep):
    def switch_over(self, record: ConnectionRecord) -> bool:
        """Return whether there was a usable lightpath to switch to. This needs no search, so it is tried first."""
        layout = record.layout
        if not layout.active or not self._states.ends_are_online(record):
            return False
        for target in (layout.move_path, layout.standby):
            if target and self._states.can_light(record, target):
                cause = self._states.failure(record, layout.active)
                self._connections.evict(target, record)
                if self._activate(record, target, f"{cause}; switching over"):
                    record.pending_event = EventKind.CONNECTION_SWITCHED
                    return True
        return False
