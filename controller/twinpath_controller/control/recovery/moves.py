"""Plans that begin a move of lit traffic: back home after a repair, or off a lightpath that it may no longer use."""

from collections.abc import Iterator

from twinpath.sdk.model import Lightpath, Protection
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.plans.executor import Plan
from twinpath_controller.control.plans.searches import Searches


def reversions(states: ConnectionStates, record: ConnectionRecord, home: Lightpath) -> Iterator[Plan]:
    if not states.broken_constraint(record, home):
        yield from _moves_to(record, home, "returning to its working lightpath")
    stay = record.layout.without_home()._replace(roles_swapped=False)
    yield Plan([record.change(stay, "cannot revert: the original lightpath is unavailable")])


def detours(searches: Searches, record: ConnectionRecord, why: str, thorough: bool) -> Iterator[Plan]:
    """Try a lightpath that the present backup protects, then a new pair, then the backup, then any lightpath."""
    layout, demand, router, note = record.layout, record.demand, searches.router, f"moving off {why}"
    backup = layout.backup if layout.backup and router.map.is_open(layout.backup) else None
    if backup and (found := router.backup_for(demand._replace(protection=Protection.DEDICATED), backup)):
        yield from _moves_to(record, found, note)
    yield from searches.moves(record.change(layout, note), demand, thorough)
    if backup:
        yield from _moves_to(record, backup, note)
    if demand.protection is not Protection.NONE:
        yield from searches.moves(record.change(layout, note), demand._replace(protection=Protection.NONE), thorough)


def _moves_to(record: ConnectionRecord, target: Lightpath, note: str) -> list[Plan]:
    moving = record.layout.moving_to(target)
    if target == moving.backup:
        return [Plan([record.change(moving._replace(backup=None), note)], preempts=target)]
    return [Plan([record.change(layout, note)]) for layout in (moving, moving.without_backup())]
