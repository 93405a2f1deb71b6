"""The parts of the control core, built from what was stored."""

import contextlib

from twinpath_controller.control.audit.collector import AuditCollector
from twinpath_controller.control.connections.admission import Admissions
from twinpath_controller.control.connections.answers import Answers
from twinpath_controller.control.connections.lockout import Lockouts
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.request_log import RequestLog
from twinpath_controller.control.connections.requests import RequestQueue
from twinpath_controller.control.connections.searches import Searches
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.connections.table import ConnectionTable
from twinpath_controller.control.connections.tally import Tally
from twinpath_controller.control.events import EventLog
from twinpath_controller.control.nodes.commands import NodeCommands
from twinpath_controller.control.nodes.links import Links
from twinpath_controller.control.nodes.liveness import AgentLiveness
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.recovery.failures import Failures
from twinpath_controller.control.recovery.scheduler import RecoveryScheduler
from twinpath_controller.control.restart import Fitted, redo_evictions
from twinpath_controller.control.stored import StoredConnection, StoredState
from twinpath_controller.network.optics import broken_constraint
from twinpath_controller.network.wavelength_map import RefusedError
from twinpath_controller.routing.router import Router

SEQUENCE_GAP = 1_000_000
"""Events since the last commit are not in the store, so a restart skips far past their numbers."""
MOST_EVENTS_PER_MILLISECOND = 100


def _first_sequence(stored: StoredState, epoch: int) -> int:
    """A later leader may have stored nothing, as on a full disk. So the gap also grows with the time since then."""
    stored_epoch = stored.lineage.position.epoch
    if not stored_epoch:
        return stored.last_sequence
    milliseconds = min(max(epoch - stored_epoch, 0), 2**40)
    return stored.last_sequence + SEQUENCE_GAP + MOST_EVENTS_PER_MILLISECOND * milliseconds


class NetworkState:
    def __init__(self, router: Router, policy: Policy, fitted: Fitted, epoch: int, now: float) -> None:
        """The router's map must be empty. Raises `RefusedError` if a stored connection does not fit it."""
        stored = fitted.state
        self.router, self.policy, self.topology = router, policy, router.map.topology
        self.nodes = NodeCommands(self.topology, policy, epoch, stored.lineage, now)
        self.links = Links(stored.links, stored.absent, now)
        self.events = EventLog(policy.kept_events, _first_sequence(stored, epoch))
        self.connections = ConnectionTable(router.map, self.nodes)
        self.states = ConnectionStates(self.connections, self.links, self.events)
        self.lockouts = Lockouts(self.states)
        searches = Searches(router, self.states)
        self.tally = Tally()
        self.queue = RequestQueue()
        self.request_log = RequestLog(self.connections, policy.kept_requests, stored.requests)
        self.answers = Answers(self.states, self.request_log, self.queue, self.events)
        self.admissions = Admissions(searches, self.states, self.lockouts, self.request_log, self.answers)
        self.scheduler = RecoveryScheduler(searches, self.states, self.lockouts, policy)
        self.failures = Failures(self.states, self.answers, self.scheduler, self.events)
        self.audits = AuditCollector(self.connections, self.links)
        self.liveness = AgentLiveness(self.nodes, policy, self.failures, self.audits.receive)

        self.admissions.last_number = stored.last_number
        connections, evicted = redo_evictions(stored.connections)
        self.connections.unsaved.update(dict.fromkeys([*evicted, *fitted.changed]))
        self.unsaved_fibres = (stored.fibres, stored.absent) if fitted.edited else None
        self.links.unsaved = fitted.edited
        self.liveness.warnings += fitted.warnings
        for each in connections:
            self._reload(each)
        self.admissions.batch.begin()

    def _reload(self, stored: StoredConnection) -> None:
        if stored.stream_scoped:  # Its stream ended with the last controller.
            self.connections.unsaved[stored.id] = None
            return
        record = ConnectionRecord(stored.id, stored.number, stored.demand, stored.created, stored.expires)
        record.request_id, record.fingerprint, record.labels = stored.request_id, stored.fingerprint, stored.labels
        record.layout, record.history = stored.layout, list(stored.history)
        try:
            self._hold(record)
        except RefusedError as refusal:
            raise RefusedError(f"connection {stored.id!r}: {refusal}") from None
        self.connections.enter(record)
        if not stored.confirmed:
            self.connections.unconfirm(record)
        record.state, record.reason = self.states.assess(record)
        self.connections.touched[record] = None
        self.admissions.watch_expiry(record)

    def _hold(self, record: ConnectionRecord) -> None:
        """Reserve a stored connection's channels. A standby that an edited topology has made unfit is dropped."""
        with contextlib.suppress(RefusedError):
            if not broken_constraint(self.router.map.topology, record.demand, record.layout.standby):
                self.connections.hold(record, record.layout, record.demand)
                return
        record.layout, record.notable = record.layout.without_standby(), True
        record.notes.append("its backup does not fit the edited topology")
        self.connections.unsaved[record.id] = None
        self.connections.hold(record, record.layout, record.demand)
