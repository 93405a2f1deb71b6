"""Makes a request wait while other connections are rerouted. Only an algorithm that reroutes them comes here.

A request is deferred if it has begun a rerouting, if it needs channels of a rerouting that is under way, or if it would
be blocked while traffic is being moved. It ends its batch, and is carried out again when the moves have ended. Its
client's later requests wait behind it, and other clients' requests are let past, one at a time.
"""

from collections.abc import Collection

from twinpath.sdk.model import BlockReason
from twinpath_controller.control.plans.executor import Executor
from twinpath_controller.control.plans.rerouting import Rerouting, Reroutings
from twinpath_controller.control.plans.searches import FOR_WANT_OF_CHANNELS, Searches
from twinpath_controller.control.requests.queue import RequestQueue
from twinpath_controller.control.tickets import Create, Ticket
from twinpath_controller.network.wavelength_map import RefusedError
from twinpath_controller.routing.options import is_slow
from twinpath_controller.routing.router import Decision

MAX_REROUTINGS = 4
"""A request is blocked when failures have spoilt this many reroutings for it."""
FIRST = -1
"""The place in the queue of a request that room is being made for, so that no other takes the room."""


class Deferrals:
    def __init__(self, searches: Searches, executor: Executor, reroutings: Reroutings, queue: RequestQueue) -> None:
        self._connections, self._is_slow = searches.states.connections, is_slow(searches.router.routing)
        self._executor, self.reroutings, self._queue = executor, reroutings, queue
        self.in_batch: tuple[Ticket, Rerouting | None] | None = None
        """The request that the open batch has deferred, and the rerouting that the batch has begun for it."""

    def consider(self, ticket: Ticket, request: Create, decision: Decision) -> Decision | None:
        """Return the decision to carry out now, or None if the request is deferred.

        Raises `RefusedError` if the decision of a slow algorithm no longer fits.
        """
        reroutings = self.reroutings
        if decision.reason in FOR_WANT_OF_CHANNELS:
            must_wait = reroutings.is_busy or self._await_what_may_help(ticket)
        else:
            must_wait = reroutings.is_busy and bool(decision.rerouted or reroutings.is_in_the_way(decision))
        if must_wait:
            self.defer(ticket)
            return None
        if not decision.rerouted:
            return decision
        if refusal := reroutings.refusal_of(decision):
            return Decision(reason=BlockReason.DEVICE_REFUSED, description=refusal)
        if len(ticket.reroutings) >= MAX_REROUTINGS:
            return Decision(reason=BlockReason.SEARCH_FAILED, description="failures kept undoing the room made for it")
        purpose = request.connection_id or f"a connection from {request.demand.source} to {request.demand.destination}"
        rerouting = reroutings.prepare(decision, purpose)
        if rerouting and reroutings.await_changes(rerouting.backups):
            self.defer(ticket)
        elif rerouting and (plan := reroutings.first_plan(rerouting)):
            self._executor.carry_out(plan)
            self.defer(ticket, rerouting)
        elif self._is_slow:
            raise RefusedError("a connection that was to be rerouted has changed")
        return None if self.in_batch else Decision(reason=BlockReason.NO_CONTINUOUS_WAVELENGTH)

    def _await_what_may_help(self, ticket: Ticket) -> bool:
        """Wait once for all moves under way. After a spoilt rerouting, wait for the recovery of its connections."""
        by_id = self._connections.by_id
        if ticket.reroutings:
            return self.reroutings.await_changes(filter(None, map(by_id.get, ticket.reroutings[-1])), with_acks=True)
        moving = (each for each in by_id.values() if each.layout.move)
        return not ticket.was_deferred and self.reroutings.await_changes(moving)

    def defer(self, ticket: Ticket, rerouting: Rerouting | None = None) -> None:
        self.in_batch = ticket, rerouting

    def must_wait(self, ticket: Ticket) -> bool:
        return ticket.was_deferred and self.reroutings.is_busy

    def end_batch(self, tickets: Collection[Ticket]) -> None:
        """Call this with the requests of a batch that has been committed, or with none if it has been undone."""
        deferred, self.in_batch = self.in_batch, None
        if self.reroutings.owner in tickets:
            self.reroutings.end()
        if deferred and tickets:
            ticket, rerouting = deferred
            ticket.was_deferred = True
            if rerouting:
                self.reroutings.begin(rerouting, ticket)
                ticket.reroutings += (tuple(record.id for record in rerouting.traffic),)
                ticket.place = FIRST
            self._queue.retry([ticket])
