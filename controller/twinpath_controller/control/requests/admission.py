"""Carries out one request: creates a connection, releases one, or hands an edit to `edits`.

The result is the ticket's `draft`. `answers` turns that into the answer once it is stored and acknowledged.
"""

import functools

from twinpath.sdk.errors import ConflictError, TwinpathError
from twinpath.sdk.model import Admission, BlockReason, Connection, EventKind, State
from twinpath_controller.control.connections.record import Change, ConnectionRecord
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.nodes.agent import PendingAck
from twinpath_controller.control.plans.executor import Executor, Plan
from twinpath_controller.control.plans.rerouting import Rerouting, Reroutings
from twinpath_controller.control.plans.searches import Searches
from twinpath_controller.control.requests import log
from twinpath_controller.control.requests.answers import Answers, blocked
from twinpath_controller.control.requests.deferrals import Deferrals
from twinpath_controller.control.requests.edits import Edits
from twinpath_controller.control.stored import LoggedRequest
from twinpath_controller.control.tickets import Compute, Create, Edit, Release, Ticket
from twinpath_controller.network.wavelength_map import RefusedError
from twinpath_controller.routing.explicit import route_explicitly
from twinpath_controller.routing.router import Decision


class Admissions:
    def __init__(
        self, searches: Searches, executor: Executor, answers: Answers, reroutings: Reroutings, last_number: int
    ) -> None:
        self._reroutings, self.deferrals = reroutings, Deferrals(searches, executor, reroutings, answers.queue)
        self._searches, self._router, self._connections = searches, searches.router, searches.states.connections
        self._executor, self._answers, self._log, self._events = executor, answers, answers.log, answers.events
        self._edits, self.last_number = Edits(searches, executor), last_number

    def carry_out(self, ticket: Ticket, now: float, decision: Decision | None = None) -> None:
        """`decision` is from a slow algorithm. Raises `RefusedError` if it no longer fits the map."""
        request = ticket.request
        try:
            if isinstance(request, Compute):
                ticket.draft = self._compute(request, decision)
            elif not self._answer_repeat(ticket, request):
                if isinstance(request, Create):
                    self._create(ticket, request, now, decision)
                elif isinstance(request, Release):
                    self._release(ticket, request, now)
                else:
                    ticket.draft = answer = self._edits.carry_out(request, now)
                    if answer.connection:
                        self._log.note(request, log.CHANGED, request.connection_id)
        except TwinpathError as error:
            if decision and isinstance(error, RefusedError):
                raise
            ticket.draft = error
        if ticket.draft is not None:
            self._answers.open[ticket] = self._answers.ready[ticket] = None

    def refuse(self, ticket: Ticket, error: TwinpathError) -> None:
        """Fail a request that cannot be stored. A repeat of a request that was stored still gets its answer."""
        repeated = not isinstance(ticket.request, Compute) and self._answer_repeat(ticket, ticket.request)
        if not repeated or isinstance(ticket.draft, ConflictError):
            self._answers.finish(ticket, error)
        elif ticket.draft is not None:
            self._answers.finish(ticket, ticket.draft)

    def needs_algorithm(self, ticket: Ticket, request: Create | Compute) -> bool:
        is_repeat = self._log.get(request.request_id) or request.connection_id in self._connections.by_id
        return not (request.explicit or is_repeat or ticket is self._reroutings.owner)

    def number_next(self) -> None:
        """Call this before a search for a new connection, so that it breaks ties as the simulator would."""
        self._router.map.number_next(self.last_number + 1)

    def _answer_repeat(self, ticket: Ticket, request: Create | Release | Edit) -> bool:
        """If the request has been carried out before, give it the same answer and return True."""
        earlier = self._log.earlier_answer(request)
        if isinstance(earlier, ConnectionRecord):
            self._answer_with(ticket, earlier)
        else:
            ticket.draft = earlier
        return earlier is not None

    def _answer_with(self, ticket: Ticket, record: ConnectionRecord) -> None:
        if isinstance(ticket.request, Create):  # A client that asks again has left its old stream.
            self._connections.set_stream(record, ticket.request.stream)
        if record.setting_up and isinstance(ticket.request, Create):
            self._answers.set_ups[record].repeats += (ticket,)
        else:
            ticket.draft = Admission(record.view(), repeated=True)

    def _compute(self, request: Compute, decision: Decision | None) -> Admission:
        if taken := self._taken_port(request):
            return blocked(taken)
        self.number_next()
        if request.explicit:
            decision = route_explicitly(self._router, request.demand, request.explicit)
        decision = decision or self._router.route(request.demand)
        if decision.reason:
            return blocked(self._explain(request, decision))
        by_slot = self._connections.reservations.by_slot
        moved, rerouted = (
            tuple(by_slot[move[0]].id for move in moves if move[0] in by_slot)
            for moves in (decision.moved, decision.rerouted)
        )
        route = Connection("", request.demand, State.DOWN, working=decision.working, backup=decision.backup)
        answer = Admission(route, proven=decision.proven, moved=moved)
        answer.rerouted = rerouted
        return answer

    def _taken_port(self, request: Create | Compute) -> Decision | None:
        for node, port in request.ports.items():
            if user := self._connections.by_port.get((node, port)):
                description = f"the port {port!r} at {node} is in use by {user.id}"
                return Decision(reason=BlockReason.PORT_IN_USE, proven=True, description=description)
        return None

    def _explain(self, request: Create | Compute, decision: Decision) -> Decision:
        if decision.reason is BlockReason.DEVICE_REFUSED:
            return decision
        demand, explicit = request.demand, request.explicit
        search = explicit and functools.partial(route_explicitly, self._router, demand, explicit)
        return self._router.with_bottleneck(demand, self._searches.blame_drains(demand, decision, search))

    def _create(self, ticket: Ticket, request: Create, now: float, decision: Decision | None) -> None:
        connections = self._connections
        fingerprint = request.fingerprint() if request.request_id or request.connection_id else ""
        if existing := connections.by_id.get(request.connection_id):
            same = existing.fingerprint == fingerprint
            self._log.note(request, log.ROUTED if same else log.CONFLICT, existing.id)
            if not same:
                raise log.id_taken(request)
            self._answer_with(ticket, existing)
            return
        if request.ports and (taken := self._taken_port(request)):
            self._answers.block(ticket, request, taken, now)
            return
        if ticket is self._reroutings.owner and (rerouting := self._reroutings.current):
            self._end_rerouting(ticket, self._new_record(request, fingerprint, now), rerouting)
            return
        decision, slot = self._decide(ticket, request, decision)
        if decision and decision.reason:
            self._answers.block(ticket, request, self._explain(request, decision), now)
        elif decision:
            connections.reservations.assign(slot, record := self._new_record(request, fingerprint, now))
            others = self._searches.moved_backups(decision, record) if decision.moved else []
            self._set_up(ticket, record.change(Layout(decision.working, decision.backup)), others, is_reserved=True)
            moved = tuple(other.record.id for other in others) if others else ()
            ticket.draft = Admission(None, None, decision.proven, moved, False)

    def _decide(self, ticket: Ticket, request: Create, decision: Decision | None) -> tuple[Decision | None, int]:
        """Return the decision, or None if the request is deferred, and the slot of any lightpaths that it has got."""
        router, demand, slot = self._router, request.demand, 0
        self.number_next()
        if request.explicit:
            decision = route_explicitly(router, demand, request.explicit)
        elif decision is None and router.reroutes and self._reroutings.is_busy:
            decision = router.route(demand)
        elif decision is None:
            decision, slot = router.admit(demand, may_reroute=False)
        if not slot and router.reroutes:
            decision = self.deferrals.consider(ticket, request, decision)
        return decision, slot or (router.enter(demand, decision) if decision and not decision.reason else 0)

    def _end_rerouting(self, ticket: Ticket, record: ConnectionRecord, rerouting: Rerouting) -> None:
        """Set a connection up in the room that has been made for it. If that is gone, its request searches again."""
        plan = self._reroutings.second_plan(rerouting, record.change(Layout(rerouting.working, rerouting.backup)))
        if plan and self._executor.fits(plan):
            self._set_up(ticket, plan.changes[0], plan.changes[1:], is_reserved=False)
            ticket.draft = Admission(
                moved=tuple(each.id for each in rerouting.backups if each not in rerouting.traffic)
            )
        else:
            self.deferrals.defer(ticket)

    def _new_record(self, request: Create, fingerprint: str, now: float) -> ConnectionRecord:
        number = self.last_number + 1
        while not request.connection_id and f"c{number}" in self._connections.by_id:
            number += 1
        expires = None if request.holding_seconds is None else now + request.holding_seconds
        origin = request.stream, request.request_id, fingerprint, request.labels, request.ports
        return ConnectionRecord(request.connection_id or f"c{number}", number, request.demand, now, expires, *origin)

    def _set_up(self, ticket: Ticket, own: Change, others: list[Change], is_reserved: bool) -> None:
        ticket.record = record = own.record
        self.last_number, self._answers.set_ups[record] = record.number, ticket
        self._connections.add(record)
        for other in others:
            if other.layout.backup and other.layout.backup_is_cross_connected(other.demand):
                self._wait_while_online(ticket, set(other.layout.backup.nodes))
        self._executor.carry_out(Plan([*others, own], is_reserved=is_reserved))
        if record.request_id:
            self._log.add(LoggedRequest(record.request_id, record.fingerprint, log.ROUTED, record.id))

    def _release(self, ticket: Ticket, request: Release, now: float) -> None:
        if record := self._connections.by_id.get(request.connection_id):
            self.release(record, now, "released")
            self._wait_while_online(ticket, {node for path in record.cross_connected() for node in path.nodes})
        outcome = log.RELEASED if record else log.MISSING
        self._log.note(request, outcome)
        ticket.draft = log.release_answer(request, outcome)

    def _wait_while_online(self, ticket: Ticket, nodes: set[str]) -> None:
        if online := nodes - self._connections.nodes.offline:
            self._connections.nodes.expect(PendingAck(online, ticket, None, True))

    def release(self, record: ConnectionRecord, now: float, why: str) -> None:
        if record.setting_up:  # Watchers must hear of a connection before they hear of its release.
            unconfirmed = record.view(State.DOWN, "it is being set up")
            self._events.add(now, EventKind.CONNECTION_CREATED, record.id, "admitted", unconfirmed)
        self._connections.remove(record)
        self._events.add(now, EventKind.CONNECTION_RELEASED, record.id, why, record.view(State.RELEASED))

    def release_expired(self, now: float) -> None:
        for record in map(self._connections.by_number.__getitem__, self._connections.expiries.pop_due(now)):
            if record.expires is not None and record.expires > now:  # An update has lengthened the holding time.
                self._connections.expiries.set(record.number, record.expires)
            elif record.expires is not None:
                self.release(record, now, "its holding time ended")
