"""A node agent's side of the protocol in docs/agent-protocol.md. It has no I/O and no clock.

Commands, light and the results of device calls go in. Reports and the next device calls come out. A command is accepted
only if it is the next in its sequence, or is a whole table. After a gap the agent asks for its table. An accepted
command changes `table`. `sync` then brings the device into line, and the command is acknowledged when the device has
finished. What the device has refused is named in that same report.

The device is not used until the first whole table has arrived, since that has the node's links and the grid.
"""

import operator
from collections import deque
from collections.abc import Collection, Iterable, Sequence

from google.protobuf.message import DecodeError

from twinpath.v1.agent_pb2 import Action, Command, DeviceState, Presence, Report
from twinpath_agents.node.device import Channel, CrossConnect, DeviceTable, Light
from twinpath_agents.node.refusals import Refusals
from twinpath_agents.node.switching import ProtectionSwitch
from twinpath_agents.node.sync import Call, DeviceSync
from twinpath_agents.node.table import ClashError, Table
from twinpath_common.changes import ADD_DROP, CONNECT, DISCONNECT, SELECT, Change, pack, unpack
from twinpath_common.grid import Grid

MAX_HELD = MAX_UNKNOWN_NAMES = 1_000


class NodeAgent:
    def __init__(self, boot: int, can_switch: bool, keeps_table: bool) -> None:
        self.table, self.switch = Table(), ProtectionSwitch()
        self.warnings: list[str] = []
        self.sync = DeviceSync(self.switch, keeps_table, self.warnings.append)
        self.heartbeat_seconds, self.delay_seconds = 1.0, 0.0
        self.received = self.acknowledged = self._applied = self._last_table = (0, 0)
        """Each is an epoch and a sequence. `received` is the last command accepted, and `acknowledged` is the last
        command that is wholly in effect."""
        self.report_due = self.light_is_instant = False
        self.dropped = 0
        self.grid: Grid | None = None
        self.links: list[str] = []
        self.knows_network = self.may_refuse = False
        """`may_refuse` is False under a controller of an earlier release, for which a refusal must be a fault."""
        self.wants_poll = self._must_poll = False
        """A poll looks for foreign channels and lost cross-connects. One is due now and then, and one must follow each
        refusal."""
        self._dark_receivers: dict[CrossConnect, None] = {}
        self._receivers_changed = False
        self.unreported: dict[CrossConnect, Call] = {}
        """New inputs that a selector could move to, each with the call that made it. They count as dark until the
        device reports them, or until `stop_expecting`."""
        self._unknown_names: set[str] = set()
        self._state = Report(boot=boot, can_switch=can_switch, keeps_table=keeps_table)
        self._existing: Sequence[int] | None = None
        self._has_light = self._has_read = False
        self._held: deque[Command] = deque(maxlen=MAX_HELD)
        """Commands wait until the device has first been read, and while it is read for an audit."""
        self._audit = 0
        self._audit_table: DeviceTable | None = None

    def begin_session(self) -> Report:
        """Count a new connection to the broker, and return its will."""
        state = self._state
        state.session += 1
        return Report(boot=state.boot, session=state.session, offline=True, keeps_table=state.keeps_table)

    @property
    def accepted(self) -> tuple[int, int]:
        """The last command accepted or held for an audit. It is reported, so that the controller does not resend it."""
        if not self._audit:
            return self.received
        last = self.received
        for command in self._held:
            position = command.epoch, command.sequence
            if position == (last[0], last[1] + 1) or (command.full and position > last):
                last = position
        return last

    @property
    def has_audit_table(self) -> bool:
        return self._audit_table is not None

    def report(self) -> Report:
        self._state.number += 1
        self.report_due, report = False, Report()
        report.CopyFrom(self._state)
        report.epoch, report.sequence = self.acknowledged
        report.received_epoch, report.received_sequence = self.accepted
        report.dropped, report.delay_ms = self.dropped, round(1000 * self.delay_seconds)
        report.light_is_instant = self.light_is_instant
        if self.switch.differing:
            numbers = sorted(self.switch.differing.difference(self.switch.waiting))
            pack(self._rows(SELECT, filter(None, map(self.switch.chosen.get, numbers))), report.switched)
        switch, occupied = self.switch, self.sync.occupied
        if switch.refused or switch.retried or self._dark_receivers or occupied.foreign or occupied.stuck:
            self._describe_device(report.device)
        self._receivers_changed = False
        if table := self._audit_table:
            selected = filter(None, table.selectors.values())
            pack([*self._rows(CONNECT, table.cross_connects), *self._rows(SELECT, selected)], report.table)
            report.audit, self._audit, self._audit_table = self._audit, 0, None
        return report

    def _describe_device(self, into: DeviceState) -> None:
        for each, cause in (self.switch.retried | self.switch.refused).items():
            pack(self._rows(SELECT if each in self.sync.installed else CONNECT, [each]), into.refused)
            into.refusals.append(cause)
        pack(self._rows(SELECT, filter(self._is_in_use, self._dark_receivers)), into.dark_receivers)
        for link, wavelength in sorted(self.sync.occupied.channels()):
            if link in self.links:
                into.foreign_ports.append(self.links.index(link) + 1)
                into.foreign_wavelengths.append(wavelength)

    def _is_in_use(self, cross_connect: CrossConnect) -> bool:
        return cross_connect in self.sync.installed and cross_connect in self.table

    def _rows(self, action: Action.ValueType, cross_connects: Iterable[CrossConnect]) -> list[Change]:
        ports = {link: port for port, link in enumerate([None, *self.links])}  # The add/drop side is port 0.
        unknown = len(ports)
        return [
            (action, n, wavelength, ports.get(a, unknown), ports.get(b, unknown))
            for n, wavelength, a, b in cross_connects
        ]

    # From the broker.

    def on_presence(self, payload: bytes) -> None:
        try:
            self.report_due |= Presence.FromString(payload).online
        except DecodeError:
            self.dropped += 1

    def on_command(self, payload: bytes) -> None:
        try:
            self._held.append(command := Command.FromString(payload))
        except DecodeError:
            self.dropped += 1
            return
        if not self._has_read and command.full:
            self._learn_network(command)

    def _learn_network(self, command: Command) -> None:
        self.switch.hold_off = command.hold_off_seconds
        self.links, self.knows_network, self.may_refuse = list(command.ports), True, command.reads_device_state
        self.grid = Grid(command.first_thz, command.grid_ghz) if command.first_thz else None

    def _take_command(self, command: Command) -> None:
        position, state = (command.epoch, command.sequence), self._state
        try:
            changes, protection = (
                list(unpack(command.changes)),
                list(unpack(command.protection)) if command.HasField("protection") else [],
            )
        except ValueError:
            position = 0, 0
        if not position[1] or position[0] < max(self.received[0], 1):
            self.dropped += 1
            return
        is_next = position == (self.received[0], self.received[1] + 1) and not state.out_of_step
        if position <= self.received or not (command.full or is_next):
            # A command with an earlier sequence number is a repeat, and is only answered with a report.
            state.out_of_step |= position > self.received
            self.report_due = True
            return
        try:
            (self._replace_table if command.full else self._change_table)(command, changes, protection)
        except ClashError as clash:
            state.out_of_step, state.refusal, self.report_due = True, str(clash), True
            return
        self.received, self._audit, state.out_of_step, state.refusal = position, command.audit, False, ""
        if command.add_drop_ports:
            self.sync.ports.update(command.add_drop_ports)
        self.heartbeat_seconds = command.heartbeat_ms / 1000 or self.heartbeat_seconds
        if command.HasField("commit"):
            state.commit.CopyFrom(command.commit)
        else:
            state.ClearField("commit")

    def _replace_table(self, command: Command, changes: list[Change], protection: list[Change]) -> None:
        table, ports = Table(), list(command.ports)
        for row in changes:
            _edit(table, row[0], _read_row(ports, row))
        groups = self._groups(ports, protection)
        self.table, self.sync.must_read, self._last_table = table, True, (command.epoch, command.sequence)
        self._existing = command.connections if self._state.keeps_table else None
        self._learn_network(command)
        self.switch.replace(table, groups)

    def _change_table(self, command: Command, changes: list[Change], protection: list[Change]) -> None:
        table, switch, sync, selected = self.table, self.switch, self.sync, {}
        for row in changes:
            _edit(table, action := row[0], cross_connect := _read_row(self.links, row))
            if action == CONNECT:
                sync.connect(cross_connect)
            elif action == SELECT:
                selected[cross_connect.connection] = cross_connect
            else:
                sync.disconnect(cross_connect)
                if cross_connect.other_link is None:
                    switch.disconnect(cross_connect)
                    if not table.selectors.get(cross_connect.connection):
                        table.selectors.pop(cross_connect.connection, None)
        groups = self._groups(self.links, protection)
        switch.groups.update((number, [j for j in group if j in table]) for number, group in groups.items())
        for cross_connect in selected.values():
            if cross_connect in table:
                switch.command(cross_connect)
        for number in groups:
            switch.review(number)
        for number in (released := command.released[:]):
            switch.forget(number)
        sync.to_release += released

    def _groups(self, ports: list[str], rows: list[Change]) -> dict[int, list[CrossConnect]]:
        groups: dict[int, list[CrossConnect]] = {}
        for row in rows if self._state.can_switch else ():
            groups.setdefault(row[1], []).append(_read_row(ports, row))
        return groups

    # To and from the device.

    def on_light(self, light: Light) -> None:
        self._has_light = True
        if sorted(light.dark_links) != self._state.dark_links:
            self._state.dark_links[:], self.report_due = sorted(light.dark_links), True
            self._check_names("no light on", light.dark_links)
        if light.foreign is not None:
            self._note_foreign(light.foreign, ())
        for each, is_lit in light.receivers:
            self.unreported.pop(each, None)
            if is_lit == (each in self._dark_receivers):
                self._note_receiver(each, is_lit)
        self.switch.note_light(light.receivers)

    def _note_receiver(self, cross_connect: CrossConnect, is_lit: bool) -> None:
        self._receivers_changed |= self._is_in_use(cross_connect)
        if is_lit:
            del self._dark_receivers[cross_connect]
        elif self.sync.must_read or cross_connect in self.table or cross_connect in self.sync.installed:
            self._dark_receivers[cross_connect] = None
        else:
            self._check_names("a dark receiver on", [cross_connect.link])

    def _expect_receivers(self, call: Call, made: list[CrossConnect]) -> None:
        for each in made:
            is_known = each.other_link or each in self.switch.lit or each in self._dark_receivers
            if not is_known and each.connection in self.switch.groups and self._is_in_use(each):
                self.unreported[each], self._dark_receivers[each], self._receivers_changed = call, None, True

    def stop_expecting(self, call: Call) -> None:
        """Take the inputs that a call has made to be lit, if the device has still not reported them."""
        for each in [each for each, made_by in self.unreported.items() if made_by is call]:
            del self.unreported[each]
            if each in self._dark_receivers:
                self._note_receiver(each, True)

    def _note_foreign(self, channels: Collection[Channel], cross_connects: Iterable[CrossConnect]) -> None:
        occupied, before = self.sync.occupied, self.sync.occupied.foreign
        self._check_names("a foreign channel on", [link for link, _ in channels])
        occupied.note_foreign({(link, n) for link, n in channels if 0 <= operator.index(n) < 2**31}, cross_connects)
        self.report_due |= occupied.foreign != before

    def _check_names(self, what: str, links: Iterable[str]) -> None:
        for link in links:
            if not (link in self.links or link in self._unknown_names or len(self._unknown_names) > MAX_UNKNOWN_NAMES):
                self._unknown_names.add(link)
                own = ", ".join(self.links)
                self.warnings.append(
                    f"the device reports {what} {link!r}, which is ignored: this node's links are {own}"
                )

    def on_fault(self, cause: str) -> None:
        """The device has failed. Its calls have been cancelled, and `on_light` starts it again."""
        self.report_due |= cause != self._state.device_fault
        self._state.device_fault, self._has_light, self._audit = cause, False, 0
        self._applied = self.acknowledged
        # Forget the light seen before the fault, so that no selector moves because of it.
        self.switch.lit, self.switch.holding_off = dict.fromkeys(self.switch.lit, False), {}
        self._dark_receivers.clear()
        self.sync.failed()

    def take_calls(self) -> list[Call]:
        """Act on the inputs so far, and return the device calls to start."""
        sync = self.sync
        calls: list[Call] = []
        while self._held and self._has_read and not self._audit:
            self._take_command(self._held.popleft())
        if not self._has_light:
            self._audit = 0
            return calls
        if selects := sync.take_selects():
            calls.append(selects)
        if not sync.calls and not (sync.must_read or sync.has_changes):
            self._applied = self.received
        if self._receivers_changed and not sync.is_selecting:  # Otherwise one report tells of the switchover too.
            self.report_due = True
        if self._applied > self.acknowledged and not (sync.is_selecting or self._must_poll):
            self.acknowledged, self.report_due, self._state.device_fault = self._applied, True, ""
            if self.switch.retried and self.acknowledged >= self._last_table:
                self.switch.retried.clear()
        call, is_audit_due = None, self._audit and self.acknowledged == self.received and not self._audit_table
        if sync.must_read or is_audit_due or self._must_poll:
            call = None if sync.calls else Call(None, is_poll=not (sync.must_read or is_audit_due))
        elif sync.has_changes:
            call = sync.take_changes(self.received)
        elif self._state.device_fault and not (sync.calls or sync.is_selecting):
            self._state.device_fault, self.report_due = "", True
        elif self.wants_poll and not sync.calls:
            call = Call(None, is_poll=True)
        if call:
            sync.calls[call] = False
            calls.append(call)
        return calls

    def on_return(self, call: Call, table: DeviceTable | None, refusals: Refusals | None = None) -> None:
        sync = self.sync
        self._applied = max(self._applied, sync.finish(call))
        if call.changes:
            sync.applied(call.changes, refusals)
            if refusals and any(refusals):
                self._must_poll = self.report_due = True
            for cross_connect in call.changes.disconnect if self._dark_receivers else ():
                if cross_connect not in sync.installed:  # It stays if the device has refused to remove it.
                    self._dark_receivers.pop(cross_connect, None)
            self._expect_receivers(call, call.changes.connect if self.switch.groups else [])
            self.report_due |= any(each.connection in self.switch.differing for each in call.changes.select)
        elif table:
            self.wants_poll = self._must_poll = False
            self._note_foreign(table.foreign, table.cross_connects)
            if call.is_poll:
                sync.check_for_losses(table)
            else:
                self._take_table(table)

    def _take_table(self, table: DeviceTable) -> None:
        sync = self.sync
        if not sync.must_read:
            ours = [each for each in table.cross_connects if not sync.occupied.is_foreign(each)]
            self._audit_table, self.report_due = DeviceTable(ours, table.selectors), True
            return
        if not self.received[0]:  # The device is left as it was found, until a table is commanded.
            self.switch.chosen = {number: each for number, each in table.selectors.items() if each}
            sync.note_table(table)
        else:
            sync.compare(table, self.table, self._existing)
        self._dark_receivers = dict.fromkeys(each for each in self._dark_receivers if each in sync.installed)
        self._has_read, self._existing, sync.must_read = True, None, False


def _read_row(ports: list[str], row: Change) -> CrossConnect:
    _, connection, wavelength, port, other = row
    if not 0 < port <= len(ports) or other > len(ports):
        raise ClashError(f"cannot cross-connect port {port} to port {other}; there are {len(ports)}")
    link = ports[port - 1]
    if other == ADD_DROP:
        return CrossConnect(connection, wavelength, link, None)
    far = ports[other - 1]
    return CrossConnect(connection, wavelength, *((link, far) if link < far else (far, link)))


def _edit(table: Table, action: int, cross_connect: CrossConnect) -> None:
    if action == CONNECT:
        table.connect(cross_connect)
    elif action == DISCONNECT:
        table.disconnect(cross_connect)
    elif action == SELECT:
        table.select(cross_connect)
    else:
        raise ClashError(f"there is no action {action}")
