"""Decides a switchover: moves a dark connection to the lightpath that was reserved for it.

End nodes that can switch by themselves have usually done so already. The controller's command then changes nothing.
"""

import itertools
from collections.abc import Iterator

from twinpath.sdk.model import EventKind, Lightpath, Protection
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.recovery.step import RecoveryStep, layouts_on


class Switchover(RecoveryStep):
    def switch_over(self, record: ConnectionRecord, now: float) -> bool:
        """Return whether there was a usable lightpath to switch to. This needs no search, so it is tried first."""
        layout, states = record.layout, self._states
        if not layout.active or not states.ends_are_online(record):
            return False
        wired = layout.alternatives(record.demand)
        for target in (*states.selected_by_ends(record).values(), *wired, layout.standby):
            if target and states.can_light(record, target):
                self._expect_clear(target, now)
                note = f"{states.failure(record, layout.active)}; switching over"
                self._connections.evict(target, record)
                kept = self._layouts_that_keep_all(record, target) if target in wired else ()
                for layouts in (kept, layouts_on(layout, target)):
                    if any(self._connections.change(record, each, note) for each in layouts):
                        record.pending_event = EventKind.CONNECTION_SWITCHED
                        return True
        return False

    def _layouts_that_keep_all(self, record: ConnectionRecord, target: Lightpath) -> Iterator[Layout]:
        """Layouts that take nothing down. An end may be on any lightpath, and a failed one protects once repaired."""
        demand = record.demand
        others = [path for path in record.layout.wired(demand) if path != target]
        for layout in layouts_on(record.layout, target) if self._states.switching_ends(record) else ():
            for standby, old in itertools.permutations([*others, None][:2]):
                kept = layout._replace(standby=standby, move_path=old, moved=old is not None)
                if len(kept.wired(demand)) > len(others) and not (standby and demand.protection is Protection.NONE):
                    yield kept
