"""What the steps of recovery have in common."""

from collections.abc import Iterable

from twinpath.sdk.model import Lightpath
from twinpath_controller.control.connections.lockout import Lockouts
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.searches import Searches
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.connections.table import Plan
from twinpath_controller.control.layout import Layout


class LockoutPendingError(Exception):
    """A step must wait until the ends have confirmed a lockout. It is then tried again."""


class OldLightError(Exception):
    """A dark connection must wait until another's light has left the lightpath that it is to be put on."""

    def __init__(self, path: Lightpath) -> None:
        self.path = path


class RecoveryStep:
    def __init__(self, searches: Searches, states: ConnectionStates, lockouts: Lockouts) -> None:
        self._searches, self._router, self._states, self._lockouts = searches, searches.router, states, lockouts
        self._connections, self._links, self._map = states.connections, states.links, searches.router.map

    def _change(self, record: ConnectionRecord, plan: Plan | Layout, note: str = "", dark: bool = False) -> bool:
        """Change a connection, unless the map refuses. Raises `LockoutPendingError`.

        One that is `dark` has nothing to lose, so its own lightpaths are taken down without a lockout.
        """
        plan = plan if isinstance(plan, Plan) else Plan(plan)
        kept = plan.layout.wired(record.demand)
        dropped = [] if dark else [path for path in record.layout.wired(record.demand) if path not in kept]
        others = self._lockouts.backups_in_use(plan)
        if not others and self._lockouts.may_take_down(record, dropped):
            return self._connections.change(record, plan, note)
        if not self._connections.fits(record, plan):
            return False
        self._lockouts.lock_out(record, dropped)
        self._lockouts.hold_for_recovery(record, plan, others)
        raise LockoutPendingError

    def _expect_clear(self, path: Lightpath, now: float) -> None:
        if self._connections.nodes.clear_at(path) > now:
            raise OldLightError(path)

    def _change_to_first(self, record: ConnectionRecord, plans: Iterable[Plan | Layout], note: str = "") -> bool:
        return any(self._change(record, plan, note) for plan in plans)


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
