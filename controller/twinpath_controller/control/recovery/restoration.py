"""Restoration: lights a dark connection that has no usable backup, on any lightpath that it can get.

These are tried in order: a lightpath that the connection has had before, a free lightpath, a lightpath that idle
backups are moved out of, and a lightpath on a drained link.
"""

import functools
import itertools
from collections.abc import Iterator

from twinpath.sdk.model import EventKind, Lightpath, Protection
from twinpath_controller.control.connections.record import Change, ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.layout import Layout, channels_of
from twinpath_controller.control.plans.executor import Executor, Plan
from twinpath_controller.control.plans.searches import Searches
from twinpath_controller.control.recovery.switchover import layouts_on
from twinpath_controller.routing.router import Decision

RESTORED = EventKind.CONNECTION_RESTORED


def may_begin(states: ConnectionStates, record: ConnectionRecord) -> bool:
    """A link that is only damped has light. Ends that switch by themselves may be using it, so leave them there."""
    paths, links = record.cross_connected() if _ends_can_switch(states, record) else (), states.links
    is_damped = any(links.first_down(path) and not links.is_dark(path) for path in paths)
    return states.ends_are_online(record) and not is_damped


def to_earlier_lightpaths(searches: Searches, record: ConnectionRecord) -> Iterator[Plan]:
    states, home, previous = searches.states, record.layout.home, record.layout.previous_backup
    if home and states.can_light(record, home) and not states.links.is_drained(home):
        yield from _plans(searches, record, Decision(home))
    is_usable = previous and states.can_light(record, previous) and not states.links.is_drained(previous)
    if previous and is_usable and _is_only_shared(states, record, previous):
        # The connection was promised these channels, and lost them to a connection that no longer uses them.
        yield from (plan._replace(preempts=previous) for plan in _plans(searches, record, Decision(previous)))


def to_new_lightpaths(searches: Searches, executor: Executor, record: ConnectionRecord) -> Iterator[Plan]:
    for found in _search(searches, record):
        yield from with_first_steps(searches.states, executor, record, _plans(searches, record, found))


def with_first_steps(
    states: ConnectionStates, executor: Executor, record: ConnectionRecord, plans: list[Plan]
) -> Iterator[Plan]:
    """Yield one decision's plans, after a first step if they would send another's light to the receivers."""
    if not plans:
        return
    (own, *others), active, home = plans[0].changes, record.layout.active, record.layout.home
    lit = [each for each in others if each.record.layout.backup_is_cross_connected(each.demand)]
    at_receivers = states.connections.paths_at_receivers(record)
    if channels_of(*at_receivers) & channels_of(*(each.layout.backup for each in lit)):
        # A backup is to move onto channels that the receivers may still be on. Leave those channels first.
        wait = functools.partial(executor.wait_until_clear, record, active)
        yield Plan([record.change(Layout(home=home or active))], then=wait)
    if channels_of(own.layout.active) & channels_of(*(each.record.layout.backup for each in lit)):
        # The traffic is to take the channels of a lit backup. Move only the backups first.
        for plan in filter(executor.fits, plans):
            unrouted = plan.changes[0].layout._replace(active=None, backup=None, roles_swapped=False)
            wait = functools.partial(executor.wait_until_clear, record, own.layout.active)
            yield Plan([record.change(unrouted), *plan.changes[1:]], then=wait)
    yield from plans


def wait_for_repair(states: ConnectionStates, record: ConnectionRecord) -> Iterator[Plan]:
    layout, note = record.layout, f"{_cause(states, record)}no other lightpath is free"
    paths = record.cross_connected()
    # Both lightpaths stay cross-connected, so that the ends can use a repaired one without the controller. So does a
    # lightpath whose only fault is a dark receiver, since nothing else would show that its light has come back.
    stays = _ends_can_switch(states, record) or any(not states.known_fault(record, path) for path in paths[:1])
    if stays and not layout.move and not any(states.why_unusable(record, path) for path in paths):
        if record.announcement is not RESTORED:
            yield Plan([record.change(layout, note, announcement=RESTORED)])
    elif layout.active:
        home, reserved = (layout.home, layout.home_reserved) if layout.home else (layout.active, True)
        previous = layout.backup or layout.previous_backup or (layout.active if layout.home else None)
        yield Plan([record.change(Layout(home=home, home_reserved=reserved, previous_backup=previous), note)])


def _ends_can_switch(states: ConnectionStates, record: ConnectionRecord) -> bool:
    return bool(record.layout.alternatives(record.demand) and states.connections.nodes.switching_ends(record.demand))


def _cause(states: ConnectionStates, record: ConnectionRecord) -> str:
    return f"{states.failure(record, record.layout.active)}; " if record.layout.active else ""


def changes_onto(
    states: ConnectionStates, record: ConnectionRecord, path: Lightpath, backup: Lightpath | None
) -> list[Change]:
    note = f"{_cause(states, record)}restoring on a free lightpath"
    return [record.change(layout, note, announcement=RESTORED) for layout in layouts_on(record, path, backup)]


def _plans(searches: Searches, record: ConnectionRecord, found: Decision) -> list[Plan]:
    assert found.working
    return [searches.plan(each, found) for each in changes_onto(searches.states, record, found.working, found.backup)]


def _search(searches: Searches, record: ConnectionRecord) -> Iterator[Decision]:
    layout, router, reservations = record.layout, searches.router, searches.states.connections.reservations
    demands = dict.fromkeys((record.demand, unprotected := record.demand._replace(protection=Protection.NONE)))
    only_home = Layout(home=layout.home or layout.active, home_reserved=layout.home_reserved or not layout.home)
    methods = router.cheapest, router.as_admission
    for search, kept, demand in itertools.product(methods, (only_home, Layout()), demands):
        with reservations.only(record, kept):
            found = search(demand)
        if found.working:
            yield found
    if searches.states.links.drained:
        with reservations.only(record, Layout()), searches.using_drained_links():
            found = router.cheapest(unprotected)
        if found.working:
            yield found


def _is_only_shared(states: ConnectionStates, record: ConnectionRecord, path: Lightpath) -> bool:
    """Return whether a lightpath's channels are free, or hold only backups that this connection may preempt."""
    return all(
        other is not record
        and record.demand.protection is Protection.SHARED
        and channels_of(path).isdisjoint(channels_of(*other.cross_connected(), *other.layout.kept_for_traffic()))
        for other in states.connections.reservations.on_channels(path)
    )
