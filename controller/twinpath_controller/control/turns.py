"""The order in which the control core works.

A turn does one of three things: it takes in the inputs, it recovers a few connections, or it carries out a batch of
requests. Every turn ends with the same steps: commit, send the commands, review what changed, and deliver the answers
and the events.

After a failure, switchovers have **priority** until their nodes have confirmed them, or for
`Policy.switchover_priority`. Meanwhile only dark connections are recovered, only what they need is stored and sent, and
no request is started or answered. No other module tests for priority.
"""

import math
from collections.abc import Iterator

from twinpath_controller.control.batches import Batches
from twinpath_controller.control.commits import Commits
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.inputs import Inputs
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.steps import Commit, Deliver, Progress, Send, Step
from twinpath_controller.control.tickets import Ticket

BATCH_SECONDS, SHORT_BATCH_SECONDS = 0.04, 0.002
"""A batch costs a commit and a message to and from each node. So it is long, unless recovery has work waiting."""
ROUND_SECONDS = 0.02
"""What recovery has decided is sent after this long, even if its round is not over."""
THOROUGH_PAUSE, TRAFFIC_SECONDS = 9, 1.0
"""While requests keep coming, each thorough attempt is followed by a pause of nine times its length."""


class Turns:
    def __init__(self, state: NetworkState, inputs: Inputs) -> None:
        self._inputs, self.batches, self.commits = inputs, Batches(state, inputs), Commits(state, inputs.now)
        self._nodes, self._links, self._liveness, self._audits = state.nodes, state.links, state.liveness, state.audits
        self._connections, self._reporter, self._events = state.connections, state.reporter, state.events
        self._answers, self._executor, self._policy = state.answers, state.executor, state.policy
        self._failures, self._scheduler, self._devices = state.failures, state.scheduler, state.devices
        self.has_priority, self._priority_until, self._last_batch_at = False, -math.inf, -math.inf

    def run(self) -> Iterator[Step]:
        inputs = self._inputs
        while True:
            if inputs.were_delayed():
                yield from inputs.catch_up()
            has_worked = bool(inputs.jobs) or inputs.tick_due or inputs.failure_pending or self._has_leftovers()
            if has_worked or inputs.reports:
                inputs.take()
                if has_worked := has_worked or self._has_news():
                    yield from self._end_turn()
            if self._has_recovery_work() and not inputs.failure_pending:
                has_worked = True
                yield from self._recover()
            if self.batches.has_work() and self._may_take_requests():
                seconds = SHORT_BATCH_SECONDS if self._has_recovery_work() else BATCH_SECONDS
                if (yield from self.batches.fill(inputs.now + seconds, self._scheduler.wants_freed_channels)):
                    has_worked, self._last_batch_at = True, inputs.now
                    if self.batches.keep_or_undo():
                        yield from self._end_turn()
                        self.batches.end_lockouts()
            if not has_worked:
                yield Progress.IDLE

    def _end_turn(self) -> Iterator[Step]:
        if not self.batches.tickets:
            self._switch_over()
        yield from self._commit()
        if not self._inputs.failure_pending:  # Otherwise the commands go with the switchovers, one to each node.
            yield from self._send()
        self._review()
        yield self._deliver()

    @property
    def has_traffic(self) -> bool:
        return self._inputs.now - self._last_batch_at < TRAFFIC_SECONDS

    def _has_leftovers(self) -> bool:
        """Return whether the last turn left more to send, review or answer. That must come before any requests."""
        can_answer = self._answers.ready and not self._inputs.store_error
        left = self._nodes.has_unsent or self._connections.unreviewed or self._connections.preempted
        return bool(left or can_answer or self._audits.waiting) and not self.has_priority

    def _has_news(self) -> bool:
        """Return whether the reports call for a turn. A heartbeat does not, nor one acknowledgement of several."""
        changes = self._nodes.settled or self._connections.unreviewed or self._nodes.has_unsent or self._links.unsaved
        is_awaited = self._executor.awaiting_clear or self._audits.is_running or self._failures.waiting_for_agents
        channels = self._devices.still_reserved or self._connections.has_freed_channels
        return bool(changes or channels or is_awaited or self._events.unpublished or self._liveness.warnings)

    def _only_dark_may_change(self) -> bool:
        """Return whether requests and lit connections must wait.

        They wait during priority, until the preempted connections have been reviewed, and until light on the channels
        that have been given up can reach no receiver.
        """
        return bool(self.has_priority or self._connections.preempted or self._connections.pending_acks)

    def _has_recovery_work(self) -> bool:
        candidates = self._scheduler.next_round(self._inputs.now, self._only_dark_may_change())[1]
        return bool(candidates) and not self._failures.waiting_for_agents

    def _may_take_requests(self) -> bool:
        if self.has_priority or self._has_leftovers():
            return False
        must_wait = self.batches.must_wait() or self._failures.waiting_for_agents or self._inputs.failure_pending
        # Dark connections get the free channels first.
        must_wait = must_wait or self._scheduler.has_dark_connections_to_light() or self._only_dark_may_change()
        return self._inputs.stopping or not (must_wait or self._scheduler.owes_backups())

    def _recover(self) -> Iterator[Step]:
        self._switch_over()
        inputs, started = self._inputs, self._inputs.now
        for thorough in self._scheduler.run_round(started, self._only_dark_may_change()):
            self._devices.hide_foreign_channels()
            yield Progress.BUSY
            if thorough and self.has_traffic:
                self._scheduler.thorough_after = inputs.now + THOROUGH_PAUSE * (inputs.now - started)
            if inputs.failure_pending or inputs.now > started + ROUND_SECONDS:
                break
        yield from self._end_turn()

    def _switch_over(self) -> None:
        if self._failures.switch_over(self._inputs.now):
            self._priority_until = self._inputs.now + self._policy.switchover_priority
            self._update_priority()
        self._failures.return_links_to_service(self._inputs.now)
        self._devices.hide_foreign_channels()

    def _update_priority(self) -> None:
        self.has_priority = self._inputs.now < self._priority_until and self._scheduler.is_switching_over()

    def _commit(self) -> Iterator[Step]:
        if not (transaction := self.commits.due(self._inputs.now, self.has_priority, bool(self.batches.tickets))):
            return self.batches.close()
        yield (commit := Commit(transaction, self._inputs.failure_pending or self.has_priority))
        self.batches.close(commit.error, commit.in_doubt)
        if commit.error:  # Recovery goes ahead all the same, as long as the store's lock is held.
            self.commits.failed(commit, self._inputs.now)
        else:
            self.commits.succeeded(transaction, self._inputs.now)
            self._answers.all_is_stored()

    def _send(self) -> Iterator[Step]:
        # Two kinds of switchover can need any node: one that waits for the tables after a start, and one that waits
        # for a take-down.
        needs_all = self._failures.waiting_for_agents or self._executor.awaiting_clear
        only_for = self._scheduler.switchover_acks() if self.has_priority and not needs_all else None
        if only_for is None:
            self._audits.ask()
        commands = self._nodes.take(self._inputs.now, self._connections, only_for)
        if commands and not self._inputs.store_error:
            yield Send(commands)

    def _review(self) -> None:
        """Update the states of the connections that changed, answer what is ready, and queue what needs recovery."""
        connections, answers, now = self._connections, self._answers, self._inputs.now
        for waiter in self._nodes.pop_settled():
            if isinstance(waiter, ConnectionRecord):
                connections.unreviewed[waiter] = None
            elif isinstance(waiter, Ticket):
                answers.ready[waiter] = None
        self._failures.check_agents()
        records = connections.pop_unreviewed(now, with_preempted=not self.has_priority)
        for record in records:
            if record.withheld:
                connections.offer_withheld(record, now)
        for record in records if self._devices.have_news else ():
            self._devices.review(record, now)
        answers.ready.update((answers.set_ups[record], None) for record in records if record in answers.set_ups)
        if answers.ready and not (self.has_priority or self._inputs.store_error):
            for record in answers.conclude(now):
                if record.released or record.status.reason or record in self._failures.switched:
                    records[record] = None
                else:  # It has just been found to be up, so it needs no second review and no recovery.
                    records.pop(record, None)
                    self._reporter.count(record)
                    self.commits.defer(record)
        for record in records:
            self._reporter.review(record, now)
            self.commits.defer(record)
            self._scheduler.review(record)
        self._scheduler.queue_retries(now)
        self._update_priority()

    def _deliver(self) -> Deliver:
        step = Deliver(self._answers.finished, self._events.publish(), self._liveness.warnings, self._reporter.outages)
        self._answers.finished, self._liveness.warnings, self._reporter.outages = [], [], []
        return step
