"""The order in which the control core works.

A turn takes in the inputs, or recovers a few connections, or carries out a batch of requests. Every turn ends the
same way: commit, send the commands, review what changed, and deliver the answers and events.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator

from twinpath.sdk.errors import TwinpathError, UnavailableError
from twinpath.v1.agent_pb2 import Report
from twinpath_controller.control.commits import Commits
from twinpath_controller.control.connections.lockout import Claim
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.requests import Compute, Create, StoppingError, Ticket
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.steps import Commit, Deliver, Progress, Send, Solve, Step
from twinpath_controller.network.wavelength_map import RefusedError
from twinpath_controller.routing.options import is_slow

BATCH_SECONDS, SHORT_BATCH_SECONDS = 0.04, 0.002
"""A batch costs a commit and a message to and from each node, so it is long, unless recovery has work waiting."""
ROUND_SECONDS = 0.02
"""What recovery has decided is sent after this long, even if its round is not over."""
THOROUGH_PAUSE, TRAFFIC_SECONDS = 9, 1.0
"""While requests keep coming, thorough recovery takes a tenth of the time."""
MAX_OPEN = 2_048
"""How many requests may be waiting for acknowledgements."""
MAX_SOLVER_ATTEMPTS = 10
LOCKOUT_PATIENCE = 0.05
"""How long all requests wait for a lockout, before those that need not wait go past."""
STALL = 0.15
"""A longer gap between turns means that the controller stalled, and does not count towards the agents' timeouts."""
FROZEN_SECONDS, SILENT_HEARTBEATS, CATCH_UP_SECONDS = 0.5, 1.5, 0.05


class Turns:
    def __init__(self, state: NetworkState, now: float) -> None:
        self._state, self.commits, self._uses_solver = state, Commits(state, now), is_slow(state.router.routing)
        self.now = self._last_inputs_at = self._last_reports_at = now
        self._last_request_at, self._pass_lockouts_at = -math.inf, math.inf
        self._passing: Ticket | None = None
        """The request of the present batch, if it is going past others that wait for a lockout."""
        self.jobs: deque[Callable[[], object]] = deque()
        self.reports: list[tuple[str, Report | None]] = []
        self.failure_pending = False
        """One of `reports` tells of a new failure, so the turn under way is cut short."""
        self.stopping = self.tick_due = False
        self.solving: tuple[Ticket, Solve] | None = None
        self.store_away: TwinpathError | None = None
        """While this is set another controller may lead, so nothing is sent, and requests get this error."""

    def run(self) -> Iterator[Step]:
        while True:
            if self._was_interrupted():
                yield from self._catch_up()
            idle = True
            is_due = bool(self.jobs) or self.tick_due or self.failure_pending or self._has_leftovers()
            if is_due or self.reports:
                self._take_inputs()
                if is_due or self._has_news():
                    idle = False
                    yield from self._end_turn()
            if self._has_recovery_work() and not self.failure_pending:
                idle = False
                yield from self._recover()
            if self._may_take_requests() and (yield from self._take_requests()):
                idle, self._last_request_at = False, self.now
                yield from self._end_batch()
            if idle:
                yield Progress.IDLE

    @property
    def has_traffic(self) -> bool:
        return self.now - self._last_request_at < TRAFFIC_SECONDS

    def _was_interrupted(self) -> bool:
        """Whether the controller has been frozen, or reports have come after a silence, as from a frozen broker."""
        silence = self.now - self._last_reports_at if self.reports else 0.0
        stall = self.now - self._last_inputs_at
        return stall > FROZEN_SECONDS or silence > SILENT_HEARTBEATS * self._state.nodes.heartbeat

    def _catch_up(self) -> Iterator[Step]:
        """Wait for the reports that were delayed, and keep only each agent's latest.

        To act on the old ones one by one would undo what the nodes have done since.
        """
        until = self.now + CATCH_UP_SECONDS
        while self.now < until:
            yield Progress.IDLE
        last = {(node, each.boot, each.session): each for node, each in self.reports if each and not each.offline}
        self.reports = [
            (node, each)
            for node, each in self.reports
            if not each or each.offline or each.audit or each.number >= last[node, each.boot, each.session].number
        ]
        self.tick_due = True

    def _end_batch(self) -> Iterator[Step]:
        state, batch = self._state, self._state.admissions.batch
        backups, behind = batch.needs_lockout, []
        if ticket := self._passing:
            behind = state.lockouts.claimants_before(ticket, channels := batch.new_channels())
            backups = {} if behind else backups
            if backups or behind:
                state.lockouts.claims[ticket] = Claim(channels, backups, behind)
            elif not (self.failure_pending or self.solving):
                state.lockouts.claims.pop(ticket, None)
        if not (self.failure_pending or backups or behind):
            yield from self._end_turn()
            if not (state.queue.interrupted or self.solving):
                state.lockouts.requests_are_done()
            return
        # For a failure, undoing the batch is quicker than storing and sending it before the recovery. For a lockout,
        # the batch is decided again once that is confirmed.
        state.queue.put_back(batch.undo())
        state.lockouts.hold_requests_for(backups)

    def _has_leftovers(self) -> bool:
        """Whether the last review left more to send or review. That must come before any requests."""
        state = self._state
        answerable = state.answers.ready and not self.store_away
        left = state.nodes.has_unsent or state.connections.touched or answerable or state.audits.waiting
        return bool(left or state.connections.evicted_unreported) and not state.scheduler.has_priority

    def _has_news(self) -> bool:
        """Whether the reports just taken in call for a turn.

        A heartbeat does not, nor one of several acknowledgements.
        """
        state, failures = self._state, self._state.failures
        changes = state.nodes.settled or state.connections.touched or state.nodes.has_unsent or state.links.unsaved
        is_awaited = state.scheduler.awaiting_clear or state.audits.is_running or failures.waiting_for_agents
        return bool(changes or is_awaited or state.events.unpublished or state.liveness.warnings)

    def _has_recovery_work(self) -> bool:
        return self._state.scheduler.has_work(self.now) and not self._state.failures.waiting_for_agents

    def _may_take_requests(self) -> bool:
        state = self._state
        if not (state.queue or self.solving or state.lockouts.for_requests or state.lockouts.for_recovery):
            self._pass_lockouts_at = math.inf
            return False
        if state.scheduler.has_priority or self._has_leftovers():
            return False
        # Dark connections get the free channels first.
        must_wait = state.failures.waiting_for_agents or state.scheduler.dark or self.failure_pending
        must_wait = must_wait or bool(state.connections.leaving.pending_acks) or state.scheduler.waits_in_the_dark()
        if state.lockouts.are_requests_waiting():
            self._pass_lockouts_at = min(self._pass_lockouts_at, self.now + LOCKOUT_PATIENCE)
            must_wait = must_wait or self.now < self._pass_lockouts_at
        else:
            self._pass_lockouts_at = math.inf
        return self.stopping or not (must_wait or len(state.answers.open) >= MAX_OPEN)

    def _take_inputs(self) -> None:
        if (stalled := self.now - self._last_inputs_at - STALL) > 0:
            for agent in self._state.nodes.agents.values():
                agent.postpone(stalled)
        reports, self.reports, self.failure_pending, self._last_inputs_at = self.reports, [], False, self.now
        if reports:
            self._last_reports_at = self.now
        while self.jobs:
            self.jobs.popleft()()
        for node, report in reports:
            self._state.liveness.receive(node, report, self.now)
        if self.tick_due:
            self.tick_due = False
            self._state.liveness.tick(self.now)
            self._state.admissions.release_expired(self.now)

    def _recover(self) -> Iterator[Step]:
        self._state.failures.react(self.now)
        scheduler, started = self._state.scheduler, self.now
        for thorough in scheduler.run_round(self.now):
            yield Progress.BUSY
            if thorough and self.has_traffic:
                scheduler.thorough_after = self.now + THOROUGH_PAUSE * (self.now - started)
            if self.failure_pending or self.now > started + ROUND_SECONDS:
                break
        yield from self._end_turn()

    def _take_requests(self) -> Generator[Step, None, bool]:
        """Carry out one batch. Return whether there was anything to do."""
        state, started = self._state, self.now
        if self.solving:  # Requests wait for the solver, to keep their order. Inputs and recovery do not.
            return self._finish_solving(*self.solving)
        until = started + (SHORT_BATCH_SECONDS if self._has_recovery_work() else BATCH_SECONDS)
        passes = self.now >= self._pass_lockouts_at and not self.stopping
        # After a lockout only the same requests are taken, as others may need lockouts of their own.
        taken = again = bool(state.lockouts.for_requests) and not passes
        self._passing = None
        while self.now < until and not (self.failure_pending or self._passing):
            if not (ticket := state.queue.pop_past(state.lockouts.must_wait) if passes else state.queue.pop(again)):
                break
            taken, request, self._passing = True, ticket.request, ticket if passes else None
            if self.stopping:
                state.answers.finish(ticket, StoppingError())
            elif state.queue.hold_if_behind(ticket):
                yield Progress.BUSY
            elif self.store_away and not state.admissions.batch.tickets:
                self._refuse(ticket, self.store_away)
                yield Progress.BUSY
            elif self._uses_solver and state.admissions.needs_decision(ticket):
                assert isinstance(request, Create | Compute)
                self.solving = ticket, Solve(request.demand, state.router.map.channels)
                yield self.solving[1]
                break
            else:
                state.admissions.carry_out(ticket, self.now)
                yield Progress.DECIDED if isinstance(request, Create) and not again else Progress.BUSY
                # After an edit, no later request could tell what the nodes hold of the connection.
                if state.admissions.batch.edited or state.scheduler.goes_first(self.now):
                    break
        return taken

    def _refuse(self, ticket: Ticket, error: TwinpathError) -> None:
        if not self._state.queue.hold_if_in_doubt(ticket):
            self._state.admissions.refuse(ticket, error)

    def _fail(self, ticket: Ticket, error: TwinpathError) -> None:
        """Answer with an error, unless the store may still hold an earlier try of the request."""
        if not (self._state.connections.unsaved and self._state.queue.hold_if_in_doubt(ticket)):
            self._state.answers.finish(ticket, error)

    def _finish_solving(self, ticket: Ticket, solve: Solve) -> bool:
        if solve.result is None:
            return False
        state, self.solving = self._state, None
        try:
            if isinstance(solve.result, TwinpathError):
                self._fail(ticket, solve.result)
            elif not ticket.withdrawn:
                state.admissions.carry_out(ticket, self.now, solve.result)
        except RefusedError:  # The network changed while the solver ran.
            ticket.attempts += 1
            if ticket.attempts < MAX_SOLVER_ATTEMPTS:
                state.queue.retries.appendleft(ticket)
            else:
                self._fail(ticket, UnavailableError("the network kept changing under the solver; try again"))
        return True

    def _end_turn(self) -> Iterator[Step]:
        state, batch = self._state, self._state.admissions.batch
        if not batch.tickets:
            state.failures.react(self.now)
        if transaction := self.commits.due(self.now):
            yield (commit := Commit(transaction, self.failure_pending or state.scheduler.has_priority))
            if commit.error is None:
                self.commits.succeeded(transaction, self.now)
                state.queue.end_doubt()
                state.answers.all_is_stored()
            elif self.store_away:  # It may be back in a moment.
                state.queue.put_back(self.commits.failed(commit, self.now))
            else:  # The lock is still held, so recovery goes ahead.
                for ticket in self.commits.failed(commit, self.now):
                    self._refuse(ticket, commit.error)
        if not self.failure_pending:  # Otherwise these commands go out with the switchovers, one to each node.
            # While it waits for the agents, every table must go: a switchover can use only the nodes that have theirs.
            is_urgent = state.scheduler.has_priority and not state.failures.waiting_for_agents
            is_urgent = is_urgent and not state.scheduler.awaiting_clear  # It may wait for any node's take-down.
            only_for = state.scheduler.switchover_acks() if is_urgent else None
            if only_for is None:
                state.audits.ask()
            if (commands := state.nodes.take(self.now, state.connections, only_for)) and not self.store_away:
                yield Send(commands)
        self._settle_acks()
        for record in (*batch.created, *batch.edited):
            state.admissions.watch_expiry(record)
        state.failures.check_agents()
        self._review()
        batch.begin()
        deliver = Deliver(state.answers.finished, state.events.publish(), state.liveness.warnings, state.states.outages)
        state.answers.finished, state.liveness.warnings, state.states.outages = [], [], []
        yield deliver

    def _settle_acks(self) -> None:
        state = self._state
        for ack in state.nodes.settled:
            if ack in (waiter := ack.waiter).pending_acks:
                waiter.pending_acks.remove(ack)
                if isinstance(waiter, ConnectionRecord):
                    state.connections.touched[waiter] = None
                elif isinstance(waiter, Ticket):
                    state.answers.ready[waiter] = None
        state.nodes.settled.clear()

    def _review(self) -> None:
        """Bring the states of the connections that changed up to date, and queue those that need recovery."""
        state, connections, answers = self._state, self._state.connections, self._state.answers
        touched, connections.touched = connections.touched, {}
        if not state.scheduler.has_priority:
            touched.update(connections.evicted_unreported)
            connections.evicted_unreported.clear()
        answers.ready.update((answers.set_ups[record], None) for record in touched if record.setting_up)
        if not (state.scheduler.has_priority or self.store_away):
            touched.update(dict.fromkeys(answers.conclude(self.now)))
        for record in touched:
            if not record.setting_up and not record.released:
                state.states.update(record, self.now)
                self.commits.deferred[record.id] = None
            elif record.released:
                state.states.end_outage(record, self.now)
                if record.id not in connections.by_id:
                    self.commits.deferred.pop(record.id, None)
            state.tally.update(record)
            state.scheduler.review(record)
        state.scheduler.check_timers(self.now)
