"""Works out the calls that bring a device to the commanded table and the chosen selectors.

One call at a time reads the table or changes cross-connects, and commands that arrive meanwhile merge into the next.
If the device allows it, a connection's changes start at once, unless a call under way has it or one of its channels.
Selectors have calls of their own, so a switchover never waits for a slow cross-connect.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from twinpath_agents.node.device import Changes, CrossConnect, DeviceTable
from twinpath_agents.node.switching import ProtectionSwitch
from twinpath_agents.node.table import Table, ordered


@dataclass(slots=True, eq=False)
class Call:
    changes: Changes | None
    """None reads the table."""
    position: tuple[int, int] = (0, 0)
    """The epoch and sequence of the last command that is in effect once this call returns."""


class DeviceSync:
    def __init__(self, switch: ProtectionSwitch, gets_releases: bool) -> None:
        self._switch, self._gets_releases = switch, gets_releases
        self.installed: set[CrossConnect] = set()
        self._selected: dict[int, CrossConnect | None] = {}
        self._to_connect: dict[CrossConnect, None] = {}
        self._to_disconnect: dict[CrossConnect, None] = {}
        self.to_release: list[int] = []
        self.must_read = True
        self.may_overlap = False
        self.calls: dict[Call, bool] = {}
        """The calls that read the table or change cross-connects, oldest first, and whether each has returned."""
        self._selecting: set[int] = set()

    def connect(self, join: CrossConnect) -> None:
        if self._to_disconnect.pop(join, True):
            self._to_connect[join] = None

    def disconnect(self, join: CrossConnect) -> None:
        if self._to_connect.pop(join, True):
            self._to_disconnect[join] = None

    def note_table(self, found: DeviceTable) -> None:
        self.installed, self._selected = set(map(ordered, found.cross_connects)), dict(found.selectors)
        # A call that was cancelled may still have removed an input.
        self._switch.lit = {join: lit for join, lit in self._switch.lit.items() if join in self.installed}

    def compare(self, found: DeviceTable, wanted: Table, existing: Collection[int] | None) -> None:
        """Start again from what was read. `existing` has every connection that has not been released, if known."""
        self.note_table(found)
        self._to_connect = {join: None for join in wanted.joins.values() if join not in self.installed}
        self._to_disconnect = dict.fromkeys(sorted((join for join in self.installed if join not in wanted), key=str))
        # A release that a controller could not store is undone by the next controller's table.
        numbers = {join.connection for join in wanted.joins.values()}
        self.to_release = [number for number in self.to_release if number not in numbers]
        if existing is not None:
            held = {*self._selected, *(join.connection for join in self._to_disconnect)}
            self.to_release += sorted(held.difference(existing, numbers))
        switch = self._switch
        switch.changed.update(number for number, join in switch.chosen.items() if self._selected.get(number) != join)

    def table(self) -> DeviceTable:
        """What the device is believed to hold."""
        selectors = {number: join if join in self.installed else None for number, join in self._selected.items()}
        return DeviceTable(list(self.installed), selectors)

    @property
    def has_changes(self) -> bool:
        return bool(self._to_connect or self._to_disconnect or self.to_release)

    def finish(self, call: Call) -> tuple[int, int]:
        """Note that a call has returned. Return the position of the last command that this puts wholly in effect."""
        position = 0, 0
        if call in self.calls:
            self.calls[call] = True
            while self.calls and self.calls[oldest := next(iter(self.calls))]:
                del self.calls[oldest]
                position = max(position, oldest.position)
        return position

    @property
    def is_selecting(self) -> bool:
        switch = self._switch
        return bool(self._selecting or switch.waiting) or any(
            switch.chosen[n] in self.installed for n in switch.changed
        )

    def take_selects(self) -> Call | None:
        joins = self._switch.changed and self._take_chosen(self.installed)
        return Call(Changes(select=joins)) if joins else None

    def take_changes(self, position: tuple[int, int]) -> Call | None:
        """Return a call with the changes that need not wait for one under way, if there are any."""
        under_way = [call.changes for call, has_returned in self.calls.items() if not has_returned]
        if under_way and not (self.may_overlap and all(under_way)):
            return None
        waiting = self._waiting_for(filter(None, under_way)) if under_way else ()
        connect = {join: None for join in self._to_connect if join.connection not in waiting}
        disconnect = [join for join in self._to_disconnect if join.connection not in waiting]
        if waiting and not (connect or disconnect):
            return None
        numbers = {join.connection for join in disconnect}
        release = [n for n in self.to_release if n not in waiting and (n in numbers or n in self._selected)]
        for number in release:
            self._selected.pop(number, None)
        for join in () if self._gets_releases else disconnect:
            if self._selected.get(join.connection) == join:
                del self._selected[join.connection]
        self.installed.difference_update(disconnect)
        self._to_connect = {join: None for join in self._to_connect if join.connection in waiting}
        self._to_disconnect = {join: None for join in self._to_disconnect if join.connection in waiting}
        self.to_release = [number for number in self.to_release if number in waiting]
        changes = Changes(release, disconnect, list(connect), self._take_chosen(connect))
        return Call(changes) if waiting else Call(changes, position)

    def _waiting_for(self, under_way: Iterable[Changes]) -> set[int]:
        """Return the connections whose changes must follow these calls, or follow other changes that must."""
        busy = {part for each in under_way for join in (*each.disconnect, *each.connect) for part in _parts(join)}
        joins, waiting = [*self._to_disconnect, *self._to_connect], {n for n in self.to_release if n in busy}
        while found := [each for each in joins if not busy.isdisjoint(_parts(each))]:
            waiting.update(join.connection for join in found)
            busy.update(part for join in found for part in _parts(join))
            joins = [each for each in joins if each not in found]
        return waiting

    def _take_chosen(self, among: Collection[CrossConnect]) -> list[CrossConnect]:
        switch = self._switch
        joins = [join for n in switch.changed if (join := switch.chosen[n]) in among and n not in self._selecting]
        for join in joins:
            switch.changed.remove(join.connection)
            self._selecting.add(join.connection)
            self._selected[join.connection] = join
        return joins

    def applied(self, changes: Changes) -> None:
        self.installed.update(changes.connect)
        self._selecting.difference_update(join.connection for join in changes.select)
        for join in changes.disconnect if self._switch.lit else ():
            self._switch.lit.pop(join, None)

    def failed(self) -> None:
        """Nothing is known of the calls that were under way, so the table must be read again."""
        self.calls, self.must_read = {}, True
        self._selecting.clear()


def _parts(join: CrossConnect) -> tuple[object, ...]:
    """Return the connection and the channels that a cross-connect uses."""
    return join.connection, (join.link, join.wavelength), (join.other_link or join.link, join.wavelength)
