"""Reports how far a drain has got. The scheduler moves the connections, as it does after a failure."""

from typing import NamedTuple

from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.table import ConnectionTable
from twinpath_controller.control.recovery.scheduler import RecoveryScheduler


class Stuck(NamedTuple):
    connection_id: str
    carries_traffic: bool
    description: str


class DrainProgress:
    def __init__(self, connections: ConnectionTable, scheduler: RecoveryScheduler, links: list[str]) -> None:
        self._connections, self._scheduler, self._links = connections, scheduler, set(links)
        self._records = [record for record in connections.reservations.on_links(links) if self._stuck(record)]

    def is_moving(self) -> bool:
        return any(each.setting_up or self._scheduler.is_changing(each) for each in self._records if not each.released)

    def outcome(self) -> tuple[list[str], list[Stuck]]:
        """Return the ids of the connections that have left the links, and everything that is still on them."""
        stuck = filter(None, map(self._stuck, self._connections.reservations.on_links(self._links)))
        return [record.id for record in self._records if not record.released and not self._stuck(record)], list(stuck)

    def _stuck(self, record: ConnectionRecord) -> Stuck | None:
        layout, demand = record.layout, record.demand
        carrying = [layout.active, layout.move and layout.move.old]
        carries_traffic = any(path and not self._links.isdisjoint(path.links) for path in carrying)
        if not carries_traffic and (not layout.backup or self._links.isdisjoint(layout.backup.links)):
            return None
        if demand.pinned and (carries_traffic or record.has_pinned_backup):
            why = "it is pinned"
        elif absent := self._connections.nodes.offline.intersection((demand.source, demand.destination)):
            why = f"{min(absent)} is offline"
        elif ends := [end for end in demand[:2] if self._links.issuperset(self._connections.map.topology.ports[end])]:
            why = f"it ends at {ends[0]}"
        elif layout.move or record.pending_acks:
            why = "its move is not confirmed yet"
        elif setback := self._connections.setbacks.shown(record):
            why = setback.cause
        else:
            why = "no other lightpath is free" if carries_traffic else "no other disjoint lightpath is free"
        return Stuck(record.id, carries_traffic, why)
