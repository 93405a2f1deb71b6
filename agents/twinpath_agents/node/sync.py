"""Works out the calls that bring a device to the commanded table and the chosen selectors.

One call at a time reads the table or changes cross-connects, and the commands that arrive meanwhile are merged into the
next call. If the device allows calls to overlap, a connection's changes start at once, unless a call under way involves
that connection or one of its channels. Selectors have calls of their own, so a switchover never waits for a slow
cross-connect.

A change that the device has refused is not tried again, unless a new command asks for it. Removals are the exception
(see `occupied`).
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from twinpath_agents.node.device import Changes, CrossConnect, DeviceTable
from twinpath_agents.node.occupied import Occupied
from twinpath_agents.node.refusals import Refusals, with_ports
from twinpath_agents.node.switching import ProtectionSwitch
from twinpath_agents.node.table import Table, describe, ordered


@dataclass(slots=True, eq=False)
class Call:
    changes: Changes | None
    """The changes to apply, or None to read the table."""
    position: tuple[int, int] = (0, 0)
    """The epoch and sequence of the last command that is in effect once this call returns."""
    is_poll: bool = False
    """The table is read only to find foreign channels and lost cross-connects."""


class DeviceSync:
    def __init__(self, switch: ProtectionSwitch, gets_releases: bool, warn: Callable[[str], None]) -> None:
        self._switch, self._gets_releases, self._warn = switch, gets_releases, warn
        self.occupied = Occupied()
        self.ports: dict[int, str] = {}
        """The add/drop port of each connection whose user has named one."""
        self.installed: set[CrossConnect] = set()
        self._selected: dict[int, CrossConnect | None] = {}
        self._to_connect: dict[CrossConnect, None] = {}
        self._to_disconnect: dict[CrossConnect, None] = {}
        self.to_release: list[int] = []
        self.must_read = True
        self.may_overlap = False
        self.calls: dict[Call, bool] = {}
        """The calls that read the table or change cross-connects, oldest first, and whether each has returned."""
        self._selecting: dict[int, CrossConnect | None] = {}
        """The connections whose selectors are being moved, each with the input that it was on."""

    def connect(self, cross_connect: CrossConnect) -> None:
        is_stuck = self.occupied.stuck.pop(cross_connect, None) and cross_connect in self.installed
        if self._to_disconnect.pop(cross_connect, True) and not is_stuck:
            self._to_connect[cross_connect] = None

    def disconnect(self, cross_connect: CrossConnect) -> None:
        self._switch.retried.pop(cross_connect, None)
        was_never_made = self._switch.refused.pop(cross_connect, None) and cross_connect not in self.installed
        if self._to_connect.pop(cross_connect, True) and not was_never_made:
            self._to_disconnect[cross_connect] = None

    def note_table(self, found: DeviceTable) -> None:
        self.installed = {ordered(each) for each in found.cross_connects if not self.occupied.is_foreign(each)}
        self._selected = {
            n: each for n, each in found.selectors.items() if not (each and self.occupied.is_foreign(each))
        }
        # A call that was cancelled may still have removed an input.
        self._switch.lit = {each: lit for each, lit in self._switch.lit.items() if each in self.installed}

    def compare(self, found: DeviceTable, wanted: Table, existing: Collection[int] | None) -> None:
        """Work out the changes anew, from the table that was read.

        `existing` lists all unreleased connections, if known.
        """
        self.note_table(found)
        told, stuck = self._to_disconnect, self.occupied.stuck
        self._to_connect = {each: None for each in wanted.by_channel.values() if each not in self.installed}
        self._to_disconnect = dict.fromkeys(sorted((each for each in self.installed if each not in wanted), key=str))
        self.occupied.stuck = {each: stuck[each] for each in stuck if each in self._to_disconnect}
        for each in self._to_disconnect:
            if each not in told and each not in stuck:
                self._warn(f"removing {describe(each)}, since the controller's table does not have it")
        # If a controller could not store a release, the next controller's table has that connection again.
        numbers = {each.connection for each in wanted.by_channel.values()}
        self.to_release = [number for number in self.to_release if number not in numbers]
        self.occupied.unreleased -= numbers
        if existing is not None:
            held = {*self._selected, *(each.connection for each in self._to_disconnect)}
            self.to_release += sorted(held.difference(existing, numbers))
        kept = numbers.union(self._selected, self.to_release)
        self.ports = {number: port for number, port in self.ports.items() if number in kept}
        switch = self._switch
        for number in [number for number, each in switch.chosen.items() if each not in wanted]:
            del switch.chosen[number]  # A refusal has left the selector on an input that the new table lacks.
            switch.changed.discard(number)
            switch.review(number)
        switch.forget_refusals()
        switch.changed.update(number for number, each in switch.chosen.items() if self._selected.get(number) != each)

    def check_for_losses(self, found: DeviceTable) -> None:
        """If a poll shows that the device has lost something, as in a reboot, have the whole table compared."""
        lost = self.installed.difference(map(ordered, found.cross_connects))
        inputs = (each for n, each in self._selected.items() if not (found.selectors.get(n) or n in self._selecting))
        lost.update(self.installed.intersection(inputs))
        for each in sorted(lost, key=str):
            if not (self.occupied.is_foreign(each) or each in self._to_disconnect or each in self.occupied.stuck):
                self._warn(f"the device has lost {describe(each)}; it is made again")
                self.must_read = True

    def table(self) -> DeviceTable:
        """Return what the device is believed to hold."""
        selectors = {number: each if each in self.installed else None for number, each in self._selected.items()}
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
        cross_connects = self._switch.changed and self._take_chosen(self.installed)
        return Call(with_ports(Changes(select=cross_connects), self.ports)) if cross_connects else None

    def take_changes(self, position: tuple[int, int]) -> Call | None:
        """Return a call with the changes that need not wait for a call under way, if there are any."""
        under_way = [call.changes for call, has_returned in self.calls.items() if not has_returned]
        if under_way and not (self.may_overlap and all(under_way)):
            return None
        waiting = self._waiting_for(filter(None, under_way)) if under_way else ()
        connect = {each: None for each in self._to_connect if each.connection not in waiting}
        disconnect = [each for each in self._to_disconnect if each.connection not in waiting]
        if waiting and not (connect or disconnect):
            return None
        numbers = {each.connection for each in disconnect}
        numbers |= self.occupied.unreleased
        release = [n for n in self.to_release if n not in waiting and (n in numbers or n in self._selected)]
        for number in release:
            self._selected.pop(number, None)
        for cross_connect in () if self._gets_releases else disconnect:
            if self._selected.get(cross_connect.connection) == cross_connect:
                del self._selected[cross_connect.connection]
        self.installed.difference_update(disconnect)
        self._to_connect = {each: None for each in self._to_connect if each.connection in waiting}
        self._to_disconnect = {each: None for each in self._to_disconnect if each.connection in waiting}
        if self.occupied.foreign or self.occupied.stuck:
            disconnect = [each for each in disconnect if not self.occupied.is_foreign(each)]
            for cross_connect in list(connect):
                if cause := self.occupied.why_not(cross_connect):
                    del connect[cross_connect]
                    self._refuse(cross_connect, cause)
        changes = with_ports(Changes(release, disconnect, list(connect), self._take_chosen(connect)), self.ports)
        for number in self.to_release if self.ports else ():
            if number not in waiting:
                self.ports.pop(number, None)
        self.to_release = [number for number in self.to_release if number in waiting]
        return Call(changes) if waiting else Call(changes, position)

    def _waiting_for(self, under_way: Iterable[Changes]) -> set[int]:
        """Return the connections whose changes must wait for these calls, or for other changes that must wait."""
        busy: set[object] = set()
        for changes in under_way:
            busy.update(changes.ports.values(), *map(self._parts, (*changes.disconnect, *changes.connect)))
        cross_connects, waiting = [*self._to_disconnect, *self._to_connect], {n for n in self.to_release if n in busy}
        while found := [each for each in cross_connects if not busy.isdisjoint(self._parts(each))]:
            waiting.update(each.connection for each in found)
            busy.update(part for each in found for part in self._parts(each))
            cross_connects = [each for each in cross_connects if each not in found]
        return waiting

    def _parts(self, cross_connect: CrossConnect) -> tuple[object, ...]:
        """Return the connection, the channels and any named port that a cross-connect uses."""
        number, wavelength, link, other = cross_connect
        return number, (link, wavelength), (other, wavelength) if other else self.ports.get(number, number)

    def _take_chosen(self, among: Collection[CrossConnect]) -> list[CrossConnect]:
        switch = self._switch
        cross_connects = [
            cross_connect
            for n in switch.changed
            if (cross_connect := switch.chosen[n]) in among and n not in self._selecting
        ]
        for cross_connect in cross_connects:
            switch.changed.remove(cross_connect.connection)
            self._selecting[cross_connect.connection] = self._selected.get(cross_connect.connection)
            self._selected[cross_connect.connection] = cross_connect
        return cross_connects

    def applied(self, changes: Changes, refusals: Refusals | None) -> None:
        self.installed.update(changes.connect)
        if refusals:
            self._note_refusals(changes, refusals)
        for cross_connect in changes.select:
            self._selecting.pop(cross_connect.connection, None)
        if self.occupied.unreleased:
            self.occupied.unreleased -= {n for n in changes.release if not (refusals and n in refusals.release)}
        for cross_connect in changes.disconnect if self._switch.lit or self.occupied.stuck else ():
            if cross_connect not in self.installed:
                self._switch.lit.pop(cross_connect, None)
                self.occupied.stuck.pop(cross_connect, None)

    def _note_refusals(self, changes: Changes, refusals: Refusals) -> None:
        """A command may have taken a change back while the device was refusing it. Then there is nothing to report."""
        self.installed = self.installed.union(refusals.disconnect).difference(refusals.connect)
        for number, cause in refusals.release.items():
            self._warn(f"the device refuses to release connection number {number} ({cause}); it is tried again later")
            self.occupied.unreleased.add(number)
            self.ports.update({number: changes.ports[number]} if number in changes.ports else {})
        for each, cause in refusals.disconnect.items():
            if self._to_connect.pop(each, True):
                self._warn(f"the device refuses to remove {describe(each)} ({cause}); it is tried again later")
                self.occupied.stuck[each] = cause
        for each in changes.select:
            if (each in refusals.select or each in refusals.connect) and each.connection in self._selected:
                self._selected[each.connection] = self._selecting[each.connection]
        for each, cause in refusals.connect.items():
            if self._to_disconnect.pop(each, True):
                self._refuse(each, cause)
        for each, cause in refusals.select.items():
            if each in self.installed and each not in self._to_disconnect:
                self._refuse(each, cause)

    def _refuse(self, cross_connect: CrossConnect, cause: str) -> None:
        self._warn(f"the device refuses {describe(cross_connect)} ({cause})")
        selected = self._selected.get(cross_connect.connection)
        stays = (
            selected in self.installed and selected not in self._to_disconnect and selected not in self.occupied.stuck
        )
        self._switch.refuse(cross_connect, cause, selected if stays else None)

    def retry_removals(self) -> None:
        self._to_disconnect.update((each, None) for each in self.occupied.stuck if each in self.installed)
        # After a store has gone back, a number whose release was refused can be in use again.
        wanted = (each for each in (*self.installed, *self._to_connect) if each not in self._to_disconnect)
        self.occupied.unreleased -= {each.connection for each in wanted}
        self.to_release += sorted(self.occupied.unreleased.difference(self.to_release))

    def failed(self) -> None:
        """Nothing is known of the calls that were under way, so the table must be read again."""
        under_way = (call.changes for call, has_returned in self.calls.items() if call.changes and not has_returned)
        self.to_release += [number for changes in under_way for number in changes.release]
        self.calls, self.must_read = {}, True
        self._selecting.clear()
        self._switch.forget_refusals()
