"""Restoration: lights a dark connection that has no usable backup, on any lightpath that is free."""

from collections.abc import Iterator

from twinpath.sdk.model import EventKind, Lightpath, Protection
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.recovery.step import RecoveryStep, layouts_on


class Restoration(RecoveryStep):
    def restore(self, record: ConnectionRecord) -> None:
        """If nothing is free, the failed lightpath is taken down and the connection waits."""
        layout = record.layout
        if not self._states.ends_are_online(record):
            return
        is_pair = bool(layout.alternatives(record.demand) and self._states.switching_ends(record))
        wired = layout.wired(record.demand) if is_pair else []
        if any(self._links.first_down(path) and not self._links.is_dark(path) for path in wired):
            return  # That lightpath is only damped, so the ends have light on it.
        cause = f"{self._states.failure(record, layout.active)}; " if layout.active else ""
        for active, standby in self._restorations(record):
            note = f"{cause}restoring on a free lightpath"
            if any(self._connections.change(record, each, note) for each in layouts_on(layout, active, standby)):
                record.pending_event = EventKind.CONNECTION_RESTORED
                return
        if (
            is_pair and not layout.move_path
        ):  # Both stay cross-connected, so that a repair of either needs no controller.
            if record.pending_event is not EventKind.CONNECTION_RESTORED:
                record.notes.append(f"{cause}no other lightpath is free")
                record.pending_event, self._connections.touched[record] = EventKind.CONNECTION_RESTORED, None
        elif layout.active:
            home, reserved = (layout.home, layout.home_reserved) if layout.home else (layout.active, True)
            previous_standby = layout.standby or layout.previous_standby or (layout.active if layout.home else None)
            down = Layout(home=home, home_reserved=reserved, previous_standby=previous_standby)
            self._connections.change(record, down, f"{cause}no other lightpath is free")
        record.dark_since = None  # It now waits for a repair, and that is no measure of recovery.

    def _restorations(self, record: ConnectionRecord) -> Iterator[tuple[Lightpath, Lightpath | None]]:
        layout, demand = record.layout, record.demand
        if layout.home and self._states.can_light(record, layout.home):
            yield layout.home, None
        if (
            layout.previous_standby
            and self._states.can_light(record, layout.previous_standby)
            and self._is_only_shared(record, layout.previous_standby)
        ):
            # It was promised these channels, and lost them to a connection that no longer uses them.
            self._connections.evict(layout.previous_standby, record)
            yield layout.previous_standby, None
        unprotected = demand._replace(protection=Protection.NONE)
        with self._connections.holding_only(record, Layout()):
            if self._router.cheapest(unprotected).reason:
                return
        home = layout.home or layout.active
        for kept in (Layout(home=home, home_reserved=layout.home_reserved or not layout.home), Layout()):
            with self._connections.holding_only(record, kept):
                found = self._router.cheapest(demand)
                found = self._router.cheapest(unprotected) if found.reason else found
            if found.working:
                yield found.working, found.backup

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
