"""Holds each answer back until the nodes have acknowledged, and rolls back the set-ups that they do not."""

import heapq
import itertools
import math

from twinpath.sdk.model import Admission, BlockReason, Connection, EventKind, Lightpath, State
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.request_log import FORGOTTEN, RequestLog
from twinpath_controller.control.connections.requests import Answer, Create, RequestQueue, Ticket
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.events import EventLog
from twinpath_controller.routing.router import Decision, with_cause

MAX_ATTEMPTS = 4


def blocked(decision: Decision) -> Admission:
    return with_cause(Admission(reason=decision.reason, proven=decision.proven), decision)


class Answers:
    def __init__(self, states: ConnectionStates, log: RequestLog, queue: RequestQueue, events: EventLog) -> None:
        self._states, self._connections, self._log = states, states.connections, log
        self._queue, self._events = queue, events
        self.open: dict[Ticket, None] = {}
        """The requests that have been carried out, and not answered."""
        self.ready: dict[Ticket, None] = {}
        """The open requests that may have all their acknowledgements."""
        self.set_ups: dict[ConnectionRecord, Ticket] = {}
        """For each connection that is being set up, the request that made it."""
        self.finished: list[Ticket] = []
        self._timers: list[tuple[float, int, Ticket]] = []
        self._order = itertools.count()
        self._unstored: list[Ticket] = []
        """The set-ups that have been given up, while the store may still hold them."""

    def block(self, ticket: Ticket, request: Create, decision: Decision, now: float) -> None:
        ticket.draft = blocked(decision)
        self._log.note(request, str(decision.reason))
        description = f"{request.demand.source} to {request.demand.destination}: {decision.reason}"
        self._events.add(now, EventKind.REQUEST_BLOCKED, request.connection_id, description)

    def end_set_up(self, record: ConnectionRecord) -> Ticket:
        record.setting_up = False
        return self.set_ups.pop(record)

    def roll_back(self, record: ConnectionRecord, reason: BlockReason, now: float) -> None:
        """Undo a set-up that has not been answered, and try again. The backups that it moved stay moved."""
        ticket = self.end_set_up(record)
        assert isinstance(ticket.request, Create)
        ticket.record, ticket.attempts, ticket.in_doubt = None, ticket.attempts + 1, True
        # If its client has released it meanwhile, a second try would leave a connection that no one wants.
        again = not record.released and ticket.attempts < MAX_ATTEMPTS
        if not record.released:
            self._connections.remove(record)
        if not again:
            self.block(ticket, ticket.request, Decision(reason=reason), now)
            self.ready[ticket] = None
            return
        self._log.note(ticket.request, FORGOTTEN)
        del self.open[ticket]
        self.ready.pop(ticket, None)
        # Its repeats are queued behind it, in case its own client has gone by then.
        self._queue.retries.extend([ticket, *ticket.repeats])
        ticket.draft, ticket.repeats = None, ()

    def roll_back_at(self, node: str, now: float) -> None:
        """Roll back the set-ups that wait for a node that has gone offline."""
        for record in list(self.set_ups):
            if any(node in ack.nodes for ack in record.pending_acks):
                self.roll_back(record, BlockReason.NODE_OFFLINE, now)

    def all_is_stored(self) -> None:
        while self._unstored:
            self.ready[self._unstored.pop(0)] = None

    def conclude(self, now: float) -> list[ConnectionRecord]:
        """Answer the requests that wait for nothing more, and return their new connections.

        A set-up that is less than `up` is rolled back.
        """
        while self.next_timer() <= now:
            self.ready[heapq.heappop(self._timers)[2]] = None
        ready, self.ready, created = self.ready, {}, []
        for ticket in ready:
            record, answer = ticket.record, ticket.draft
            if ticket not in self.open or answer is None or ticket.pending_acks or (record and record.pending_acks):
                continue
            if ticket.attempts and not record and (self._connections.unsaved or self._log.unsaved):
                self._unstored.append(ticket)
                continue
            if record and isinstance(answer, Admission):
                state, _ = self._states.assess(record)
                if state is not State.UP and not record.released:
                    offline = self._connections.nodes.offline
                    self.roll_back(record, BlockReason.NODE_OFFLINE if offline else BlockReason.SEARCH_FAILED, now)
                    continue
                if (
                    not record.released
                    and record.layout.active
                    and self._waits_for_light(ticket, record.layout.active, now)
                ):
                    continue
                answer = Admission(self._announce(record, state, now), None, answer.proven, answer.moved)
                created.append(record)
            self.finish(ticket, answer)
        return created

    def _waits_for_light(self, ticket: Ticket, path: Lightpath, now: float) -> bool:
        """Keep an answer back while the last user's light may still reach the new connection's receivers."""
        if waits := now < (clear_at := self._connections.nodes.clear_at(path)) < math.inf:
            heapq.heappush(self._timers, (clear_at, next(self._order), ticket))
        return waits

    def next_timer(self) -> float:
        return self._timers[0][0] if self._timers else math.inf

    def _announce(self, record: ConnectionRecord, state: State, now: float) -> Connection:
        self.end_set_up(record)
        record.state, record.reason = state if state is State.UP else State.RELEASED, ""
        view = record.view()
        if not record.released:
            record.notes, record.notable = [], True
            record.add_history(now, "set up")
            self._events.add(now, EventKind.CONNECTION_CREATED, record.id, "set up", view)
        return view

    def finish(self, ticket: Ticket, answer: Answer) -> None:
        self.open.pop(ticket, None)
        if ticket.answer is None:
            ticket.answer = answer
            self.finished.append(ticket)
        for repeat in ticket.repeats:
            self.finish(repeat, answer._replace(repeated=True) if isinstance(answer, Admission) else answer)
