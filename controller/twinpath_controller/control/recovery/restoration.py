"""Restoration: lights a dark connection that has no usable backup, on any lightpath that it can get.

In order: a lightpath that it has had; a free one; one that idle backups make room for; one on a drained link.
"""

import itertools
from collections.abc import Iterator

from twinpath.sdk.model import EventKind, Lightpath, Protection
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.table import Plan
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.recovery.step import OldLightError, RecoveryStep, layouts_on
from twinpath_controller.routing.router import Decision


class Restoration(RecoveryStep):
    def restore(self, record: ConnectionRecord, now: float) -> None:
        """Put a dark connection on a new lightpath. If none is free, it waits for a repair or a release."""
        layout = record.layout
        if not self._states.ends_are_online(record):
            return
        is_pair = bool(layout.alternatives(record.demand) and self._states.switching_ends(record))
        wired = layout.wired(record.demand) if is_pair else []
        if any(self._links.first_down(path) and not self._links.is_dark(path) for path in wired):
            return  # That lightpath is only damped, so the ends have light on it.
        cause = f"{self._states.failure(record, layout.active)}; " if layout.active else ""
        for found in self._restorations(record):
            assert found.working
            self._expect_clear(found.working, now)
            plans = [self._searches.plan(each, found) for each in layouts_on(layout, found.working, found.backup)]
            if layout.active and self._lights_old_channels(plans[0], layout.active):
                self._change(record, Layout(home=layout.home or layout.active), dark=True)
                raise OldLightError(layout.active)
            if self._displaces_light(plans[0]) and any(self._make_room(record, plan) for plan in plans):
                raise OldLightError(found.working)
            if any(self._change(record, plan, f"{cause}restoring on a free lightpath", dark=True) for plan in plans):
                record.pending_event = EventKind.CONNECTION_RESTORED
                return
        if is_pair and not layout.move_path:  # Both stay cross-connected, so that a repair needs no controller.
            if record.pending_event is not EventKind.CONNECTION_RESTORED:
                record.notes.append(f"{cause}no other lightpath is free")
                record.pending_event, self._connections.touched[record] = EventKind.CONNECTION_RESTORED, None
        elif layout.active:
            home, reserved = (layout.home, layout.home_reserved) if layout.home else (layout.active, True)
            previous_standby = layout.standby or layout.previous_standby or (layout.active if layout.home else None)
            down = Layout(home=home, home_reserved=reserved, previous_standby=previous_standby)
            self._connections.change(record, down, f"{cause}no other lightpath is free")
        record.dark_since = None  # It now waits for a repair, and that is no measure of recovery.

    def _lights_old_channels(self, plan: Plan, old: Lightpath) -> bool:
        """Whether a plan cross-connects another's backup on channels that the connection's receivers are still on."""
        lit = (path for other, path in plan.moved if other.layout.standby_is_wired(other.demand))
        return any(path.wavelength == old.wavelength and not {*path.links}.isdisjoint(old.links) for path in lit)

    def _displaces_light(self, plan: Plan) -> bool:
        """Whether a plan moves a cross-connected backup off the channels that it puts the traffic on."""
        lit = (other.layout.standby for other, _ in plan.moved if other.layout.standby_is_wired(other.demand))
        return (
            not Layout(plan.layout.active)
            .channels()
            .isdisjoint(each for path in lit for each in Layout(path).channels())
        )

    def _make_room(self, record: ConnectionRecord, plan: Plan) -> bool:
        """Move only the backups. The connection follows when their light has gone."""
        dark = plan.layout._replace(active=None, standby=None, on_backup=False)
        return self._connections.fits(record, plan) and self._change(record, plan._replace(layout=dark), dark=True)

    def _restorations(self, record: ConnectionRecord) -> Iterator[Decision]:
        layout, demand, router = record.layout, record.demand, self._router
        home, previous = layout.home, layout.previous_standby
        if home and self._can_light(record, home):
            yield Decision(home)
        if previous and self._can_light(record, previous) and self._is_only_shared(record, previous):
            # It was promised these channels, and lost them to a connection that no longer uses them.
            self._connections.evict(previous, record)
            yield Decision(previous)
        unprotected = demand._replace(protection=Protection.NONE)
        record.lacks_routes = self._searches.lacks_routes(unprotected)
        if record.lacks_routes:
            return
        reservations = Layout(home=home or layout.active, home_reserved=layout.home_reserved or not home), Layout()
        for search, kept in itertools.product((router.cheapest, router.as_admission), reservations):
            for wanted in dict.fromkeys((demand, unprotected)):
                with self._connections.reserving_only(record, kept):
                    found = search(wanted)
                if found.working:
                    yield found
        if self._links.drained:
            with self._connections.reserving_only(record, Layout()), self._searches.using_drained_links():
                found = router.cheapest(unprotected)
            if found.working:
                yield found

    def _can_light(self, record: ConnectionRecord, path: Lightpath) -> bool:
        return self._states.can_light(record, path) and not self._links.is_drained(path)

    def _is_only_shared(self, record: ConnectionRecord, path: Lightpath) -> bool:
        """Whether nothing but idle shared backups stands between a connection and a lightpath."""
        channels = set(path.links)
        for other in self._connections.on_channels(path):
            if other is record:
                return False
            held = [*other.layout.wired(other.demand), *other.layout.aside()]
            if record.demand.protection is not Protection.SHARED or any(
                each.wavelength == path.wavelength and not channels.isdisjoint(each.links) for each in held
            ):
                return False
        return True
