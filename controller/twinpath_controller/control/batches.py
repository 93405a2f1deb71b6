"""Takes requests from the queue, and carries them out in batches.

A batch shares one commit, and one message to and from each node. Until it is committed, no agent or watcher knows of
it, so it can be undone. That happens when a failure is reported, when the executor must first lock out a backup, and
when the commit fails. The requests of an undone batch keep their places in the queue.

A slow algorithm runs outside the control core, for one request at a time. Other requests wait for it, to keep their
order. Reports and recovery do not wait.
"""

from collections.abc import Callable, Generator, Iterable

from twinpath.sdk.errors import TwinpathError, UnavailableError
from twinpath.sdk.model import Admission, Demand, State
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.inputs import Inputs
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.steps import Progress, Solve, Step
from twinpath_controller.control.tickets import Compute, Create, Edit, StoppingError, Ticket
from twinpath_controller.network.wavelength_map import RefusedError
from twinpath_controller.routing.options import is_plug_in, is_slow
from twinpath_controller.routing.router import Decision

MAX_OPEN = 2_048
"""How many requests may be waiting for acknowledgements."""
MAX_SOLVER_ATTEMPTS = 10


class Batches:
    def __init__(self, state: NetworkState, inputs: Inputs) -> None:
        self._admissions, self._answers, self._queue = state.admissions, state.answers, state.queue
        self._connections, self._lockouts, self._log = state.connections, state.executor.lockouts, state.answers.log
        self._deferrals = state.admissions.deferrals
        self._inputs, self._is_slow = inputs, is_slow(state.router.routing)
        self.tickets: dict[Ticket, int] = {}
        """The open batch's requests, each with how many pending acknowledgements it had before the batch."""
        self.solving: tuple[Ticket | None, Solve] | None = None
        """What the slow algorithm is doing. It has no request while a plug-in is told of releases."""
        self._let_past: Ticket | None = None
        self._logged_before = 0
        self._is_plug_in = is_plug_in(state.router.routing.algorithm)
        self._connections.removed = {} if state.router.on_release else None

    def has_work(self) -> bool:
        return bool(self._queue or self.solving or self._lockouts.held or self._connections.removed)

    def must_wait(self) -> bool:
        return self._lockouts.check_requests(self._inputs.now) or len(self._answers.open) >= MAX_OPEN

    def fill(self, until: float, must_end: Callable[[float], bool]) -> Generator[Step, None, bool]:
        """Carry out requests until a time, or until `must_end`. Return whether there was anything to do."""
        inputs, queue, lockouts = self._inputs, self._queue, self._lockouts
        if self.solving:
            return self._finish_solving(*self.solving)
        if removed := self._connections.removed:
            self.solving, self._connections.removed = (None, self._solve_step(None, removed)), {}
            yield self.solving[1]
            return True
        # While a lockout is slow, or traffic is being rerouted, a request that does not depend on that is let past the
        # others, in a batch of its own.
        lets_past = lockouts.let_requests_past(inputs.now) or self._deferrals.reroutings.is_busy
        lets_past, self._let_past = lets_past and not inputs.stopping, None
        # After a lockout, take only the same requests again. Others might need lockouts of their own.
        has_worked = is_retry = None in lockouts.held and not lets_past
        while inputs.now < until and not (inputs.failure_pending or self._let_past):
            if not (ticket := queue.pop_past(self._must_wait) if lets_past else queue.pop(is_retry)):
                break
            has_worked, request, self._let_past = True, ticket.request, ticket if lets_past else None
            if inputs.stopping:
                self._answers.finish(ticket, StoppingError())
            elif queue.hold_if_behind(ticket):
                yield Progress.BUSY
            elif inputs.store_error and not self.tickets:
                self._refuse(ticket, inputs.store_error)
                yield Progress.BUSY
            elif (
                self._is_slow
                and isinstance(request, Create | Compute)
                and self._admissions.needs_algorithm(ticket, request)
            ):
                if self.tickets:  # Commit the batch first. If it were undone later, this request would overtake it.
                    queue.put_back([ticket])
                else:
                    self._admissions.number_next()
                    self.solving = ticket, self._solve_step(request.demand)
                    yield self.solving[1]
                break
            else:
                self._carry_out(ticket)
                yield Progress.DECIDED if isinstance(request, Create) and not is_retry else Progress.BUSY
                # End the batch after an edit: the next request must see what the nodes have been sent for that edit.
                is_edit = isinstance(request, Edit) and isinstance(ticket.draft, Admission) and ticket.draft.connection
                if is_edit or self._deferrals.in_batch or must_end(inputs.now):
                    break
        return has_worked

    def _solve_step(self, demand: Demand | None, released: Iterable[ConnectionRecord] = ()) -> Solve:
        present = [record.view() for record in self._connections.by_id.values()] if self._is_plug_in else []
        ended = [record.view(State.RELEASED) for record in released if record.released]
        return Solve(demand, self._connections.map.channels, self._inputs.now, present, ended)

    def _must_wait(self, ticket: Ticket) -> bool:
        return self._lockouts.must_wait(ticket) or self._deferrals.must_wait(ticket)

    def _carry_out(self, ticket: Ticket, decision: Decision | None = None) -> None:
        if not self.tickets:
            self._connections.begin_batch()
            self._logged_before = len(self._log.unsaved)
        earlier_acks = len(ticket.pending_acks)
        self._admissions.carry_out(ticket, self._inputs.now, decision)
        self.tickets[ticket] = earlier_acks

    def _refuse(self, ticket: Ticket, error: TwinpathError) -> None:
        if not (self._queue.hold_if_in_doubt(ticket) or self._queue.hold_if_behind(ticket)):
            self._admissions.refuse(ticket, error)

    def _finish_solving(self, ticket: Ticket | None, solve: Solve) -> bool:
        if solve.result is None:
            return False
        self.solving, error = None, solve.result if isinstance(solve.result, TwinpathError) else None
        if not ticket:
            return True
        try:
            if isinstance(solve.result, Decision) and not ticket.withdrawn:
                self._carry_out(ticket, solve.result)
        except RefusedError:  # The network changed while the solver ran.
            ticket.attempts += 1
            if ticket.attempts < MAX_SOLVER_ATTEMPTS:
                self._queue.retries.appendleft(ticket)
            else:
                error = UnavailableError("the network kept changing while the algorithm ran; try again")
        # Don't answer with an error while the store may still hold an earlier try of the request.
        if error and not (self._connections.unsaved and self._queue.hold_if_in_doubt(ticket)):
            self._answers.finish(ticket, error)
        return True

    def keep_or_undo(self) -> bool:
        """Return whether the batch stands. If it does not, undo it, and queue its requests again.

        After a failure, undoing the batch is quicker than storing and sending it ahead of the switchovers.
        """
        is_interrupted = self._inputs.failure_pending
        if not (self._lockouts.check_batch(self._let_past, not (is_interrupted or self.solving)) or is_interrupted):
            return True
        self._queue.put_back(self._undo())
        self._lockouts.begin_for_batch()
        return False

    def close(self, error: TwinpathError | None = None, in_doubt: bool = False) -> None:
        """End the open batch, whose commit has succeeded or has failed with `error`."""
        tickets = self._undo() if error else []
        self._deferrals.end_batch(self.tickets)
        self.tickets, self._connections.journal = {}, None
        if in_doubt:
            self._queue.put_in_doubt(tickets)
        if tickets and self._inputs.store_error:  # The store may be back in a moment.
            self._queue.put_back(tickets)
        elif error:
            for ticket in tickets:
                self._refuse(ticket, error)

    def end_lockouts(self) -> None:
        if not (self._queue.interrupted or self.solving):
            self._lockouts.end(None)

    def _undo(self) -> list[Ticket]:
        tickets, self.tickets = self.tickets, {}
        if tickets:
            self._deferrals.end_batch(())
            self._connections.undo()
            self._log.undo(self._logged_before)
            self._answers.events.unpublished.clear()
        for ticket, earlier_acks in tickets.items():
            self._answers.take_back(ticket)
            del ticket.pending_acks[earlier_acks:]
        for earlier in self._answers.open:
            if earlier.repeats:
                earlier.repeats = tuple(repeat for repeat in earlier.repeats if repeat not in tickets)
        return list(tickets)
