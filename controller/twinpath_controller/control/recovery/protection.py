"""Re-protection: finds a new backup for a lit connection that has used or lost its own."""

from twinpath.sdk.model import Protection
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.recovery.step import RecoveryStep


class Reprotection(RecoveryStep):
    def needs_standby(self, record: ConnectionRecord) -> bool:
        layout, demand = record.layout, record.demand
        if demand.protection is Protection.NONE:
            return False
        if not layout.standby or self._states.failure(record, layout.standby):
            return True
        if self._links.is_drained(layout.standby) and not demand.pinned:
            return True
        agents = self._connections.nodes.agents
        return not layout.standby_is_wired(demand) and any(agents[node].overdue for node in layout.standby.nodes)

    def protect(self, record: ConnectionRecord) -> None:
        """Find a lit connection a new standby. If there is none, what it has stays as it is."""
        layout, connections, note = record.layout, self._connections, "it has a new backup"
        if not layout.active or not self._states.ends_are_online(record):
            return
        previous_standby = layout.standby or layout.previous_standby
        for known in (layout.home, layout.previous_standby):
            if known and known != layout.standby and self._map.is_open(known):
                taken = layout._replace(
                    standby=known, previous_standby=None if known == previous_standby else previous_standby
                )
                if self._change(
                    record, taken._replace(home_reserved=layout.home_reserved or known == layout.home), note
                ):
                    return
        # Protection matters more than reversion, so home's channels are given up if need be.
        for reserved in dict.fromkeys((layout.home_reserved, False)):
            with connections.holding_only(record, Layout(home=layout.home, home_reserved=reserved)):
                standby = self._router.backup_for(record.demand, layout.active)
            if standby and self._change(
                record,
                layout._replace(standby=standby, home_reserved=reserved, previous_standby=previous_standby),
                note,
            ):
                return
        self._protect_on_drained_link(record)

    def _protect_on_drained_link(self, record: ConnectionRecord) -> None:
        """A drained link still has light, so it is better than no protection."""
        layout = record.layout
        if layout.standby and not self._states.failure(record, layout.standby):
            return
        for known in (layout.home, layout.previous_standby):
            usable = known and self._links.is_drained(known) and self._states.can_light(record, known)
            if usable and self._change(record, layout._replace(standby=known), "its backup is on a drained link"):
                return
