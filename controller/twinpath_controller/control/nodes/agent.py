"""What the controller knows of one node agent: its session, and which commands it has acknowledged."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from twinpath.sdk.model import Lightpath
from twinpath.v1.agent_pb2 import DeviceState, Report
from twinpath_common.changes import Change
from twinpath_controller.control.nodes.take_downs import TakeDowns

FIRST_RESEND, LONGEST_RESEND = 0.25, 1.0
OLDER_BOOT_AFTER = 5.0
"""An agent whose clock was set back looks older than its previous process. It is accepted after this much silence."""
LAST_REPORT_WITHIN = 2.0
"""After a restart, the reports of the old process have all arrived within this time."""


class Waiter(Protocol):
    pending_acks: list["PendingAck"]


@dataclass(slots=True, eq=False)
class PendingAck:
    """The acknowledgements that are owed for a change to a lightpath or, if `path` is None, to the selectors."""

    nodes: set[str]
    waiter: Waiter
    path: Lightpath | None = None
    while_online: bool = False
    """A node that goes offline is no longer waited for."""
    from_store: bool = False
    """The previous controller may have received this acknowledgement. So only an overdue node counts as a failure."""


class Agent:
    def __init__(self, name: str, links: list[str], deadline: float) -> None:
        self.name = name
        self.ports = {link: number for number, link in enumerate(links, 1)}

        self.present = False
        """The agent is on the broker, so it is sent commands."""
        self.ready = False
        """The agent has acknowledged its whole table, and keeps up. Only then are new lightpaths routed through it."""
        self.lost_at: float | None = None
        """When the controller gave up waiting for the agent to be ready."""
        self.deadline = deadline
        self.overdue = False
        """The agent has been offline for so long that the shared backups through its node are replaced."""
        self.heard_at = -math.inf
        self.dropped = 0

        self.can_switch = True
        """The agent moves selectors by itself. That must be assumed until the agent has been heard."""
        self.keeps_table = self.light_is_instant = False
        self.take_downs = TakeDowns()
        self.delay = 0.0
        """The time that a command needs, for the node's distance and its device, as the agent reports it."""
        self.device_fault = ""
        self.device: DeviceState | None = None
        """The refusals, dark receivers and foreign channels of the last report, if it had any."""
        self.unknown_links: set[str] = set()
        self.switched: dict[int, tuple[int, int]] = {}
        """For each connection whose selector is not as commanded, the port and wavelength that the selector is on."""

        self.changes: list[Change] = []
        self.protection: dict[int, list[Change]] = {}
        self.released: list[int] = []
        self.add_drop_ports: dict[int, str] = {}
        self.pending_acks: list[PendingAck] = []
        self.wants_table = False
        self.audit = 0

        self._boot, self._second_process_after = 0, math.inf
        self._latest: tuple[int, float] = (0, 0)
        self._sent = self._received = self._acknowledged = 0
        self._ready_after, self._renumbered_at = 1, 0
        self._owed: deque[tuple[int, list[PendingAck]]] = deque()
        self._progress_at = self._table_sent_at = -math.inf
        self._resend_after = FIRST_RESEND

    def carry_over(self, new_ids: Mapping[str, str]) -> None:
        """At a reload, rename the links, and forget the acknowledgements that the old records waited for."""
        self.ports = {new_ids[link]: port for link, port in self.ports.items() if link in new_ids}
        self._owed.clear()

    def renumber(self, links: list[str]) -> None:
        """Give the node these links, from its next command on. That command must be its whole table."""
        before, self.ports = self.ports, {link: number for number, link in enumerate(links, 1)}
        if self.ports != before:
            numbers = {port: self.ports[link] for link, port in before.items() if link in self.ports}
            self.switched = {n: (numbers[port], wave) for n, (port, wave) in self.switched.items() if port in numbers}
            self.take_downs.renumber(numbers)
            self._renumbered_at, device = self._sent + 1, self.device or DeviceState()
            # The next reload reads this report again, if no other has come. Port 0 is on no link.
            for ports in (device.refused.ports_a, device.dark_receivers.ports_a, device.foreign_ports):
                ports[:] = [numbers.get(port, 0) for port in ports]

    def uses_present_ports(self, report: Report, epoch: int) -> bool:
        return report.epoch != epoch or report.sequence >= self._renumbered_at

    @property
    def is_owing(self) -> bool:
        """Whether the agent has yet to report that it has received the last command."""
        return self._received < self._sent

    def is_late(self, report: Report, now: float) -> bool:
        """Return whether a newer report has been seen. An MQTT last-will message sorts last in its session."""
        if report.boot == self._boot:
            return _order(report) <= self._latest
        return report.boot < self._boot and (self.present or now - self.heard_at < OLDER_BOOT_AFTER)

    def is_second_process(self, report: Report, now: float) -> bool:
        """Return whether a late report shows that an older process still runs. This is True at most once a minute."""
        found = report.boot < self._boot and not report.offline and now > self._second_process_after
        if found:
            self._second_process_after = now + 60
        return found

    def note_report(self, report: Report, now: float) -> bool:
        """Note a report that is not late. Return whether the agent has restarted since its last report."""
        restarted, reconnected = report.boot != self._boot, report.session != self._latest[0]
        self._boot, self._latest, self.heard_at = report.boot, _order(report), now
        self.keeps_table = report.keeps_table
        if not report.offline:
            self.can_switch, self.delay = report.can_switch, report.delay_ms / 1000
            self.light_is_instant = report.light_is_instant
        if restarted:
            self.dropped, self._received = 0, self._acknowledged
            self._second_process_after = now + LAST_REPORT_WITHIN
        if restarted or reconnected:
            self._table_sent_at = -math.inf
        return restarted

    def reset(self) -> None:
        """Make the agent not ready, until it acknowledges a table that has yet to be sent."""
        self.ready = False
        self._ready_after = self._sent + 1

    def ask_for_table(self, now: float) -> None:
        """After a missed command, every report asks for the table. Send it once, and again only after a pause."""
        if self._acknowledged == self._sent or now - self._table_sent_at > FIRST_RESEND + self.delay:
            self.wants_table = True

    def note_received(self, sequence: int, now: float) -> None:
        """Note that the agent has a command. A slow device is no failure: the agent reports one that fails or hangs."""
        if self._received < sequence <= self._sent:
            self._received, self._progress_at, self._resend_after = sequence, now, FIRST_RESEND

    def acknowledge(self, sequence: int, now: float) -> list[PendingAck]:
        """Return the pending acknowledgements that this node has now given."""
        if not self._acknowledged < sequence <= self._sent:
            return []
        self.note_received(sequence, now)
        self._acknowledged = sequence
        self.take_downs.confirm(sequence, now)
        settled = []
        while self._owed and self._owed[0][0] <= sequence:
            settled += self._owed.popleft()[1]
        return settled

    @property
    def has_table(self) -> bool:
        return self._acknowledged >= self._ready_after

    @property
    def backlog(self) -> int:
        return self._sent - self._acknowledged

    def stalled_for(self, now: float) -> float:
        return now - self._progress_at - self.delay if self.is_owing else 0.0

    def is_due_a_resend(self, now: float) -> bool:
        waited = now - max(self._progress_at, self._table_sent_at) - self.delay
        return self.is_owing and waited > self._resend_after

    def clear_unsent(self) -> None:
        self.changes.clear()
        self.protection.clear()
        self.released.clear()
        self.add_drop_ports.clear()

    def next_sequence(self, now: float) -> int:
        """Number the command about to be sent."""
        if not self.is_owing:
            self._progress_at = now
        if self.wants_table:
            self._table_sent_at, self._resend_after = now, min(2 * self._resend_after, LONGEST_RESEND)
        self._sent += 1
        return self._sent

    def is_needed_by(self, acks: set[PendingAck]) -> bool:
        """Return whether the agent's next command carries a change that any of these acknowledgements are for."""
        return not acks.isdisjoint(self.pending_acks) or (
            self.wants_table and any(self.name in ack.nodes for ack in acks)
        )

    def note_take_downs(self) -> None:
        """Tie the unsent take-downs to the next command."""
        self.take_downs.sent(self.changes, self._sent + 1)

    def assign_acks(self) -> None:
        """Tie the new pending acknowledgements to the next command, whenever that is sent."""
        if self.pending_acks:
            self._owed.append((self._sent + 1, self.pending_acks))
            self.pending_acks = []

    def drop_optional_acks(self) -> list[PendingAck]:
        """Drop and return the acknowledgements that are waited for only while the node is online."""
        self.assign_acks()
        dropped = [ack for _, acks in self._owed for ack in acks if ack.while_online]
        kept = ((sequence, [ack for ack in acks if not ack.while_online]) for sequence, acks in self._owed)
        self._owed = deque(entry for entry in kept if entry[1])
        return dropped

    def postpone(self, seconds: float, now: float) -> None:
        """Put off the agent's timeouts, because the controller itself has stalled.

        A turn that the stall interrupted may have sent a command since, so no time is moved past `now`.
        """
        self.deadline += seconds
        self.heard_at, self._progress_at, self._table_sent_at = (
            min(time + seconds, now) for time in (self.heard_at, self._progress_at, self._table_sent_at)
        )


def _order(report: Report) -> tuple[int, float]:
    return report.session, math.inf if report.offline else report.number
