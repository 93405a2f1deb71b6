"""Holds each answer back until the nodes have acknowledged its request, and rolls back set-ups that they do not."""

import math

from twinpath.sdk.model import Admission, BlockReason, Connection, EventKind, State
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.reporter import Reporter
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.events import EventLog
from twinpath_controller.control.requests.log import FORGOTTEN, RequestLog
from twinpath_controller.control.requests.queue import RequestQueue
from twinpath_controller.control.tickets import Answer, Create, Ticket
from twinpath_controller.routing.router import Decision, with_cause

MAX_ATTEMPTS = 4


def blocked(decision: Decision) -> Admission:
    return with_cause(Admission(reason=decision.reason, proven=decision.proven), decision)


class Answers:
    def __init__(self, states: ConnectionStates, reporter: Reporter, log: RequestLog, events: EventLog) -> None:
        self._states, self._connections, self._reporter = states, states.connections, reporter
        self.log, self.queue, self.events = log, RequestQueue(), events
        self.open: dict[Ticket, None] = {}
        """The requests that have been carried out, and not answered."""
        self.ready: dict[Ticket, None] = {}
        """The open requests that may have all their acknowledgements."""
        self.set_ups: dict[ConnectionRecord, Ticket] = {}
        """For each connection whose request has not been answered, that request."""
        self.finished: list[Ticket] = []
        self._unstored: dict[Ticket, None] = {}
        """Set-ups that were given up. They are answered after the next commit, which deletes their connections."""

    def block(self, ticket: Ticket, request: Create, decision: Decision, now: float) -> None:
        ticket.draft = blocked(decision)
        self.log.note(request, str(decision.reason))
        description = f"{request.demand.source} to {request.demand.destination}: {decision.reason}"
        description += f" ({decision.description})" if decision.reason is BlockReason.DEVICE_REFUSED else ""
        self.events.add(now, EventKind.REQUEST_BLOCKED, request.connection_id, description)

    def roll_back(self, record: ConnectionRecord, reason: BlockReason, now: float, refusal: str = "") -> None:
        """Take down a set-up that has not been answered. The backups that it moved stay moved.

        The request is tried again, unless a device has given a `refusal`.
        """
        ticket = self.set_ups.pop(record)
        assert isinstance(ticket.request, Create)
        ticket.record, ticket.attempts, ticket.in_doubt = None, ticket.attempts + 1, True
        # If the client has released the connection meanwhile, a second try would leave one that nobody wants.
        again = not (record.released or refusal) and ticket.attempts < MAX_ATTEMPTS
        if not record.released:
            self._connections.remove(record)
        if not again:
            self.block(ticket, ticket.request, Decision(reason=reason, description=refusal), now)
            self.ready[ticket] = None
            return
        self.log.note(ticket.request, FORGOTTEN)
        # The repeats are queued behind the request, in case its own client has gone by then.
        self.queue.retry([ticket, *ticket.repeats])
        self.take_back(ticket)

    def take_back(self, ticket: Ticket) -> None:
        """Forget the answer that a request was going to get, because the request will be carried out again."""
        self.open.pop(ticket, None)
        self.ready.pop(ticket, None)
        if ticket.record:
            del self.set_ups[ticket.record]
        ticket.record, ticket.draft, ticket.repeats = None, None, ()

    def roll_back_at(self, node: str, now: float) -> None:
        """Roll back the set-ups that wait for a node that has gone offline."""
        for record in list(self.set_ups):
            if any(node in ack.nodes for ack in record.pending_acks):
                self.roll_back(record, BlockReason.NODE_OFFLINE, now)

    def all_is_stored(self) -> None:
        self.queue.end_doubt()
        self.ready.update(self._unstored)
        self._unstored.clear()

    def conclude(self, now: float) -> list[ConnectionRecord]:
        """Answer the requests that wait for nothing more, and return their new connections."""
        ready, self.ready, created = self.ready, {}, []
        for ticket in ready:
            record, answer = ticket.record, ticket.draft
            waits = ticket.pending_acks or (record and (record.pending_acks or record.withheld))
            if ticket not in self.open or answer is None or waits:
                continue
            if ticket.attempts and not record and (self._connections.unsaved or self.log.unsaved):
                self._unstored[ticket] = None
            elif not (record and isinstance(answer, Admission)):
                self.finish(ticket, answer)
            elif view := record.view(State.RELEASED) if record.released else self._report_if_lit(record, now):
                self.finish(self.set_ups.pop(record), Admission(view, None, answer.proven, answer.moved, False))
                created.append(record)
        return created

    def _report_if_lit(self, record: ConnectionRecord, now: float) -> Connection | None:
        """Return an acknowledged set-up's connection, if it may be answered now.

        A set-up that is less than up is rolled back, unless that is because a receiver stays dark. Its user may yet
        turn the laser on.
        """
        nodes, path, receivers = self._connections.nodes, record.layout.active, self._states.receivers
        state, reason = self._states.assess(record)
        if not path or (state is not State.UP and not self._only_lacks_light(record)):
            self.roll_back(record, BlockReason.NODE_OFFLINE if nodes.offline else BlockReason.SEARCH_FAILED, now)
            return None
        if state is not State.UP and receivers.is_awaiting_light(record):
            return None
        # The channels' previous user may still have light on its way to the new connection's receivers.
        if (clear_at := nodes.clear_at(path)) == math.inf or self._connections.is_due_or_schedule(
            record, clear_at, now
        ):
            return self._reporter.report_set_up(record, state, reason, now)
        return None

    def _only_lacks_light(self, record: ConnectionRecord) -> bool:
        is_unusable = any(self._states.why_unusable(record, path) for path in record.cross_connected())
        return record in self._states.receivers.unexplained and not is_unusable

    def finish(self, ticket: Ticket, answer: Answer) -> None:
        self.open.pop(ticket, None)
        if ticket.reroutings and isinstance(answer, Admission):
            answer.rerouted = tuple(dict.fromkeys(each for ids in ticket.reroutings for each in ids))
        if ticket.answer is None:
            ticket.answer = answer
            self.finished.append(ticket)
        for repeat in ticket.repeats:
            self.finish(repeat, answer._replace(repeated=True) if isinstance(answer, Admission) else answer)
