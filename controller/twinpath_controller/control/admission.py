"""Creates and releases connections, and answers when that is stored and acknowledged."""

import contextlib
from collections import deque

from twinpath.sdk.errors import ConflictError, NotFoundError, TwinpathError
from twinpath.sdk.model import Admission, BlockReason, Connection, EventKind, State
from twinpath_controller.control import memory
from twinpath_controller.control.circuit import Circuit, Layout, Wait
from twinpath_controller.control.events import EventLog
from twinpath_controller.control.health import Health
from twinpath_controller.control.ledger import Ledger
from twinpath_controller.control.memory import Memory, Remembered
from twinpath_controller.control.requests import Answer, Compute, Create, Release, Ticket
from twinpath_controller.control.undo import Undo
from twinpath_controller.routing.router import Decision, Router

MAX_ATTEMPTS = 4


class Admissions:
    def __init__(self, router: Router, ledger: Ledger, health: Health, events: EventLog, remembered: Memory) -> None:
        self._router, self._ledger, self._health, self._events = router, ledger, health, events
        self._memory = remembered
        self.last_number = 0
        self.undo = Undo(ledger, remembered, events)
        self.open: dict[Ticket, None] = {}
        """The tickets that have been decided, and not answered."""
        self.ripe: dict[Ticket, None] = {}
        """Those of them that may be ready."""
        self.retries: deque[Ticket] = deque()
        """Set-ups that were rolled back. They are submitted again, ahead of new requests."""
        self.put_off: deque[Ticket] = deque()
        """Requests that made way for a recovery. They come after the retries, which are older."""
        self.made: list[Circuit] = []
        self._answered: list[Ticket] = []

    @property
    def again(self) -> deque[Ticket]:
        """Where the next ticket to submit comes from, unless it is empty."""
        return self.retries or self.put_off

    def submit(self, ticket: Ticket, now: float, decision: Decision | None = None) -> None:
        """Carry out a request. Raises `RefusedError` only if a `decision` made elsewhere no longer fits."""
        request = ticket.request
        try:
            if isinstance(request, Compute):
                ticket.draft = self._compute(request, decision)
            elif not self._answer_repeat(ticket, request):
                if isinstance(request, Create):
                    self._create(ticket, request, now, decision)
                else:
                    self._release(ticket, request, now)
        except TwinpathError as error:
            if decision and not isinstance(error, ConflictError):
                raise
            ticket.draft = error
        self.undo.tickets.append(ticket)
        if ticket.draft is not None:
            self.open[ticket] = self.ripe[ticket] = None

    def take_back(self, error: TwinpathError) -> None:
        """The batch could not be stored. A repeat of something that was stored earlier still gets its answer."""
        for ticket in self.undo.take_back():
            request, ticket.circuit, ticket.draft = ticket.request, None, None
            with contextlib.suppress(ConflictError):
                if not isinstance(request, Compute) and self._answer_repeat(ticket, request):
                    if ticket.draft is not None:
                        self.finish(ticket, ticket.draft)
                    continue
            self.finish(ticket, error)

    def make_way(self) -> None:
        """A failure is reported. To undo the batch takes less time than to store it and send it ahead of recovery."""
        tickets = self.undo.take_back()
        for ticket in tickets:
            self.open.pop(ticket, None)
            self.ripe.pop(ticket, None)
            ticket.circuit, ticket.draft, ticket.repeats = None, None, []
        for earlier in self.open:
            if earlier.repeats:
                earlier.repeats = [repeat for repeat in earlier.repeats if repeat not in tickets]
        self.put_off.extendleft(reversed(tickets))

    def drop_waiting(self, stream: int) -> None:
        """Forget the set-ups of a stream that has ended, and what it sent after them, which must not overtake them."""
        senders = set()
        for waiting in (self.retries, self.put_off):
            for ticket in list(waiting):
                if isinstance(ticket.request, Create) and ticket.request.stream == stream:
                    senders.add(ticket.sender)
                if ticket.sender in senders:
                    waiting.remove(ticket)
                    self.finish(ticket, TwinpathError("the stream has ended"))

    def needs_decision(self, ticket: Ticket) -> bool:
        request = ticket.request
        if isinstance(request, Create):
            return not (self._recall(request.request_id) or request.connection_id in self._ledger.circuits)
        return isinstance(request, Compute)

    def _recall(self, request_id: str) -> Remembered | None:
        if circuit := self._ledger.by_request.get(request_id):
            return Remembered(request_id, circuit.fingerprint, memory.ROUTED, circuit.id)
        return self._memory.get(request_id)

    def _answer_repeat(self, ticket: Ticket, request: Create | Release) -> bool:
        earlier = self._recall(request.request_id) if request.request_id else None
        if not earlier:
            return False
        if earlier.fingerprint != request.fingerprint():
            raise ConflictError(f"the request id {request.request_id!r} was used for a different request")
        if isinstance(request, Release):
            ticket.draft = _release_answer(request, earlier.outcome)
        elif earlier.outcome == memory.CONFLICT:
            ticket.draft = _id_taken(request)
        elif earlier.outcome != memory.ROUTED:
            ticket.draft = Admission(reason=BlockReason(earlier.outcome), repeated=True)
        elif (
            circuit := self._ledger.circuits.get(earlier.connection_id)
        ) and circuit.fingerprint == earlier.fingerprint:
            self._answer_with(ticket, request, circuit)
        else:
            ticket.draft = Admission(Connection(earlier.connection_id, request.demand, State.RELEASED), repeated=True)
        return True

    def _answer_with(self, ticket: Ticket, request: Create, circuit: Circuit) -> None:
        circuit.stream = request.stream  # A client that asks again has left its old stream.
        if circuit.ticket:
            circuit.ticket.repeats.append(ticket)
        else:
            ticket.draft = Admission(circuit.view(), repeated=True)

    def _remember(self, request: Create | Release, outcome: str, connection_id: str = "") -> None:
        """Every outcome is kept, refusals too: played again later, the same request might do something."""
        if request.request_id:
            self._memory.add(Remembered(request.request_id, request.fingerprint(), outcome, connection_id))

    def _compute(self, request: Compute, decision: Decision | None) -> Admission:
        decision = decision or self._router.route(request.demand)
        if decision.reason:
            return Admission(reason=decision.reason, proven=decision.proven)
        moved = tuple(circuit.id for slot, _ in decision.moved if (circuit := self._ledger.by_slot.get(slot)))
        plan = Connection("", request.demand, State.DOWN, working=decision.working, backup=decision.backup)
        return Admission(plan, proven=decision.proven, moved=moved)

    def _create(self, ticket: Ticket, request: Create, now: float, decision: Decision | None) -> None:
        ledger, demand = self._ledger, request.demand
        fingerprint = request.fingerprint() if request.request_id or request.connection_id else ""
        if existing := ledger.circuits.get(request.connection_id):
            same = existing.fingerprint == fingerprint
            self._remember(request, memory.ROUTED if same else memory.CONFLICT, existing.id)
            if not same:
                raise _id_taken(request)
            self._answer_with(ticket, request, existing)
            return
        if decision is None:
            decision, slot = self._router.admit(demand)
        else:
            slot = 0 if decision.reason else self._router.enter(demand, decision)
        if decision.reason:
            self._block(ticket, request, decision, now)
            return
        self.last_number += 1
        while not request.connection_id and f"c{self.last_number}" in ledger.circuits:
            self.last_number += 1
        circuit = Circuit(
            request.connection_id or f"c{self.last_number}",
            self.last_number,
            demand,
            now,
            None if request.holding_seconds is None else now + request.holding_seconds,
            request.stream,
            request.request_id,
            fingerprint,
            slots=[slot],
            ticket=ticket,
        )
        moved = self._lay(circuit, ticket, decision)
        ticket.circuit, ticket.draft = circuit, Admission(proven=decision.proven, moved=moved)
        if request.request_id:
            self._memory.add(Remembered(request.request_id, fingerprint, memory.ROUTED, circuit.id))

    def _lay(self, circuit: Circuit, ticket: Ticket, decision: Decision) -> tuple[str, ...]:
        """Wire a new connection and the backups that make way for it, as one change."""
        ledger = self._ledger
        ledger.enter(circuit)
        self.undo.made.append(circuit)
        self.made.append(circuit)
        moved = self._move_backups(circuit, ticket, decision) if decision.moved else ()
        ledger.wire_new(circuit, Layout(decision.working, decision.backup))
        return moved

    def _move_backups(self, circuit: Circuit, ticket: Ticket, decision: Decision) -> tuple[str, ...]:
        ledger = self._ledger
        changes = [(ledger.by_slot[slot], backup) for slot, backup in decision.moved]
        for other, backup in changes:
            self.undo.note(other)
            other.notes.append(f"its backup moved to make room for {circuit.id}")
            if other.layout.standby_is_wired(other.demand):
                self._wait_while_online(ticket, set(backup.nodes))
        ledger.rewire([(other, other.layout._replace(standby=backup)) for other, backup in changes])
        return tuple(other.id for other, _ in changes)

    def _block(self, ticket: Ticket, request: Create, decision: Decision, now: float) -> None:
        ticket.draft = Admission(reason=decision.reason, proven=decision.proven)
        self._remember(request, str(decision.reason))
        description = f"{request.demand.source} to {request.demand.destination}: {decision.reason}"
        self._events.add(now, EventKind.REQUEST_BLOCKED, request.connection_id, description)

    def _release(self, ticket: Ticket, request: Release, now: float) -> None:
        circuit = self._ledger.circuits.get(request.connection_id)
        if circuit:
            self.undo.note(circuit)
            self.release(circuit, now, "released")
            nodes: set[str] = set()
            for path in circuit.layout.wired(circuit.demand):
                nodes.update(path.nodes)
            self._wait_while_online(ticket, nodes)
        outcome = memory.RELEASED if circuit else memory.MISSING
        self._remember(request, outcome)
        ticket.draft = _release_answer(request, outcome)

    def _wait_while_online(self, ticket: Ticket, nodes: set[str]) -> None:
        if online := nodes - self._ledger.fabric.offline:
            self._ledger.fabric.expect(Wait(online, ticket=ticket))

    def release(self, circuit: Circuit, now: float, why: str) -> None:
        if circuit.ticket:
            unconfirmed = circuit.view_as(State.DOWN, "it is being set up")
            self._events.add(now, EventKind.CONNECTION_CREATED, circuit.id, "admitted", unconfirmed)
        self._ledger.remove(circuit)
        gone = circuit.view_as(State.RELEASED, "")
        self._events.add(now, EventKind.CONNECTION_RELEASED, circuit.id, why, gone)

    def roll_back(self, ticket: Ticket, now: float, reason: BlockReason) -> None:
        """Undo a set-up that has not been answered, and try again. The backups that it moved stay moved."""
        circuit, request = ticket.circuit, ticket.request
        assert circuit is not None and isinstance(request, Create)
        ticket.circuit = circuit.ticket = None
        ticket.attempts += 1
        # If its client has released it meanwhile, a second try would leave a connection that no one wants.
        again = not circuit.released and ticket.attempts < MAX_ATTEMPTS
        if not circuit.released:
            self._ledger.remove(circuit)
        if not again:
            self._block(ticket, request, Decision(reason=reason), now)
            self.ripe[ticket] = None
            return
        if request.request_id:
            self._memory.add(Remembered(request.request_id, "", memory.FORGOTTEN))
        del self.open[ticket]
        self.ripe.pop(ticket, None)
        # Its repeats go back in line behind it, in case its own client has gone by then.
        self.retries.extend([ticket, *ticket.repeats])
        ticket.draft, ticket.repeats = None, []

    def roll_back_at(self, node: str, now: float) -> None:
        """A node has gone offline: roll back the set-ups that wait for it."""
        for ticket in list(self.open):
            if ticket.circuit and any(node in wait.nodes for wait in ticket.circuit.waits):
                self.roll_back(ticket, now, BlockReason.NODE_OFFLINE)

    def conclude(self, now: float) -> list[Circuit]:
        """Complete the tickets that wait for nothing more, and return their new connections.

        A set-up that is less than `up` is rolled back.
        """
        ripe, self.ripe, announced = self.ripe, {}, []
        for ticket in ripe:
            circuit, answer = ticket.circuit, ticket.draft
            if ticket not in self.open or answer is None or ticket.owed or (circuit and circuit.waits):
                continue
            if circuit and isinstance(answer, Admission):
                state, _ = self._health.assess(circuit)
                if state is not State.UP and not circuit.released:
                    offline = self._ledger.fabric.offline
                    self.roll_back(ticket, now, BlockReason.NODE_OFFLINE if offline else BlockReason.SEARCH_FAILED)
                    continue
                answer = Admission(self._announce(circuit, state, now), None, answer.proven, answer.moved)
                announced.append(circuit)
            self.finish(ticket, answer)
        return announced

    def _announce(self, circuit: Circuit, state: State, now: float) -> Connection:
        circuit.ticket, circuit.reason = None, ""
        circuit.state = state if state is State.UP else State.RELEASED
        view = circuit.view()
        if not circuit.released:
            circuit.notes.clear()
            circuit.remember(now, "set up")
            self._events.add(now, EventKind.CONNECTION_CREATED, circuit.id, "set up", view)
        return view

    def finish(self, ticket: Ticket, answer: Answer) -> None:
        self.open.pop(ticket, None)
        if ticket.answer is None:
            ticket.answer = answer
            self._answered.append(ticket)
        for repeat in ticket.repeats:
            self.finish(repeat, answer._replace(repeated=True) if isinstance(answer, Admission) else answer)

    def take_answered(self) -> list[Ticket]:
        answered, self._answered = self._answered, []
        return answered


def _id_taken(request: Create) -> ConflictError:
    return ConflictError(f"a connection {request.connection_id!r} exists, and asked for something else")


def _release_answer(request: Release, outcome: str) -> Answer:
    if outcome == memory.RELEASED or request.allow_missing:
        return outcome == memory.RELEASED
    return NotFoundError(f"there is no connection {request.connection_id!r}")
