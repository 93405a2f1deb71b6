"""Re-protection: finds a new backup for a lit connection that has used or lost its own.

In order: a free backup; one that other backups make room for; a move to a new pair; a backup on a drained link.
"""

from collections.abc import Iterator

from twinpath.sdk.model import Protection
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.table import Plan
from twinpath_controller.control.recovery.step import RecoveryStep
from twinpath_controller.network.optics import broken_constraint


class Reprotection(RecoveryStep):
    def needs_standby(self, record: ConnectionRecord) -> bool:
        layout, demand = record.layout, record.demand
        if demand.protection is Protection.NONE:
            return False
        if not layout.standby or self._states.failure(record, layout.standby):
            return True
        if self._links.is_drained(layout.standby) and not demand.pinned:
            return True
        nodes = self._connections.nodes
        absent = nodes.offline.intersection(layout.standby.nodes) if nodes.offline else ()
        return any(nodes.agents[node].overdue for node in absent) and not layout.standby_is_wired(demand)

    def protect(self, record: ConnectionRecord, may_move: bool, thorough: bool) -> None:
        """Find a lit connection a new standby. If there is none, what it has stays as it is."""
        layout, demand, searches = record.layout, record.demand, self._searches
        if not layout.active or not self._states.ends_are_online(record):
            return
        failure = self._states.failure(record, layout.standby) if layout.standby else ""
        note = f"{failure}; it has a new backup" if failure else "it has a new backup"
        if self._change_to_first(record, self._free_standbys(record), note):
            return
        record.lacks_routes = searches.lacks_routes(demand)
        if record.lacks_routes:
            return
        if thorough and self._change_to_first(record, searches.displacing_standbys(record, demand, layout), note):
            return
        moves = searches.moves(record, demand, layout) if thorough and may_move else ()
        if self._change_to_first(record, moves, "its lightpath leaves no room for a backup, so it moves to a new pair"):
            return
        if self._links.drained and (failure or not layout.standby):  # A drained link is better than no protection.
            with searches.using_drained_links():
                plans = list(self._free_standbys(record))
            self._change_to_first(record, plans, note)

    def _free_standbys(self, record: ConnectionRecord) -> Iterator[Plan]:
        layout = record.layout
        previous = layout.standby or layout.previous_standby
        for known in (layout.home, layout.previous_standby):
            fit = known and self._map.is_open(known) and not broken_constraint(self._map.topology, record.demand, known)
            if fit and known != layout.standby:
                reserved, kept = layout.home_reserved or known == layout.home, None if known == previous else previous
                yield Plan(layout._replace(standby=known, home_reserved=reserved, previous_standby=kept))
        yield from self._searches.free_standbys(record, record.demand, layout)
