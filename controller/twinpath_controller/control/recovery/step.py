"""What the steps of recovery have in common."""

from twinpath.sdk.model import Lightpath
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.nodes.links import Links
from twinpath_controller.routing.router import Router


class RecoveryStep:
    def __init__(self, router: Router, states: ConnectionStates, links: Links) -> None:
        self._router, self._states, self._links = router, states, links
        self._connections, self._map = states.connections, router.map

    def _activate(
        self, record: ConnectionRecord, target: Lightpath, note: str, standby: Lightpath | None = None
    ) -> bool:
        """Put the traffic on `target`. The first lightpath to fail stays reserved, as home, if there is room."""
        layout = record.layout
        home = layout.home or layout.active
        if target == home:
            previous_standby = layout.previous_standby or layout.active or layout.standby
            return self._connections.change(record, Layout(target, standby, previous_standby=previous_standby), note)
        was_standby = target in (layout.standby, layout.move_path, layout.previous_standby)
        previous_standby = layout.active if layout.home else None
        if not was_standby:
            previous_standby = layout.standby or layout.previous_standby
        on_backup = was_standby and not layout.on_backup
        for reserved in (True, False) if layout.home_reserved or not layout.home else (False,):
            if self._connections.change(
                record, Layout(target, standby, on_backup, home, reserved, previous_standby=previous_standby), note
            ):
                return True
        return False
