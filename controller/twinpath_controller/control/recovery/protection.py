"""Re-protection: finds a new backup for a lit connection that has used or lost its backup.

These are tried in order: a free backup, a backup that other backups are moved out of, a move of the traffic to a new
pair of lightpaths, and a backup on a drained link. If there is none, the connection keeps what it has.
"""

from collections.abc import Iterator

from twinpath.sdk.model import Protection
from twinpath_controller.control.connections.record import Change, ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.plans.executor import Plan
from twinpath_controller.control.plans.searches import Searches


def needs_backup(states: ConnectionStates, record: ConnectionRecord) -> bool:
    layout, demand, nodes = record.layout, record.demand, states.connections.nodes
    if demand.protection is Protection.NONE:
        return False
    if not layout.backup or states.failure(record, layout.backup):
        return True
    if states.links.is_drained(layout.backup) and not record.has_pinned_backup:
        return True
    absent = nodes.offline.intersection(layout.backup.nodes) if nodes.offline else ()
    return any(nodes.agents[node].overdue for node in absent) and not layout.backup_is_cross_connected(demand)


def to_given_backup(searches: Searches, record: ConnectionRecord) -> Iterator[Plan]:
    given, layout = record.given_backup, record.layout
    if given and searches.router.map.is_open(given) and not searches.states.broken_constraint(record, given):
        restored = layout._replace(backup=given, previous_backup=None)
        yield Plan([record.change(restored, "it has the backup that it was given again")])


def on_free_channels(searches: Searches, record: ConnectionRecord) -> Iterator[Plan]:
    """Try home and the previous backup, which need no search, and then any free lightpath."""
    layout, start = record.layout, _start(searches.states, record)
    previous = layout.backup or layout.previous_backup
    for known in (layout.home, layout.previous_backup):
        is_open = known and known != layout.backup and searches.router.map.is_open(known)
        if is_open and not searches.states.broken_constraint(record, known):
            reserved, kept = layout.home_reserved or known == layout.home, None if known == previous else previous
            yield Plan([start]).with_layout(layout._replace(backup=known, home_reserved=reserved, previous_backup=kept))
    yield from searches.free_backups(start)


def last_resorts(searches: Searches, record: ConnectionRecord, may_move: bool, thorough: bool) -> Iterator[Plan]:
    states, backup = searches.states, record.layout.backup
    if thorough:
        yield from searches.displacing_backups(_start(states, record))
    if thorough and may_move and not record.demand.pinned:
        note = "its lightpath leaves no room for a backup, so it moves to a new pair"
        yield from searches.moves(record.change(record.layout, note), record.demand)
    if states.links.drained and (not backup or states.failure(record, backup)):
        with searches.using_drained_links():  # A drained link is better than no protection.
            plans = list(on_free_channels(searches, record))
        yield from plans


def _start(states: ConnectionStates, record: ConnectionRecord) -> Change:
    failure = record.layout.backup and states.failure(record, record.layout.backup)
    return record.change(
        record.layout, f"it has a new backup (the old one: {failure})" if failure else "it has a new backup"
    )
