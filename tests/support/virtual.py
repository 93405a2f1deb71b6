"""The real controllers, agents and plant, joined by a virtual broker and run on a virtual clock."""

import functools
import heapq
import itertools
import random

from tests.support.virtual_broker import VirtualBroker
from tests.support.virtual_controller import VirtualController
from tests.support.virtual_plant import VirtualPlant
from tests.support.virtual_store import Disk
from twinpath.sdk.model import Demand, Protection
from twinpath_agents.node.runner import BUSY_SECONDS
from twinpath_common.mqtt.session import Message
from twinpath_controller.control.core import Create, Release, Switch, Ticket, Update
from twinpath_controller.control.policy import Policy
from twinpath_controller.routing.options import Routing

TICK, HEARTBEAT = 0.05, 0.5


class VirtualNetwork:
    def __init__(
        self,
        topology,
        algorithm="rearrange",
        seed=0,
        devices="plant",
        timing=None,
        disk=None,
        cut=(),
        standby=False,
        **policy,
    ):
        """`algorithm` is a name or a `Routing`. With `standby`, there are two controllers."""
        self.topology, self.policy = topology, Policy(**policy)
        self.routing = Routing(algorithm) if isinstance(algorithm, str) else algorithm
        self.random = random.Random(seed)
        self.now = 1_000.0
        self.disk, self.broker = disk or Disk(), VirtualBroker(self)
        self._report_topics = {node: self.broker.topics.report(node) for node in topology.ports}
        self.controllers, self.with_standby = [], standby
        self.events, self.warnings, self.log = [], [], []
        self.refusals, self.answered = [], []
        """The commands that agents have refused, and the requests that the last turn answered."""
        self.loss = self.repeats = self.jitter = 0.0
        self.deaf = set()
        """Nodes whose commands are lost."""
        self.solver_seconds = [0.01]
        """A slow algorithm takes one of these times."""
        self.crash_at = None
        """What befalls a leader at its next commit: death `before commit` or `after commit`, or `frozen after commit`."""
        self.after_turn = lambda: None
        self.on_term = self.on_exit = lambda controller: None
        self.terms, self.latest_leader = 0, None
        self._busy, self._mail, self._numbers = set(), [], itertools.count(1)
        self._next_tick, self._next_heartbeat = self.now, self.now
        self.plant = VirtualPlant(topology, devices, self.later, self.report, **timing or {})
        self.plant.optics.advance(self.now)
        self.agents, self.cut_links, self.trace = self.plant.agents, self.plant.cut_links, self.plant.trace
        self.cut(*cut)
        for node in topology.node_index:
            self.start_agent(node)
        for _ in range(1 + standby):
            self.start_controller()
        self.run(0.1)

    @property
    def leading(self):
        """The controller that began a term last, if that still lasts. Clients follow the highest epoch."""
        return self.latest_leader if self.latest_leader and self.latest_leader.leader else None

    @property
    def control(self):
        """The leader's control core, unless it is frozen."""
        leading = self.leading
        return leading.leader.control if leading and not leading.is_frozen else None

    @property
    def state(self):
        """The control core's parts, which only tests may look into."""
        return self.control._state

    # Processes.

    def launch_controller(self, disk=None, standby=None):
        self.controllers = [each for each in self.controllers if each.is_alive]
        controller = VirtualController(self, disk or self.disk, self.with_standby if standby is None else standby)
        self.controllers.append(controller)
        controller.proceed()
        return controller

    def start_controller(self, **options):
        """Return a new controller once it has joined the broker as the leader, or stands by. Raises why it exited."""
        controller = self.launch_controller(**options)

        def has_role():
            has_joined = controller.leader and not controller.leader.is_probing and controller in self.broker.sessions
            return has_joined or not (controller.is_afresh and controller.is_alive and self.broker.is_up)

        self.run_until(has_role)
        if controller.error:
            raise controller.error
        return controller

    def kill_controller(self):
        if self.leading:
            self.leading.kill()

    def start_agent(self, node):
        """A new process. If its device is a table in memory, that is empty."""
        self.disconnect(node)
        self.plant.start_agent(node, boot=next(self._numbers))
        self.reconnect(node)

    def disconnect(self, node, will=True):
        """The agent stays off the broker. Its table goes on carrying light."""
        self.broker.leave(node, will)

    def reconnect(self, node):
        if node not in self.broker.sessions:
            self.broker.join(node)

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
        if seconds:
            self._work()
        while self.now < end:
            self._advance(end)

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
            self._advance(limit)

    def _advance(self, limit):
        optics = self.plant.optics
        self.now = min(self._mail[0][0] if self._mail else limit, optics.next_event() or limit, self._next_tick, limit)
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
            for controller in self.controllers:
                controller.tick()
        self._work()

    def _work(self):
        return any([controller.work() for controller in self.controllers])  # noqa: C419 (each of them must work)

    def later(self, delay, action):
        heapq.heappush(self._mail, (self.now + delay, next(self._numbers), action))

    # Messages.

    def inject(self, topic, message):
        self.broker.route(Message(topic, message if isinstance(message, bytes) else message.SerializeToString()))

    def report(self, node):
        report = self.agents[node].report()
        self.refusals += [report.refusal] if report.refusal else []
        self.broker.publish(node, Message(self._report_topics[node], report.SerializeToString()))

    def hand_to_agent(self, node, message):
        agent = self.agents[node]
        (agent.on_presence if message.topic == self.broker.topics.presence else agent.on_command)(message.payload)
        self.plant.act(node)
        if agent.accepted > agent.acknowledged and node not in self._busy:
            self._busy.add(node)
            self.later(BUSY_SECONDS, functools.partial(self._report_if_busy, node))

    def _report_if_busy(self, node):
        self._busy.remove(node)
        self.agents[node].report_due |= self.agents[node].accepted > self.agents[node].acknowledged
        self.plant.act(node)

    def delivered(self, controller, step):
        """A turn has ended. No client listens to a controller that has been replaced."""
        if controller is self.leading:
            self.events += step.events
            self.warnings += step.warnings
            self.answered = step.answered
            self.after_turn()
