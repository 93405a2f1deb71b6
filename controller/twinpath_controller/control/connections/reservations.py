"""Reserves the channels of each connection's layout in the wavelength map.

The map knows only pairs of a working lightpath and a backup, each in a numbered slot. A layout takes one slot for its
active lightpath and backup, and one more for each lightpath that it keeps for traffic.
"""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter

from twinpath.sdk.model import Demand, Lightpath, Protection
from twinpath_controller.control.connections.record import Change, ConnectionRecord
from twinpath_controller.control.layout import Layout
from twinpath_controller.network.optics import broken_constraint
from twinpath_controller.network.wavelength_map import RefusedError, WavelengthMap


class Reservations:
    def __init__(self, wavelength_map: WavelengthMap) -> None:
        self._map = wavelength_map
        self.by_slot: dict[int, ConnectionRecord] = {}
        self._slots: dict[ConnectionRecord, list[int]] = {}

    def on_links(self, links: Iterable[str]) -> list[ConnectionRecord]:
        """Return the connections that hold a channel on any of these links, oldest first."""
        return self._oldest_first(itertools.chain.from_iterable(map(self._map.holders, links)))

    def on_channels(self, path: Lightpath) -> list[ConnectionRecord]:
        return self._oldest_first(self._map.holders_along(path.links, path.wavelength))

    def _oldest_first(self, slots: Iterable[int]) -> list[ConnectionRecord]:
        return sorted(set(map(self.by_slot.__getitem__, slots)), key=attrgetter("number"))

    def assign(self, slot: int, record: ConnectionRecord) -> None:
        self._slots.setdefault(record, []).append(slot)
        self.by_slot[slot] = record

    def release(self, record: ConnectionRecord) -> None:
        for slot in self._slots.pop(record, ()):
            self._map.release(slot)
            del self.by_slot[slot]

    def hold(self, record: ConnectionRecord, layout: Layout, demand: Demand) -> None:
        """Reserve a layout in place of what the connection holds. Raises `RefusedError` if it does not fit."""
        self.release(record)
        if layout.active:
            own = demand._replace(protection=Protection.DEDICATED, pinned=True) if layout.home_is_backup else demand
            if broken_constraint(self._map.topology, demand, layout.active):  # The constraint came after the lightpath.
                own = own._replace(avoid_links=(), avoid_nodes=(), reach_km=None, min_gsnr_db=None, pinned=True)
            self._hold_pair(record, own, layout.active, layout.backup)
            if not layout.may_be_rerouted:
                self._fix(record)
        for path in layout.kept_for_traffic():
            if layout.move and layout.move.backup and path == layout.move.new:
                self._hold_pair(record, demand._replace(pinned=True), path, layout.move.backup)
            else:
                self._hold_pair(record, Demand(*demand[:2], Protection.NONE, pinned=True), path, None)

    def _fix(self, record: ConnectionRecord) -> None:
        for slot in self._slots.get(record, ()):
            self._map.fix(slot)

    def _hold_pair(self, record: ConnectionRecord, demand: Demand, path: Lightpath, backup: Lightpath | None) -> None:
        self._map.number_next(record.number)  # So a copy of the network, or a restart, makes the same decisions.
        self.assign(self._map.hold(demand, path, backup, new=False), record)

    def replace(self, changes: Sequence[Change], keep: bool = True) -> bool:
        """Reserve the changed layouts, and return whether they fit. If not, or without `keep`, restore the old ones."""
        fits = self.try_hold(changes)
        if not (fits and keep):
            self._restore(changes)
        return fits

    def _restore(self, changes: Sequence[Change]) -> None:
        if not self.try_hold([change.record for change in changes]):
            raise AssertionError("the map refuses the layouts that it held a moment ago")

    def try_hold(self, wanted: Sequence[Change | ConnectionRecord]) -> bool:
        """Release first and then reserve, because one connection may take the channels that another gives up."""
        records = [each.record if isinstance(each, Change) else each for each in wanted]
        for record in records:
            self.release(record)
        with contextlib.suppress(RefusedError):
            for record, each in zip(records, wanted, strict=True):
                self.hold(record, each.layout, each.demand)
            return True
        return False

    def best_fit(self, choices: Sequence[Sequence[Change]]) -> list[Change] | None:
        """Choose one change for each connection, such that all fit together. Nothing is reserved.

        Each connection's changes are listed best first. Return None unless the last ones fit together.
        """
        chosen = [changes[-1] for changes in choices]
        if fits := self.try_hold(chosen):
            for place, changes in enumerate(choices):
                if len(changes) > 1:
                    chosen[place] = next(change for change in changes if self.try_hold([change]))
        self._restore(chosen)
        return chosen if fits else None

    @contextlib.contextmanager
    def only(self, record: ConnectionRecord, layout: Layout) -> Iterator[None]:
        """For the length of a search, reserve only a part of what a connection has. The search cannot reroute it."""
        try:
            self.hold(record, layout, record.demand)
            self._fix(record)
            yield
        finally:
            self.hold(record, record.layout, record.demand)

    def preempt(self, path: Lightpath, taker: ConnectionRecord | None) -> Iterator[tuple[ConnectionRecord, bool]]:
        """Drop other connections' shared backups from a lightpath's channels.

        Yield each of those connections, and whether it has lost its backup (True) or the backup of its move (False).
        """
        for slot in self._map.evict(path, spared=self._slots[taker][0] if taker in self._slots else 0):
            yield (record := self.by_slot[slot]), slot == self._slots[record][0]
