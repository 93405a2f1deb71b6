"""The requests of the present turn. Until they are stored no agent or watcher knows of them, so they can be undone."""

from operator import attrgetter
from typing import Any

from twinpath.sdk.model import Lightpath
from twinpath_controller.control.connections.answers import Answers
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.request_log import RequestLog
from twinpath_controller.control.connections.requests import Ticket
from twinpath_controller.control.connections.table import ConnectionTable
from twinpath_controller.control.events import EventLog
from twinpath_controller.control.layout import Channel

UNDO_FIELDS = "layout", "locked_out", "demand", "expires", "labels"
"""The fields of a connection that a request may change."""
_read_undo_fields = attrgetter(*UNDO_FIELDS)


class Batch:
    def __init__(self, connections: ConnectionTable, log: RequestLog, answers: Answers, events: EventLog) -> None:
        self._connections, self._log, self._answers, self._events = connections, log, answers, events
        self.begin()

    def begin(self) -> None:
        """Start an empty batch. Everything so far can no longer be undone."""
        self.tickets: dict[Ticket, int] = {}
        """Each request, and how many acknowledgements it still waited for from an earlier try."""
        self.created: list[ConnectionRecord] = []
        self.edited: list[ConnectionRecord] = []
        self.needs_lockout: dict[ConnectionRecord, Lightpath] = {}
        """Backups that the batch moves, and that an end node might be using. It is not stored while there are any."""
        self._before: dict[ConnectionRecord, tuple[Any, ...]] = {}
        self._log_kept, self._unsaved_kept = len(self._log.unsaved), len(self._connections.unsaved)

    def will_change(self, record: ConnectionRecord) -> bool:
        """Save a connection's fields for `undo`. Return False if the batch has changed it already."""
        if first := record not in self._before:
            self._before[record] = list(record.pending_acks), *_read_undo_fields(record)
        return first

    def new_channels(self) -> set[Channel]:
        """Return the channels that the batch has given to connections which did not hold them before."""
        channels = {each for record in self.created for each in record.layout.channels()}
        for record, (_, layout, *_) in self._before.items():
            channels |= record.layout.channels() - layout.channels()
        return channels

    def undo(self) -> list[Ticket]:
        """Return to how things were when the batch began, and return its requests."""
        connections, answers, created = self._connections, self._answers, set(self.created)
        for record in created.union(self._before):
            if not record.released:
                connections.unlist(record)
            record.released = True
        for record in created:
            answers.end_set_up(record)
        for record, (acks, *values) in self._before.items():
            if record not in created:
                record.pending_acks, record.released, record.notes = acks, False, []
                for name, value in zip(UNDO_FIELDS, values, strict=True):
                    setattr(record, name, value)
                connections.hold(record, record.layout, record.demand)
                connections.enter(record)
        while len(connections.unsaved) > self._unsaved_kept:
            connections.unsaved.popitem()
        connections.nodes.discard_unsent()
        self._log.undo(self._log_kept)
        self._events.unpublished.clear()
        tickets = self.tickets
        for ticket, earlier_acks in tickets.items():
            answers.open.pop(ticket, None)
            answers.ready.pop(ticket, None)
            ticket.record, ticket.draft, ticket.repeats = None, None, ()
            del ticket.pending_acks[earlier_acks:]
        for earlier in answers.open:
            if earlier.repeats:
                earlier.repeats = tuple(repeat for repeat in earlier.repeats if repeat not in tickets)
        self.begin()
        return list(tickets)
