"""Builds the parts of the control core, and loads the stored connections into them."""

from twinpath_controller.control.audit.collector import AuditCollector
from twinpath_controller.control.connections.phases import phase_of
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.reporter import Reporter
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.connections.status import Status
from twinpath_controller.control.connections.table import ConnectionTable
from twinpath_controller.control.events import EventLog
from twinpath_controller.control.nodes.commands import NodeCommands
from twinpath_controller.control.nodes.links import Links
from twinpath_controller.control.nodes.liveness import AgentLiveness
from twinpath_controller.control.plans.executor import Executor
from twinpath_controller.control.plans.rerouting import Reroutings, lacks_protection
from twinpath_controller.control.plans.searches import Searches
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.recovery.devices import Devices
from twinpath_controller.control.recovery.failures import Failures
from twinpath_controller.control.recovery.scheduler import RecoveryScheduler
from twinpath_controller.control.requests.admission import Admissions
from twinpath_controller.control.requests.answers import Answers
from twinpath_controller.control.requests.log import RequestLog
from twinpath_controller.control.restart import fit, redo_preemptions
from twinpath_controller.control.stored import StoredConnection, StoredState
from twinpath_controller.network.wavelength_map import RefusedError
from twinpath_controller.routing.router import Router

SEQUENCE_GAP = 1_000_000
"""The events since the last commit are not in the store, so a restart skips far past their numbers."""
MOST_EVENTS_PER_MILLISECOND = 100


def _first_sequence(stored: StoredState, epoch: int) -> int:
    """The gap grows with the time since the stored epoch, because a leader with a full disk may have stored nothing."""
    stored_epoch = stored.lineage.position.epoch
    if not stored_epoch:
        return stored.last_sequence
    milliseconds = min(max(epoch - stored_epoch, 0), 2**40)
    return stored.last_sequence + SEQUENCE_GAP + MOST_EVENTS_PER_MILLISECOND * milliseconds


class NetworkState:
    def __init__(self, router: Router, policy: Policy, saved: StoredState, epoch: int, now: float) -> None:
        """The router's map must be empty. Raises `InputError` or `RefusedError` if a connection does not fit it."""
        self.router, self.policy, self.topology = router, policy, router.map.topology
        stored, is_edited, changed, warnings, self.new_ids = fit(saved, self.topology)
        self.absent_fibres, self.reloaded = stored.fibres[len(self.topology.links) :], stored.reloaded
        self.edited_fibres = (stored.fibres, stored.absent) if is_edited else None
        self.nodes = NodeCommands(self.topology, policy, epoch, stored.lineage, now)
        self.links = Links(stored.links, stored.absent, now)
        self.events = EventLog(policy.kept_events, _first_sequence(stored, epoch))
        self.connections = ConnectionTable(router.map, self.nodes)
        self.states = ConnectionStates(self.connections, self.links)
        self.reporter = Reporter(self.states, self.events)
        self.executor, searches = Executor(self.states), Searches(router, self.states)
        log = RequestLog(self.connections, policy.kept_requests, stored.requests)
        self.answers = Answers(self.states, self.reporter, log, self.events)
        self.queue = self.answers.queue
        self.reroutings = Reroutings(self.states)
        self.admissions = Admissions(searches, self.executor, self.answers, self.reroutings, stored.last_number)
        self.scheduler = RecoveryScheduler(searches, self.executor, self.reroutings, policy)
        self.devices = Devices(self.states, self.answers, lambda text: self.liveness.warnings.append(text))
        self.failures = Failures(self.states, self.answers, self.scheduler, self.devices)
        self.audits = AuditCollector(self.connections, self.links)
        self.liveness: AgentLiveness = AgentLiveness(self.nodes, policy, self.failures, self.audits.receive)

        connections, preempted = redo_preemptions(stored.connections)
        self.connections.unsaved.update(dict.fromkeys([*preempted, *changed]))
        self.links.unsaved, self.liveness.warnings = is_edited, list(warnings)
        self.new_warnings = [text for text, is_new in warnings.items() if is_new]
        for each in connections:
            if each.stream_scoped:  # Its stream ended with the previous controller, so the record is deleted.
                self.connections.unsaved[each.id] = None
            else:
                self._load(each)
        if router.reroutes and not stored.links:  # With every link in service, a rerouting may have been interrupted.
            self.reroutings.left_unprotected += filter(lacks_protection, self.connections.by_id.values())

    def _load(self, stored: StoredConnection) -> None:
        origin = (
            stored.created,
            stored.expires,
            None,
            stored.request_id,
            stored.fingerprint,
            stored.labels,
            stored.ports,
        )
        phase, status = phase_of(stored.layout, None), Status(history=list(stored.history))
        fields = stored.id, stored.number, stored.demand, *origin, phase, stored.layout
        record = ConnectionRecord(*fields, status=status, given_backup=stored.given_backup)
        try:
            self.connections.load(record)
        except RefusedError as refusal:
            raise RefusedError(f"connection {stored.id!r}: {refusal}") from None
        if not stored.confirmed:
            self.connections.unconfirm(record)
        self.reporter.report_loaded(record)
