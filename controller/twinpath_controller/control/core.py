"""`Control`, the interface of the control core. Nothing outside `control` uses its parts."""

from collections.abc import Callable, Iterable

from twinpath.sdk.errors import TwinpathError
from twinpath.v1.agent_pb2 import Report
from twinpath_controller.control.audit.checks import Audit, Fault
from twinpath_controller.control.connections.receivers import Darkness
from twinpath_controller.control.inputs import Inputs
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.nodes.links import ITSELF
from twinpath_controller.control.nodes.liveness import parse_report
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.queries import Queries
from twinpath_controller.control.recovery.drain import DrainProgress
from twinpath_controller.control.reloading import Reload, Snapshot, newest_topology, record_of, take_snapshot
from twinpath_controller.control.steps import Progress, Step
from twinpath_controller.control.stored import Lineage, Position, Reloaded, StoredState
from twinpath_controller.control.tickets import Ticket
from twinpath_controller.control.turns import Turns
from twinpath_controller.routing.router import Router

__all__ = ["Audit", "Control", "Darkness", "DrainProgress", "Fault", "Reload", "newest_topology", "parse_report"]


class Control:
    """Inputs are queued whenever they come. `step` works on them, and says what to store, send and answer."""

    def __init__(self, router: Router, policy: Policy, stored: StoredState, epoch: int, now: float) -> None:
        """Start from what was stored. Raises `InputError` or `RefusedError` if that does not fit the topology."""
        self.policy, self.routing, self._store_losses = policy, router.routing, 0
        self._reload: tuple[Reload, Callable[[bool], None]] | None = None
        state = NetworkState(router, policy, stored, epoch, now)
        state.reloaded = record_of(stored.reloaded, state.topology)
        self.queries = Queries(*self._run_on(state, stored.reloaded, now))

    def _run_on(self, state: NetworkState, stored: Reloaded, now: float) -> tuple[NetworkState, Inputs, Turns]:
        self._state, self.topology, self._inputs = state, state.topology, Inputs(state, now)
        self._nodes, self._queue, self._admissions = state.nodes, state.queue, state.admissions
        turns = Turns(state, self._inputs)
        self._steps, self._batches, self._commits = turns.run(), turns.batches, turns.commits
        self._commits.unsaved_reload = None if state.reloaded == stored else state.reloaded
        return state, self._inputs, turns

    def step(self, now: float) -> Step:
        """Do one small piece of work, and return what the caller must do before the next."""
        self._inputs.now = now
        step = next(self._steps)
        return self._finish_reload(*self._reload) if self._reload and step is Progress.IDLE else step

    def between_turns(self, job: Callable[[], object]) -> None:
        """Run a function when no batch is open. What it changes is stored and sent before the next `Deliver`."""
        self._inputs.jobs.append(job)

    def tick(self) -> None:
        """Check the timers. Call this every `TICK`, and at `next_timer` if that comes sooner."""
        self._inputs.tick_due = True

    def next_timer(self) -> float:
        soonest = self._state.connections.review_times.next_time()
        for ends in self._state.links.holding_off.values():
            soonest = min(soonest, *ends.values())
        return soonest

    def receive_report(self, node: str, report: Report | None) -> None:
        """Queue a report from `parse_report`. None stands for a garbled message."""
        self._inputs.add_report(node, report)

    def count_garbled(self) -> None:
        self._state.liveness.dropped["garbled"] += 1

    def broker_changed(self, connected: bool) -> None:
        self._expect_agents(f"the controller {'rejoined' if connected else 'lost'} the broker")

    def store_went_away(self, error: TwinpathError) -> None:
        """Stop commanding, since another controller may take the store's lock. Every agent then counts as offline."""
        self._inputs.store_error, self._store_losses = error, self._store_losses + 1
        self._expect_agents("the controller lost its store, and may not command")

    def store_is_back(self) -> None:
        """The lock is held again, and no other controller has led. Store what has changed, and then go on."""

        def job() -> None:
            if losses == self._store_losses:  # The store has not gone away again since this job was queued.
                self._inputs.store_error = None
                self._queue.resume_held()
                self.flush()

        losses = self._store_losses
        self.between_turns(job)
        self._expect_agents("the controller has its store again")

    def _expect_agents(self, why: str) -> None:
        def job() -> None:
            self._state.failures.waiting_for_agents = True
            self._state.liveness.expect_all(why, self._inputs.now)

        self.between_turns(job)

    def includes(self, seen: Position) -> bool:
        """Return whether this controller's state includes a commit, or a fresh start has given that commit up."""
        return seen.epoch == self._nodes.epoch or seen.epoch in self._commits.giving_up or self.lineage().holds(seen)

    def give_up(self, epoch: int) -> None:
        """Go on without an earlier leader's commits that the store lacks, and let later leaders do so too."""
        self._commits.giving_up.add(epoch)

    def lineage(self) -> Lineage:
        return self._nodes.lineage

    def submit(self, tickets: list[Ticket]) -> None:
        """Queue requests of one client. Each ticket comes back in a `Deliver`, with its answer."""
        self._queue.add(tickets)

    def withdraw(self, ticket: Ticket) -> None:
        """Drop a request whose caller has gone. If it has made a connection whose id nobody knows, release that."""

        def job() -> None:
            record, request = ticket.record, ticket.request
            if record and not (record.released or request.connection_id or request.request_id):
                self._admissions.release(record, self._inputs.now, "its caller did not wait for the answer")

        ticket.withdrawn = True
        self.between_turns(job)

    def end_stream(self, client: object, stream: int | None) -> None:
        """Drop a client's requests that are not under way, and release the connections scoped to its `stream`."""
        self._queue.by_client.pop(client, None)
        if (solving := self._batches.solving) and solving[0] and solving[0].client is client:
            solving[0].withdrawn = True

        def job(stream: int) -> None:
            for record in [each for each in self._state.connections.by_id.values() if each.stream == stream]:
                self._admissions.release(record, self._inputs.now, "its stream ended")
            for ticket in self._queue.drop_stream(stream):
                self._state.answers.finish(ticket, TwinpathError("the stream has ended"))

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
        self._inputs.stopping, self._queue.is_holding = True, False

    # A reload. `reloading` says how it works.

    def hold_requests(self, is_holding: bool) -> None:
        """Make new requests and expiries wait, so that the network comes to rest."""
        self._queue.is_holding = is_holding and not self._inputs.stopping

    def snapshot(self) -> Snapshot:
        """Call this from `between_turns`."""
        return take_snapshot(self._state)

    def prepare_reload(self, snapshot: Snapshot, router: Router) -> Reload:
        """This changes nothing, and may run in another thread. Raises `NotAllowedError`."""
        return Reload(self._state, snapshot, router, self._inputs.now)

    def reload(self, reload: Reload, on_done: Callable[[bool], None]) -> None:
        """Change the topology at the next idle step, unless the network has changed. `on_done` is told which."""
        self._reload = reload, on_done

    def _finish_reload(self, reload: Reload, on_done: Callable[[bool], None]) -> Step:
        self._reload, old, inputs, commits = None, self._state, self._inputs, self._commits
        if is_done := self.queries.is_at_rest() and not inputs.stopping and self.snapshot() == reload.snapshot:
            self.queries.attach(*self._run_on(reload.take_over(old, inputs.now), old.reloaded, inputs.now))
            self._inputs.jobs, self._inputs.reports, self._inputs.tick_due = inputs.jobs, inputs.reports, True
            self._commits.inherit(commits)
        on_done(is_done)
        return Progress.BUSY

    # The methods below take effect at once, so call them from `between_turns`.

    def set_epoch(self, epoch: int) -> None:
        self._nodes.epoch = epoch

    def skip_numbers(self, highest: int) -> None:
        """Number all new connections above `highest`."""
        self._admissions.last_number = max(self._admissions.last_number, highest)

    def set_drained(self, links: list[str], drained: bool, nodes: Iterable[str] = ()) -> DrainProgress:
        covers = [(link, ITSELF) for link in links] + [(link, n) for n in nodes for link in self.topology.ports[n]]
        self._state.failures.set_drained(covers, drained, self._inputs.now)
        self.flush()
        return DrainProgress(self._state.connections, self._state.scheduler, list(dict(covers)))

    def resend_tables(self, nodes: Iterable[str]) -> None:
        for node in nodes:
            self._nodes.send_table(self._nodes.agents[node])

    def flush(self) -> None:
        """Make the next commit include all the deferred writes."""
        self._commits.flush()
