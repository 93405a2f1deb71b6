"""Carries out requests: creates connections, and releases them on request or when their holding time ends."""

import functools
import heapq

from twinpath.sdk.errors import ConflictError, TwinpathError
from twinpath.sdk.model import Admission, Connection, EventKind, State
from twinpath_controller.control.connections import request_log
from twinpath_controller.control.connections.answers import Answers, blocked
from twinpath_controller.control.connections.batch import Batch
from twinpath_controller.control.connections.edits import Edits
from twinpath_controller.control.connections.lockout import Lockouts
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.request_log import RequestLog
from twinpath_controller.control.connections.requests import Compute, Create, Edit, Release, Ticket
from twinpath_controller.control.connections.searches import Searches
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.nodes.agent import PendingAck
from twinpath_controller.control.stored import LoggedRequest
from twinpath_controller.routing.explicit import route_explicitly
from twinpath_controller.routing.router import Decision


class Admissions:
    def __init__(
        self, searches: Searches, states: ConnectionStates, lockouts: Lockouts, log: RequestLog, answers: Answers
    ) -> None:
        self._searches, self._router, self._connections = searches, searches.router, states.connections
        self._lockouts, self._log, self._answers, self._events = lockouts, log, answers, states.events
        self.batch = Batch(self._connections, log, answers, states.events)
        self._edits = Edits(searches, states, lockouts, self.batch)
        self.last_number = 0
        self._expiries: list[tuple[float, int, ConnectionRecord]] = []

    def carry_out(self, ticket: Ticket, now: float, decision: Decision | None = None) -> None:
        """Add a request to the batch. Raises `RefusedError` only if a `decision` made elsewhere no longer fits."""
        request, earlier_acks = ticket.request, len(ticket.pending_acks)
        try:
            if isinstance(request, Compute):
                ticket.draft = self._compute(request, decision)
            elif not self._answer_repeat(ticket, request):
                if isinstance(request, Create):
                    self._create(ticket, request, now, decision)
                elif isinstance(request, Release):
                    self._release(ticket, request, now)
                else:
                    self._edit(ticket, request, now)
        except TwinpathError as error:
            if decision:
                raise
            ticket.draft = error
        self.batch.tickets[ticket] = earlier_acks
        if ticket.draft is not None:
            self._answers.open[ticket] = self._answers.ready[ticket] = None

    def refuse(self, ticket: Ticket, error: TwinpathError) -> None:
        """Fail a request that cannot be stored. A repeat of a request that was stored still gets its answer."""
        repeated = not isinstance(ticket.request, Compute) and self._answer_repeat(ticket, ticket.request)
        if not repeated or isinstance(ticket.draft, ConflictError):
            self._answers.finish(ticket, error)
        elif ticket.draft is not None:
            self._answers.finish(ticket, ticket.draft)

    def needs_decision(self, ticket: Ticket) -> bool:
        request = ticket.request
        if not isinstance(request, Create | Compute) or request.explicit:
            return False
        if isinstance(request, Compute):
            return True
        return not (self._log.get(request.request_id) or request.connection_id in self._connections.by_id)

    def _answer_repeat(self, ticket: Ticket, request: Create | Release | Edit) -> bool:
        earlier = self._log.earlier_answer(request)
        if not isinstance(earlier, ConnectionRecord):
            ticket.draft = earlier
        elif isinstance(request, Create):
            self._answer_with(ticket, request, earlier)
        else:
            ticket.draft = Admission(earlier.view(), repeated=True)
        return earlier is not None

    def _answer_with(self, ticket: Ticket, request: Create, record: ConnectionRecord) -> None:
        record.stream = request.stream  # A client that asks again has left its old stream.
        if record.setting_up:
            self._answers.set_ups[record].repeats += (ticket,)
        else:
            ticket.draft = Admission(record.view(), repeated=True)

    def _compute(self, request: Compute, decision: Decision | None) -> Admission:
        if request.explicit:
            decision = route_explicitly(self._router, request.demand, request.explicit)
        decision = decision or self._router.route(request.demand)
        if decision.reason:
            return blocked(self._explain(request, decision))
        moved = tuple(record.id for slot, _ in decision.moved if (record := self._connections.by_slot.get(slot)))
        plan = Connection("", request.demand, State.DOWN, working=decision.working, backup=decision.backup)
        return Admission(plan, proven=decision.proven, moved=moved)

    def _explain(self, request: Create | Compute, decision: Decision) -> Decision:
        search = request.explicit and functools.partial(
            route_explicitly, self._router, request.demand, request.explicit
        )
        return self._router.with_bottleneck(
            request.demand, self._searches.blame_drains(request.demand, decision, search)
        )

    def _edit(self, ticket: Ticket, request: Edit, now: float) -> None:
        ticket.draft = answer = self._edits.carry_out(request, now)
        if answer.connection:
            self._log.note(request, request_log.CHANGED, request.connection_id)
            self.batch.edited.append(self._connections.by_id[request.connection_id])

    def _create(self, ticket: Ticket, request: Create, now: float, decision: Decision | None) -> None:
        connections, demand = self._connections, request.demand
        fingerprint = request.fingerprint() if request.request_id or request.connection_id else ""
        if existing := connections.by_id.get(request.connection_id):
            same = existing.fingerprint == fingerprint
            self._log.note(request, request_log.ROUTED if same else request_log.CONFLICT, existing.id)
            if same:
                self._answer_with(ticket, request, existing)
            else:
                ticket.draft = request_log.id_taken(request)
            return
        connections.map.number_next(self.last_number + 1)
        if request.explicit:
            decision = route_explicitly(self._router, demand, request.explicit)
        if decision is None:
            decision, slot = self._router.admit(demand)
        else:
            slot = 0 if decision.reason else self._router.enter(demand, decision)
        if decision.reason:
            self._answers.block(ticket, request, self._explain(request, decision), now)
            return
        self.last_number += 1
        while not request.connection_id and f"c{self.last_number}" in connections.by_id:
            self.last_number += 1
        name = request.connection_id or f"c{self.last_number}"
        expires = None if request.holding_seconds is None else now + request.holding_seconds
        origin = request.stream, request.request_id, fingerprint, request.labels
        record = ConnectionRecord(name, self.last_number, demand, now, expires, *origin, slots=[slot], setting_up=True)
        connections.enter(record)
        self.batch.created.append(record)
        self._answers.set_ups[record] = ticket
        moved = self._move_backups(record, ticket, decision) if decision.moved else ()
        connections.wire_new(record, Layout(decision.working, decision.backup))
        ticket.record, ticket.draft = record, Admission(proven=decision.proven, moved=moved)
        if request.request_id:
            self._log.add(LoggedRequest(request.request_id, fingerprint, request_log.ROUTED, name))

    def _move_backups(self, record: ConnectionRecord, ticket: Ticket, decision: Decision) -> tuple[str, ...]:
        changes = [(self._connections.by_slot[slot], backup) for slot, backup in decision.moved]
        for other, backup in changes:
            first, old = self.batch.will_change(other), other.layout.standby
            other.notes.append(f"its backup moved to make room for {record.id}")
            if other.layout.standby_is_wired(other.demand):
                self._wait_while_online(ticket, set(backup.nodes))
                if first and old and not self._lockouts.may_move_backup(other, old):
                    self.batch.needs_lockout[other] = old
        self._connections.rewire(
            [(other, other.demand, other.layout._replace(standby=backup)) for other, backup in changes]
        )
        return tuple(other.id for other, _ in changes)

    def _release(self, ticket: Ticket, request: Release, now: float) -> None:
        if record := self._connections.by_id.get(request.connection_id):
            self.batch.will_change(record)
            self.release(record, now, "released")
            paths = record.layout.wired(record.demand)
            self._wait_while_online(ticket, {node for path in paths for node in path.nodes})
        outcome = request_log.RELEASED if record else request_log.MISSING
        self._log.note(request, outcome)
        ticket.draft = request_log.release_answer(request, outcome)

    def _wait_while_online(self, ticket: Ticket, nodes: set[str]) -> None:
        if online := nodes - self._connections.nodes.offline:
            self._connections.nodes.expect(PendingAck(online, ticket, None, True))

    def release(self, record: ConnectionRecord, now: float, why: str) -> None:
        if record.setting_up:
            unconfirmed = record.view_as(State.DOWN, "it is being set up")
            self._events.add(now, EventKind.CONNECTION_CREATED, record.id, "admitted", unconfirmed)
        self._connections.remove(record)
        self._events.add(now, EventKind.CONNECTION_RELEASED, record.id, why, record.view_as(State.RELEASED, ""))

    def watch_expiry(self, record: ConnectionRecord) -> None:
        if record.expires is not None and not record.released:
            heapq.heappush(self._expiries, (record.expires, record.number, record))
            if len(self._expiries) > 2 * len(self._connections.by_id) + 100:
                current = {entry for entry in self._expiries if not entry[2].released and entry[0] == entry[2].expires}
                self._expiries = sorted(current)

    def release_expired(self, now: float) -> None:
        while self._expiries and self._expiries[0][0] <= now:
            expires, _, record = heapq.heappop(self._expiries)
            if not record.released and record.expires == expires:
                self.release(record, now, "its holding time ended")
