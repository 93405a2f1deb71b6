"""Switchover: puts a dark connection on a lightpath that is already reserved for it.

End nodes that can switch by themselves have usually done so already. The controller's command then changes nothing.
"""

import itertools
from collections.abc import Iterator

from twinpath.sdk.model import EventKind, Lightpath, Protection
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.plans.executor import Plan


def plans(states: ConnectionStates, record: ConnectionRecord) -> Iterator[Plan]:
    """Prefer the lightpath that an end has already switched to, then any that is cross-connected, then the backup.

    Ends that switch by themselves may take a lightpath that an update has just ruled out. The traffic is followed
    there, so that it can leave make-before-break.
    """
    layout = record.layout
    if not layout.active or not states.ends_are_online(record):
        return
    alternatives = layout.alternatives(record.demand)
    for target in (*states.selected_by_ends(record).values(), *alternatives, layout.backup):
        keeps_all = target in alternatives and states.connections.nodes.switching_ends(record.demand)
        if target and (not states.failure(record, target) if keeps_all else states.can_light(record, target)):
            note = f"{states.failure(record, layout.active)}; switching over"
            if layout.is_switching and states.why_unusable(record, layout.active):
                # Every further try would interrupt the traffic again, so the refused lightpath does not become home.
                undone = Layout(target, previous_backup=layout.active)
                yield Plan([record.change(undone, note, announcement=EventKind.CONNECTION_SWITCHED)], preempts=target)
            for each in itertools.chain(_keeping_all(record, target) if keeps_all else (), layouts_on(record, target)):
                yield Plan([record.change(each, note, announcement=EventKind.CONNECTION_SWITCHED)], preempts=target)


def _keeping_all(record: ConnectionRecord, target: Lightpath) -> Iterator[Layout]:
    """Yield layouts that keep every lightpath cross-connected, because an end may have selected any of them.

    Of the lightpaths besides `target`, one becomes the backup, even if it has failed: it protects again once it is
    repaired. A second is left over from an interrupted move, and is taken down as the old lightpath of a move.
    """
    demand, others = record.demand, [path for path in record.cross_connected() if path != target]
    for layout in layouts_on(record, target):
        for backup, old in itertools.permutations([*others, None][:2]):
            kept = layout._replace(backup=backup).leaving(old)
            may_have_backup = demand.protection is not Protection.NONE
            if len(kept.cross_connected(demand)) > len(others) and (may_have_backup or not backup):
                yield kept


def layouts_on(record: ConnectionRecord, target: Lightpath, backup: Lightpath | None = None) -> list[Layout]:
    """Return the layouts that have the traffic on `target`, best first. The first lightpath to fail becomes home."""
    layout = record.layout
    if target == (home := layout.home or layout.active):
        return [Layout(target, backup, previous_backup=layout.previous_backup or layout.active or layout.backup)]
    if was_backup := target in (layout.backup, layout.spare, layout.previous_backup):
        previous = layout.active if layout.home else None
    else:
        previous = layout.backup or layout.previous_backup
    swapped = was_backup and not layout.roles_swapped and record.demand.protection is not Protection.NONE
    reservations = (True, False) if layout.home_reserved or not layout.home else (False,)
    return [Layout(target, backup, swapped, home, reserved, previous) for reserved in reservations]
