"""What the controller knows of one node agent: its session, and which commands it has acknowledged."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Protocol

from twinpath.sdk.model import Lightpath
from twinpath.v1.agent_pb2 import Report
from twinpath_common.changes import Change
from twinpath_controller.control.nodes.take_downs import TakeDowns

FIRST_RESEND, LONGEST_RESEND = 0.25, 1.0
OLDER_BOOT_AFTER = 5.0
"""An agent whose clock was set back looks older than the last. It is accepted once that one is silent this long."""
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
    """It only delays an answer, so a node that goes offline is not waited for."""
    from_store: bool = False
    """It may have been given to the last controller, so the lightpath is given up only when a node is overdue."""


class Agent:
    def __init__(self, name: str, links: list[str], deadline: float) -> None:
        self.name = name
        self.ports = {link: number for number, link in enumerate(links, 1)}

        self.present = False
        """It is on the broker, so commands are sent."""
        self.ready = False
        """It has acknowledged its whole table, and keeps acknowledging. Only then is anything new sent its way."""
        self.lost_at: float | None = None
        """When the controller stopped expecting it to be ready any moment."""
        self.deadline = deadline
        self.overdue = False
        """It has been offline for so long that the shared backups through it are replaced."""
        self.heard_at = -math.inf
        self.dropped = 0

        self.can_switch = True
        """It moves selectors by itself. Until it has been heard, that must be assumed."""
        self.keeps_table = self.light_is_instant = False
        self.take_downs = TakeDowns()
        self.delay = 0.0
        """The time that it says a command needs, for its distance and its device."""
        self.device_fault = ""
        self.switched: dict[int, tuple[int, int]] = {}
        """For each connection whose selector is not as commanded, the port and wavelength that it is on."""

        self.changes: list[Change] = []
        self.protection: dict[int, list[Change]] = {}
        self.released: list[int] = []
        self.pending_acks: list[PendingAck] = []
        self.wants_table = False
        self.audit = 0

        self._boot, self._second_process_after = 0, math.inf
        self._latest: tuple[int, float] = (0, 0)
        self._sent = self._received = self._acknowledged = 0
        self.is_owing = False
        """It has yet to say that it has received the last command."""
        self._ready_after = 1
        self._owed: deque[tuple[int, list[PendingAck]]] = deque()
        self._progress_at = self._table_sent_at = -math.inf
        self._resend_after = FIRST_RESEND

    def is_late(self, report: Report, now: float) -> bool:
        """Whether a newer report has been seen. A will ends its session, so it follows all of that session."""
        if report.boot == self._boot:
            return _order(report) <= self._latest
        return report.boot < self._boot and (self.present or now - self.heard_at < OLDER_BOOT_AFTER)

    def is_second_process(self, report: Report, now: float) -> bool:
        """Whether a late report shows that an older process still runs. It says so once a minute."""
        found = report.boot < self._boot and not report.offline and now > self._second_process_after
        if found:
            self._second_process_after = now + 60
        return found

    def note_report(self, report: Report, now: float) -> bool:
        """Note a report that is not late. Return whether it is from another process than the last."""
        restarted, reconnected = report.boot != self._boot, report.session != self._latest[0]
        self._boot, self._latest, self.heard_at = report.boot, _order(report), now
        self.keeps_table = report.keeps_table
        if not report.offline:
            self.can_switch, self.delay = report.can_switch, report.delay_ms / 1000
            self.light_is_instant = report.light_is_instant
        if restarted:
            self.dropped, self._received, self.is_owing = 0, self._acknowledged, self._acknowledged < self._sent
            self._second_process_after = now + LAST_REPORT_WITHIN
        if restarted or reconnected:
            self._table_sent_at = -math.inf
        return restarted

    def reset(self) -> None:
        """It is not ready until it acknowledges a table that is yet to be sent."""
        self.ready = False
        self._ready_after = self._sent + 1

    def ask_for_table(self, now: float) -> None:
        """After a gap every report asks for the table, and one table answers them all."""
        if self._acknowledged == self._sent or now - self._table_sent_at > FIRST_RESEND + self.delay:
            self.wants_table = True

    def note_received(self, sequence: int, now: float) -> None:
        """The agent has a command. Its device may be slow, but the agent reports it if that fails or hangs."""
        if self._received < sequence <= self._sent:
            self._received, self._progress_at, self._resend_after = sequence, now, FIRST_RESEND
            self.is_owing = sequence < self._sent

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

    def next_sequence(self, now: float) -> int:
        """Number the command about to be sent."""
        if not self.is_owing:
            self._progress_at = now
        if self.wants_table:
            self._table_sent_at, self._resend_after = now, min(2 * self._resend_after, LONGEST_RESEND)
        self._sent, self.is_owing = self._sent + 1, True
        return self._sent

    def is_needed_by(self, acks: set[PendingAck]) -> bool:
        """Whether its next command carries one of these changes, or a whole table that includes it."""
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
        """Drop, and return, those that are waited for only while the node is online."""
        self.assign_acks()
        dropped = [ack for _, acks in self._owed for ack in acks if ack.while_online]
        kept = ((sequence, [ack for ack in acks if not ack.while_online]) for sequence, acks in self._owed)
        self._owed = deque(entry for entry in kept if entry[1])
        return dropped

    def postpone(self, seconds: float) -> None:
        self.heard_at += seconds
        self.deadline += seconds
        self._progress_at += seconds
        self._table_sent_at += seconds


def _order(report: Report) -> tuple[int, float]:
    return report.session, math.inf if report.offline else report.number
