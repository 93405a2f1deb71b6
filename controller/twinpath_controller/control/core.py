"""The control core's interface. Nothing outside `control` uses its parts."""

from collections.abc import Callable, Iterable

from twinpath.sdk.errors import TwinpathError
from twinpath.v1.agent_pb2 import Report
from twinpath_controller.control.audit.checks import Audit, Fault
from twinpath_controller.control.connections.requests import (
    Answer,
    Compute,
    Create,
    Release,
    Request,
    StoppingError,
    Switch,
    Ticket,
    Update,
)
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.nodes.liveness import parse_report
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.queries import Queries
from twinpath_controller.control.recovery.drain import DrainProgress
from twinpath_controller.control.recovery_model import Conditions, RecoveryModel
from twinpath_controller.control.restart import fit
from twinpath_controller.control.steps import Step
from twinpath_controller.control.stored import Lineage, Position, StoredState
from twinpath_controller.control.turns import Turns
from twinpath_controller.control.what_if import WhatIf
from twinpath_controller.routing.router import Router

__all__ = [
    "Answer",
    "Audit",
    "Compute",
    "Conditions",
    "Control",
    "Create",
    "DrainProgress",
    "Fault",
    "RecoveryModel",
    "Release",
    "Request",
    "StoppingError",
    "Switch",
    "Ticket",
    "Update",
    "WhatIf",
    "parse_report",
]

MAX_REPORTS = 100_000


class Control:
    """Inputs are queued whenever they come. `step` works on them, and says what to store, send and answer."""

    def __init__(self, router: Router, policy: Policy, stored: StoredState, epoch: int, now: float) -> None:
        """Start from what was stored. Raises `InputError` or `RefusedError` if that does not fit the topology."""
        self.policy, self.topology, self.routing = policy, router.map.topology, router.routing
        self._state = NetworkState(router, policy, fit(stored, self.topology), epoch, now)
        self._turns = Turns(self._state, now)
        self._steps, self._store_losses = self._turns.run(), 0
        self.queries = Queries(self._state, self._turns)

    def step(self, now: float) -> Step:
        """Do one small piece of work, and return what the caller must do before the next."""
        self._turns.now = now
        return next(self._steps)

    def between_turns(self, job: Callable[[], object]) -> None:
        """Run a function when nothing is half stored. What it changes is stored and sent by the next `Deliver`."""
        self._turns.jobs.append(job)

    def tick(self) -> None:
        """Check the timers. Call it every `TICK`, and at `next_timer` if that comes sooner."""
        self._turns.tick_due = True

    def next_timer(self) -> float:
        return min(self._state.scheduler.next_timer(), self._state.answers.next_timer())

    def receive_report(self, node: str, report: Report | None) -> None:
        """Queue what `parse_report` made of a message."""
        if len(self._turns.reports) < MAX_REPORTS:  # A report holds the agent's whole state, so the next one will do.
            self._turns.reports.append((node, report))
            for link in report.dark_links if report else ():
                if link not in self._state.links.down and link in self.topology.ports.get(node, ()):
                    self._turns.failure_pending = True

    def count_garbled(self) -> None:
        self._state.liveness.dropped["garbled"] += 1

    def broker_changed(self, connected: bool) -> None:
        self._expect_agents(f"the controller {'rejoined' if connected else 'lost'} the broker")

    def store_went_away(self, error: TwinpathError) -> None:
        """Stop commanding, since another controller may take the store's lock. Every agent then counts as offline."""
        self._turns.store_away, self._store_losses = error, self._store_losses + 1
        self._expect_agents("the controller lost its store, and may not command")

    def store_is_back(self) -> None:
        """The lock is held again, and no other controller has led. Store what has changed, and then go on."""

        def job() -> None:
            if losses == self._store_losses:
                self._turns.store_away = None
                self._state.queue.resume_held()
                self.flush()

        losses = self._store_losses
        self.between_turns(job)
        self._expect_agents("the controller has its store again")

    def _expect_agents(self, why: str) -> None:
        def job() -> None:
            self._state.failures.waiting_for_agents = True
            self._state.liveness.expect_all(why, self._turns.now)

        self.between_turns(job)

    def includes(self, seen: Position) -> bool:
        """Whether this controller's state includes a commit, or the commit was given up at a fresh start."""
        nodes = self._state.nodes
        return seen.epoch == nodes.epoch or seen.epoch in self._turns.commits.giving_up or nodes.lineage.holds(seen)

    def give_up(self, epoch: int) -> None:
        """Go on without the commits of an earlier leader that the store lacks, and let later leaders do so too."""
        self._turns.commits.giving_up.add(epoch)

    def lineage(self) -> Lineage:
        return self._state.nodes.lineage

    def submit(self, tickets: list[Ticket]) -> None:
        """Queue requests of one client. Each comes back, answered, in a `Deliver`."""
        self._state.queue.add(tickets)

    def withdraw(self, ticket: Ticket) -> None:
        """Drop a request whose caller has gone. If it has made a connection that no one can name, release that."""

        def job() -> None:
            record, request = ticket.record, ticket.request
            nameless = isinstance(request, Create) and not (request.connection_id or request.request_id)
            if nameless and record and not record.released:
                self._state.admissions.release(record, self._turns.now, "its caller did not wait for the answer")

        ticket.withdrawn = True
        self.between_turns(job)

    def end_stream(self, client: object, stream: int | None) -> None:
        """Drop a client's requests that are not under way, and release the connections scoped to its `stream`."""
        state, turns = self._state, self._turns
        state.queue.by_client.pop(client, None)
        if turns.solving and turns.solving[0].client is client:
            turns.solving[0].withdrawn = True

        def job(stream: int) -> None:
            for record in [each for each in state.connections.by_id.values() if each.stream == stream]:
                state.admissions.release(record, turns.now, "its stream ended")
            for ticket in state.queue.drop_stream(stream):
                state.answers.finish(ticket, TwinpathError("the stream has ended"))

        if stream is not None:
            self.between_turns(lambda: job(stream))

    def start_audit(self) -> Audit:
        """Ask every agent for its table. Call `end_audit` when the audit is complete, or has taken too long."""
        self._state.audits.waiting.append(audit := Audit())
        return audit

    def end_audit(self, audit: Audit) -> None:
        self._state.audits.end(audit)

    def stop(self) -> None:
        """Refuse the requests that have not been started."""
        self._turns.stopping = True

    # These take effect at once, so call them from `between_turns`.

    def set_epoch(self, epoch: int) -> None:
        self._state.nodes.epoch = epoch

    def skip_numbers(self, highest: int) -> None:
        """Give no new connection a number up to this one."""
        self._state.admissions.last_number = max(self._state.admissions.last_number, highest)

    def set_drained(self, links: list[str], drained: bool) -> DrainProgress:
        self._state.failures.set_drained(links, drained, self._turns.now)
        self.flush()
        return DrainProgress(self._state.connections, self._state.scheduler, links)

    def resend_tables(self, nodes: Iterable[str]) -> None:
        for node in nodes:
            self._state.nodes.send_table(self._state.nodes.agents[node])

    def flush(self) -> None:
        """Make the next commit include all the deferred writes."""
        self._turns.commits.flush()
