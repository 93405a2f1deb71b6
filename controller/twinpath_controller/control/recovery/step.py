"""What the steps of recovery have in common."""

from twinpath.sdk.model import Lightpath
from twinpath_controller.control.connections.lockout import Lockouts
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.layout import Layout
from twinpath_controller.routing.router import Router


class LockoutPendingError(Exception):
    """A step must wait until the ends have confirmed a lockout. It is then tried again."""


class RecoveryStep:
    def __init__(self, router: Router, states: ConnectionStates, lockouts: Lockouts) -> None:
        self._router, self._states, self._lockouts = router, states, lockouts
        self._connections, self._links, self._map = states.connections, states.links, router.map

    def _change(self, record: ConnectionRecord, layout: Layout, note: str = "") -> bool:
        """Change a lit connection, unless the map refuses. Raises `LockoutPendingError`."""
        kept = layout.wired(record.demand)
        dropped = [path for path in record.layout.wired(record.demand) if path not in kept]
        if self._lockouts.may_take_down(record, dropped):
            return self._connections.change(record, layout, note)
        if not self._connections.fits(record, layout):
            return False
        self._lockouts.lock_out(record, dropped)
        raise LockoutPendingError


def layouts_on(layout: Layout, target: Lightpath, standby: Lightpath | None = None) -> list[Layout]:
    """The layouts with the traffic on `target`, best first. The first lightpath to fail stays reserved, as home."""
    home = layout.home or layout.active
    if target == home:
        return [Layout(target, standby, previous_standby=layout.previous_standby or layout.active or layout.standby)]
    was_standby = target in (layout.standby, layout.move_path, layout.previous_standby)
    previous = layout.active if layout.home else None
    if not was_standby:
        previous = layout.standby or layout.previous_standby
    on_backup = was_standby and not layout.on_backup
    reservations = (True, False) if layout.home_reserved or not layout.home else (False,)
    return [Layout(target, standby, on_backup, home, reserved, previous_standby=previous) for reserved in reservations]
