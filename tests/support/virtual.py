"""The real control core, agents and plant, joined by a virtual broker and run on a virtual clock."""

import functools
import heapq
import itertools
import random

from tests.support.virtual_plant import VirtualPlant
from twinpath.sdk.errors import UnavailableError
from twinpath.sdk.model import Demand, Protection
from twinpath.v1.agent_pb2 import Presence
from twinpath_agents.node.runner import BUSY_SECONDS
from twinpath_controller.control.core import Control, Create, Release, Switch, Ticket, Update
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.steps import Commit, Deliver, Progress, Send
from twinpath_controller.control.stored import StoredState
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.options import Routing
from twinpath_controller.routing.router import Router
from twinpath_controller.store import records

CONTROLLER = ""
HOP, TICK, HEARTBEAT = 0.001, 0.05, 0.5


class Disk:
    """Stands in for SQLite, and keeps the same records."""

    def __init__(self):
        self.tables, self.requests, self.links, self.counters = ({}, {}), [], (), (0, 0, 0)
        self.rows = self.tables[0]
        self.full, self.away, self.fibres = False, False, ((), ())
        self.goes_at = None
        """Where the database goes away in the next write: `before commit`, `commit lost` or `answer lost`."""

    def write(self, unsaved):
        for table, rows in zip(self.tables, records.encode(unsaved), strict=True):
            for connection_id in unsaved.deleted:
                table.pop(connection_id, None)
            table.update((row[0], row) for row in rows)
        self.requests += unsaved.requests
        self.fibres = unsaved.fibres or self.fibres
        self.links = self.links if unsaved.links is None else tuple(unsaved.links)
        self.counters = unsaved.last_number, unsaved.last_sequence, unsaved.epoch

    def read(self):
        connections = records.decode(*(table.values() for table in self.tables))
        return StoredState(connections, self.links, tuple(self.requests), *self.counters, *self.fibres)


class VirtualNetwork:
    def __init__(
        self, topology, algorithm="rearrange", seed=0, devices="plant", timing=None, disk=None, cut=(), **policy
    ):
        self.topology, self.routing, self.policy = topology, Routing(algorithm), Policy(**policy)
        self.random = random.Random(seed)
        self.now = 1_000.0
        self.disk = disk or Disk()
        self.control = None
        self.events, self.warnings = [], []
        self.refusals = []
        self.broker_up, self._broker_starts = True, 0
        self.loss = self.repeats = self.jitter = 0.0
        self.deaf = set()
        """Nodes whose commands are lost."""
        self._unread = None
        self.crash_at = None
        """Where the controller dies in its next turn that writes: `before commit` or `after commit`."""
        self.after_turn = lambda: None
        self.online, self._wills, self._busy = set(), {}, set()
        self._mail, self._numbers = [], itertools.count(1)
        self._next_tick, self._next_heartbeat = self.now, self.now
        self.plant = VirtualPlant(topology, devices, self._later, self._report, **timing or {})
        self.plant.optics.advance(self.now)
        self.agents, self.cut_links, self.trace = self.plant.agents, self.plant.cut_links, self.plant.trace
        self.cut(*cut)
        for node in topology.node_index:
            self.start_agent(node)
        self.start_controller()
        self.run(0.1)

    @property
    def state(self):
        """The control core's parts, which only tests may look into."""
        return self.control._state

    # Processes.

    def start_controller(self):
        self.disk.away, self.disk.goes_at = False, None
        saved = self.disk.read()
        router = Router(WavelengthMap(self.topology), self.routing)
        self.control = Control(router, self.policy, saved, max(saved.epoch + 1, int(self.now * 1000)), self.now)
        self._work()
        if self.broker_up:
            self._controller_connects()

    def _controller_connects(self):
        self.control.broker_changed(True)
        self._announce()

    def _announce(self):
        for node in self.agents:
            self._post(node, "on_presence", Presence(epoch=self.state.nodes.epoch, online=True))

    def kill_controller(self):
        self.control = None

    def pause_controller(self):
        self._paused, self.control, self._unread = self.control, None, []

    def resume_controller(self):
        """It reads the reports that were sent meanwhile, in order, over a few turns."""
        self.control, unread, self._unread = self._paused, self._unread, None
        for node, payload in unread:
            self.control.receive_report(node, payload)
            self._work()

    def start_agent(self, node):
        """A new process. If its device is a table in memory, that is empty."""
        self.disconnect(node)
        self.plant.start_agent(node, boot=next(self._numbers))
        self.reconnect(node)

    def disconnect(self, node, will=True):
        """The agent is off the broker. Its table goes on carrying light."""
        if node in self.online:
            self.online.remove(node)
            if will:
                self._post(CONTROLLER, node, self._wills[node])

    def reconnect(self, node):
        if self.broker_up and node not in self.online:
            agent = self.agents[node]
            self._wills[node] = agent.begin_session()
            self.online.add(node)
            self._report(node)

    def stop_broker(self):
        self.broker_up, self._broker_starts = False, self._broker_starts + 1
        self.online.clear()
        if self.control:
            self.control.broker_changed(False)

    def start_broker(self):
        self.broker_up = True
        if self.control:
            self._controller_connects()
        for node in self.agents:
            self.reconnect(node)

    def stop_database(self):
        self.disk.away, self.disk.goes_at = True, None
        self.control.store_went_away(UnavailableError("the database is away"))

    def start_database(self):
        was_away, self.disk.away, self.disk.goes_at = self.disk.away, False, None
        if was_away and self.control:
            self.control.store_is_back()
            self._announce()

    # The plant.

    def cut(self, *links, seen_by=None):
        self.plant.set_cut(links, True, seen_by)

    def repair(self, *links, seen_by=None):
        self.plant.set_cut(sorted(links), False, seen_by)

    def show_fibres(self, nodes):
        for node in nodes:
            self.plant.show(node)
        self.plant.flush()

    def outages(self, connection_id):
        """The plant's record of a connection's outages that have ended."""
        return [each for each in self.plant.outages if each.number == self.view(connection_id).number]

    # Clients.

    def submit(self, request):
        ticket = Ticket(request)
        if self.control:
            self.control.submit([ticket])
        return ticket

    def request(
        self, source, destination, protection="shared", id="", request_id="", holding=None, stream=None, **more
    ):
        demand = Demand(source, destination, Protection(protection), **{"node_disjoint": False, **more})
        return self.submit(Create(demand, id, request_id, holding, stream))

    def answer(self, ticket):
        self.run_until(lambda: ticket.answer is not None)
        return ticket.answer

    def connect(self, *args, **kwargs):
        """The id of a connection that must be routed."""
        answer = self.answer(self.request(*args, **kwargs))
        assert answer.connection, answer
        return answer.connection.id

    def release(self, connection_id):
        return self.answer(self.submit(Release(connection_id)))

    def update(self, connection_id, labels=None, request_id="", **changes):
        if "protection" in changes:
            changes["protection"] = Protection(changes["protection"])
        return self.answer(self.submit(Update(connection_id, changes, labels or {}, request_id)))

    def switch(self, connection_id, request_id=""):
        return self.answer(self.submit(Switch(connection_id, request_id)))

    def set_drained(self, link, drained=True):
        self.control._turns.now = self.now
        return self.control.set_drained([link], drained)

    def view(self, connection_id):
        return self.state.connections.by_id[connection_id].view()

    def views(self):
        return [record.view() for record in self.state.connections.by_id.values() if not record.setting_up]

    def start_audit(self):
        return self.control.start_audit()

    def audit(self, audit=None):
        audit = audit or self.start_audit()
        deadline = self.now + 1
        self.run_until(lambda: audit.is_complete or self.now > deadline)
        self.control.end_audit(audit)
        return list(audit.check(self.topology))[-1]

    def light(self, connection_id):
        """The links that its source takes the traffic from, if the plant has light at both receivers; or None."""
        return self.light_of(self.view(connection_id))

    def light_of(self, view):
        return self.trace(view.number, *view.demand[:2]) if self.plant.is_lit(view.number) else None

    # Time.

    def run(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self.step(end)

    def run_until(self, condition, seconds=30):
        end = self.now + seconds
        while not condition():
            assert self.now < end, "it never happened"
            self.step(end)

    def settle(self):
        """Long enough for any recovery, and shorter than any timer."""
        self.run(0.15)

    def step(self, limit):
        """Let the controller do all that it can now. If it had nothing to do, go on to the next message or tick."""
        if not self._work():
            optics = self.plant.optics
            self.now = min(
                self._mail[0][0] if self._mail else limit, optics.next_event() or limit, self._next_tick, limit
            )
            optics.advance(self.now)
            if self.now >= self._next_heartbeat:
                self._next_heartbeat = self.now + HEARTBEAT
                for node, agent in self.agents.items():
                    agent.switch.tick()
                    agent.report_due = True
                    self.plant.act(node)
            while self._mail and self._mail[0][0] <= self.now:
                heapq.heappop(self._mail)[2]()
            self.plant.flush()
            if self.now >= self._next_tick:
                self._next_tick = self.now + TICK
                if self.control:
                    self.control.tick()
            self._work()

    def _post(self, receiver, what, message):
        if not self.broker_up or (what == "on_command" and receiver in self.deaf):
            return
        payload = message if isinstance(message, bytes) else message.SerializeToString()
        for _ in range((self.random.random() >= self.loss) * (1 + (self.random.random() < self.repeats))):
            delay = HOP + (self.random.expovariate(1 / self.jitter) if self.jitter else 0)
            self._later(delay, functools.partial(self._deliver, self._broker_starts, receiver, what, payload))

    def inject(self, receiver, what, payload):
        self._post(receiver, what, payload)

    def _later(self, delay, action):
        heapq.heappush(self._mail, (self.now + delay, next(self._numbers), action))

    def _report(self, node):
        report = self.agents[node].report()
        self.refusals += [report.refusal] if report.refusal else []
        if node in self.online:
            self._post(CONTROLLER, node, report)

    def _deliver(self, broker_starts, receiver, what, payload):
        if broker_starts != self._broker_starts:
            return
        if receiver == CONTROLLER:
            if self.control:
                self.control.receive_report(what, payload)
            elif self._unread is not None:
                self._unread.append((what, payload))
        elif receiver in self.online:
            getattr(self.agents[receiver], what)(payload)
            self.plant.act(receiver)
            if self.agents[receiver].accepted > self.agents[receiver].acknowledged and receiver not in self._busy:
                self._busy.add(receiver)
                self._later(BUSY_SECONDS, functools.partial(self._report_if_busy, receiver))

    def _report_if_busy(self, node):
        self._busy.remove(node)
        self.agents[node].report_due |= self.agents[node].accepted > self.agents[node].acknowledged
        self.plant.act(node)

    def _work(self):
        """Drive the controller as the server does, until it is idle. Return whether it did anything."""
        worked = False
        while self.control and (step := self.control.step(self.now)) is not Progress.IDLE:
            worked = True
            if isinstance(step, Commit):
                self._commit(step)
            elif isinstance(step, Send):
                assert not self.disk.away, "a controller without its lock sent commands"
                for node, command in step.commands:
                    self._post(node, "on_command", command)
            elif isinstance(step, Deliver):
                self.events += step.events
                self.warnings += step.warnings
                self.after_turn()
            # On a real server a failure may be reported between any two steps.
            if self.control and not isinstance(step, Deliver) and self.random.random() < self.loss:
                self.control._turns.failure_pending = True
        return worked

    def _commit(self, commit):
        crash_at, self.crash_at = self.crash_at, None
        if goes_at := not self.disk.away and self.disk.goes_at:
            commit.in_doubt = goes_at != "before commit"
            if goes_at == "answer lost":
                self.disk.write(commit.transaction)
            self.stop_database()
        if self.disk.away:
            commit.error = UnavailableError("the database is away")
        elif self.disk.full:
            commit.error = UnavailableError("the disk is full")
        elif crash_at != "before commit":
            self.disk.write(commit.transaction)
        if crash_at:
            self.kill_controller()
