"""A node agent's side of the protocol. It has no I/O and no clock: messages go in, reports come out."""

from google.protobuf.message import DecodeError

from twinpath.v1.agent_pb2 import Command, Fibres, Presence, Report
from twinpath_agents.node.table import ClashError, Table
from twinpath_common.changes import pack, unpack


class NodeAgent:
    def __init__(self, boot: int) -> None:
        self.table = Table()
        self.dark: list[str] = []
        self.heartbeat_seconds = 1.0
        self.epoch = 0
        self._boot = boot
        self._session = self._number = self._sequence = self._dropped = self._plant_version = 0
        self._out_of_step = False
        self._refusal = ""

    def begin_session(self) -> Report:
        """Count a new connection to the broker, and return its will."""
        self._session += 1
        return Report(boot=self._boot, session=self._session, offline=True)

    def report(self) -> Report:
        self._number += 1
        return Report(
            boot=self._boot,
            session=self._session,
            number=self._number,
            epoch=self.epoch,
            sequence=self._sequence,
            out_of_step=self._out_of_step,
            refusal=self._refusal,
            dark_links=self.dark,
            dropped=self._dropped,
        )

    def on_command(self, payload: bytes) -> Report | None:
        try:
            command = Command.FromString(payload)
            changes = list(unpack(command.changes))
        except (DecodeError, ValueError):
            return self._drop()
        if not command.sequence or command.epoch < max(self.epoch, 1):
            return self._drop()
        if (command.epoch, command.sequence) <= (self.epoch, self._sequence):
            return self.report()  # A repeat: the acknowledgement may have been lost.
        is_next = (command.epoch, command.sequence) == (self.epoch, self._sequence + 1) and not self._out_of_step
        if not command.full and not is_next:
            self._out_of_step = True
            return self.report()
        table = Table(command.ports) if command.full else self.table
        try:
            table.apply(changes)
        except ClashError as clash:
            self._out_of_step, self._refusal = True, str(clash)
            return self.report()
        self.table, self.epoch, self._sequence = table, command.epoch, command.sequence
        self._out_of_step, self._refusal = False, ""
        if command.heartbeat_ms:
            self.heartbeat_seconds = command.heartbeat_ms / 1000
        report = self.report()
        if command.audit:
            report.audit = command.audit
            pack(table.as_changes(), report.table)
        return report

    def on_presence(self, payload: bytes) -> Report | None:
        try:
            presence = Presence.FromString(payload)
        except DecodeError:
            return self._drop()
        return self.report() if presence.online else None

    def on_fibres(self, payload: bytes) -> Report | None:
        """The simulated plant stands in for the photodiodes on the line ports."""
        try:
            fibres = Fibres.FromString(payload)
        except DecodeError:
            return self._drop()
        if fibres.version < max(self._plant_version, 1):
            return self._drop()
        self._plant_version = fibres.version
        before, self.dark = self.dark, sorted(fibres.cut_links)
        return self.report() if self.dark != before else None

    def _drop(self) -> Report | None:
        self._dropped += 1
        return None
